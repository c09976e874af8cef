"""What the likelihoods share that integrate the random effects out by a rule."""

from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.conditional import Point, conditional_mode
from bayesmixed.likelihood.coordinates import Coordinates
from bayesmixed.likelihood.node_sums import ClusteredRows
from bayesmixed.likelihood.rules import Rule, Spread
from bayesmixed.system.choice import DenseSystem
from bayesmixed.system.factor import Factor
from bayesmixed.system.jacobian import Columns
from bayesmixed.system.variances import PriorRoot, Variances, group_root


def marginal_parameters(
    coordinates: Coordinates, coefficients: Array, x: Array
) -> tuple[Array, Array]:
    """The parameters of a `MarginalLikelihood`, and their rough standard errors."""
    design, free = coordinates.design, coordinates.beside_smooths
    of_matrix = coordinates.sizes.noises[design.structure.owners] / np.sqrt(design.count)
    units = np.append(of_matrix, coordinates.curvatures()[free] ** -0.5)
    return np.append(coefficients[: design.structure.width], x[free]), units


class MarginalLikelihood:
    """A negative log-likelihood. Its parameters are the matrix's coefficients, and then all
    coordinates but the smooths'."""

    def __init__(self, design: Design, rule: Rule, coordinates: Coordinates, x: Array) -> None:
        self.design, self.rule, self.coordinates, self.x = design, rule, coordinates, x
        self.free = coordinates.beside_smooths
        self.clusters, self.largest = ClusteredRows.of(design), design.structure.order[-1]
        self.modes = np.zeros(design.structure.size - design.structure.width)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        raise NotImplementedError

    def all_coordinates(self, parameters: Array) -> Array:
        x = self.x.copy()
        x[self.free] = parameters[self.design.structure.width :]
        return x

    def mode(self, coefficients: Array, variances: Variances) -> tuple[Point, Columns, Factor]:
        """Of the effects, given these coefficients."""
        design, held = self.design, np.ones(len(coefficients), dtype=bool)
        root = PriorRoot.of(design.structure, variances)
        root = replace(root, deviations=np.ones(len(coefficients)))
        given = design, root, variances.family, None, held
        try:
            found = conditional_mode(
                *given, np.append(coefficients, self.modes), DenseSystem(design)
            )
        except np.linalg.LinAlgError:
            start = np.append(coefficients, 0 * self.modes)
            found = conditional_mode(*given, start, DenseSystem(design))
        point, columns, factor = found
        assert isinstance(factor, Factor)
        self.modes = point.standardised[len(coefficients) :]
        return point, columns, factor

    def loadings(self, columns: Columns, variances: Variances) -> list[Array]:
        """LᵀZ of each factor: standardised effects by rows."""
        structure = self.design.structure
        return [
            group_root(structure, variances.roots, group).T @ own
            for group, own in enumerate(columns.covariates)
        ]

    def centres(self, point: Point, loadings: Array) -> tuple[Array, Spread]:
        """Where the largest factor's nodes lie, as clusters by effects, and how widely."""
        modes = self.design.structure.effects_of(self.largest, point.standardised).T
        if not self.rule.is_adapted:
            return 0 * modes, Spread(np.tile(np.eye(len(loadings)), (len(modes), 1, 1)))
        codes = self.design.rows.codes[self.largest]
        return modes, Spread.of(codes, len(modes), loadings, point.terms.node_weight)

    def gradient(
        self,
        x: Array,
        columns: Columns,
        by_predictor: Array,
        by_loadings: list[Array],
        by_family: Array,
    ) -> Array:
        """In the parameters, from those in the predictor, in each LᵀZ and in the family."""
        structure, variances = self.design.structure, self.coordinates.variances(x)
        by_coefficients, by_roots = by_predictor @ columns.matrix, np.zeros(variances.roots.shape)
        for group, effect, span in structure.scalings:
            root = group_root(structure, variances.roots, group)
            by_curve = (root[effect] @ by_loadings[group]) * columns.multipliers[group][effect]
            by_coefficients[span] += by_curve @ columns.matrix[:, span]
        for group, own in enumerate(by_loadings):
            group_root(structure, by_roots, group)[:] = columns.covariates[group] @ own.T
        gradient = Variances(by_family, np.zeros(len(variances.smooth)), by_roots)
        return np.append(
            by_coefficients, self.coordinates.gradient(x, variances, gradient)[self.free]
        )
