"""The slopes and the curvature of ℓ, over some clusters.

With s and W the slope and the negative curvature of a cluster's log-density given its effects, and
moments over the effects' posterior (Fisher's and Louis's identities),

    ∇ℓᵢ = E s,    −∇²ℓᵢ = E W − Var s.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.residuals.weights import weighted
from bayesmixed.sampling.corrected.integral import Values, integrate, with_curves
from bayesmixed.sampling.corrected.parts import Part, Parts, Working


class Sums(NamedTuple):
    """Over some clusters."""

    value: float
    by_uneliminated: Array
    by_family: Array
    moments: Array  # E bbᵀ
    curvature: Array | float


def part_sums(
    parts: Parts,
    working: Working,
    rule: Rule,
    point: Values,
    improved: Working | None,
    levels: Array,
) -> Sums:
    """Given `improved`, this fills in a working model with the effects' posterior moments, and
    finds the curvature too."""
    part, family = parts.part(levels, working), parts.design.family
    (value,), (chances,), (effects,) = integrate(rule, part, point)
    fixed = part.matrix @ point.uneliminated[0] + part.offset
    (covariates,) = with_curves(part, point.uneliminated)
    rows = np.arange(len(part.codes))
    by_cluster = sparse.csr_array((np.ones(len(rows)), (part.codes, rows)))
    size, observed = part.matrix.shape[1], len(part.model.weights)

    by_family, curvature = np.zeros(len(point.family[0])), np.zeros((size, size))
    predictor, score, weights = np.zeros((3, len(rows)))
    blocks, slopes, by_covariates = np.zeros(1), np.zeros((len(levels), size)), np.zeros(size)
    for chance, at_node in zip(chances, effects.transpose(1, 0, 2), strict=True):
        probabilities = chance[part.codes]
        moved = fixed + np.sum(covariates * at_node[:, part.codes], axis=0)
        terms = RowTerms(family, part.model.outcomes, moved, point.family[0], part.model.weights)
        matrix, expected = _linearised(part, at_node), _expected(terms.score, probabilities)
        by_family += _expected(terms.parameter_gradient, probabilities[:observed]).sum(axis=1)
        score += expected
        if matrix is not part.matrix:
            by_covariates += expected @ (matrix - part.matrix)
        if improved is None:
            continue
        predictor += probabilities * moved
        weights += np.einsum("kkn->kn", _expected(terms.weight, probabilities[:observed])).ravel()
        blocks = blocks + _expected(terms.curvature, probabilities[:observed])
        if matrix is not part.matrix:
            curvature, blocks = curvature + weighted(blocks, matrix.T) @ matrix, 0 * blocks
        by_cluster.data = np.where(probabilities > 0, terms.score, 0)[by_cluster.indices]
        of_clusters = by_cluster @ matrix
        slopes += chance[:, None] * of_clusters
        curvature -= of_clusters.T @ (chance[:, None] * of_clusters)
    if improved is not None:
        curvature += weighted(blocks, part.matrix.T) @ part.matrix + slopes.T @ slopes
        improved.weights[part.rows] = weights = np.maximum(weights, 1e-10 * part.working.weights)
        improved.response[part.rows] = predictor + score / weights
    moments = np.einsum("aki,bki,ki->ab", effects, effects, chances)
    return Sums(value, score @ part.matrix + by_covariates, by_family, moments, curvature)


def _expected(values: Array, probabilities: Array) -> Array:
    """A node that has no chance may lie outside the link's domain."""
    return (
        values * probabilities
        if probabilities.all()
        else np.where(probabilities > 0, values * probabilities, 0)
    )


def _linearised(part: Part, effects: Array) -> Array:
    """The predictor's slopes in the uneliminated coefficients, given the effects."""
    matrix = part.matrix.copy() if part.curves.any() else part.matrix
    for (start, stop), covariate, effect in zip(part.curves, part.covariates, effects, strict=True):
        if stop:
            matrix[:, start:stop] += (
                part.matrix[:, start:stop] * (covariate * effect[part.codes])[:, None]
            )
    return matrix
