"""How the rows' weights and scores move, mostly by central differences.

The log determinant moves with the weights W as the trace of their product with the predictors'
covariance does. Of that covariance, the *leverage* is the part that meets W.
"""

from typing import Any

import numpy as np

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.jacobian import Columns
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.rows import STEP
from bayesmixed.serial.coupled import Directions

Leverage = Array | Directions


def _step(design: Design, part: str) -> float:
    """The curvature in a parameter's predictor is itself a difference, and a series' trace a long
    sum. Both have fewer digits."""
    is_rough = design.family.further or (part == "curvature" and design.family.modelled)
    return 30 * STEP if is_rough else STEP


def as_directions(columns: Columns, with_rows: tuple[Array, list[Array]]) -> Directions:
    """The leverage of series, from `Covariance.with_rows`."""
    left = np.vstack([columns.matrix.T, *columns.covariates])
    return Directions(left, np.vstack([with_rows[0].T, *with_rows[1]]))


def leverage_of(design: Design, covariance: AnyCovariance, columns: Columns) -> Leverage:
    if design.family.further:
        return as_directions(columns, covariance.with_rows(columns))
    return covariance.of_rows(columns, len(design.structure.predictors))


def trace(terms: Any, leverage: Leverage, part: str) -> float:
    """With the named part of the terms as W, and with the terms' own determinant."""
    weights = getattr(terms, part)
    if isinstance(leverage, Directions):
        return np.vdot(leverage.left, weights.times(leverage.right)) + terms.own_determinant(part)
    return float(np.vdot(leverage, weights))


def weight_tilt(
    design: Design, predictor: Array, parameters: Array, leverage: Leverage, part: str = "weight"
) -> Array:
    """The slope of `trace` in each predictor."""
    if not isinstance(leverage, Directions):
        return _row_tilt(design, predictor, parameters, leverage, part)
    terms = design.terms(predictor, parameters)
    if design.family.has_serial_residuals:
        return terms.tilt(leverage)
    by_rows = terms.row_leverage(leverage, part)
    return terms.through_mode(_row_tilt(design, terms.with_path(), parameters, by_rows, part))


def _row_tilt(
    design: Design, predictor: Array, parameters: Array, leverage: Array, part: str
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
    slopes = np.empty(len(parameters))
    for index, move in enumerate(np.diag(_step(design, part) * parameters)):
        above, below = (design.terms(predictor, parameters + own) for own in (move, -move))
        if isinstance(leverage, Directions):
            rise = trace(above, leverage, part) - trace(below, leverage, part)
        else:  # subtracting first keeps more digits
            rise = float(np.vdot(leverage, getattr(above, part) - getattr(below, part)))
        if shift is not None:
            rise += shift @ (above.score - below.score)
        slopes[index] = rise / (2 * move[index])
    return slopes
