"""What the optimiser and the samplers ask of a likelihood."""

from typing import NamedTuple, Protocol

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.system.factor import Factor
from bayesmixed.system.variances import Variances


class Mode(NamedTuple):
    """The best coefficients at given variances, and the curvature there."""

    coefficients: Array
    factor: Factor
    weights: Array  # the working weights W
    working: Array  # the working response z, offset included


class Objective(Protocol):
    design: Design

    def __call__(self, variances: Variances) -> tuple[float, Variances]:
        """The negative log-likelihood and its gradient."""

    def mode(self, variances: Variances) -> Mode: ...

    def afresh(self) -> "Objective":
        """The same function, with no memory of the points that it has seen."""
