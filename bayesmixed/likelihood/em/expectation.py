"""EM's expectation step, over any number of grouping factors.

The missing data are the standardised effects a, so the roots L are coefficients of the complete
data, like β (Hinde; Tutz). By Fisher's identity, the expected complete score is the likelihood's.

The largest factor's clusters are independent given the other factors, and each is summed over the
nodes of a rule. The other factors are drawn around their mode and weighted, as by Booth and
Hobert. Leaving the largest factor out of those draws keeps the weights even.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.algebra.products import indicators
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.quadrature.integrator import CHUNK_CELLS, Nodes, NodeSums, node_sums
from bayesmixed.likelihood.quadrature.marginal import (
    MarginalLikelihood,
    effect_loadings,
    through_columns,
)
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.residuals.weights import weighted

_NO_DRAWS = Rule(np.zeros((1, 1, 0)), np.zeros((1, 1)), np.ones(1))
_STEP = 1e-3  # of differences, in rough standard errors


class _Effects(NamedTuple):
    """Standardised, for some draws."""

    smaller: dict[int, Array]  # by factor: draws by effects by levels
    logs: Array  # of the draws' weights, with their prior
    nodes: Array  # by draws and clusters, by effects


class Expectation(MarginalLikelihood):
    def __init__(
        self,
        design: Design,
        rule: Rule,
        coordinates: Coordinates,
        x: Array,
        draws: Rule | None = None,
    ) -> None:
        super().__init__(design, rule, coordinates, x)
        self.draws = draws or _NO_DRAWS

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        place, count = self._placer(parameters), len(self.draws.nodes)
        step = max(CHUNK_CELLS // len(self.design.rows.offset), 1)
        parts = [
            self._average(parameters, place(slice(start, start + step)))[:2]
            for start in range(0, count, step)
        ]
        logs, gradients = map(np.array, zip(*parts, strict=True))
        return -special.logsumexp(logs), -special.softmax(logs) @ gradients

    def information(self, parameters: Array, units: Array) -> Array:
        """Of the complete data: the curvature of what the M-step maximises. A few draws do."""
        effects = self._placer(parameters)(slice(32))
        _, slope, held = self._average(parameters, effects)
        moves = np.diag(units * _STEP)
        rows = [slope - self._average(parameters + move, effects, held)[1] for move in moves]
        information = np.array(rows) / (units * _STEP)[:, None]
        return (information + information.T) / 2

    def _placer(self, parameters: Array) -> Callable[[slice], _Effects]:
        """A function that places some of the draws, and the nodes given each."""
        design, structure = self.design, self.design.structure
        width = structure.width
        theta = self.coordinates.theta(self.all_coordinates(parameters))
        point, columns, factor = self.mode(parameters[:width], theta)
        loadings, codes = effect_loadings(columns, theta), design.rows.codes[self.largest]
        modes, spread = self.centres(point, loadings[self.largest])
        root, shifts = factor.standard_root[width:, width:], spread.shifts(self.rule.nodes)
        volume = np.log(root.diagonal()).sum() + spread.log_volume.sum()
        summings = [indicators(codes, len(modes), loading) for loading in loadings[self.largest]]
        covariance = spread.inverse.transpose(0, 2, 1) @ spread.inverse

        def by_factor(values: Array) -> dict[int, Array]:
            whole = np.pad(values, ((0, 0), (width, 0)))
            return {group: structure.effects_of(group, whole) for group in structure.order[:-1]}

        def place(span: slice) -> _Effects:
            changes = self.draws.nodes[span, 0] @ root.T
            drawn = point.standardised[width : structure.uneliminated_size] + changes
            # A cluster's mode makes way for the other factors, to first order.
            pushes = weighted(
                point.terms.node_weight, self._added(by_factor(changes), loadings, len(drawn))
            )
            scores = np.array([summing @ pushes.T for summing in summings])
            centres = modes - np.einsum("iab,bim->mia", covariance, scores)
            nodes = (centres + shifts[:, None]).reshape(len(shifts), -1, modes.shape[1])
            logs = self.draws.log_weights[span, 0] - np.sum(drawn**2, axis=1) / 2 + volume
            return _Effects(by_factor(drawn), logs, nodes)

        return place

    def _added(self, smaller: dict[int, Array], loadings: list[Array], count: int) -> Array:
        """Draws by rows: the smaller factors' part of the predictor."""
        codes, added = self.design.rows.codes, np.zeros((count, len(self.design.rows.offset)))
        for group, effects in smaller.items():
            added += np.einsum("an,man->mn", loadings[group], effects[:, :, codes[group]])
        return added

    def _average(
        self, parameters: Array, effects: _Effects, held: NodeSums | None = None
    ) -> tuple[float, Array, NodeSums]:
        """These draws' part of the likelihood, as a logarithm, and their average score."""
        design, structure, x = self.design, self.design.structure, self.all_coordinates(parameters)
        coefficients, theta = parameters[: structure.width], self.coordinates.theta(x)
        columns = design.columns(coefficients)
        loadings = effect_loadings(columns, theta)
        draws = len(effects.logs)
        count = len(design.y)
        predictor = design.rows.offset + columns.matrix @ coefficients
        predictor = predictor + self._added(effects.smaller, loadings, draws)
        of_largest = loadings[self.largest]
        nodes = Nodes(
            self.clusters.repeated(draws),
            predictor.reshape(draws, -1, count).transpose(1, 0, 2).reshape(-1, draws * count),
            np.tile(of_largest.reshape(len(of_largest), -1, count), draws),
            theta.family,
            effects.nodes,
        )
        sums = node_sums(nodes, *(held[:2] if held else self.rule.integrate(nodes.log_integrand())))
        logs = effects.logs + sums.logs.reshape(draws, -1).sum(axis=1)
        weights = special.softmax(logs)[:, None]

        def by_draw(values: Array) -> Array:
            """Weighted, with the draws first and then the leading axes."""
            return np.moveaxis(values.reshape(*values.shape[:-1], draws, count) * weights, -2, 0)

        scores = by_draw(sums.by_predictor).reshape(draws, -1)
        by_loadings = {
            self.largest: by_draw(sums.by_loadings).sum(axis=0).reshape(of_largest.shape)
        }
        for group, values in effects.smaller.items():
            by_loadings[group] = np.einsum(
                "mn,man->an", scores, values[:, :, design.rows.codes[group]]
            )
        by_family = by_draw(sums.by_family).sum(axis=(0, 2))
        slopes = through_columns(columns, theta, scores.sum(axis=0), by_loadings, by_family)
        gradient = self.gradient(x, *slopes)
        return special.logsumexp(logs) + design.base_measure, gradient, sums
