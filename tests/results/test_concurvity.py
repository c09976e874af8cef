"""Concurvity, against mgcv and against the variance inflation factor."""

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.support.common import load, quietly, simulated


def test_it_is_mgcvs():
    curves = [f"s({name}, k=8, knots='equal')" for name in ("Wind", "Temp", "Solar.R")]
    air = load("datasets/airquality").dropna()
    fit = bm.Model(f"log(Ozone) ~ {' + '.join(curves)} + Day", air).reml()
    expected = [[0.488406, 0.382616], [0.553269, 0.427649], [0.312810, 0.246746]]
    np.testing.assert_allclose(fit.concurvity().drop("Day"), expected, atol=2e-4)
    pairs = fit.concurvity(pairs=True).drop(index="Day", columns="Day")
    expected = [[1, 0.456142, 0.160472], [0.456142, 1, 0.297794], [0.160472, 0.297794, 1]]
    np.testing.assert_allclose(pairs, expected, atol=1e-5)


def test_a_slopes_is_one_less_its_inverse_variance_inflation():
    data = simulated().assign(v=lambda d: 1000 + d.x + 3 * d.t + np.sin(7 * d.u))
    written_out = data.loc[data.index.repeat(data.w), ["x", "t", "v"]]
    expected = 1 - 1 / np.linalg.inv(written_out.corr()).diagonal()
    with quietly():
        fit = bm.Model(["y ~ x + t + v + (1 | g)", "sigma ~ v + x + t"], data, repeats="w").reml()
    np.testing.assert_allclose(fit.concurvity(), np.c_[expected, expected], atol=1e-9)
    np.testing.assert_allclose(fit.concurvity(parameter="sigma").worst, expected[[2, 0, 1]])


def test_a_curve_of_another_covariate_shows_although_they_are_uncorrelated():
    x, rng = np.linspace(-1, 1, 300), np.random.default_rng(0)
    data = pd.DataFrame({"x": x, "z": x**2 + rng.normal(0, 0.01, 300), "v": rng.normal(size=300)})
    model = bm.Model("y ~ s(x) + z + v", data.assign(y=x + rng.normal(0, 0.3, 300)))
    table = model.boost(progress=False).concurvity()
    assert table.worst[["s(x)", "z"]].min() > 0.99 > 0.15 > table.worst["v"]
    assert np.isnan(table.observed["v"])  # it was left out, and so has no fitted part


def test_one_term_has_none():
    with pytest.raises(ValueError, match="needs two"):
        bm.Model("y ~ s(x) + (1 | g)", simulated()).reml().concurvity()
