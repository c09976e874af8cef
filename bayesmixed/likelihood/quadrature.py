"""Adaptive Gauss-Hermite quadrature over one grouping factor.

With effects La and a standard normal, cluster i has the mode â and the curvature RRᵀ there. For the
rule's nodes vₖ and weights ωₖ, its likelihood is

    Lᵢ ≈ Σₖ ωₖ·exp(½|vₖ|² − ½|aₖ|²)·p(yᵢ | Laₖ) / det R,    aₖ = â + R⁻ᵀvₖ.

The gradient follows the nodes as they move, so it is exact for any number of them.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.conditional import Point, conditional_mode
from bayesmixed.likelihood.coordinates import Coordinates
from bayesmixed.likelihood.penalised import fit_penalised
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.rules import Spread, adaptive_rule
from bayesmixed.likelihood.search import make_objective, maximise
from bayesmixed.likelihood.slopes import parameter_slopes, weight_tilt
from bayesmixed.system.batched import cluster_sums
from bayesmixed.system.equations import build_equations
from bayesmixed.system.factor import Factor
from bayesmixed.system.jacobian import Columns, linearised
from bayesmixed.system.uncertainty import Covariance, degrees_of_freedom
from bayesmixed.system.variances import PriorRoot, Variances
from bayesmixed.system.weights import products, weighted

MAX_POINTS = 100
MAX_NODES = 4000


class QuadratureLikelihood:
    """The negative log-likelihood of the matrix's coefficients and the other coordinates."""

    def __init__(self, design: Design, points: int, coordinates: Coordinates, x: Array) -> None:
        self.design, self.coordinates, self.x = design, coordinates, x
        self.free = np.delete(np.arange(len(x)), slice(*coordinates.cuts[:2]))
        self.size, self.clusters = design.structure.groups[0].shape
        self.nodes, self.log_weights = adaptive_rule(points, self.size)
        self.modes = np.zeros(self.size * self.clusters)

    def all_coordinates(self, parameters: Array) -> Array:
        x = self.x.copy()
        x[self.free] = parameters[self.design.structure.width :]
        return x

    def mode(self, coefficients: Array, variances: Variances) -> tuple[Point, Columns]:
        root = PriorRoot.of(self.design.structure, variances)
        root = replace(root, deviations=np.ones(len(coefficients)))
        held = np.ones(len(coefficients), dtype=bool)
        try:
            start = np.append(coefficients, self.modes)
            found = conditional_mode(self.design, root, variances.family, None, held, start)
        except np.linalg.LinAlgError:
            start[len(coefficients) :] = 0
            found = conditional_mode(self.design, root, variances.family, None, held, start)
        self.modes = found[0].standardised[len(coefficients) :]
        return found[:2]

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        design, width = self.design, self.design.structure.width
        x = self.all_coordinates(parameters)
        variances = self.coordinates.variances(x)
        point, columns = self.mode(parameters[:width], variances)
        root = variances.roots[0]
        loglik, by_predictor, by_loadings, by_family = self._integrate(
            point, root.T @ columns.covariates[0], variances.family
        )
        by_coefficients = by_predictor @ columns.matrix
        for _, effect, span in design.structure.scalings:
            by_coefficients[span] += (root[effect] @ by_loadings) @ columns.matrix[:, span]
        by_root = columns.covariates[0] @ by_loadings.T
        gradient = Variances(by_family, np.zeros(len(variances.smooth)), by_root[None])
        by_x = self.coordinates.gradient(x, variances, gradient)[self.free]
        return -loglik, -np.concatenate([by_coefficients, by_x])

    def _integrate(
        self, point: Point, loadings: Array, family: Array
    ) -> tuple[float, Array, Array, Array]:
        """The log-likelihood, and its gradient in the predictor, in LᵀZ and in the family."""
        design, codes, terms = self.design, self.design.rows.codes[0], point.terms
        modes, ones = self.modes.reshape(self.size, -1).T, np.ones(len(codes))
        row_codes = codes[: len(design.y)]  # the same for every predictor

        def sums(right: Array) -> Array:
            return cluster_sums(codes, self.clusters, loadings, ones, right).transpose(2, 0, 1)

        def by_row(vectors: Array) -> Array:
            return np.einsum("an,na->n", loadings, vectors[codes])

        spread = Spread.of(codes, self.clusters, loadings, terms.weight)
        inverse, shifts = spread.inverse, spread.shifts(self.nodes)
        logs = self.log_weights[:, None] - np.sum((modes + shifts) ** 2, axis=2) / 2
        for node, shift in enumerate(shifts):
            densities = design.terms(point.predictor + by_row(shift), family).log_density
            logs[node] += np.bincount(row_codes, np.nan_to_num(densities, nan=-1e100))
        totals = special.logsumexp(logs, axis=0)
        loglik = totals.sum() + spread.log_volume.sum() + design.base_measure

        # With the nodes held still, and what moving them would bring.
        by_predictor, by_loadings = np.zeros(len(codes)), np.zeros(loadings.shape)
        by_family, by_mode = np.zeros(len(family)), np.zeros(modes.shape)
        by_factor = np.tile(np.eye(self.size), (self.clusters, 1, 1))
        for node, shift, share in zip(self.nodes, shifts, np.exp(logs - totals), strict=True):
            at_node = design.terms(point.predictor + by_row(shift), family)
            score = np.nan_to_num(at_node.score) * share[codes]
            by_predictor += score
            by_loadings += score * (modes + shift)[codes].T
            by_family += np.nan_to_num(at_node.parameter_gradient) @ share[row_codes]
            pull = sums(score[None])[:, :, 0] - share[:, None] * (modes + shift)
            by_mode += pull
            by_factor += np.einsum("a,ibc,ic->iab", node, inverse, pull)

        # Through the curvature, by the derivative of Cholesky's factorisation.
        symmetric = np.tril(by_factor) + np.tril(by_factor, -1).transpose(0, 2, 1)
        by_curvature = -inverse.transpose(0, 2, 1) @ symmetric @ inverse / 2
        pulled = np.einsum("nab,bn->an", by_curvature[codes], loadings)
        by_weight = products(loadings, pulled, len(terms.weight))
        through_weight = weight_tilt(design, point.predictor, family, by_weight)
        by_mode += sums(through_weight[None])[:, :, 0]

        # Through the mode, by the implicit function theorem.
        hessian = np.eye(self.size) + sums(weighted(terms.curvature, loadings))
        adjoint = np.linalg.solve(hessian, by_mode[:, :, None])[:, :, 0]
        moved = through_weight - weighted(terms.curvature, by_row(adjoint))
        by_loadings += (
            2 * weighted(terms.weight, pulled)
            + moved * modes[codes].T
            + terms.score * adjoint[codes].T
        )
        by_family += parameter_slopes(
            design, point.predictor, family, by_weight, shift=by_row(adjoint)
        )
        return loglik, by_predictor + moved, by_loadings, by_family


