"""The posterior density in the shaped coordinates, with its gradient by hand.

One compiled kernel serves every formula, so nothing is compiled for a model. The coordinates are
θ and then one near-standard-normal number for each coefficient.
"""

from typing import Any

import numpy as np

from bayesmixed.algebra.batched import add, repeated
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.latent.diagonal import column_sds
from bayesmixed.numerics.products import (
    add_over_clusters,
    add_product,
    add_transposed_product,
    vectors,
)
from bayesmixed.priors.distribution import log_prior
from bayesmixed.sampling.kernels.hyper import Unpacked, unpack, with_prior
from bayesmixed.sampling.kernels.partial_centring import Shaped, shape_effects, unshape_gradient
from bayesmixed.sampling.shaped.likelihood import rows_density, through_largest
from bayesmixed.sampling.shaped.predictors import apply_map, map_reverse, predict, predict_reverse
from bayesmixed.sampling.shaped.records import (
    MATRIX,
    Blocks,
    Evaluated,
    Point,
    Shaping,
    Unpenalised,
)


@kernel
def _rotate(coefficients: Array, blocks: Blocks, back: bool) -> None:
    for index in range(len(blocks.rotations)):
        rotation = blocks.rotations[index]
        length, first = rotation.length, rotation.matrix_start
        matrix = blocks.matrices[first : first + length**2].reshape(length, length)
        part = coefficients[rotation.start : rotation.start + length]
        before = part.copy()
        part[:] = 0.0
        if back:
            add_product(part, matrix, 0, before)
        else:
            add_transposed_product(part, matrix, 0, before)


@kernel
def _part_of(flat: Array, block: Any) -> Array:
    """A view of the block's part of a vector that is laid out like the coefficients."""
    return vectors(flat, block.start, block.effects, block.levels)


@kernel
def _slopes(blocks: Blocks, block: Any) -> Array:
    count, first = block.effects * block.levels, block.slopes_start
    return blocks.slopes[first : first + count * block.followed].reshape(count, block.followed)


@kernel
def _shape_block(
    blocks: Blocks, block: Any, noise: Array, sds: Array, roots: Array, earlier: Array
) -> Shaped:
    size, levels, first = block.effects, block.levels, block.information_start
    information = blocks.information[first : first + size**2 * levels].reshape(size, size, levels)
    if block.group == MATRIX:
        root = _part_of(sds, block)
    else:
        root = repeated(roots[block.group], size, levels)
    target = _part_of(blocks.targets, block).copy()
    followed = earlier[block.start - block.followed : block.start]
    add_product(target.reshape(-1), _slopes(blocks, block), 0, followed)
    return shape_effects(information, target, root, _part_of(noise, block))


@kernel
def _place_unpenalised(coefficients: Array, noise: Array, part: Unpenalised) -> tuple[float, Array]:
    """Fill in the unpenalised coefficients; return their log prior and its gradient."""
    count = len(part.columns)
    values, combined, slopes = part.centre.copy(), np.zeros(count), np.empty(count)
    add_product(values, part.slopes, 0, coefficients[: part.slopes.shape[1]])
    add_product(values, part.root, 0, noise)
    add_product(combined, part.combinations, 0, values)
    total, gradient = 0.0, np.zeros(count)
    for index in range(count):
        coefficients[part.columns[index]] = values[index]
        density, slopes[index] = log_prior(part.priors[index], combined[index])
        total += density
    add_transposed_product(gradient, part.combinations, 0, slopes)
    return total, gradient


@kernel
def _unpenalised_gradient(by_coefficients: Array, noise: Array, part: Unpenalised) -> Array:
    for index in range(len(noise)):
        noise[index] += by_coefficients[part.columns[index]]
    add_transposed_product(by_coefficients[: part.slopes.shape[1]], part.slopes, 0, noise)
    by_noise = np.zeros(len(noise))
    add_transposed_product(by_noise, part.root, 0, noise)
    return by_noise


