"""Importance weights' tail and resampling, against ArviZ and closed forms."""

import arviz
import numpy as np
import pytest

from bayesmixed.sampling.importance import effective_fraction, pareto_k, resampled

pytestmark = pytest.mark.libraries


def shape_in_arviz(logs):
    if arviz.__version__.startswith("0."):
        return arviz.psislw(logs)[1]
    from arviz_stats.base import array_stats

    return array_stats.psislw(-logs)[1]  # it takes log-likelihoods


# Both counts give the tail a whole length: ArviZ 0.23 rounds it up, and ArviZ 1 down.
@pytest.mark.parametrize("count", [100, 3600])
@pytest.mark.parametrize("spread", [0.01, 1, 4])
def test_pareto_k_is_that_of_arviz(count, spread):
    logs = spread * np.random.default_rng(0).normal(size=count)
    assert pareto_k(logs) == pytest.approx(shape_in_arviz(logs.copy()), abs=1e-6)


@pytest.mark.parametrize("shape", [0.2, 0.7, 1.5])
def test_pareto_k_of_exact_quantiles_is_their_shape(shape):
    chances = (np.arange(10**6) + 0.5) / 10**6
    assert pareto_k(-shape * np.log(chances)) == pytest.approx(shape, abs=0.01)


def test_a_few_draws_with_all_the_weight_have_an_infinite_k():
    logs = np.r_[0.0, -1.0, np.full(500, -1e4), np.full(500, -np.inf)]
    assert pareto_k(logs) == np.inf
    assert effective_fraction(logs) < 2 / len(logs)


def test_resampling_keeps_each_chain_and_copies_in_proportion():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(3, 50))
    sources = resampled(np.log(weights), rng)
    copies = np.bincount(sources, minlength=weights.size).reshape(weights.shape)
    assert np.all(copies.sum(axis=1) == 50)
    assert np.all(np.abs(copies - weights / weights.mean(axis=1, keepdims=True)) < 1)