def fit_quadrature(design: Design, points: int) -> Estimate:
    structure, width = design.structure, design.structure.width
    if design.family.further:
        raise ValueError(
            f"Quadrature cannot integrate over {structure.serial.label}. Use points=1 or sample()."
        )
    if len(structure.groups) > 1 or (size := len(structure.groups[0].effects)) > 3:
        raise ValueError(
            "Quadrature handles one grouping factor with up to three effects in all. Use points=1, "
            "which is Laplace's approximation, or sample()."
        )
    if points > MAX_POINTS or points**size > MAX_NODES:
        raise ValueError(f"The limits are {MAX_POINTS} points an effect and {MAX_NODES} in all.")
    search = maximise(design, make_objective(design, False, None))
    coordinates, mode = search.coordinates, search.objective.mode(search.variances)
    likelihood = QuadratureLikelihood(
        design, points, coordinates, coordinates.locate(search.variances)
    )
    start = np.append(mode.coefficients[:width], likelihood.x[likelihood.free])
    units = np.append(
        coordinates.sizes.noises[structure.owners] / np.sqrt(design.count),
        coordinates.curvatures()[likelihood.free] ** -0.5,
    )
    fit = fit_penalised(design, likelihood, start, search.variances.smooth, units)

    x = coordinates.snapped(likelihood.all_coordinates(fit.parameters))
    variances = coordinates.variances(x)._replace(smooth=fit.smooth)
    point, columns = likelihood.mode(fit.parameters[:width], variances)
    equations = build_equations(linearised(columns, point.coefficients), point.terms.weight)
    factor = Factor(equations, PriorRoot.of(structure, variances))
    family = slice(width, width + len(variances.family))
    return Estimate(
        f"ML ({points} quadrature points)",
        point.coefficients,
        Covariance.of(factor, fit.covariance[:width, :width]),
        variances,
        fit.covariance[family, family],
        fit.covariance[family, :width],
        np.append(fit.freedom, degrees_of_freedom(factor)[width:]),
        fit.loglik,
        fit.converged,
    )
