"""What the search asks of a likelihood whose random effects are integrated out."""

from typing import NamedTuple, Protocol

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.common import Array
from bayesmixed.latent.theta import Theta


class Evaluation(NamedTuple):
    """The negative log-likelihood and its derivatives."""

    value: float
    by_coefficients: Array
    by_theta: Theta
    curvature: Array  # in the coefficients
    hessian: Array | None = None  # for the steps, if a constraint makes it another


class WithEffects(NamedTuple):
    """All of a model's coefficients, the integrated ones included."""

    coefficients: Array
    covariance: AnyCovariance
    degrees_of_freedom: Array
    loglik_error: float = 0.0  # if it rests on random probes


class Integral(Protocol):
    """Its coefficients are some columns of the matrix, and then any factors that it leaves."""

    columns: Array  # marks those columns
    groups: list[int]  # the factors that it integrates out
    step: float  # in standard errors: the shortest over which its gradient can be differenced
    description: str

    def __call__(self, coefficients: Array, theta: Theta) -> Evaluation: ...

    def with_effects(
        self, coefficients: Array, theta: Theta, covariance: Array, directions: Array
    ) -> WithEffects:
        """From the coefficients' covariance given the variances, and the directions in which the
        variances' uncertainty moves them."""
