"""The corrected, the blocked and the independence sampler agree with NUTS, tails included.

The data are few, so the Gaussian stand-ins are poor.
"""

import functools

import numpy as np
import pytest

import bayesmixed as bm
from benchmarks.agreement import MODELS, build, distances, quantities, rows
from tests.support.common import by_independent_proposals, quietly, tiers
from tests.support.monte_carlo import margin

LARGEST_SCORE = margin(7 * 40)  # among 7 quantiles of up to 40 quantities
# The corrected sampler's moves take minutes on these, so `benchmarks/agreement.py` has them.
DEAR = {("three effects", "corrected"), ("cluster scaling", "corrected")}
PAIRS = [(name, own) for name in MODELS for own in MODELS[name][0] if (name, own) not in DEAR]
KINDS = "Bernoulli", "Poisson slopes", "cumulative", "heavy priors", "nested counts", "Gaussian map"
IN_CI = [pair for pair in PAIRS if pair[0] in KINDS]


@functools.cache
def draws(name, sampler, **options):
    with quietly(bm.FitWarning):
        fit = build(name).sample(seed=1, sampler=sampler, progress=False, **options)
    return quantities(fit)


@pytest.mark.parametrize(("name", "sampler"), tiers(PAIRS, slow=IN_CI))
def test_a_sampler_agrees_with_the_shaped_one(name, sampler):
    assert distances(draws(name, sampler), draws(name, "shaped")).max() < LARGEST_SCORE


@pytest.mark.slow
def test_the_comparison_sees_tails_that_are_too_short():
    found = draws("Bernoulli", "blocked")
    clipped = found.clip(*np.quantile(found, [0.03, 0.97], axis=(0, 1)))
    clipped += 1e-9 * np.random.default_rng(0).normal(size=found.shape)
    assert distances(clipped, draws("Bernoulli", "shaped")).max() > LARGEST_SCORE


def test_independent_proposals_agree_with_nuts():
    model = bm.Model("y ~ t + s(x, k=6) + (1 + t | g)", rows())
    proposed = by_independent_proposals(model, 3000)
    by_nuts = model.sample(3000, seed=1, sampler="collapsed", progress=False, target_accept=0.95)
    assert "collapsed NUTS" in str(by_nuts.summary())
    assert distances(quantities(proposed), quantities(by_nuts)).max() < LARGEST_SCORE
