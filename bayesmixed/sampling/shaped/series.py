"""The shaped density's rows under a serial process, where they are not an exact Gaussian mean.

Correlated residuals need only their likelihood. A latent process u is one more block of the map,
which comes last. With the working model's information A and pull r on each cell, and RRᵀ = Q + A,

    u = R⁻ᵀ(R⁻¹r + v).

The slopes in the process's few parameters are differences, each at the cost of one more band.
"""

import numpy as np

from bayesmixed.algebra.jacobian import predictor_at
from bayesmixed.algebra.weights import positive_diagonal
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.families.kernels import DENSITY, FAMILY_KERNEL, PARAMETERS, SCORE
from bayesmixed.families.links import IDENTITY, mean_and_slopes
from bayesmixed.families.records import Outcomes
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.sampling.kernels.dense_products import dot
from bayesmixed.sampling.kernels.row_density import log_likelihood, row_model, row_parameters
from bayesmixed.sampling.shaped.records import SERIES, Point, Series
from bayesmixed.serial.bands import factorise, fill, log_determinant, solve, times
from bayesmixed.serial.chain import Chain, whitener

_call = FAMILY_KERNEL.call
_STEP = 1e-5


def make_series(design: Design, mode: Mode, parameters: Array) -> Series:
    family, count = design.family, len(design.y)
    if not family.further or family.is_normal:
        return Series()
    if family.has_serial_residuals:
        return Series(SERIES.address_of(_residual_rows), row_model(design), design.chain)
    terms = design.terms(predictor_at(design.structure, design.rows, mode.coefficients), parameters)
    weights = positive_diagonal(terms.rows.weight)[:count]
    working = terms.with_path()[:count] + terms.score[:count] / weights
    address, start = SERIES.address_of(_latent_rows), design.structure.size
    return Series(address, row_model(design), design.chain, weights, working, start)


@kernel
def _moved(values: Array, index: int, step: float) -> Array:
    moved = values.copy()
    moved[index] *= 1 + step
    return moved


@kernel
def _log_jacobian(chain: Chain, band: Array) -> float:
    """Half the log determinant of the rows' precision."""
    if len(chain.gaps) == len(chain.cells):
        return log_determinant(band)
    root = factorise(band, np.zeros(len(chain.gaps)), chain.missing)
    return log_determinant(band) - log_determinant(root)


@kernel
def whitened(chain: Chain, band: Array, paths: Array) -> Array:
    """The innovations, with the paths' missing cells filled in."""
    if len(chain.gaps) > len(chain.cells):
        fill(band, factorise(band, np.zeros(len(chain.gaps)), chain.missing), chain.missing, paths)
    return times(band, paths, False)


@kernel
def pull_process(chain: Chain, band: Array, point: Point, pulls: Array, paths: Array) -> float:
    """Add the slopes in the process's parameters, for a log-density that falls by `pulls` as the
    paths' innovations rise. The log Jacobian is among what moves, and is returned."""
    moments, count = np.zeros(band.shape), len(chain.gaps)
    for index in range(len(paths)):
        for lag in range(min(len(band), count)):
            own, later, earlier = moments[lag][lag:], pulls[index][lag:], paths[index]
            for cell in range(len(own)):
                own[cell] += later[cell] * earlier[cell]
    first = len(point.theta.family) - chain.order
    values = point.theta.family[first:]
    for index in range(chain.order):
        for step in (_STEP, -_STEP):
            moved = whitener(chain, _moved(values, index, step))
            height = _log_jacobian(chain, moved) - dot(moved.reshape(-1), moments.reshape(-1))
            point.gradient.family[first + index] += height / (2 * step * values[index])
    return _log_jacobian(chain, band)


