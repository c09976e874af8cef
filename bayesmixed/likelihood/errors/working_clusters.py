"""What each cluster says about the matrix's coefficients, in the working model at a fit.

With the effects integrated out, and the variances held, cluster i has the score uᵢ = XᵢᵀVᵢ⁻¹rᵢ and
the information Aᵢ = XᵢᵀVᵢ⁻¹Xᵢ. At the effects' modes, V⁻¹r is the rows' own score, and V⁻¹X is the
weights times what is left of X once the effects have followed it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from bayesmixed.algebra.choice import choose_system, factorise, uncertainty
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.products import indicators
from bayesmixed.common import Array
from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.likelihood.em.student_clusters import variance_inflation, weighted_design
from bayesmixed.likelihood.objectives.conditional import mode_of_effects
from bayesmixed.likelihood.objectives.slopes import leverage_of, trace_slopes
from bayesmixed.likelihood.record import Estimate
from bayesmixed.populations.student import StudentClusters
from bayesmixed.residuals.weights import weighted

_CHUNK_CELLS = 2 * 10**6


class Working(Protocol):
    """What a sandwich needs of a working model."""

    @property
    def design(self) -> Design: ...

    @property
    def sds(self) -> Array: ...

    @property
    def information(self) -> Array: ...

    def informations(self, clustering: Clustering) -> Iterator[tuple[Array, Array]]: ...


class WorkingClusters:
    def __init__(self, design: Design, estimate: Estimate) -> None:
        self.design, structure = design, design.structure
        design, coefficients, parameters, inflation = _with_normal_effects(design, estimate)
        if estimate.is_integrated:  # Laplace's scores need the effects' modes, and not their means
            matrix, effects = np.split(coefficients, [structure.width])
            point = mode_of_effects(design, matrix, estimate.theta, 0 * effects)[0]
            coefficients = point.coefficients
        predictor = design.predictor(coefficients)
        columns = design.columns(coefficients).linearised(coefficients)
        terms, part = design.terms(predictor, parameters), estimate.weights_of(design)
        weights, root = getattr(terms, part), PriorRoot.of(structure, estimate.theta)
        self.sds = root.sds
        root = root.holding(np.ones(structure.width, dtype=bool))
        factor = factorise(choose_system(design).equations(columns, weights), root)

        self._matrix, self._score = np.asarray(columns.matrix[:]), terms.score
        self._left = self._matrix.copy()
        for column in self._left.T if structure.groups else ():
            score = columns.transposed_times(weighted(weights, column))
            column -= columns.times(root.times(factor.solve(root.times(score, transpose=True))))
        self._product = weighted(weights, self._left.T).T / inflation
        self.information = self._matrix.T @ self._product
        self.information = (self.information + self.information.T) / 2

        self._of_determinant = np.zeros(len(predictor))
        if not design.is_linear:
            leverage = leverage_of(design, uncertainty(factor), columns)
            self._of_determinant = trace_slopes(design, predictor, parameters, leverage, part) / 2
        # The columns that the fitter moved to the top of the marginal likelihood. The others are
        # at their joint mode with the effects. Corrected PQL moves the same columns as ML.
        is_at_top = estimate.is_ml or estimate.is_corrected_pql
        is_outer = ~design.locations[structure.owners] | is_at_top
        self._outer = (structure.unpenalised & is_outer) | estimate.is_integrated

    def scores(self, clustering: Clustering, marginal: bool = False) -> Array:
        """Clusters by columns: the terms of the equations that the fitter solved or, if `marginal`,
        the slopes of Laplace's approximation to each cluster's likelihood."""
        codes = clustering.of_rows(self.design)
        of_determinant = indicators(codes, clustering.size, self._of_determinant) @ self._left
        scores = indicators(codes, clustering.size, self._score) @ self._matrix
        return np.asarray(scores - of_determinant * (self._outer | marginal))

    def informations(self, clustering: Clustering) -> Iterator[tuple[Array, Array]]:
        """Some clusters at a time, each with its Aᵢ."""
        codes, width = clustering.of_rows(self.design), self._matrix.shape[1]
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            step = max(_CHUNK_CELLS // (width * max(width, size)), 1)
            for members in np.split(alike, range(step, len(alike), step)):
                rows = order[starts[members, None] + np.arange(size)]
                blocks = self._matrix[rows].transpose(0, 2, 1) @ self._product[rows]
                yield members, (blocks + blocks.transpose(0, 2, 1)) / 2


def _with_normal_effects(design: Design, estimate: Estimate) -> tuple[Design, Array, Array, float]:
    """A design whose kernel has the fit's scores, its coefficients and parameters, and the factor
    by which it overstates the information."""
    coefficients, parameters = estimate.coefficients, estimate.theta.family
    if design.family.is_quasi:
        return replace(design, weights=design.weights / parameters[0]), coefficients, parameters, 1
    if not isinstance(clusters := estimate.population, StudentClusters):
        return design, coefficients, parameters, 1
    coefficients, structure = coefficients.copy(), design.structure
    structure.effects_of(structure.order[-1], coefficients)[:] *= np.sqrt(clusters.weights)
    inflation = variance_inflation(design, parameters[1])
    return weighted_design(design, clusters.weights), coefficients, parameters[:1], inflation
