"""The boosting loop: a weak step on one term, then new variances, until no step pays."""

from dataclasses import replace

from bayesmixed.boosting.booster import Booster
from bayesmixed.boosting.criterion import criterion_prices
from bayesmixed.boosting.learners import Learners
from bayesmixed.boosting.path import Path
from bayesmixed.boosting.steps import best_step
from bayesmixed.design.design import Design
from bayesmixed.progress import ticker


def boosting_design(design: Design) -> Design:
    """Boosting selects by itself, so its design has no selection penalties, and every trend."""
    if design.family.name == "cluster_t" or design.structure.mass_points:
        raise ValueError(
            "boost() needs normal cluster effects. Use ml() or sample() for this model."
        )
    structure = replace(design.structure, select=False, smooths=design.structure.whole_smooths)
    if structure.width == design.structure.width:
        return replace(design, structure=structure)
    return design.with_structure(structure)


def run_boosting(
    design: Design,
    learners: Learners,
    criterion: str,
    max_steps: int,
    variance: str,
    progress: bool,
) -> Path:
    booster = Booster(design, learners, variance)
    prices = criterion_prices(design, learners, criterion)
    settled = booster.settle()
    stages = [booster.stage(None, 0.0)]
    forced = [learner for learner in learners.columns if learner.term in learners.kept]
    entered, fresh = set(learners.kept), True
    with ticker("Boosting", max_steps, progress) as tick:
        while True:
            batches = [learners.batch(forced[:1])] if forced else learners.batches
            step = best_step(learners, batches, booster.local, booster.operator, prices, entered)
            finished = step is None or not (forced or step.change < -1e-6)
            if finished or len(stages) > max_steps:
                if fresh:
                    break
                settled, fresh = booster.settle(), True
                stages[-1] = booster.stage(*stages[-1][:2])
                continue
            assert step is not None
            strength, forced, fresh = booster.take(step), forced[1:], False
            entered.add(step.learner.term)
            booster.refresh()
            stages.append(booster.stage(step.learner, strength))
            tick()
    return Path(stages, learners.kept, learners.freedom, criterion, prices, finished and settled)
