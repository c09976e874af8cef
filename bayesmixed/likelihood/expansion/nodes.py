"""Where each cluster's quadrature nodes lie.

With effects La and a standard normal, a Gaussian working model of the rows gives each cluster's a
the mean R⁻ᵀc and the precision RRᵀ. For a = R⁻ᵀ(c + v),

    Lᵢ = ∫ p(yᵢ | La) · φ(a) / det R dv,

and this integrand is nearly a standard normal density in v, which suits Gauss-Hermite rules. One
working model serves all nearby parameters, since c and R follow those.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.batched import cluster_sums, product, repeated, transposed, whitener
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.row_density import RowModel, row_scores, row_terms
from bayesmixed.families.kernels import DENSITY, PARAMETERS
from bayesmixed.families.row_terms import STEP
from bayesmixed.likelihood.expansion.parts import Part

_MAX_STEPS = 100
_LONGEST = 4.0  # of a step in the standardised effects
SETTLED = 0.02  # a step's squared length in posterior sds, after which no other is needed


class Working(NamedTuple):
    """A Gaussian model of each row."""

    weights: Array
    response: Array


class Linear(NamedTuple):
    """The predictors without the largest factor's effects, and the covariates of those."""

    predictor: Array
    covariates: Array


class Gaussian(NamedTuple):
    """The working model's posterior of each cluster's a."""

    centre: Array  # c
    inverse: Array  # R⁻¹
    log_determinant: Array  # of RRᵀ
    information: Array  # about the effects


@kernel
def layer_values(part: Part, raw: Array) -> Array:
    """The layers times the raw coefficients."""
    values = np.empty(len(part.starts) - 1)
    for row in range(len(values)):
        total = 0.0
        for entry in range(np.uint64(part.starts[row]), np.uint64(part.starts[row + 1])):
            total += part.values[entry] * raw[np.uint64(part.places[entry])]
        values[row] = total
    return values


@kernel
def linear_parts(part: Part, of_layers: Array) -> Linear:
    count, predictor = len(part.model.weights), np.empty(len(part.offset))
    for row in range(len(predictor)):
        predictor[row] = part.offset[row] + of_layers[row]
    covariates = part.covariates.copy()
    for layer in range(len(part.directions)):
        effect, first = part.scaled_by[layer], part.directions[layer] * count
        for row in range(count if effect >= 0 else 0):
            covariates[effect, first + row] = of_layers[layer * count + row]
    return Linear(predictor, covariates)


@kernel
def with_effects(part: Part, linear: Linear, effects: Array, node: int) -> Array:
    """The predictors, for effects by nodes by clusters."""
    codes, moved = part.codes.view(np.uint64), linear.predictor.copy()  # no check for negatives
    for effect in range(len(effects)):
        covariate, by_cluster = linear.covariates[effect], effects[effect, node]
        for row in range(len(codes)):
            moved[row] += covariate[row] * by_cluster[codes[row]]
    return moved


@kernel
def add_densities(logs: Array, part: Part, out: Array) -> None:
    """Add each cluster's log-likelihood, from the family kernel's output."""
    codes, weights, density = part.codes.view(np.uint64), part.model.weights, out[DENSITY]
    for row in range(len(weights)):
        logs[codes[row]] += weights[row] * density[row]


@kernel
def direction_scores(model: RowModel, out: Array, parameters: Array) -> Array:
    """Directions by rows: the slopes in the predictors, and in the constants' logarithms."""
    count, of_predictors = len(model.weights), row_scores(model, out, parameters)
    predictors = 1 + len(model.modelled_places)
    scores = np.empty((predictors + len(model.constant_places), count))
    flat = scores.reshape(-1)
    for row in range(len(of_predictors)):
        flat[row] = of_predictors[row]
    for index in range(len(model.constant_places)):
        place = model.constant_places[index]
        value, slopes, filled = (
            parameters[place, 0],
            out[PARAMETERS + place],
            scores[predictors + index],
        )
        for row in range(count):
            filled[row] = slopes[row] * value * model.weights[row]
    return scores


@kernel
def curvatures_along(
    model: RowModel, predictor: Array, family: Array, scores: Array, direction: int
) -> Array:
    """How fast all `direction_scores` fall along one direction, by a difference."""
    count, moved, constants = len(model.weights), predictor.copy(), family.copy()
    constant = direction - 1 - len(model.modelled_places)
    if constant >= 0:
        constants[constant] *= np.exp(STEP)
    else:
        for row in range(direction * count, (direction + 1) * count):
            moved[row] += STEP
    out, parameters = row_terms(model, model.outcomes, moved, constants)
    falls = direction_scores(model, out, parameters)
    for other in range(len(scores)):
        for row in range(count):
            falls[other, row] = (scores[other, row] - falls[other, row]) / STEP
    return falls


