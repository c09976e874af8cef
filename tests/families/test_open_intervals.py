"""Intervals that are open at an end, against the likelihood written out."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesmixed as bm


def brackets():
    """Incomes in five brackets, and one that is not known at all."""
    y = np.exp(np.random.default_rng(2).normal(3, 0.7, 200))
    edges = np.array([0, 10, 20, 30, 50, np.inf])
    data = pd.DataFrame(
        {"low": edges[np.digitize(y, edges) - 1], "high": edges[np.digitize(y, edges)]}
    )
    data.loc[0] = 0, np.inf
    return data


@pytest.mark.parametrize(
    ("response", "family", "bottom", "top"),
    [
        ("low | cens('interval', high)", "lognormal", 0, np.inf),
        ("low | cens('interval', high)", "lognormal", -np.inf, np.inf),
        ("low | cens('interval', high)", "lognormal", np.nan, np.nan),
        ("censored(low, high, 'interval')", "lognormal", 0, np.inf),
        ("log(low) | cens('interval', log(high))", "gaussian", 0, np.inf),
    ],
)
def test_open_ends_have_the_chance_of_a_tail(response, family, bottom, top, tmp_path):
    data = brackets()

    def loss(point):
        below = stats.lognorm(np.exp(point[1]), scale=np.exp(point[0])).cdf
        return -np.log(below(data.high) - below(data.low)).sum()

    best = optimize.minimize(loss, [3, 0])
    given = data.assign(low=data.low.replace(0, bottom), high=data.high.replace(np.inf, top))
    given.loc[0] = data.loc[0]
    bm.Model(f"{response} ~ 1", given, family).ml().save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    assert fit.coef().estimate.item() == pytest.approx(best.x[0], abs=1e-4)


def test_an_exact_row_cannot_be_infinite():
    with pytest.raises(bm.DataError, match="Only the open end"):
        bm.Model("high | cens('none') ~ 1", brackets(), "lognormal")
