"""The shaped density's rows in series, where they are not an exact Gaussian mean.

Correlated residuals need only their likelihood. A latent series u is one more block of the map,
which comes last. With the working model's information A and target r on each cell, and RRᵀ = Q + A,

    u = R⁻ᵀ(R⁻¹r + v).

Its slopes in the parameters are differences, each at the cost of one more band.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.design.row_density import log_likelihood, row_model, row_parameters
from bayesmixed.families.kernels import DENSITY, FAMILY_KERNEL, PARAMETERS, SCORE
from bayesmixed.families.links import IDENTITY, mean_and_slopes
from bayesmixed.families.records import Outcomes
from bayesmixed.latent.series import LatentSeries
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.numerics.products import dot
from bayesmixed.residuals.bands import add_lagged_products, factorise, log_determinant, solve, times
from bayesmixed.residuals.correlated import Correlated
from bayesmixed.residuals.independent import Residuals
from bayesmixed.residuals.protocol import BAND, GRADIENT, CompiledCorrelation
from bayesmixed.residuals.weights import positive_diagonal
from bayesmixed.residuals.whitening import log_jacobian, whiten
from bayesmixed.sampling.shaped.records import SERIES, Point, SeriesRows

_call, _band, _gradient = FAMILY_KERNEL.call, BAND.call, GRADIENT.call
_STEP = 1e-5**1.5


def make_series(design: Design, mode: Mode, parameters: Array) -> SeriesRows:
    return _MAKERS[type(design.residuals)](design, mode, parameters)


def _correlated(design: Design, mode: Mode, parameters: Array) -> SeriesRows:
    if design.is_normal:  # an `ExactMean`
        return SeriesRows()
    return SeriesRows(
        SERIES.address_of(_residual_rows), row_model(design), design.residuals.compiled
    )


def _latent(design: Design, mode: Mode, parameters: Array) -> SeriesRows:
    terms = design.terms(design.predictor(mode.coefficients), parameters)
    count, start = len(design.y), design.structure.size
    weights = positive_diagonal(terms.rows.weight)[:count]
    working = terms.with_path()[:count] + terms.score[:count] / weights
    address, correlation = SERIES.address_of(_latent_rows), design.residuals.compiled
    return SeriesRows(address, row_model(design), correlation, weights, working, start)


_MAKERS: dict[Any, Callable[[Design, Mode, Array], SeriesRows]] = {
    Residuals: lambda *_: SeriesRows(),
    Correlated: _correlated,
    LatentSeries: _latent,
}


@kernel
def residual_band(correlation: CompiledCorrelation, point: Point) -> Array:
    """The F of correlated residuals, whose parameters come last."""
    values = point.theta.family[len(point.theta.family) - correlation.size :]
    return _band(correlation.band_address, (correlation.cells, values))


@kernel
def add_correlation_gradient(
    correlation: CompiledCorrelation, band: Array, point: Point, scores: Array, paths: Array
) -> float:
    """For a log-density that falls by `scores` as the paths' innovations rise. The log Jacobian is
    among what moves, and is returned."""
    total, by_band = log_jacobian(correlation.cells, band)
    add_lagged_products(by_band, -1.0, scores, paths)
    first = len(point.theta.family) - correlation.size
    arguments = correlation.band_address, correlation.cells, point.theta.family[first:], by_band
    gradient = _gradient(correlation.gradient_address, arguments)
    for index in range(len(gradient)):
        point.gradient.family[first + index] += gradient[index]
    return total


@kernel
def _residual_rows(model: SeriesRows, point: Point, predictor: Array, score: Array) -> float:
    """As `CorrelatedTerms`."""
    rows, cells, constants = model.rows, model.correlation.cells, point.theta.family
    count, size = len(cells.of_rows), len(cells.gaps)
    parameters = row_parameters(rows, predictor, constants)
    path, total = np.zeros((1, size)), 0.0
    for row in range(count):
        sigma = parameters[0, min(row, parameters.shape[1] - 1)]
        mean, slope, _ = mean_and_slopes(rows.link, predictor[row])
        rate = np.sqrt(rows.outcomes.precision[row]) / sigma
        path[0, cells.of_rows[row]], score[row] = (rows.outcomes.y[row] - mean) * rate, slope * rate
        total -= np.log(sigma)
    band = residual_band(model.correlation, point)
    standard = parameters[:, :1].copy()
    standard[0, 0], ones, nothing = 1.0, np.ones(size), np.empty(0)
    innovations = Outcomes(whiten(cells, band, path)[0], ones, ones, nothing, nothing)
    out = np.empty((PARAMETERS + len(standard), size))
    _call(rows.kernel_address, (out, innovations, IDENTITY, np.zeros(size), standard))

    scores = out[SCORE : SCORE + 1]
    residual_scores, by_log_sigma = times(band, scores, True)[0], 0.0
    for row in range(count):
        cell = cells.of_rows[row]
        score[row] *= residual_scores[cell]
        by_log_sigma += residual_scores[cell] * path[0, cell] - 1
        if len(score) > count:
            score[count + row] = residual_scores[cell] * path[0, cell] - 1
    for index, place in enumerate(rows.constant_places):
        slope = dot(out[PARAMETERS + place], ones) if place else by_log_sigma / constants[index]
        point.gradient.family[index] += slope
    total += add_correlation_gradient(model.correlation, band, point, scores, path)
    return total + dot(out[DENSITY], ones)


@kernel
def _shape_path(
    correlation: CompiledCorrelation, values: Array, information: Array, target: Array, noise: Array
) -> tuple[Array, float, Array, Array]:
    """The path; its log prior with the map's log Jacobian; Q times the path; and R."""
    band = _band(correlation.band_address, (correlation.cells, values[:-1]))
    entries, rate = band.reshape(-1), 1 / values[-1]
    for index in range(len(entries)):
        entries[index] *= rate
    root = factorise(band, information, np.ones(len(noise)))
    standardised = solve(root, target, False)
    for cell in range(len(noise)):
        standardised[0, cell] += noise[cell]
    path = solve(root, standardised, True)
    innovations = times(band, path, False)
    total = log_determinant(band) - log_determinant(root) - dot(innovations[0], innovations[0]) / 2
    return path[0], total, times(band, innovations, True), root


