"""What a likelihood fit knows of the posterior's shape."""

from typing import NamedTuple

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.populations.normal import Population


class GaussianApproximation(NamedTuple):
    """A normal approximation at the fit's variances, once those are moved off the boundary."""

    design: Design  # with any fields in their eigenvectors
    theta: Theta
    units: Theta  # the sds that the data could just tell from zero
    coefficients: Array  # the mode
    covariance: Array  # of the coefficients before the largest factor's
    weights: Array  # the working weights
    working: Array  # the working response, offset included
    population: Population
