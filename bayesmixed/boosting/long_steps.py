"""Steps of several degrees of freedom, for when no weak step pays.

A weak step fits a smooth's gentlest shapes. Where those explain nothing, as in a seasonal curve,
the criterion rises for many steps before it falls, and only a long step shows that it will. And a
term may be worth its price as a whole, although no one of its learners is.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bayesmixed.boosting.booster import Booster
from bayesmixed.boosting.criteria import LONG_STEP_MARGIN, Criterion
from bayesmixed.boosting.learners import Learner
from bayesmixed.boosting.path import Stage
from bayesmixed.boosting.steps import Step, offers, unfitted_information
from bayesmixed.likelihood.search.axes import with_free_noise
from bayesmixed.likelihood.search.scan import noise_freedoms

_GROWTH = 1.3  # from one length of step to the next
_TRIALS = 6
_SLACK = LONG_STEP_MARGIN / 2  # by which a step may do better than the quadratic model promises


class LongSteps(NamedTuple):
    term: str
    booster: Booster  # settled, after the steps
    stages: list[Stage]
    gain: float  # in the criterion, beyond the margin


class _Plan(NamedTuple):
    """Steps on one term, with at most one for each of its learners."""

    steps: list[Step]
    price: float  # of the term's entry
    margin: float

    @property
    def term(self) -> str:
        return self.steps[0].learner.term

    @property
    def promise(self) -> float:
        return -sum(step.change for step in self.steps) - self.price - self.margin


def best_long_steps(
    booster: Booster, criterion: Criterion, entered: Collection[str]
) -> LongSteps | None:
    """Of the promising plans, the one that lowers the criterion most once it is carried out."""
    best: LongSteps | None = None
    for plan in _promising(booster, criterion, entered)[:_TRIALS]:
        if best and best.term != plan.term:
            continue  # the other terms have their turn afterwards
        trial = booster.copy()
        stages: list[Stage] = []
        try:
            for step in plan.steps:
                strength = trial.take(step)
                if step is plan.steps[-1]:
                    trial.settle()
                else:
                    trial.refresh()
                stages.append(trial.stage(step.learner, strength, 0.0 if stages else plan.price))
        except np.linalg.LinAlgError:
            continue
        gain = 2 * (trial.loglik - booster.loglik) - plan.price - plan.margin
        gain -= criterion.stopping * np.trace(trial.operator - booster.operator)
        if gain > (best.gain if best else 0):
            best = LongSteps(plan.term, trial, stages, gain)
    return best


def _promising(booster: Booster, criterion: Criterion, entered: Collection[str]) -> list[_Plan]:
    """Each term's best steps, for each variance that may have taken its effect for noise."""
    learners, worths = booster.learners, _worths(booster, criterion, entered)
    plans: dict[tuple[tuple[Learner, float], ...], _Plan] = {}
    for by_learner in _best_lengths(booster, criterion.stopping):
        by_term: dict[str, list[Step]] = {}
        for step in sorted(by_learner.values(), key=lambda step: step.change):
            by_term.setdefault(step.learner.term, []).append(step)
        for term, steps in by_term.items():
            plan = _Plan(steps[:1], 0.0, LONG_STEP_MARGIN)
            if term not in entered:
                price = criterion.entry_price(learners, term, worths)
                plan = _Plan(steps, price, criterion.entry_margin)
            key = tuple((step.learner, step.smoother.trace()) for step in plan.steps)
            if plan.promise > -_SLACK and (key not in plans or plan.promise > plans[key].promise):
                plans[key] = plan
    return sorted(plans.values(), key=lambda plan: -plan.promise)


def _best_lengths(booster: Booster, price: float) -> list[dict[Learner, Step]]:
    """For each such variance: the step of the best length of each learner that gains by one."""
    design, learners, local = booster.design, booster.learners, booster.local
    unfitted = unfitted_information(local, booster.operator)
    left = design.count - np.trace(booster.operator)
    noises = sorted({np.inf, left, *(min(freedom, left) for freedom in noise_freedoms(design))})
    best: list[dict[Learner, Step]] = [{} for _ in noises]
    for batch in learners.batches:
        size = batch.columns.shape[1]
        for freedom in np.geomspace(1, size, int(np.ceil(np.log(size) / np.log(_GROWTH))) + 1):
            smoothers, gains, added = offers(learners, batch, local, unfitted, freedom)
            for noise, steps in zip(noises, best, strict=True):
                hoped = with_free_noise(gains, noise, noise) if np.isfinite(noise) else gains
                changes = price * added - hoped
                for k in np.flatnonzero((changes < -1e-6) & (added < 0.9 * noise)):
                    learner = batch.learners[k]
                    if learner not in steps or changes[k] < steps[learner].change:
                        steps[learner] = Step(learner, batch.columns[k], smoothers[k], changes[k])
    return best


def _worths(booster: Booster, criterion: Criterion, entered: Collection[str]) -> list[float]:
    """For each selected term: what the criterion would lose without it, if its entry and its
    first degree of freedom were free."""
    local, learners, worths = booster.local, booster.learners, []
    for term in set(entered) - set(learners.kept):
        columns = learners.structure.term_columns[term]
        fitted = booster.coefficients[columns]
        slopes = 2 * local.score[columns] + local.information[np.ix_(columns, columns)] @ fitted
        freedom = booster.operator.diagonal()[columns].sum()
        worths.append(fitted @ slopes - criterion.stopping * (freedom - 1))
    return worths
