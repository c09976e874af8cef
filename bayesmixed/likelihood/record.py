"""What a fitter other than a sampler hands to the results."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.structure import Structure
from bayesmixed.system.uncertainty import Covariance
from bayesmixed.system.variances import Variances, singular_groups


class Mixture(NamedTuple):
    """Mass points with mean zero; a posterior has draws on a first axis of the first two."""

    locations: Array
    masses: Array
    memberships: Array  # clusters by points

    @property
    def deviation(self) -> Array:
        return np.sqrt(np.sum(self.masses * self.locations**2, axis=-1))

    @property
    def freedom(self) -> int:
        """The number of free locations and masses."""
        return 2 * self.masses.shape[-1] - 2


@dataclass(frozen=True)
class Estimate:
    """A fit as a mean and a covariance."""

    method: str
    coefficients: Array
    covariance: Covariance
    variances: Variances
    family_covariance: Array  # of the family parameters' logarithms
    family_cross: Array  # their covariance with the matrix's coefficients
    degrees_of_freedom: Array
    loglik: float
    converged: bool
    cluster_weights: Array | None = None
    mixture: Mixture | None = None
    degenerate: bool = False  # the data do not pin the mass points down

    @property
    def numbers(self) -> tuple[Array, ...]:
        """All that the tables are made from."""
        spreads = self.covariance.joint, self.covariance.within, self.family_covariance
        return self.coefficients, *self.variances, *spreads, self.degrees_of_freedom

    @property
    def boundary(self) -> tuple[str, ...]:
        """The grouping factors whose covariance is singular, or whose mass points degenerate."""
        structure: Structure = self.covariance.structure
        if self.mixture is not None:
            return (structure.groups[0].name,) * self.degenerate
        return singular_groups(structure, self.variances)

    @property
    def problems(self) -> tuple[str, ...]:
        fault = "a variance of zero or a correlation of ±1"
        if self.mixture is not None:
            fault = "mass points that coincide, have no mass or run off to infinity"
        found = [
            f"Boundary fit: the effects of {name} have {fault}, so the data support a simpler "
            "model. sample() carries that uncertainty along."
            for name in self.boundary
        ]
        if not self.converged:
            found.append(
                "The fit did not converge, so its numbers may be wrong. Simplify the model."
            )
        return tuple(found)