@kernel
def working_model(part: Part, predictor: Array, family: Array, logs: Array) -> Working:
    """At these predictors. The clusters' log-likelihoods are added to `logs`."""
    model, count = part.model, len(part.model.weights)
    out, parameters = row_terms(model, model.outcomes, predictor, family)
    add_densities(logs, part, out)
    scores = direction_scores(model, out, parameters)
    weights, response = np.empty(len(predictor)), np.empty(len(predictor))
    for direction in range(1 + len(model.modelled_places)):
        if direction:
            curvature = curvatures_along(model, predictor, family, scores, direction)[direction]
        else:
            curvature = out[part.weight_row]
            for row in range(count):
                curvature[row] *= model.weights[row]
        least, first = 1e-100, direction * count
        for row in range(count):
            least += 1e-12 / count * curvature[row] if 0 < curvature[row] < 1e100 else 0.0
        for row in range(count):
            weight = curvature[row] if curvature[row] > least else least
            weights[first + row] = weight
            response[first + row] = predictor[first + row] + scores[direction, row] / weight
    return Working(weights, response)


@kernel
def gaussian_of(part: Part, working: Working, linear: Linear, roots: Array) -> Gaussian:
    clusters, covariates, weights = len(part.counts), linear.covariates, working.weights
    residuals = np.empty((1, len(weights)))
    for row in range(len(weights)):
        residuals[0, row] = working.response[row] - linear.predictor[row]
    information = cluster_sums(part.codes, clusters, covariates, weights, covariates)
    inverse, log_determinant = whitener(information, roots)
    target = cluster_sums(part.codes, clusters, covariates, weights, residuals)
    centre = product(inverse, product(transposed(roots), target))
    return Gaussian(centre, inverse, log_determinant, information)


@kernel
def settle(
    part: Part, linear: Linear, family: Array, root: Array, tolerance: float
) -> tuple[Working, Array]:
    """The working model at the effects' modes, and those modes as effects by 1 by clusters.

    Each cluster takes Newton's steps from zero, and halves one that leads downhill.
    """
    size, clusters = len(linear.covariates), len(part.counts)
    roots, heights = repeated(root, size, clusters), np.full(clusters, -np.inf)
    trial, best = np.zeros((size, 1, clusters)), np.zeros((size, 1, clusters))
    for _ in range(_MAX_STEPS):
        logs, moved = np.zeros(clusters), with_effects(part, linear, product(roots, trial), 0)
        working = working_model(part, moved, family, logs)
        gaussian = gaussian_of(part, working, linear, roots)
        step = product(transposed(gaussian.inverse), gaussian.centre)
        for effect in range(size):
            for cluster in range(clusters):
                logs[cluster] -= trial[effect, 0, cluster] ** 2 / 2
                step[effect, 0, cluster] -= trial[effect, 0, cluster]
        of_effects = product(roots, step)
        of_rows = product(transposed(of_effects), product(gaussian.information, of_effects))
        lengths, is_settled = product(transposed(step), step), True
        for cluster in range(clusters):
            if logs[cluster] >= heights[cluster] - 1e-9 * (1 + abs(logs[cluster])):
                heights[cluster], length = logs[cluster], lengths[0, 0, cluster]
                is_settled &= length + of_rows[0, 0, cluster] < tolerance
                share = 1.0 if length < _LONGEST**2 else _LONGEST / np.sqrt(length)
                for effect in range(size):
                    best[effect, 0, cluster] = trial[effect, 0, cluster]
                    trial[effect, 0, cluster] += share * step[effect, 0, cluster]
            else:
                is_settled = False
                for effect in range(size):
                    trial[effect, 0, cluster] += best[effect, 0, cluster]
                    trial[effect, 0, cluster] /= 2
        if is_settled:
            break
    return working, product(roots, trial)


@kernel
def place(gaussian: Gaussian, points: Array) -> tuple[Array, Array]:
    """The standardised effects at the points v, and the logarithm of φ(a)/det R there."""
    size, count, clusters = points.shape
    white, logs = np.empty(points.shape), np.empty((count, clusters))
    for point in range(count):
        for cluster in range(clusters):
            logs[point, cluster] = -gaussian.log_determinant[cluster] / 2
        for effect in range(size):
            centre = gaussian.centre[effect, 0]
            for cluster in range(clusters):
                white[effect, point, cluster] = centre[cluster] + points[effect, point, cluster]
    standardised = product(transposed(gaussian.inverse), white)
    for effect in range(size):
        for point in range(count):
            for cluster in range(clusters):
                logs[point, cluster] -= standardised[effect, point, cluster] ** 2 / 2
    return standardised, logs