@kernel
def _latent_rows(model: SeriesRows, point: Point, predictor: Array, score: Array) -> float:
    rows, correlation, constants = model.rows, model.correlation, point.theta.family
    first = len(rows.constant_places)
    cells = correlation.cells.of_rows
    weights = model.working_weights
    values, noise = constants[first:], point.noise[model.start :]
    information, target = np.zeros(len(noise)), np.zeros((1, len(noise)))
    for row in range(len(cells)):
        information[cells[row]] += weights[row]
        target[0, cells[row]] += weights[row] * (model.working[row] - predictor[row])
    path, total, by_path, root = _shape_path(correlation, values, information, target, noise)
    moved = predictor.copy()
    for row in range(len(cells)):
        moved[row] += path[cells[row]]
    density, row_score = log_likelihood(
        rows, rows.outcomes, moved, constants, point.gradient.family
    )

    by_rows = np.zeros(len(noise))
    for row in range(len(cells)):
        by_rows[cells[row]] += row_score[row]
    for cell in range(len(noise)):
        by_path[0, cell] = by_rows[cell] - by_path[0, cell]
    by_noise = solve(root, by_path, False)
    by_target = solve(root, by_noise, True)[0]
    for cell in range(len(noise)):
        point.coefficients[model.start + cell] = path[cell]
        point.by_noise[model.start + cell] = by_noise[0, cell]
    for row in range(len(score)):
        score[row] = row_score[row]
        if row < len(cells):
            score[row] -= weights[row] * by_target[cells[row]]
    here = total + dot(by_rows, path)
    for index in range(len(values)):
        stepped = values.copy()
        stepped[index] *= 1 + _STEP
        there = _shape_path(correlation, stepped, information, target, noise)
        rise = there[1] + dot(by_rows, there[0]) - here
        point.gradient.family[first + index] += rise / (_STEP * values[index])
    return total + density
