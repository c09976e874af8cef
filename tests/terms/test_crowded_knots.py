"""Bases that suit their covariate badly: a warning, and a cure that works."""

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.support.common import quietly

pytestmark = pytest.mark.filterwarnings("error::bayesmixed.DataWarning")

RNG = np.random.default_rng(0)
# Two cycles, which the one cubic between two knots cannot follow.
PLAIN = pd.DataFrame(RNG.uniform(size=(300, 2)), columns=["x", "z"]).assign(
    f=["a", "b"] * 150, g=np.arange(300) % 5, truth=lambda d: np.sin(12 * d.x)
)
PLAIN["y"] = PLAIN.truth + RNG.normal(0, 0.2, 300)


def error_of(terms, data):
    with quietly(bm.FitWarning):  # the clusters' curves do not differ
        predicted = bm.Model(f"y ~ {terms}", data).reml().predict().estimate
    return (predicted - data.truth)[1:].std()


def with_outlier(value):
    return PLAIN.assign(x=PLAIN.x.mask(PLAIN.index == 0, value))


@pytest.mark.parametrize(
    ("terms", "data"),
    [
        ("s(x{})", with_outlier(999)),
        ("s(x, bs='radial'{})", with_outlier(99)),
        ("f + s(x, by=f{})", with_outlier(999)),
        ("f + s(x, by=f{})", PLAIN.assign(x=PLAIN.x * np.where(PLAIN.f == "a", 1, 60))),
        ("te(z, x, k=[4, 12]{})", with_outlier(99)),
        ("fs(x, g{})", with_outlier(99)),
    ],
)
def test_quantile_knots_cure_a_crowded_basis(terms, data):
    with pytest.warns(bm.DataWarning, match='small part of the.* range.*knots="quantile"'):
        before = error_of(terms.format(""), data)
    assert error_of(terms.format(", knots='quantile'"), data) < before / 2


@pytest.mark.parametrize(
    ("terms", "data"),
    [
        ("te(x, z, k=[12, 4])", with_outlier(999)),
        ("s(x)", PLAIN.assign(x=np.exp(20 * PLAIN.x**3))),
    ],
)
def test_quantile_knots_are_not_offered_where_they_fail(terms, data):
    with pytest.warns(bm.DataWarning, match="otherwise transform x, as with log.. or ranks"):
        bm.Model(f"y ~ {terms}", data)
    assert error_of(terms, data.assign(x=data.x.rank())) < 0.1


@pytest.mark.parametrize("rows", [40, 3000])
def test_ordinary_covariates_pass_in_silence(rows):
    rng = np.random.default_rng(0)
    for x in (
        rng.normal(size=rows),
        rng.exponential(size=rows),
        rng.lognormal(0, 0.5, rows),
        rng.uniform(size=rows) * (np.arange(rows) % 4 == 0),
        np.resize([0, 1, 2, 5, 10, 50], rows),
    ):
        data = {"x": x, "z": rng.normal(size=rows), "y": rng.normal(size=rows)}
        assert "Priors" in repr(bm.Model("y ~ s(x, k=6) + te(x, z, k=5)", data))


def test_the_default_period_joins_january_to_december():
    month = np.tile(np.arange(1, 13), 25)
    data = pd.DataFrame({"month": month, "truth": 3 * np.sin(np.pi * (month - 0.5) / 6)})
    data["y"] = data.truth + PLAIN.y - PLAIN.truth
    with pytest.warns(bm.DataWarning, match="write period=12; .* write period=11"):
        assert error_of("s(month, bs='cc', k=10)", data) > 0.3
    assert error_of("s(month, bs='cc', k=10, period=12)", data) < 0.06
    with pytest.warns(bm.DataWarning, match="write period=12;"):
        bm.Model("y ~ s(month, bs='cc', k=6)", data[data.month != 7])
    assert "Priors" in repr(bm.Model("y ~ s(x, bs='cc')", PLAIN))
