"""pmin() and pmax() of more than two arguments."""

import numpy as np
import pytest

import bayesmixed as bm


@pytest.mark.parametrize(("name", "extreme"), [("pmin", np.min), ("pmax", np.max)])
def test_parallel_extremes_take_any_number_of_arguments(name, extreme):
    a, b, c, y = np.random.default_rng(0).normal(size=(4, 30))
    fit = bm.Model(f"y ~ {name}(a, 0.3, b, c)", {"a": a, "b": b, "c": c, "y": y}).reml()
    slope = np.polyfit(extreme([a, np.full(30, 0.3), b, c], axis=0), y, 1)[0]
    assert fit.coef().estimate[f"{name}(a, 0.3, b, c)"] == pytest.approx(slope)
