"""The parts of the gradient of Laplace's approximation that are sums over the rows."""

from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.jacobian import Columns
from bayesmixed.algebra.uncertainty import row_covariances
from bayesmixed.algebra.weights import weighted
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objectives.conditional import Point
from bayesmixed.likelihood.objectives.slopes import (
    Leverage,
    as_directions,
    leverage_of,
    parameter_slopes,
    weight_tilt,
)


class AtMode(NamedTuple):
    design: Design
    point: Point
    given: Columns  # with the scaled curves as known
    columns: Columns  # the predictor's derivatives
    parameters: Array
    part: str  # of the terms, which is W


def determinant_tilt(at: AtMode, covariance: AnyCovariance) -> tuple[Leverage, Array]:
    """The rows' leverage, and the half log determinant's slope in the coefficients. It moves with
    W, and through J with the curves and the scalings."""
    design, point, given, columns, parameters, part = at
    structure, terms = design.structure, point.terms
    if structure.scalings:
        with_matrix, with_effects = with_rows = covariance.with_rows(columns)
        leverage: Leverage = (
            as_directions(columns, with_rows)
            if design.family.further
            else row_covariances(columns, with_rows, len(terms.weight))
        )
    else:
        leverage = leverage_of(design, covariance, columns)
    by_predictor = weight_tilt(design, point.predictor, parameters, leverage, part)
    tilt = columns.transposed_times(by_predictor / 2)
    for group, effect, span in structure.scalings:
        basis, own = given.matrix[:, span], given.multipliers[group][effect]
        tilt[span] += (own * weighted(terms.weight, with_effects[group][effect])) @ basis
        with_curve = weighted(terms.weight, with_matrix[:, span].T)
        through_scaling = own * np.einsum("pn,np->n", with_curve, basis)
        structure.effects_of(group, tilt)[effect] += columns.by_level(group, through_scaling)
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
    for group, effect, span in structure.scalings:
        basis = given.matrix[:, span]
        pull[span] += (terms.score * given.scaling(group, effect, point.coefficients)) @ basis
        total[span] += (terms.score * given.scaling(group, effect, direction)) @ basis
    total -= pull
    by_parameter = parameter_slopes(
        design, point.predictor, parameters, leverage, part, shift=2 * shift
    )
    family = by_parameter / 2 - terms.parameter_gradient.sum(axis=1)
    return total, pull, family
