"""The likelihood of repeated measures, from the paths of their patterns.

The sampler's rows are then the coefficients themselves, which this kernel takes to those paths.
"""

from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.design.repeated import repeated_measures
from bayesmixed.design.rows import Rows
from bayesmixed.families.records import Outcomes
from bayesmixed.numerics.products import add_product, add_transposed_product
from bayesmixed.residuals.patterns import correlation_gradient, dense_whitener, fill_paths
from bayesmixed.sampling.shaped.records import REPEATED, Point, RepeatedRows


def by_patterns(design: Design, exact: Array) -> tuple[Design, RepeatedRows]:
    """The design in those rows, if it has patterns and none of its columns are `exact`."""
    if exact.any() or (measures := repeated_measures(design)) is None:
        return design, RepeatedRows()
    structure, width = design.structure, design.structure.width
    places, size = structure.owners * width + np.arange(width), len(structure.predictors) * width
    matrix, offset, ones = np.zeros((size, width)), np.zeros(size), np.ones(width)
    matrix[places, np.arange(width)], offset[places] = 1, -measures.origin
    rows = RepeatedRows(
        REPEATED.address_of(_log_likelihood),
        measures.patterns,
        design.residuals.complete_series,
        measures.paths.reshape(len(measures.paths), -1),
        places[measures.columns],
        places[measures.sigma_columns],
        measures.sigma_matrix,
        measures.sigma_offset,
        measures.sigma_counts,
        measures.sigma_rows.ravel(),
        design.family.has_noise,
    )
    few = Rows(offset, matrix, (), (), ())
    return replace(design, rows=few, outcomes=Outcomes(ones, ones, ones), weights=ones), rows


@kernel
def _log_likelihood(model: RepeatedRows, point: Point, predictor: Array, score: Array) -> float:
    """As `Whitened`, for one set of residuals."""
    parameters, profiles = point.theta.family, model.sigma_rows
    first = len(parameters) - model.complete.size
    log_sigmas = model.sigma_offset.copy()
    add_product(log_sigmas, model.sigma_matrix, 0, predictor[model.sigma_places])
    total, rates = 0.0, np.empty(len(log_sigmas))
    for row in range(len(rates)):
        log_sigmas[row] += np.log(parameters[0]) if model.has_sigma else 0.0
        rates[row] = np.exp(-log_sigmas[row])
        total -= model.sigma_counts[row] * log_sigmas[row]

    residuals = model.paths[-1].copy()
    add_transposed_product(residuals, model.paths, 0, -predictor[model.mean_places])
    for cell in range(len(residuals)):
        residuals[cell] *= rates[profiles[cell]]
    whitener = dense_whitener(model.complete, parameters[first:])
    paths = residuals.reshape(-1, len(whitener))
    log_jacobian, moments, precision = fill_paths(
        model.patterns, whitener, residuals.reshape(1, len(paths), len(whitener))
    )
    slopes, by_sigmas = (paths @ precision).reshape(-1), -model.sigma_counts
    for cell in range(len(residuals)):
        square = residuals[cell] * slopes[cell]
        total -= square / 2
        by_sigmas[profiles[cell]] += square
        slopes[cell] *= rates[profiles[cell]]

    series, moments = model.patterns.counts.sum(), moments + paths.T @ paths
    by_values = correlation_gradient(model.complete, parameters[first:], whitener, series, moments)
    for index in range(len(by_values)):
        point.gradient.family[first + index] += by_values[index]
    if model.has_sigma:
        point.gradient.family[0] += by_sigmas.sum() / parameters[0]
    by_mean, by_sigma = np.zeros(len(model.mean_places)), np.zeros(len(model.sigma_places))
    add_product(by_mean, model.paths, 0, slopes)
    add_transposed_product(by_sigma, model.sigma_matrix, 0, by_sigmas)
    score[:] = 0.0
    for index in range(len(by_mean)):
        score[model.mean_places[index]] = by_mean[index]
    for index in range(len(by_sigma)):
        score[model.sigma_places[index]] = by_sigma[index]
    return total + log_jacobian
