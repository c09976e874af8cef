"""The record of a boosting run."""

from dataclasses import dataclass
from typing import NamedTuple

from bayesmixed.boosting.criterion import Prices
from bayesmixed.boosting.learners import Learner
from bayesmixed.common import Array
from bayesmixed.system.variances import Variances

UNFINISHED = (
    "Boosting stopped at max_steps, or with its variances still moving, before the criterion "
    "reached its minimum. The effects are shrunk too far: raise max_steps."
)


class Stage(NamedTuple):
    """The fit after a step, and after the update of the variances that follows it."""

    learner: Learner | None
    strength: float  # the trace of its smoother, had nothing been fitted yet
    coefficients: Array  # the matrix's
    variances: Variances  # of the working model
    parameters: Array  # the family's
    freedom: Array  # by column
    loglik: float


@dataclass(frozen=True)
class Path:
    stages: list[Stage]
    kept: tuple[str, ...]
    learner_freedom: float
    criterion: str
    prices: Prices
    finished: bool  # no further step would lower the criterion
