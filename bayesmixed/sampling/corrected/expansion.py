"""The second-order expansion of ℓ.

With s and W the slope and the negative curvature of a cluster's log-density given its effects, and
moments over the effects' posterior (Fisher's and Louis's identities),

    ∇ℓᵢ = E s,    −∇²ℓᵢ = E W − Var s.

That gives the Hessian in β. Its rows for ψ, which are few, are differences of the gradient.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.compiled import in_threads
from bayesmixed.families.rows import RowTerms
from bayesmixed.sampling.corrected.coordinates import Chart, locate
from bayesmixed.sampling.corrected.integral import Rule, Values, with_curves
from bayesmixed.sampling.corrected.parts import Part, Parts, Working
from bayesmixed.system.weights import weighted

_STEP = 1e-3  # of the differences, as a share of the way to the edge of ψ's range


class Expansion(NamedTuple):
    """ℓ̃ = value + slope·d − ½·dᵀ·curvature·d, for the distance d of (β, ψ) from the centre."""

    chart: Chart
    centre: Array
    value: float
    slope: Array
    curvature: Array
    working: Working

    def distances(self, values: Values) -> Array:
        psi = [locate(self.chart, *own) for own in zip(values.family, values.roots, strict=True)]
        return np.hstack([values.joint, psi]) - self.centre

    def __call__(self, values: Values) -> Array:
        distances = self.distances(values)
        return self.value + np.sum(
            distances * (self.slope - distances @ self.curvature / 2), axis=1
        )


class _Sums(NamedTuple):
    """Over some clusters."""

    value: float
    by_joint: Array
    by_family: Array
    moments: Array  # E bbᵀ
    curvature: Array | float


def _sums(
    parts: Parts,
    working: Working,
    rule: Rule,
    point: Values,
    improved: Working | None,
    levels: Array,
) -> _Sums:
    """Given `improved`, this fills in a working model with the effects' posterior moments, and
    finds the curvature too."""
    part, family = parts.part(levels, working), parts.design.family
    (value,), (chances,), (effects,) = rule.integrate(part, point)
    fixed, (covariates,) = (
        part.matrix @ point.joint[0] + part.offset,
        with_curves(part, point.joint),
    )
    rows = np.arange(len(part.codes))
    by_cluster = sparse.csr_array((np.ones(len(rows)), (part.codes, rows)))
    size, observed = part.matrix.shape[1], len(part.model.weights)

    by_family, curvature = np.zeros(len(point.family[0])), np.zeros((size, size))
    predictor, score, weights = np.zeros((3, len(rows)))
    blocks, slopes, by_scalings = np.zeros(1), np.zeros((len(levels), size)), np.zeros(size)
    for chance, at_node in zip(chances, effects.transpose(1, 0, 2), strict=True):
        shares, moved = (
            chance[part.codes],
            fixed + np.sum(covariates * at_node[:, part.codes], axis=0),
        )
        terms = RowTerms(family, part.model.outcomes, moved, point.family[0], part.model.weights)
        matrix, own = _linearised(part, at_node), _expected(terms.score, shares)
        by_family += _expected(terms.parameter_gradient, shares[:observed]).sum(axis=1)
        score += own
        if matrix is not part.matrix:
            by_scalings += own @ (matrix - part.matrix)
        if improved is None:
            continue
        predictor += shares * moved
        weights += np.einsum("kkn->kn", _expected(terms.weight, shares[:observed])).ravel()
        blocks = blocks + _expected(terms.curvature, shares[:observed])
        if matrix is not part.matrix:
            curvature, blocks = curvature + weighted(blocks, matrix.T) @ matrix, 0 * blocks
        by_cluster.data = np.where(shares > 0, terms.score, 0)[by_cluster.indices]
        of_clusters = by_cluster @ matrix
        slopes += chance[:, None] * of_clusters
        curvature -= of_clusters.T @ (chance[:, None] * of_clusters)
    if improved is not None:
        curvature += weighted(blocks, part.matrix.T) @ part.matrix + slopes.T @ slopes
        improved.weights[part.rows] = weights = np.maximum(weights, 1e-10 * part.working.weights)
        improved.response[part.rows] = predictor + score / weights
    moments = np.einsum("aki,bki,ki->ab", effects, effects, chances)
    return _Sums(value, score @ part.matrix + by_scalings, by_family, moments, curvature)


def _expected(values: Array, shares: Array) -> Array:
    """A node that has no chance may lie outside the link's domain."""
    return values * shares if shares.all() else np.where(shares > 0, values * shares, 0)


def _linearised(part: Part, effects: Array) -> Array:
    """The predictor's slopes in the joint coefficients, given the effects."""
    matrix = part.matrix.copy() if part.curves.any() else part.matrix
    for (start, stop), covariate, own in zip(part.curves, part.covariates, effects, strict=True):
        if stop:
            matrix[:, start:stop] += (
                part.matrix[:, start:stop] * (covariate * own[part.codes])[:, None]
            )
    return matrix


def expand(parts: Parts, working: Working, rule: Rule, point: Values) -> Expansion:
    """Around one draw."""
    (joint,), (family,), (root,) = point
    chart = Chart.around(parts.design, family, root, _sampling_covariance(parts, working, joint))
    psi, improved = locate(chart, family, root), Working(*np.empty((2, len(working.weights))))

    def at(psi: Array, improved: Working | None = None) -> tuple[_Sums, Array]:
        family, root = chart.parameters(psi)
        moved = Values(point.joint, family[None], np.ascontiguousarray(root[None]))
        found = in_threads(partial(_sums, parts, working, rule, moved, improved), parts.all)
        total = _Sums(*next(found))
        for own in found:
            total = _Sums(*(a + b for a, b in zip(total, own, strict=True)))
        by_precision = (len(parts.sizes) * root @ root.T - total.moments) / 2
        by_psi = chart.slopes(family, root, total.by_family, by_precision)
        return total, np.append(total.by_joint, by_psi)

    total, slope = at(psi, improved)
    curvature, size = np.zeros((len(slope), len(slope))), len(joint)
    curvature[:size, :size] = total.curvature
    steps = np.full(len(psi), _STEP / 4)
    steps[: len(family)] = _STEP * np.minimum(psi, 1 - psi)[: len(family)]
    for index, step in enumerate(np.diag(steps)):
        curvature[size + index] = (slope - at(psi + step)[1]) / steps[index]
    curvature[:size, size:] = curvature[size:, :size].T
    centre = np.append(joint, psi)
    return Expansion(chart, centre, total.value, slope, _positive(curvature), improved)


def _sampling_covariance(parts: Parts, working: Working, joint: Array) -> Array:
    """V, of a cluster with the average information."""
    design, covariates = parts.design, parts.covariates.copy()
    for _, effect, span in design.structure.scalings:
        covariates[effect] *= design.rows.matrix[:, span] @ joint[span]
    information = (covariates * working.weights) @ covariates.T / len(parts.sizes)
    return np.linalg.inv(information + 1e-8 * np.diag(information.diagonal()))


def _positive(curvature: Array) -> Array:
    """Away from its maximum, or along a penalised direction, ℓ may bend the wrong way."""
    sizes = np.sqrt(np.abs(curvature.diagonal()).clip(1e-100))
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(sizes, sizes))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(sizes, sizes)
