"""The kernels' own exponential and logarithm, against NumPy's."""

import numpy as np
import pytest

from bayesmixed.compiled import kernel
from bayesmixed.numerics import elementary

EDGES = [0.0, -0.0, 1.0, -1.0, 5e-324, 1e-310, 1e308, -1e308, 709.7, 710, -745, -746, 40.1, np.nan]


@kernel
def all_four(values):
    """Inside a kernel whose own sums may be reordered, as the families' are."""
    found = np.empty((4, len(values)))
    for row in range(len(values)):
        x = values[row]
        found[0, row], found[1, row] = elementary.exp(x), elementary.expm1(x)
        found[2, row], found[3, row] = elementary.log(x), elementary.log1p(x)
    return found


@pytest.mark.parametrize(("place", "name"), list(enumerate(["exp", "expm1", "log", "log1p"])))
def test_a_few_units_in_the_last_place(place, name):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-320, 308, 20_000)
    near = rng.normal(size=20_000) * 10 ** rng.uniform(-17, 0, 20_000)
    spread = rng.uniform(-750, 750, 20_000)
    values = np.concatenate([sizes, -sizes, near, 1 + near, spread, EDGES, [np.inf, -np.inf]])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(values)
    np.testing.assert_allclose(all_four(values)[place], expected, rtol=7e-16, atol=1e-323)
