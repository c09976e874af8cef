"""How the rows' weights and scores move, mostly by central differences.

The log determinant moves with the weights W as the trace of their product with the predictors'
covariance does. Of that covariance, the *leverage* is the part that meets W.
"""

from functools import partial
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.families.rows import STEP
from bayesmixed.residuals.weights import Directions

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
        return np.vdot(leverage.left, weights.times(leverage.right)) + terms.own_determinant(part)
    return float(np.vdot(leverage, weights))


def weight_tilt(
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
    if family.deviation_place is not None:
        values = family.all_parameters(parameters, np.exp(predictors[1:]))
        width = values[family.deviation_place] / np.sqrt(design.outcomes.precision)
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
