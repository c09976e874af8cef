"""The record of a boosting run."""

from dataclasses import dataclass
from typing import NamedTuple

from bayesmixed.boosting.criteria import Criterion
from bayesmixed.boosting.learners import Learner
from bayesmixed.common import Array
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta

UNFINISHED = (
    "Boosting stopped at max_steps, before the criterion reached its minimum. The effects are "
    "shrunk too far: raise max_steps."
)
UNSETTLED = (
    "Boosting's variances were still moving when it stopped, so its numbers may be wrong. Simplify "
    "the random effects, or use sample()."
)


class Stage(NamedTuple):
    """The fit after a step, and after the update of the variances that follows it."""

    learner: Learner | None
    strength: float  # the trace of its smoother, had nothing been fitted yet
    entry_price: float  # what its term paid, if it entered by this step
    coefficients: Array  # the matrix's
    theta: Theta  # of the working model
    parameters: Array  # the family's
    freedom: Array  # by column
    loglik: float


@dataclass(frozen=True)
class Path:
    stages: list[Stage]
    kept: tuple[str, ...]
    learner_freedom: float
    criterion: Criterion
    finished: bool  # no further step would lower the criterion
    settled: bool = True  # the variances had come to rest
    variance: str = "reml"  # how they were updated


def selected_terms(kept: tuple[str, ...], stages: list[Stage]) -> list[str]:
    """The kept terms, and then the others in the order in which they entered."""
    return list(dict.fromkeys([*kept, *(stage.learner.term for stage in stages if stage.learner)]))


def entry_prices(kept: tuple[str, ...], stages: list[Stage]) -> dict[str, float]:
    """What each term that is not kept paid to enter."""
    prices: dict[str, float] = {}
    for stage in stages:
        if stage.learner and stage.learner.term not in kept:
            prices.setdefault(stage.learner.term, stage.entry_price)
    return prices


def left_out_terms(
    structure: Structure, kept: tuple[str, ...], stages: list[Stage]
) -> tuple[str, ...]:
    selected = set(selected_terms(kept, stages))
    return tuple(term for term in structure.term_columns if term not in selected)
