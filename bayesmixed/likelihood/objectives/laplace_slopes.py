"""The parts of the gradient of Laplace's approximation that are sums over the rows."""

from typing import NamedTuple

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.uncertainty import row_covariances
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objectives.conditional import Point
from bayesmixed.likelihood.objectives.slopes import (
    Leverage,
    as_directions,
    leverage_of,
    parameter_slopes,
    weight_tilt,
)
from bayesmixed.residuals.weights import weighted


class AtMode(NamedTuple):
    design: Design
    point: Point
    given: Columns  # with the computed covariates as known
    columns: Columns  # the predictor's derivatives
    parameters: Array
    part: str  # of the terms, which is W


def determinant_tilt(at: AtMode, covariance: AnyCovariance) -> tuple[Leverage, Array]:
    """The rows' leverage, and the half log determinant's slope in the coefficients. It moves with
    W, and through J with any computed covariates and their effects."""
    design, point, given, columns, parameters, part = at
    structure, terms = design.structure, point.terms
    if structure.predictor_map.computed:
        with_matrix, with_effects = with_rows = covariance.with_rows(columns)
        leverage: Leverage = (
            as_directions(columns, with_rows)
            if not design.residuals.are_independent
            else row_covariances(columns, with_rows, len(terms.weight))
        )
    else:
        leverage = leverage_of(design, covariance, columns)
    by_predictor = weight_tilt(design, point.predictor, parameters, leverage, part)
    tilt = columns.transposed_times(by_predictor / 2)
    if structure.predictor_map.computed:
        tilt[: structure.width] += given.through_covariates(
            lambda group, effect: weighted(terms.weight, with_effects[group][effect])
        )
        for (group, effect), by_row in structure.predictor_map.jacobian_gradient(
            given.matrix, lambda span: weighted(terms.weight, with_matrix[:, span].T).T
        ):
            by_effect = columns.by_level(group, by_row * given.multipliers[group][effect])
            structure.effects_of(group, tilt)[effect] += by_effect
    return leverage, tilt


def with_moving_mode(
    at: AtMode, leverage: Leverage, tilt: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """Given Λ times the adjoint: F's slope in the coefficients, the data's pull on them, and F's
    slope in the family's parameters."""
    design, point, given, columns, parameters, part = at
    structure, terms = design.structure, point.terms
    shift = given.times(direction)
    pull = point.pull.copy()
    total = tilt - columns.transposed_times(weighted(terms.curvature, shift))
    for gradient, effects in ((pull, point.coefficients), (total, direction)):
        gradient[: structure.width] += _through_covariates(given, terms.score, effects)
    total -= pull
    by_parameter = parameter_slopes(
        design, point.predictor, parameters, leverage, part, shift=2 * shift
    )
    family = by_parameter / 2 - terms.parameter_gradient.sum(axis=1)
    return total, pull, family


def _through_covariates(given: Columns, score: Array, coefficients: Array) -> Array:
    effects = given.row_effects(coefficients)
    return given.through_covariates(lambda *effect: score * effects(*effect))
