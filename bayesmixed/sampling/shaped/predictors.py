"""From the uneliminated coefficients to the predictors in the shaped sampler's kernel, and back."""

import numpy as np

from bayesmixed.algebra.batched import add, cluster_sums
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.products import (
    add_effects,
    add_product,
    add_transposed_product,
    vectors,
)
from bayesmixed.predictors.protocol import STEP, Operands
from bayesmixed.sampling.shaped.records import Calls, Data, Groups, Point

_step = STEP.call


@kernel
def _call(
    calls: Calls, index: int, back: bool, columns: Array, inputs: Array, flat: Array, rows: Array
) -> None:
    call = calls.table[index]
    places = calls.places[call.first_place : call.last_place]
    numbers = calls.numbers[call.first_number : call.last_number]
    operands = Operands(places, numbers, columns, inputs[index], flat, rows)
    _step(call.reverse if back else call.forward, (operands,))


@kernel
def apply_map(calls: Calls, data: Data, groups: Groups, coefficients: Array) -> tuple[Array, Array]:
    """Constrain the coefficients in place. Returns the computed covariates, and the matrix's
    coefficients before each step."""
    computed = np.zeros((len(groups.computed), len(data.offset)))
    inputs = np.empty((len(calls.table), len(data.columns)))
    for index in range(len(inputs)):
        for column in range(inputs.shape[1]):
            inputs[index, column] = coefficients[column]
        _call(calls, index, False, data.columns, inputs, coefficients, computed)
    return computed, inputs


@kernel
def map_reverse(
    calls: Calls, data: Data, inputs: Array, gradient: Array, by_computed: Array
) -> None:
    """Turn the gradient into that in the unconstrained coefficients, through the covariates too."""
    for index in range(len(inputs) - 1, -1, -1):
        _call(calls, index, True, data.columns, inputs, gradient, by_computed)


@kernel
def predict(
    data: Data, groups: Groups, coefficients: Array, computed: Array
) -> tuple[Array, Array]:
    """The predictors without the largest factor, and all effects' covariates."""
    predictor, covariates = data.offset.copy(), groups.covariates
    for index in range(len(data.runs)):
        run = data.runs[index]
        rows = predictor[run.first_row : run.first_row + data.columns.shape[1]]
        add_transposed_product(rows, data.columns, run.start, coefficients[run.start : run.stop])
    if len(computed):
        covariates = covariates.copy()
    for index in range(len(computed)):
        covariate, values = covariates[groups.computed[index]], computed[index]
        for row in range(len(values)):
            covariate[row] = values[row]
    for index in range(len(groups.table) - 1):
        factor = groups.table[index]
        effects = vectors(coefficients, factor.start, factor.effects, factor.levels)
        z = covariates[factor.first_covariate : factor.first_covariate + factor.effects]
        add_effects(predictor, np.ones(len(predictor)), groups.codes[index], z, effects)
    return predictor, covariates


@kernel
def predict_reverse(data: Data, groups: Groups, point: Point, score: Array) -> Array:
    """From the gradient in the predictors, that in the coefficients. That in the computed
    covariates is added to the point's."""
    gradient, ones = np.zeros(len(point.coefficients)), np.ones((1, len(score)))
    for index in range(len(groups.table) - 1):
        factor, codes = groups.table[index], groups.codes[index]
        z = point.covariates[factor.first_covariate : factor.first_covariate + factor.effects]
        by_effects = vectors(gradient, factor.start, factor.effects, factor.levels)
        add(by_effects, 1.0, cluster_sums(codes, factor.levels, z, score, ones))
        for place in range(len(groups.computed)):
            effect = groups.computed[place] - factor.first_covariate
            if 0 <= effect < factor.effects:
                first = factor.start + effect * factor.levels
                effects = vectors(point.coefficients, first, 1, factor.levels)
                add_effects(point.by_computed[place], score, codes, ones, effects)
    for index in range(len(data.runs)):
        run = data.runs[index]
        rows = score[run.first_row : run.first_row + data.columns.shape[1]]
        add_product(gradient[run.start : run.stop], data.columns, run.start, rows)
    return gradient
