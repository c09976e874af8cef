"""Steps of several degrees of freedom, for when no weak step pays.

A weak step fits a smooth's gentlest shapes. Where those explain nothing, as in a seasonal curve,
the criterion rises for many steps before it falls, and only a long step shows that it will.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bayesmixed.boosting.booster import Booster
from bayesmixed.boosting.learners import Learner, Prices
from bayesmixed.boosting.steps import Step, entry_prices, offers, unfitted_information
from bayesmixed.likelihood.search.axes import with_free_noise
from bayesmixed.likelihood.search.scan import noise_freedoms

_GROWTH = 1.3  # from one length of step to the next
_TRIALS = 6
# A long step is the best of about ten lengths. Without a price for that choice, noise would get in.
_MARGIN = 2 * np.log(10)


class LongStep(NamedTuple):
    booster: Booster  # settled, after the step
    learner: Learner
    strength: float
    change: float  # in the criterion


def best_long_step(booster: Booster, prices: Prices, entered: Collection[str]) -> LongStep | None:
    """Of the promising long steps, the one that lowers the criterion most once it is taken."""
    best = None
    for step in _promising(booster, prices, entered)[:_TRIALS]:
        trial = booster.copy()
        try:
            strength = trial.take(step)
            trial.settle()
        except np.linalg.LinAlgError:
            continue
        change = 2 * (booster.loglik - trial.loglik)
        change += prices.freedom * np.trace(trial.operator - booster.operator)
        change += entry_prices([step.learner], prices, entered)[0]
        if change < (best.change if best else -_MARGIN):
            best = LongStep(trial, step.learner, strength, change)
    return best


def _promising(booster: Booster, prices: Prices, entered: Collection[str]) -> list[Step]:
    """Each smooth's best step, for each variance that may have taken its curve for noise."""
    design, learners, local = booster.design, booster.learners, booster.local
    unfitted = unfitted_information(local, booster.operator)
    left = design.count - np.trace(booster.operator)
    noises = {np.inf, left, *(min(freedom, left) for freedom in noise_freedoms(design))}
    best: dict[tuple[Learner, float], tuple[int, Step]] = {}
    for batch in learners.batches:
        size = batch.columns.shape[1]
        if not batch.learners[0].penalised or size < 2:
            continue
        entries = entry_prices(batch.learners, prices, entered)
        lengths = np.geomspace(2, size, int(np.log(size / 2) / np.log(_GROWTH)) + 2)
        for length, freedom in enumerate(lengths):
            smoothers, gains, added = offers(learners, batch, local, unfitted, freedom)
            for noise in noises:
                hoped = with_free_noise(gains, noise, noise) if np.isfinite(noise) else gains
                changes = entries + prices.freedom * added - hoped
                for k in np.flatnonzero((changes < -_MARGIN / 2) & (added < 0.9 * noise)):
                    key = batch.learners[k], noise
                    if key not in best or changes[k] < best[key][1].change:
                        best[key] = length, Step(key[0], batch.columns[k], smoothers[k], changes[k])
    distinct = {(step.learner, length): step for length, step in best.values()}
    return sorted(distinct.values(), key=lambda step: step.change)