@kernel
def _residual_rows(model: Series, point: Point, predictor: Array, score: Array) -> float:
    """As `ResidualTerms`."""
    rows, chain, constants = model.rows, model.chain, point.theta.family
    count = len(chain.cells)
    cells = len(chain.gaps)
    parameters = row_parameters(rows, predictor, constants)
    path, total = np.zeros((1, cells)), 0.0
    for row in range(count):
        sigma = parameters[0, min(row, parameters.shape[1] - 1)]
        mean, slope, _ = mean_and_slopes(rows.link, predictor[row])
        rate = np.sqrt(rows.outcomes.precision[row]) / sigma
        path[0, chain.cells[row]], score[row] = (rows.outcomes.y[row] - mean) * rate, slope * rate
        total -= np.log(sigma)
    band = whitener(chain, constants[len(constants) - chain.order :])
    standard = parameters[:, :1].copy()
    standard[0, 0], ones, nothing = 1.0, np.ones(cells), np.empty(0)
    innovations = Outcomes(whitened(chain, band, path)[0], ones, ones, nothing, nothing)
    out = np.empty((PARAMETERS + len(standard), cells))
    _call(rows.kernel_address, (out, innovations, IDENTITY, np.zeros(cells), standard))

    pulls, by_log_sigma = times(band, out[SCORE : SCORE + 1], True)[0], 0.0
    for row in range(count):
        cell = chain.cells[row]
        score[row] *= pulls[cell]
        by_log_sigma += pulls[cell] * path[0, cell] - 1
        if len(score) > count:
            score[count + row] = pulls[cell] * path[0, cell] - 1
    for index, place in enumerate(rows.constant_places):
        slope = dot(out[PARAMETERS + place], ones) if place else by_log_sigma / constants[index]
        point.gradient.family[index] += slope
    return (
        total
        + dot(out[DENSITY], ones)
        + pull_process(chain, band, point, out[SCORE : SCORE + 1], path)
    )


@kernel
def _shape_path(
    chain: Chain, values: Array, information: Array, target: Array, noise: Array
) -> tuple[Array, float, Array, Array]:
    """The path; its log prior with the map's log Jacobian; that prior's pull on it; and R."""
    band = whitener(chain, values)
    root = factorise(band, information, np.ones(len(noise)))
    standardised = solve(root, target, False)
    for cell in range(len(noise)):
        standardised[0, cell] += noise[cell]
    path = solve(root, standardised, True)
    innovations = times(band, path, False)
    total = log_determinant(band) - log_determinant(root) - dot(innovations[0], innovations[0]) / 2
    return path[0], total, times(band, innovations, True), root


@kernel
def _latent_rows(model: Series, point: Point, predictor: Array, score: Array) -> float:
    rows, chain, constants = model.rows, model.chain, point.theta.family
    first, cells, weights = len(rows.constant_places), chain.cells, model.working_weights
    values, noise = constants[first:], point.noise[model.start :]
    information, target = np.zeros(len(noise)), np.zeros((1, len(noise)))
    for row in range(len(cells)):
        information[cells[row]] += weights[row]
        target[0, cells[row]] += weights[row] * (model.working[row] - predictor[row])
    path, total, by_path, root = _shape_path(chain, values, information, target, noise)
    moved = predictor.copy()
    for row in range(len(cells)):
        moved[row] += path[cells[row]]
    density, own = log_likelihood(rows, rows.outcomes, moved, constants, point.gradient.family)

    by_rows = np.zeros(len(noise))
    for row in range(len(cells)):
        by_rows[cells[row]] += own[row]
    for cell in range(len(noise)):
        by_path[0, cell] = by_rows[cell] - by_path[0, cell]
    by_noise = solve(root, by_path, False)
    by_target = solve(root, by_noise, True)[0]
    for cell in range(len(noise)):
        point.coefficients[model.start + cell] = path[cell]
        point.by_noise[model.start + cell] = by_noise[0, cell]
    for row in range(len(score)):
        score[row] = own[row] - (weights[row] * by_target[cells[row]] if row < len(cells) else 0.0)
    here, step = total + dot(by_rows, path), _STEP**1.5
    for index in range(len(values)):
        there = _shape_path(chain, _moved(values, index, step), information, target, noise)
        rise = there[1] + dot(by_rows, there[0]) - here
        point.gradient.family[first + index] += rise / (step * values[index])
    return total + density
