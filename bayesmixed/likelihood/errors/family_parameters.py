"""The joint uncertainty of the coefficients and the family's parameters, for the fitters that
estimate each given the other.

Let H be the curvature in the parameters' logarithms given the coefficients, C the coefficients'
covariance given the parameters, and B the slope of the coefficients' score in those logarithms. The
best coefficients move with them by S = CB, their covariance is Σ = (H − BᵀS)⁻¹, and that of the
coefficients is C + SΣSᵀ.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.choice import AnyFactor, choose_system, factorise
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design

_STEP = 1e-4
_LEAST_FRACTION = 1e-4  # of the information that is left once the coefficients have taken theirs


class FamilyErrors(NamedTuple):
    root: Array  # of Σ
    slopes: Array  # S

    @property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    @property
    def directions(self) -> Array:
        """Their outer products add to the coefficients' covariance."""
        return self.slopes @ self.root

    def cross(self, width: int) -> Array:
        """The covariance with the leading coefficients."""
        return self.covariance @ self.slopes[:width].T


def family_errors(
    design: Design, coefficients: Array, parameters: Array, prior: PriorRoot, conditional: Array
) -> FamilyErrors:
    """`conditional` is H⁻¹."""
    _structure, root = design.structure, _root(conditional)
    if design.is_orthogonal or not len(parameters):
        return FamilyErrors(root, np.zeros((len(coefficients), len(parameters))))
    predictor = design.predictor(coefficients)
    columns = design.columns(coefficients).linearised(coefficients)
    # H and B are observed, so the difference H − BᵀCB needs the observed C.
    factor = observed_factor(design, coefficients, parameters, prior)
    mixed, slopes = np.empty((2, len(coefficients), len(parameters)))
    for index, move in enumerate(np.exp(_STEP * np.eye(len(parameters)))):
        above, below = (design.terms(predictor, parameters * by).score for by in (move, 1 / move))
        mixed[:, index] = columns.transposed_times((above - below) / (2 * _STEP))
        slopes[:, index] = prior.times(factor.solve(prior.times(mixed[:, index], transpose=True)))
    taken, axes = np.linalg.eigh((mixed @ root).T @ (slopes @ root))
    return FamilyErrors(root @ axes / np.sqrt(np.abs(1 - taken).clip(_LEAST_FRACTION)), slopes)


def observed_factor(
    design: Design, coefficients: Array, parameters: Array, prior: PriorRoot
) -> AnyFactor:
    """Under the rows' observed curvature, if that is positive."""
    columns, system = design.columns(coefficients).linearised(coefficients), choose_system(design)
    terms = design.terms(design.predictor(coefficients), parameters)
    try:
        return factorise(system.equations(columns, terms.curvature), prior)
    except np.linalg.LinAlgError:
        return factorise(system.equations(columns, terms.information), prior)


def _root(covariance: Array) -> Array:
    """A parameter that has run off has a variance that would swamp the others' digits."""
    units = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return units[:, None] * vectors * np.sqrt(values.clip(0))
