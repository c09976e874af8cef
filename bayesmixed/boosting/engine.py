"""The boosting loop: a weak step on one term, then new variances, until no step pays."""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from bayesmixed.boosting.booster import Booster
from bayesmixed.boosting.criteria import Criterion
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.long_steps import best_long_steps
from bayesmixed.boosting.path import Path
from bayesmixed.boosting.steps import Step, best_step
from bayesmixed.design.checks.magnitudes import refuse_light_weights
from bayesmixed.design.design import Design
from bayesmixed.likelihood.separation import refuse_separation
from bayesmixed.likelihood.smoothing.set_smoothness import set_smooths
from bayesmixed.progress import ticker


def boosting_design(design: Design) -> Design:
    """Boosting selects by itself, so its design has no selection penalties, and every trend."""
    design.population.require("boost")
    design.structure.require("boost()")
    for smooth in set_smooths(design.structure):
        raise ValueError(
            "Boosting sets each curve's smoothness by when it stops, so it cannot give "
            f"{smooth.term} {smooth.spec.smoothing}. Remove that, or use reml() or sample()."
        )
    design = replace(design.with_diagonal_blocks("boost()"), equations="dense")
    predictors = [
        replace(predictor, smooths=predictor.whole_smooths)
        for predictor in design.structure.predictors
    ]
    structure = replace(design.structure, select=False).with_predictors(predictors)
    if structure.width == design.structure.width:
        return replace(design, structure=structure, guess=None)
    return replace(design.with_structure(structure), equations="dense")


@singledispatch
def new_booster(design: Design, learners: Learners, variance: str) -> Booster:
    return Booster(design, learners, variance)


def run_boosting(
    design: Design,
    learners: Learners,
    criterion: Criterion,
    max_steps: int,
    variance: str,
    progress: bool,
) -> Path:
    if design.count <= 1 + 1e-9 or design.parameters:
        refuse_light_weights(design)
    refuse_separation(design, learners.base)
    booster = new_booster(design, learners, variance)
    booster.settle_at_highest_peak()
    stages = [booster.stage(None, 0.0, 0.0)]
    forced = [learner for learner in learners.columns if learner.term in learners.kept]
    entered, fresh = set(learners.kept), True
    prices = {
        term: criterion.entry_price(learners, term) for term in learners.counts.keys() - entered
    }
    with ticker("Boosting", max_steps, progress) as tick:
        while True:
            batches = [learners.batch(forced[:1])] if forced else learners.batches
            step = best_step(learners, batches, booster.local, booster.operator, criterion, prices)
            finished = step is None or not (forced or step.change < -1e-6)
            room = max_steps + 1 - len(stages)
            if step is not None and room and not finished:
                after, strength = _after(booster, step)
                if not forced and _has_misled(booster, after, step):
                    prices[step.learner.term] = np.inf  # it is left to the long steps
                    continue
                booster = after
                new = [booster.stage(step.learner, strength, prices.get(step.learner.term, 0.0))]
                forced, fresh = forced[1:], False
            elif not fresh:
                booster.settle_at_highest_peak()
                stages[-1], fresh = booster.stage(*stages[-1][:3]), True
                continue
            else:
                long_steps = best_long_steps(booster, criterion, entered) if finished else None
                finished &= long_steps is None
                if long_steps is None or len(long_steps.stages) > room:
                    break
                booster, new = long_steps.booster, long_steps.stages
            for stage in new:
                assert stage.learner is not None
                entered.add(stage.learner.term)
                if prices.get(stage.learner.term) != np.inf:
                    prices.pop(stage.learner.term, None)
                stages.append(stage)
                tick()
    if booster.finish_em():
        stages[-1] = booster.stage(*stages[-1][:3])
    return Path(
        stages, learners.kept, learners.freedom, criterion, finished, booster.settled, variance
    )


def _has_misled(before: Booster, after: Booster, step: Step) -> bool:
    """Whether a step on a curve that effects multiply has lowered the likelihood.

    The working model takes all clusters to have the curve at its own size. Where few of them inform
    a part of it, and theirs are upside down, each step there points the wrong way, and farther.
    """
    spans = before.design.structure.predictor_map.nonlinear_spans
    is_scaled = any(span.start <= step.columns[0] < span.stop for span in spans)
    return is_scaled and after.loglik < before.loglik


def _after(before: Booster, step: Step) -> tuple[Booster, float]:
    """The state after a step, and the step's strength."""
    booster = before.copy()
    strength = booster.take(step)
    booster.refresh()
    if not booster.loglik < before.loglik:
        return booster, strength
    move = step.smoother @ before.local.score[step.columns]
    rise, remaining = (move @ state.local.score[step.columns] for state in (before, booster))
    # Where the curvature is twice the expected one, the next step would undo this one, for ever.
    if remaining < -rise / 2 < 0:
        booster = before.copy()
        strength = booster.take(step._replace(smoother=step.smoother * rise / (rise - remaining)))
    booster.settle()  # the working model misled, and would do so again
    return booster, strength
