"""What families declare, and what they are given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array

# Where a parameter's name is expected, this stands for the mean's own predictor.
MEAN = "mean"

# A prior by its PyMC name and parameters.
PriorChoice = tuple[str, dict[str, float]]


def deviation_prior(scale: float) -> PriorChoice:
    return "HalfStudentT", {"nu": 3, "sigma": scale}


class Parameter(NamedTuple):
    """A positive parameter. If it has a predictor, that is of its logarithm."""

    name: str
    held: float | None = None  # its value, unless it has a predictor; that has no intercept
    obstacle: str = ""  # why it cannot have a predictor, and what to do instead
    moves_mean: bool = False  # the response's mean, or the categories' chances, depend on it
    averages: bool = True  # that mean exists over normal effects in the parameter's predictor


class Sample(NamedTuple):
    """The fitted rows in brief, to which starts and priors are scaled."""

    y: Array
    weights: Array
    observations: float
    mean: float
    spread: float
    precision: float  # the rows' average


class Guide(NamedTuple):
    """What the fitters should know of a parameter beforehand."""

    start: float
    prior: PriorChoice
    information: float = 0.1  # roughly, what one row holds about its logarithm
    spread: float = 1.0  # roughly, how far its logarithm might vary from row to row
    ceiling: float = np.inf  # beyond this, the likelihood is too flat to lead back
    # If it is the precision of some further noise: the least deviation that the data could detect.
    detectable: float = 0.0


class Outcomes(NamedTuple):
    """What a kernel knows of each row's response."""

    y: Array
    trials: Array
    precision: Array  # known, and relative to the other rows'


class Given(NamedTuple):
    """All that fixes the rows' distributions, as arrays that broadcast or as PyMC's tensors."""

    centre: Any  # the inverse link of the predictor; on an ordinal scale, the categories' chances
    parameters: Sequence[Any] | Array  # all that the family declares
    trials: Any = 1.0
    precision: Any = 1.0
