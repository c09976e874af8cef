"""Covariates that crowd equally spaced knots: other knots by default, or else a warning."""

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
        ("s(x, k=20{})", with_outlier(999)),
        ("s(x, bs='radial', k=20{})", with_outlier(99)),
        ("f + s(x, by=f, k=20{})", with_outlier(999)),
        ("f + s(x, by=f, k=20{})", PLAIN.assign(x=PLAIN.x * np.where(PLAIN.f == "a", 1, 60))),
        ("te(z, x, k=[4, 12]{})", with_outlier(99)),
        ("fs(x, g, k=8{})", with_outlier(99)),
    ],
)
def test_default_knots_follow_a_crowded_covariate(terms, data):
    with pytest.warns(bm.DataWarning, match='small part of the.* range.*knots="(quantile|graded)"'):
        before = error_of(terms.format(", knots='equal'"), data)
    assert error_of(terms.format(""), data) < before / 2


@pytest.mark.parametrize(
    ("terms", "data"),
    [
        ("s(x, bs='radial')", with_outlier(999)),
        ("s(x)", PLAIN.assign(x=np.exp(70 * PLAIN.x**3))),
    ],
)
def test_a_transformation_is_advised_where_no_knots_work(terms, data):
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
