"""The optimiser on functions whose minimum is known."""

import numpy as np
import pytest

from bayesmixed.likelihood.search.optimise import minimise


@pytest.mark.parametrize("seed", range(8))
def test_rounding_in_a_large_value_costs_few_evaluations(seed):
    rng, heights = np.random.default_rng(seed), []
    steepness = rng.uniform(0.3, 3, 4)

    def function(x):
        heights.append(np.sum(np.expm1(steepness * x) - steepness * x))
        return 1e5 + heights[-1] + 1e-6 * rng.normal(), steepness * np.expm1(steepness * x)

    found = minimise(function, np.ones(4), np.ones(4))
    assert found.converged
    np.testing.assert_allclose(found.x, 0, atol=5e-3)
    # Eight of these check the result: three for the noise, four for the Hessian, and Newton's step.
    assert np.sum(np.array(heights) < 1e-5) <= 12


def test_a_rough_search_reaches_the_minimum_in_fewer_steps():
    calls, scales = [], np.array([1.0, 3, 10])

    def function(x):
        calls.append(x)
        return 1e5 + np.sum(np.cosh(scales * x)), scales * np.sinh(scales * x)

    rough = minimise(function, np.full(3, 0.4), np.ones(3), rough=True)
    spent = len(calls)
    checked = minimise(function, np.full(3, 0.4), np.ones(3))
    assert rough.value - checked.value < 1e-3
    assert spent < len(calls) - spent


def test_a_function_that_has_begun_to_fail_is_not_taken_for_a_flat_minimum():
    """Laplace's likelihood starts from its best call so far, which can spoil all later ones."""
    heights = []

    def function(x):
        if len(heights) > 3:
            raise np.linalg.LinAlgError
        heights.append(np.sum(np.cosh(x)))
        return heights[-1], np.sinh(x)

    found = minimise(function, np.array([3.0, -4.0]), np.ones(2))
    assert not found.converged
    assert found.value in heights
