"""The order of rows, their labels and their units change no conclusion."""

import functools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmixed as bm
from tests.support.common import simulated

DATA = simulated(clusters=20, size=6)
FORMULA = "y ~ t + f + s(x, k=8) + s(u, k=6) + (1 + t | g)"
SIZES = st.floats(-5, 5).map(lambda exponent: 10**exponent)


@functools.cache
def expected(method):
    return getattr(bm.Model(FORMULA, DATA), method)()


@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["reml", "boost"]), st.integers(0, 2**32), SIZES, SIZES, st.floats(-1e3, 1e3)
)
def test_order_labels_and_units_change_nothing(method, seed, response_unit, unit, origin):
    rng = np.random.default_rng(seed)
    changed = DATA.iloc[rng.permutation(len(DATA))].assign(
        y=lambda d: (d.y + origin) * response_unit,
        t=lambda d: (d.t + origin) * unit,
        x=lambda d: (d.x - origin) / unit,
        g=lambda d: d.g.map({g: f"id {label}" for g, label in enumerate(rng.permutation(20))}),
        f=lambda d: d.f.map(
            dict(zip(["low", "mid", "top"], rng.permutation(list("abc")), strict=True))
        ),
    )
    fit = getattr(bm.Model(FORMULA, changed), method)()
    found, original = fit.predict().sort_index() / response_unit, expected(method).predict()
    np.testing.assert_allclose(found.estimate - origin, original.estimate, atol=1e-3)
    np.testing.assert_allclose(found.se, original.se, rtol=1e-3)
    np.testing.assert_allclose(fit.edf, expected(method).edf, atol=1e-2)
