"""What families declare, and what they are given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array

# Where a parameter's name is expected, this stands for the mean's own predictor.
MEAN = "mean"

# A prior by its PyMC name and parameters.
PriorChoice = tuple[str, dict[str, float]]


def sd_prior(scale: float) -> PriorChoice:
    return "HalfStudentT", {"nu": 3, "sigma": scale}


class Parameter(NamedTuple):
    """The fitters see a positive number, and a predictor is of its logarithm. For a probability,
    that number is the odds; for a correlation ρ, it is the odds of (1 + ρ)/2."""

    name: str
    held: float | None = None  # its value, unless it has a predictor; that has no intercept
    obstacle: str = ""  # why it cannot have a predictor, and what to do instead
    moves_mean: bool = False  # the response's mean, or the categories' chances, depend on it
    averages: bool = True  # that mean exists over normal effects in the parameter's predictor
    kind: str = "positive"  # or "probability" or "correlation"
    is_location: bool = False  # like the mean's, its predictor's coefficients are integrated out
    is_shown: bool = True  # else tables have what is derived from it in its place
    # For a canonical partial correlation: the key of its matrix's LKJ prior, and what the shape of
    # its beta distribution adds to η.
    lkj: tuple[str, float] | None = None

    @property
    def link(self) -> str:
        return "log" if self.kind == "positive" else "logit"

    @property
    def support(self) -> str:
        """Of its prior."""
        return "positive" if self.kind == "positive" else "probability"

    def shown(self, value: Any) -> Any:
        """From the fitters' number to the user's, for arrays or PyMC's tensors."""
        if self.kind == "positive":
            return value
        chance = as_chance(value)
        return chance if self.kind == "probability" else 2 * chance - 1

    def shown_slope(self, value: Array) -> Array:
        """Of `shown`, in the logarithm of the fitters' number."""
        if self.kind == "positive":
            return value
        return as_chance(value) / (1 + value) * (1 if self.kind == "probability" else 2)

    def unshown(self, value: Any) -> Any:
        """The inverse of `shown`."""
        if self.kind == "positive":
            return value
        return (value if self.kind == "probability" else 1 + value) / (1 - value)


def all_shown(parameters: Sequence[Parameter], values: Array) -> Array:
    """Their values, along the last axis, as the user sees them."""
    shown = values.copy()
    for index, parameter in enumerate(parameters):
        shown[..., index] = parameter.shown(values[..., index])
    return shown


def as_chance(odds: Any) -> Any:
    """Infinite odds, from a predictor that has overflowed, are a certainty."""
    odds = np.minimum(odds, 1e300) if isinstance(odds, np.ndarray) else odds
    return odds / (1 + odds)


class Sample(NamedTuple):
    """The fitted rows in brief, to which starts and priors are scaled."""

    y: Array
    weights: Array
    observations: float
    mean: float
    spread: float
    precision: float  # the rows' average
    trials: float  # likewise


class StartingValue(NamedTuple):
    """What the fitters should know of a parameter beforehand."""

    start: float
    prior: PriorChoice
    information: float = 0.1  # roughly, what one row holds about its logarithm
    spread: float = 1.0  # roughly, how far its logarithm might vary from row to row
    ceiling: float = np.inf  # beyond this, the likelihood is too flat to lead back
    floor: float = 0.0  # and likewise below this
    rivals: tuple[float, ...] = ()  # further starts, from which a search may find other peaks
    # If it is the precision of some further noise: the least sd that the data could detect.
    detectable: float = 0.0


NO_ROWS = np.empty(0)


class Response(NamedTuple):
    """The observations, with all that is known of them beforehand."""

    y: Array  # for categories, their positions
    trials: Array
    precision: Array
    weights: Array
    # If any is censored: it lies above `lower` and at most at `upper`. The others have NaN.
    lower: Array = NO_ROWS
    upper: Array = NO_ROWS
    entry: Array = NO_ROWS  # if observation began late: the time that each had survived by then

    def take(self, rows: Array) -> "Response":
        return Response(*(part[rows] if len(part) else part for part in self))


class Outcomes(NamedTuple):
    """What a kernel knows of each row's response."""

    y: Array
    trials: Array  # or the time at risk
    precision: Array  # known, and relative to the other rows'
    lower: Array = NO_ROWS  # as in `Response`
    upper: Array = NO_ROWS

    @property
    def are_exact(self) -> Array:
        """Marks the rows that have no bounds."""
        return np.isnan(self.lower) if len(self.lower) else np.ones(len(self.y), dtype=bool)

    def take(self, rows: Array) -> "Outcomes":
        return Outcomes(*(values[rows] if len(values) else values for values in self))


class DesignRows(NamedTuple):
    """The rows that a kernel sees."""

    source: Array  # each one's observation
    stage: Array  # which threshold, or which interval of time, it belongs to
    outcomes: Outcomes


class Given(NamedTuple):
    """All that fixes the rows' distributions, as arrays that broadcast or as PyMC's tensors."""

    centre: Any  # the inverse link of the predictor; on an ordinal scale, the categories' chances
    parameters: Sequence[Any] | Array  # all that the family declares
    trials: Any = 1.0
    precision: Any = 1.0
