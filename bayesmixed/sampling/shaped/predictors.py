"""From the joint coefficients to the predictors in the shaped sampler's kernel, and back."""

from typing import Any

import numpy as np

from bayesmixed.algebra.batched import add, cluster_sums
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.sampling.kernels.dense_products import (
    add_effects,
    add_product,
    add_transposed_product,
    vectors,
)
from bayesmixed.sampling.shaped.records import Data, Groups


@kernel
def _add_columns(total: Array, columns: Array, run: Any, coefficients: Array) -> None:
    own = total[run.first_row : run.first_row + columns.shape[1]]
    add_transposed_product(own, columns, run.start, coefficients[run.start : run.stop])


@kernel
def _pull_columns(gradient: Array, columns: Array, run: Any, by_rows: Array) -> None:
    own = by_rows[run.first_row : run.first_row + columns.shape[1]]
    add_product(gradient[run.start : run.stop], columns, run.start, own)


@kernel
def predict(data: Data, groups: Groups, coefficients: Array) -> tuple[Array, Array]:
    """The predictors without the largest factor, and the effects' covariates with the scaled
    curves filled in."""
    predictor, covariates = data.offset.copy(), groups.covariates
    for index in range(len(data.runs)):
        _add_columns(predictor, data.columns, data.runs[index], coefficients)
    if len(groups.scalings):
        covariates = covariates.copy()
    for index in range(len(groups.scalings)):
        scaling = groups.scalings[index]
        curve = covariates[scaling.covariate]
        curve.fill(0.0)
        _add_columns(curve, data.columns, scaling, coefficients)
    for index in range(len(groups.table) - 1):
        factor = groups.table[index]
        effects = vectors(coefficients, factor.start, factor.effects, factor.levels)
        own = covariates[factor.first_covariate : factor.first_covariate + factor.effects]
        add_effects(predictor, np.ones(len(predictor)), groups.codes[index], own, effects)
    return predictor, covariates


@kernel
def pull_predictors(
    data: Data,
    groups: Groups,
    covariates: Array,
    coefficients: Array,
    score: Array,
    by_curves: Array,
) -> Array:
    """From the gradients in the predictors and the scaled curves, that in the coefficients."""
    gradient, ones = np.zeros(len(coefficients)), np.ones((1, len(score)))
    for index in range(len(groups.table) - 1):
        factor, codes = groups.table[index], groups.codes[index]
        own = covariates[factor.first_covariate : factor.first_covariate + factor.effects]
        by_effects = vectors(gradient, factor.start, factor.effects, factor.levels)
        add(by_effects, 1.0, cluster_sums(codes, factor.levels, own, score, ones))
        for scaled in range(len(groups.scalings)):
            effect = groups.scalings[scaled].covariate - factor.first_covariate
            if 0 <= effect < factor.effects:
                first = factor.start + effect * factor.levels
                effects = vectors(coefficients, first, 1, factor.levels)
                add_effects(by_curves[scaled], score, codes, ones, effects)
    for scaled in range(len(groups.scalings)):
        _pull_columns(gradient, data.columns, groups.scalings[scaled], by_curves[scaled])
    for index in range(len(data.runs)):
        _pull_columns(gradient, data.columns, data.runs[index], score)
    return gradient
