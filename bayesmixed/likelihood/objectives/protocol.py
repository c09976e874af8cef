"""What the optimiser and the samplers ask of a likelihood."""

from typing import NamedTuple, Protocol

import numpy as np

from bayesmixed.algebra.choice import AnyFactor
from bayesmixed.algebra.factor import Factor
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.populations.normal import NORMAL, Population


class Mode(NamedTuple):
    """The best coefficients at given variances, and the curvature there."""

    coefficients: Array
    factor: AnyFactor
    weights: Array  # the working weights W
    working: Array  # the working response z, offset included
    score: Array | None = None  # on the matrix's columns, in place of rows and clusters' effects
    before_constraints: tuple[Array, AnyFactor] | None = None  # the first two, if there are any

    @property
    def unconstrained(self) -> "Mode":
        """In the coefficients that have the priors, which are those that a sampler moves."""
        coefficients, factor = self.before_constraints or self[:2]
        return self._replace(coefficients=coefficients, factor=factor)


def dense_factor(mode: Mode) -> Factor:
    """For the fitters that ask for dense equations."""
    assert isinstance(mode.factor, Factor)
    return mode.factor


class Objective(Protocol):
    design: Design

    def __call__(self, theta: Theta) -> tuple[float, Theta]:
        """The negative log-likelihood and its gradient."""

    def mode(self, theta: Theta) -> Mode: ...

    def afresh(self) -> "Objective":
        """The same function, with no memory of the points that it has seen."""


class Opening(NamedTuple):
    """What a sampler's start is sought from: a likelihood with the coefficients integrated out."""

    objective: Objective  # of a model with normal effects
    theta: Theta | None  # where to start, if that is known
    population: Population = NORMAL


class WithPopulationParameters:
    """A likelihood that is given more of the family's parameters than its own model has. The
    further ones belong to the distribution of the effects, and do not move it."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self.design = objective, objective.design

    def _own(self, theta: Theta) -> Theta:
        return theta.replace(family=theta.family[: len(self.design.parameters)])

    def __call__(self, theta: Theta) -> tuple[float, Theta]:
        value, gradient = self._objective(self._own(theta))
        further = len(theta.family) - len(gradient.family)
        return value, gradient.replace(family=np.pad(gradient.family, (0, further)))

    def mode(self, theta: Theta) -> Mode:
        return self._objective.mode(self._own(theta))

    def afresh(self) -> "WithPopulationParameters":
        return WithPopulationParameters(self._objective.afresh())
