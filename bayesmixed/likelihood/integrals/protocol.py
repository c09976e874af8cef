"""What the search asks of a likelihood whose random effects are integrated out."""

from typing import NamedTuple, Protocol

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.variances import Variances
from bayesmixed.common import Array


class Evaluation(NamedTuple):
    """The negative log-likelihood and its derivatives."""

    value: float
    by_coefficients: Array
    by_variances: Variances
    curvature: Array  # in the coefficients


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

    def __call__(self, coefficients: Array, variances: Variances) -> Evaluation: ...

    def with_effects(
        self, coefficients: Array, variances: Variances, covariance: Array, directions: Array
    ) -> WithEffects:
        """From the coefficients' covariance given the variances, and the directions in which the
        variances' uncertainty moves them."""
