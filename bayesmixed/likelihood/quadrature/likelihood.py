"""Quadrature over one grouping factor.

With effects La and a standard normal, cluster i has the mode â and the curvature RRᵀ there. For the
rule's nodes vₖ and weights ωₖ, its likelihood is

    Lᵢ ≈ Σₖ ωₖ·exp(½|vₖ|² − ½|aₖ|²)·p(yᵢ | Laₖ) / det R,    aₖ = â + R⁻ᵀvₖ.

A rule that is not adapted has â = 0 and R = I. The gradient follows the nodes as they move, so it
is exact for any number of them.

Under zero inflation, the mode of a cluster of zeros can slide or jump from one account of them to
the other. Following it would turn the rule's small error into a large one of the standard errors.
Such a cluster's likelihood is wide, so its nodes stay where they first lay.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.batched import cluster_sums
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.conditional import Point
from bayesmixed.likelihood.objectives.effects_mode import EffectsMode
from bayesmixed.likelihood.objectives.slopes import parameter_slopes, trace_slopes
from bayesmixed.likelihood.quadrature.integrator import ClusteredRows, Nodes, NodeSums, node_sums
from bayesmixed.likelihood.quadrature.marginal import (
    MarginalLikelihood,
    effect_loadings,
    node_centres,
    through_columns,
)
from bayesmixed.likelihood.quadrature.rules import Rule, Spread
from bayesmixed.residuals.weights import products, weighted


class Integrated(NamedTuple):
    """Each cluster's log-likelihood up to a constant, and the gradient of their sum."""

    logs: Array
    by_uneliminated: Array
    by_theta: Theta
    columns: Columns
    nodes: Nodes
    probabilities: Array  # the nodes' posterior chances, by clusters


class Quadrature:
    """Over the largest factor. Each call starts from the modes of the one before."""

    def __init__(self, design: Design, rule: Rule) -> None:
        self.design, self.rule, self.clusters = design, rule, ClusteredRows.of(design)
        self._largest = design.structure.order[-1]
        self._modes: Array | None = None
        self._first_centres: tuple[Array, Spread] | None = None

    def __call__(self, uneliminated: Array, theta: Theta) -> Integrated:
        at = uneliminated, theta.family, theta.roots, self.design
        try:
            mode = EffectsMode(*at, self._modes)
        except np.linalg.LinAlgError:
            mode = EffectsMode(*at)
        self._modes = mode.point.standardised[len(uneliminated) :]
        loadings = effect_loadings(mode.columns, theta)[self._largest]
        nodes, sums, by_predictor, by_loadings, by_family = self._integrate(
            mode.point, loadings, theta.family
        )
        slopes = through_columns(
            mode.columns, theta, by_predictor, {self._largest: by_loadings}, by_family
        )
        return Integrated(sums.logs, *slopes, mode.columns, nodes, sums.probabilities)

    @cached_property
    def _follows(self) -> Array:
        """Whether each cluster's nodes follow its mode, as Laplace's single one must."""
        clusters = self.clusters
        if not clusters.family.has_ambiguous_zeros or len(self.rule.nodes) == 1:
            return np.ones(clusters.size, dtype=bool)
        return np.bincount(clusters.codes, clusters.outcomes.y > 0, clusters.size) > 0

    def _centres(self, point: Point, loadings: Array) -> tuple[Array, Spread]:
        modes, spread = node_centres(self.design, self.rule, point, loadings)
        self._first_centres = self._first_centres or (modes, spread)
        (first_modes, first_spread), follows = self._first_centres, self._follows[:, None]
        inverse = np.where(follows[:, None], spread.inverse, first_spread.inverse)
        return np.where(follows, modes, first_modes), Spread(inverse)

    def _integrate(
        self, point: Point, loadings: Array, family: Array
    ) -> tuple[Nodes, NodeSums, Array, Array, Array]:
        """The last three are the gradient in the predictor, in LᵀZ and in the family."""
        design, terms, rule = self.design, point.terms, self.rule
        size, count, codes = len(loadings), len(design.y), design.rows.codes[self._largest]

        def sums(right: Array) -> Array:
            ones = np.ones(len(codes))
            return cluster_sums(codes, self.clusters.size, loadings, ones, right).transpose(2, 0, 1)

        def by_row(vectors: Array) -> Array:
            return np.einsum("an,na->n", loadings, vectors[codes])

        modes, spread = self._centres(point, loadings)
        inverse, effects = spread.inverse, modes + spread.shifts(rule.nodes)
        fixed = point.predictor - by_row(
            design.structure.effects_of(self._largest, point.standardised).T
        )
        nodes = Nodes(
            self.clusters,
            fixed.reshape(-1, count),
            loadings.reshape(size, -1, count),
            family,
            effects,
        )
        integrals = rule.integrate(nodes.log_integrand() + spread.log_volume)
        summed = node_sums(nodes, *integrals, with_effect_scores=rule.is_adapted)
        by_predictor = summed.by_predictor.ravel()
        by_loadings = summed.by_loadings.reshape(size, -1)
        by_family = summed.by_family.sum(axis=1)
        if not rule.is_adapted:
            return nodes, summed, by_predictor, by_loadings, by_family

        # What moving the nodes would bring.
        scores = summed.effect_scores - summed.probabilities[:, :, None] * effects
        by_mode = scores.sum(axis=0) * self._follows[:, None]
        moments = rule.nodes.transpose(1, 2, 0) @ scores.transpose(1, 0, 2)
        by_factor = np.eye(size) + moments @ inverse.transpose(0, 2, 1)

        # Through the curvature, by the derivative of Cholesky's factorisation.
        symmetric = np.tril(by_factor) + np.tril(by_factor, -1).transpose(0, 2, 1)
        by_curvature = -inverse.transpose(0, 2, 1) @ symmetric @ inverse / 2
        by_curvature *= self._follows[:, None, None]
        product = np.einsum("nab,bn->an", by_curvature[codes], loadings)
        by_weight = products(loadings, product, len(terms.weight))
        through_weight = trace_slopes(design, point.predictor, family, by_weight, "node_weight")
        by_mode += sums(through_weight[None])[:, :, 0]

        # Through the mode, by the implicit function theorem.
        hessian = np.eye(size) + sums(weighted(terms.curvature, loadings))
        adjoint = np.linalg.solve(hessian, by_mode[:, :, None])[:, :, 0]
        moved = through_weight - weighted(terms.curvature, by_row(adjoint))
        by_loadings += (
            2 * weighted(terms.node_weight, product)
            + moved * modes[codes].T
            + terms.score * adjoint[codes].T
        )
        by_family += parameter_slopes(
            design, point.predictor, family, by_weight, "node_weight", shift=by_row(adjoint)
        )
        return nodes, summed, by_predictor + moved, by_loadings, by_family


class QuadratureLikelihood(MarginalLikelihood):
    """The same for a single factor, as a function of one vector of parameters."""

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(self.design, self.rule)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        logs, gradient = self.by_level(parameters)
        return -(logs.sum() + self.design.base_measure), -gradient

    def by_level(self, parameters: Array) -> tuple[Array, Array]:
        """Each cluster's log-likelihood up to a constant, and the gradient of their sum."""
        x, width = self.all_coordinates(parameters), self.design.structure.width
        integrated = self._quadrature(parameters[:width], self.coordinates.theta(x))
        return integrated.logs, self.gradient(x, integrated.by_uneliminated, integrated.by_theta)
