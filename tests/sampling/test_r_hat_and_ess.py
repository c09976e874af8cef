"""R-hat and the effective sample sizes are ArviZ's."""

import arviz
import numpy as np
import pytest
import xarray
from scipy import signal

from bayesmixed.sampling.chains.convergence import convergence, have_mixed

pytestmark = pytest.mark.libraries


def chains(count, length):
    """Independent, slow, antithetic, heavy-tailed and repeated draws, and chains that disagree."""
    noise = np.random.default_rng(0).normal(size=(7, count, length))
    slow, antithetic = (signal.lfilter([1], [1, -rate], noise[1]) for rate in (0.95, -0.6))
    repeated = np.repeat(noise[4], 3, axis=1)[:, :length]
    index = np.arange(count)[:, None]
    columns = noise[0], slow, antithetic, noise[2] / noise[3], repeated
    return np.stack([*columns, noise[5] + index, noise[6] * (1 + index)], axis=2)


@pytest.mark.parametrize("shape", [(4, 1000), (2, 51), (3, 12)])
def test_the_figures_are_those_of_arviz(shape):
    draws = chains(*shape)
    found, labelled = convergence(draws), xarray.Dataset({"x": (("chain", "draw", "k"), draws)})
    np.testing.assert_allclose(found.r_hat, arviz.rhat(labelled)["x"], rtol=1e-9)
    np.testing.assert_allclose(found.ess_bulk, arviz.ess(labelled, method="bulk")["x"], rtol=1e-9)
    tail = arviz.ess(labelled, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(found.ess_tail, tail, rtol=1e-9)


def test_only_chains_that_move_fast_and_agree_have_mixed():
    draws = chains(4, 1000)
    verdicts = [have_mixed(draws[:, :, [column]]) for column in range(7)]
    assert verdicts == [True, False, True, True, True, False, False]


def test_a_constant_does_not_hide_chains_that_disagree():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 1))
    assert have_mixed(np.dstack([draws, 0 * draws]))
    draws[0] *= 1.4  # which R-hat sees, and the effective sizes do not
    assert convergence(draws).ess_bulk[0] > 2000
    assert not have_mixed(np.dstack([draws, 0 * draws]))
