"""How the rows' weights and scores move, and so Laplace's determinant with them.

The log determinant moves with the weights W as the trace of their product with the predictors'
covariance does. Of that covariance, the *leverage* is the part that meets W.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.uncertainty import row_covariances
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.families.row_terms import STEP
from bayesmixed.likelihood.objectives.conditional import Point
from bayesmixed.residuals.weights import Directions, weighted

Leverage = Array | Directions


def _step(design: Design, part: str) -> float:
    """The curvature in a parameter's predictor is itself a difference, and a series' trace a long
    sum. Both have fewer digits."""
    is_difference = part == "curvature" and design.family.modelled
    return 30 * STEP if is_difference or not design.residuals.are_independent else STEP


def as_directions(columns: Columns, with_rows: tuple[Array, list[Array]]) -> Directions:
    """The leverage of series, from `Covariance.with_rows`."""
    left = np.vstack([columns.matrix.T, *columns.covariates])
    return Directions(left, np.vstack([with_rows[0].T, *with_rows[1]]))


def leverage_of(design: Design, covariance: AnyCovariance, columns: Columns) -> Leverage:
    if not design.residuals.are_independent:
        return as_directions(columns, covariance.with_rows(columns))
    return covariance.of_rows(columns, len(design.structure.predictors))


def trace(terms: Any, leverage: Leverage, part: str) -> float:
    """With the named part of the terms as W, and with the terms' determinant."""
    weights = getattr(terms, part)
    if isinstance(leverage, Directions):
        return np.vdot(leverage.left, weights.times(leverage.right)) + terms.series_determinant(
            part
        )
    return float(np.vdot(leverage, weights))


def trace_slopes(
    design: Design, predictor: Array, parameters: Array, leverage: Leverage, part: str = "weight"
) -> Array:
    """The slope of `trace` in each predictor."""
    of_rows = partial(_of_independent_rows, design, parameters, part)
    if isinstance(leverage, Directions):
        return design.terms(predictor, parameters).trace_by_predictor(leverage, part, of_rows)
    return of_rows(predictor, leverage)


def _of_independent_rows(
    design: Design, parameters: Array, part: str, predictor: Array, leverage: Array
) -> Array:
    if not leverage.any():
        return np.zeros(len(predictor))
    family, predictors = design.family, predictor.reshape(len(leverage), -1)
    width = design.spread
    if family.sd_place is not None:
        values = family.all_parameters(parameters, np.exp(predictors[1:]))
        width = values[family.sd_place] / np.sqrt(design.outcomes.precision)
    slopes = np.empty(predictors.shape)
    for index, direction in enumerate(np.eye(len(predictors))[:, :, None]):
        step = _step(design, part) * (1.0 if index else width)
        above, below = (
            getattr(design.row_terms((predictors + move * direction).ravel(), parameters), part)
            for move in (step, -step)
        )
        slopes[index] = np.einsum("kln,kln->n", leverage, above - below) / (2 * step)
    return slopes.ravel()


def parameter_slopes(
    design: Design,
    predictor: Array,
    parameters: Array,
    leverage: Leverage,
    part: str = "weight",
    shift: Array | None = None,
) -> Array:
    """In each constant parameter, the slope of `trace`, plus that of the scores times `shift`."""
    exact = design.residuals.trace_gradient(design, predictor, parameters, leverage, shift)
    slopes = np.empty(len(parameters) - len(exact))
    for index, move in enumerate(np.diag(_step(design, part) * parameters)[: len(slopes)]):
        above, below = (design.terms(predictor, parameters + step) for step in (move, -move))
        if isinstance(leverage, Directions):
            rise = trace(above, leverage, part) - trace(below, leverage, part)
        else:  # subtracting first keeps more digits
            rise = float(np.vdot(leverage, getattr(above, part) - getattr(below, part)))
        if shift is not None:
            rise += shift @ (above.score - below.score)
        slopes[index] = rise / (2 * move[index])
    return np.append(slopes, exact)


class AtMode(NamedTuple):
    design: Design
    point: Point
    given: Columns  # with the computed covariates as known
    columns: Columns  # the predictor's derivatives
    parameters: Array
    part: str  # of the terms, which is W


def determinant_gradient(at: AtMode, covariance: AnyCovariance) -> tuple[Leverage, Array]:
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
    by_predictor = trace_slopes(design, point.predictor, parameters, leverage, part)
    of_determinant = columns.transposed_times(by_predictor / 2)
    if structure.predictor_map.computed:
        of_determinant[: structure.width] += given.through_covariates(
            lambda group, effect: weighted(terms.weight, with_effects[group][effect])
        )
        for (group, effect), by_row in structure.predictor_map.jacobian_gradient(
            given.matrix, lambda span: weighted(terms.weight, with_matrix[:, span].T).T
        ):
            by_effect = columns.by_level(group, by_row * given.multipliers[group][effect])
            structure.effects_of(group, of_determinant)[effect] += by_effect
    return leverage, of_determinant


def with_moving_mode(
    at: AtMode, leverage: Leverage, of_determinant: Array, direction: Array
) -> tuple[Array, Array, Array]:
    """Given Λ times the adjoint: F's slope in the coefficients, the data's score in them, and F's
    slope in the family's parameters."""
    design, point, given, columns, parameters, part = at
    structure, terms = design.structure, point.terms
    shift = given.times(direction)
    score = point.score.copy()
    total = of_determinant - columns.transposed_times(weighted(terms.curvature, shift))
    for gradient, effects in ((score, point.coefficients), (total, direction)):
        gradient[: structure.width] += _through_covariates(given, terms.score, effects)
    total -= score
    by_parameter = parameter_slopes(
        design, point.predictor, parameters, leverage, part, shift=2 * shift
    )
    family = by_parameter / 2 - terms.parameter_gradient.sum(axis=1)
    return total, score, family


def _through_covariates(given: Columns, score: Array, coefficients: Array) -> Array:
    effects = given.row_effects(coefficients)
    return given.through_covariates(lambda *effect: score * effects(*effect))
