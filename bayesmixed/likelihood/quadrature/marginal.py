"""What the likelihoods share that integrate the random effects out by a rule."""

from functools import partial

import numpy as np

from bayesmixed.algebra.choice import DenseSystem
from bayesmixed.algebra.factor import Factor
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.conditional import Point, mode_of_effects
from bayesmixed.likelihood.quadrature.integrator import ClusteredRows
from bayesmixed.likelihood.quadrature.rules import Rule, Spread
from bayesmixed.likelihood.search.coordinates import Coordinates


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

    def mode(self, coefficients: Array, theta: Theta) -> tuple[Point, Columns, Factor]:
        """Of the effects, given these coefficients."""
        mode_from = partial(mode_of_effects, self.design, coefficients, theta)
        try:
            point, columns, factor = mode_from(self.modes, DenseSystem(self.design))
        except np.linalg.LinAlgError:
            point, columns, factor = mode_from(0 * self.modes, DenseSystem(self.design))
        assert isinstance(factor, Factor)
        self.modes = point.standardised[len(coefficients) :]
        return point, columns, factor

    def centres(self, point: Point, loadings: Array) -> tuple[Array, Spread]:
        return node_centres(self.design, self.rule, point, loadings)

    def gradient(self, x: Array, by_uneliminated: Array, by_theta: Theta) -> Array:
        """In the parameters."""
        by_x = self.coordinates.gradient(x, self.coordinates.theta(x), by_theta)
        return np.append(by_uneliminated[: self.design.structure.width], by_x[self.free])


def effect_loadings(columns: Columns, theta: Theta) -> list[Array]:
    """LᵀZ of each factor: standardised effects by rows."""
    return [
        columns.structure.root_of(theta.roots, group).T @ covariate
        for group, covariate in enumerate(columns.covariates)
    ]


def node_centres(design: Design, rule: Rule, point: Point, loadings: Array) -> tuple[Array, Spread]:
    """Where the largest factor's nodes lie, as clusters by effects, and how widely."""
    largest = design.structure.order[-1]
    modes = design.structure.effects_of(largest, point.standardised).T
    if not rule.is_adapted:
        return 0 * modes, Spread(np.tile(np.eye(len(loadings)), (len(modes), 1, 1)))
    return modes, Spread.of(
        design.rows.codes[largest], len(modes), loadings, point.terms.node_weight
    )


def through_columns(
    columns: Columns,
    theta: Theta,
    by_predictor: Array,
    by_loadings: dict[int, Array],
    by_family: Array,
) -> tuple[Array, Theta]:
    """The gradient in the uneliminated coefficients and in the variances, from those in the
    predictor, in some factors' LᵀZ and in the family."""
    structure, by_roots = columns.structure, np.zeros(theta.roots.shape)
    by_uneliminated = columns.transposed_times(by_predictor)[: structure.uneliminated_size]
    by_uneliminated[: structure.width] += columns.through_covariates(
        lambda group, effect: structure.root_of(theta.roots, group)[effect] @ by_loadings[group]
    )
    for group, by_loading in by_loadings.items():
        structure.root_of(by_roots, group)[:] = columns.covariates[group] @ by_loading.T
    return by_uneliminated, Theta.joined(by_family, np.zeros(len(theta.penalty)), by_roots)
