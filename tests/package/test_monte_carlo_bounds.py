"""The tests' own bounds keep their false-alarm rate, and see what is wrong.

The rate is raised here, so that it can be counted.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from bayesmixed.sampling.chains.convergence import convergence
from tests.support import monte_carlo
from tests.support.monte_carlo import assert_agree, assert_converged, means, spreads

RUNS, RATE = 400, 0.025
MOST_ALARMS = stats.binom.isf(monte_carlo.FALSE_ALARMS, RUNS, RATE)


def chains(memory, count, seed=0):
    """Stationary and standard normal: 4 by 1,000 draws by `count` quantities."""
    noise = np.random.default_rng(seed).normal(size=(4, 1100, count))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 100:]


def fails(assertion, *arguments):
    try:
        assertion(*arguments)
    except AssertionError:
        return True
    return False


def table_of(draws):
    return pd.DataFrame(convergence(draws)._asdict())


@pytest.mark.parametrize(("summary", "truth"), [(means, 0), (spreads, 1)])
def test_right_moments_seldom_fail(summary, truth, monkeypatch):
    monkeypatch.setattr(monte_carlo, "FALSE_ALARMS", RATE)
    values, errors, freedom = summary(chains(0.6, RUNS).reshape(4000, -1))
    runs = (monte_carlo.Estimate(*own, freedom) for own in zip(values, errors, strict=True))
    assert 0 < sum(fails(assert_agree, run, truth) for run in runs) <= MOST_ALARMS


def test_chains_that_are_just_good_enough_seldom_fail(monkeypatch):
    monkeypatch.setattr(monte_carlo, "FALSE_ALARMS", RATE)
    table = table_of(chains(0.6, RUNS))  # worth 4000·(1 − 0.6)/(1 + 0.6) draws
    assert sum(fails(assert_converged, table.loc[[k]], 4, 1000) for k in table.index) <= MOST_ALARMS


def test_wrong_moments_and_poor_chains_fail():
    draws = chains(0, 10)
    assert not fails(assert_converged, table_of(draws), 4, 1000)
    assert fails(assert_agree, means(draws.reshape(4000, -1)), 0.12)
    assert fails(assert_agree, spreads(draws.reshape(4000, -1)), 1.08)
    assert fails(assert_agree, means(draws.reshape(4000, -1)), np.nan)
    assert fails(assert_converged, table_of(chains(0.8, 10)), 4, 1000)
    draws[0, :, 0] *= 2
    assert fails(assert_converged, table_of(draws), 4, 1000)
