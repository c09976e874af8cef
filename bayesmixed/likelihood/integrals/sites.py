"""Expectation propagation's sites: for each row, a quadratic that stands for its log-density.

Under the sites, a row's predictors are normal, with some mean μ and covariance S. Times the ratio r
of the row's true density to its site, that becomes the *tilted* distribution. A site is right when
both have the same mean and covariance. With u the slope of log r, and moments under the tilted one,

    α = E u,    B = −E u′ − Var u,

that takes (I − BS)⁻¹α more slope at μ, and (I − BS)⁻¹B more curvature. This form also holds for a
predictor without random effects, whose variance is zero. The moments come from Gauss-Hermite
quadrature. A row that is repeated has that many equal sites.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import Outcomes
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.likelihood.quadrature.integrator import CHUNK_CELLS, finite

_MOST_SHRINKAGE = 0.9  # of a variance, in one update


class Sites(NamedTuple):
    """Each is zero at its centre. The rows are the last axis, and the predictors the others."""

    centre: Array
    slope: Array
    curvature: Array

    def at(self, predictors: Array) -> tuple[Array, Array]:
        """Their values and slopes."""
        gaps = predictors - self.centre
        bends = np.einsum("kln,ln->kn", self.curvature, gaps)
        return np.sum(gaps * (self.slope - bends / 2), axis=0), self.slope - bends

    def around(self, centre: Array) -> "Sites":
        return Sites(centre, self.at(centre)[1], self.curvature)


class SiteTerms:
    """The sites in the place of `RowTerms`."""

    def __init__(self, sites: Sites, predictor: Array, weights: Array, constants: int) -> None:
        values, slopes = sites.at(predictor.reshape(sites.centre.shape))
        self.log_density, self.score = weights * values, (weights * slopes).ravel()
        self.curvature = self.safe_curvature = self.weight = weights * sites.curvature
        self.parameter_gradient = np.zeros((constants, len(weights)))

    def series_determinant(self, part: str) -> float:
        return 0.0


class Tilted(NamedTuple):
    """By rows, each counted once."""

    log_ratios: Array  # log E r, under the normal distribution
    by_family: Array  # the expected slopes in the family's constant parameters
    slope: Array  # α
    curvature: Array  # B


def tilted_moments(
    design: Design, parameters: Array, sites: Sites, roots: Array, rule: tuple[Array, Array]
) -> Tilted:
    """The sites are centred at μ, and `roots` are predictors by the rule's dimensions by rows."""
    (count, rows), (nodes, weights) = sites.centre.shape, rule
    at_centre = RowTerms(design.family, design.outcomes, sites.centre.ravel(), parameters)
    total, by_family = np.zeros(rows), np.zeros(at_centre.parameter_gradient.shape)
    slope, curvature = np.zeros((count, rows)), np.zeros((count, count, rows))
    step = max(CHUNK_CELLS // sites.centre.size, 1)
    for first in range(0, len(nodes), step):
        gaps = np.einsum("kdn,jd->kjn", roots, nodes[first : first + step])
        shape = gaps.shape[1:]
        outcomes = Outcomes(*(np.tile(part, shape[0]) for part in design.outcomes))
        terms = RowTerms(
            design.family, outcomes, (sites.centre[:, None] + gaps).ravel(), parameters
        )
        bends = np.einsum("kln,ljn->kjn", sites.curvature, gaps)
        logs = finite(terms.log_density, -np.inf).reshape(shape) - at_centre.log_density
        logs -= np.sum(gaps * (sites.slope[:, None] - bends / 2), axis=0)
        chances = np.exp(np.minimum(logs, 300)) * weights[first : first + step, None]
        scores = finite(terms.score, 0).reshape(gaps.shape) - sites.slope[:, None] + bends
        total += chances.sum(axis=0)
        slope += (weighted := scores * chances).sum(axis=1)
        blocks = finite(terms.curvature, 0).reshape(count, count, *shape)
        curvature += np.einsum("kljn,jn->kln", blocks, chances)
        curvature -= np.einsum("kjn,ljn->kln", weighted, scores)
        of_family = finite(terms.parameter_gradient, 0).reshape(len(by_family), *shape)
        by_family += np.einsum("fjn,jn->fn", of_family, chances)
    slope /= total
    curvature = curvature / total + slope[:, None] * slope - sites.curvature
    return Tilted(np.log(total) + at_centre.log_density, by_family / total, slope, curvature)


def updated(sites: Sites, tilted: Tilted, covariance: Array, damping: float) -> Sites:
    """Moved by this fraction of the way to matching the tilted moments."""
    shrinkage = np.einsum("kln,lmn->kmn", tilted.curvature, covariance)
    # Far from its fixed point, a coarse rule can ask for a variance below zero.
    excess = np.maximum(np.einsum("kkn->n", shrinkage) / _MOST_SHRINKAGE, 1)
    changes = np.concatenate([tilted.slope[:, None], tilted.curvature / excess], axis=1)
    left = np.eye(len(covariance))[:, :, None] - shrinkage / excess
    if len(left) == 1:
        changes /= left
    else:
        changes = np.linalg.solve(left.transpose(2, 0, 1), changes.transpose(2, 0, 1))
        changes = changes.transpose(1, 2, 0)
    changes *= damping
    bends = (changes[:, 1:] + changes[:, 1:].transpose(1, 0, 2)) / 2
    return Sites(sites.centre, sites.slope + changes[:, 0], sites.curvature + bends)


def mismatch(tilted: Tilted, covariance: Array) -> Array:
    """By rows: about twice the Kullback-Leibler distance between the two distributions."""
    shrinkage = np.einsum("kln,lmn->kmn", tilted.curvature, covariance)
    of_means = np.einsum("kn,kln,ln->n", tilted.slope, covariance, tilted.slope)
    return of_means + np.abs(np.einsum("kln,lkn->n", shrinkage, shrinkage)) / 2