@kernel
def shaped_density(x: Array, model: Shaping) -> Evaluated:
    """The posterior at x.

    Coordinates that x lacks are zero. Where the working model is exact, leaving out the largest
    factor's gives the posterior with those effects integrated out.
    """
    hyper, blocks, groups, data = model.hyper, model.blocks, model.groups, model.data
    count, free = len(hyper.priors) + len(hyper.beta_shapes), model.unpenalised.columns
    noise = np.zeros(model.size)
    coefficients = np.zeros(model.size)
    free_noise = np.empty(len(free))
    for index in range(count, len(x)):
        noise[index - count] = x[index]
    distances, by_distances = np.empty(count), np.zeros(count)
    for index in range(count):
        distances[index] = np.tanh(x[index] - model.position[index])
    add_transposed_product(noise[: model.shear.shape[1]], model.shear, 0, distances)
    for index in range(len(free)):
        free_noise[index], noise[free[index]] = noise[free[index]], 0.0
    theta = unpack(x[:count], hyper)
    sds, sd_slopes = column_sds(model.column_prior, theta.penalty)

    total, shaped_blocks = 0.0, []
    for index in range(len(blocks.table)):
        block = blocks.table[index]
        shaped = _shape_block(blocks, block, noise, sds, theta.roots, coefficients)
        add(_part_of(coefficients, block), 1.0, shaped.effects)
        total += shaped.log_density
        shaped_blocks.append(shaped)
    _rotate(coefficients, blocks, False)
    prior, by_unpenalised = _place_unpenalised(coefficients, free_noise, model.unpenalised)

    computed, inputs = apply_map(model.calls, data, groups, coefficients)
    predictor, covariates = predict(data, groups, coefficients, computed)

    gradient = Unpacked(
        np.zeros(hyper.family_count), np.zeros(hyper.smooth_count), np.zeros(theta.roots.shape)
    )
    by_noise, by_computed = np.zeros(model.size), np.zeros(computed.shape)
    point = Point(theta, noise, coefficients, covariates, gradient, by_noise, by_computed)
    if len(groups.table):
        density, score, weights = through_largest(data, groups, point, predictor)
    else:
        density, score = rows_density(data, data.rows.outcomes, point, predictor)
        weights = np.empty(0)

    # From here on, the steps above in reverse.
    by_coefficients = predict_reverse(data, groups, point, score)
    map_reverse(model.calls, data, inputs, by_coefficients, by_computed)
    by_free = _unpenalised_gradient(by_coefficients, by_unpenalised, model.unpenalised)
    _rotate(by_coefficients, blocks, True)
    for index in range(len(blocks.table) - 1, -1, -1):
        block = blocks.table[index]
        by_effects = _part_of(by_coefficients, block)
        by_standard, by_root, by_target, _ = unshape_gradient(shaped_blocks[index], by_effects)
        by_followed = by_coefficients[block.start - block.followed : block.start]
        add_transposed_product(by_followed, _slopes(blocks, block), 0, by_target.reshape(-1))
        add(_part_of(by_noise, block), 1.0, by_standard)
        if block.group == MATRIX:
            add_product(gradient.penalty, sd_slopes, 0, by_root.reshape(-1))
        else:
            add_over_clusters(gradient.roots[block.group], by_root)
    for index in range(len(free)):
        by_noise[free[index]] = by_free[index]

    hyperprior, by_position = with_prior(x[:count], hyper, theta, gradient)
    add_product(by_distances, model.shear, 0, by_noise[: model.shear.shape[1]])
    for index in range(count):
        by_position[index] += by_distances[index] * (1 - distances[index] ** 2)
    by_x = np.empty(len(x))
    for index in range(len(x)):
        by_x[index] = by_position[index] if index < count else by_noise[index - count]
    return Evaluated(total + prior + density + hyperprior, by_x, coefficients, weights)
