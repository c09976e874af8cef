"""The posterior density in the shaped coordinates, with its gradient by hand.

One compiled kernel serves every formula, so nothing is compiled for a model. The coordinates are
θ and then one near-standard-normal number for each coefficient.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.priors.distribution import log_prior
from bayesmixed.sampling.dense_products import (
    add_effects,
    add_over_clusters,
    add_product,
    add_transposed_product,
    vectors,
)
from bayesmixed.sampling.hyper import unpack, with_prior
from bayesmixed.sampling.partial_centring import Shaped, shape_effects, unshape_gradient
from bayesmixed.sampling.row_density import log_likelihood
from bayesmixed.sampling.shaped.rows import through_largest
from bayesmixed.sampling.shaped.shaping import Blocks, Groups, Shaping, Unpenalised
from bayesmixed.system.batched import add, cluster_sums, repeated
from bayesmixed.system.variances import Variances, column_deviations


@kernel
def _rotate(coefficients: Array, blocks: Blocks, back: bool) -> None:
    for index in range(len(blocks.rotated)):
        start, size, offset = blocks.rotated[index]
        rotation = blocks.rotations[offset : offset + size**2].reshape(size, size)
        part = coefficients[start : start + size]
        before = part.copy()
        part[:] = 0.0
        if back:
            add_product(part, rotation, 0, before)
        else:
            add_transposed_product(part, rotation, 0, before)


@kernel
def _slopes(blocks: Blocks, index: int) -> Array:
    _, size, levels, _, offset, _, given = blocks.table[index]
    return blocks.slopes[offset : offset + size * levels * given].reshape(size * levels, given)


@kernel
def _shape_block(
    blocks: Blocks, index: int, noise: Array, deviations: Array, roots: Array, earlier: Array
) -> Shaped:
    group, size, levels, start, _, offset, given = blocks.table[index]
    information = blocks.information[offset : offset + size**2 * levels].reshape(size, size, levels)
    root = (
        vectors(deviations, start, 1, levels) if group < 0 else repeated(roots[group], size, levels)
    )
    target = vectors(blocks.targets, start, size, levels).copy()
    add_product(target.reshape(-1), _slopes(blocks, index), 0, earlier[start - given : start])
    return shape_effects(information, target, root, vectors(noise, start, size, levels))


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
def _pull_unpenalised(by_coefficients: Array, own: Array, part: Unpenalised) -> Array:
    for index in range(len(own)):
        own[index] += by_coefficients[part.columns[index]]
    add_transposed_product(by_coefficients[: part.slopes.shape[1]], part.slopes, 0, own)
    by_noise = np.zeros(len(own))
    add_transposed_product(by_noise, part.root, 0, own)
    return by_noise


@kernel
def _with_curves(groups: Groups, columns: Array, coefficients: Array) -> Array:
    """The effects' covariates, with the scaled curves filled in."""
    if len(groups.scalings) == 0:
        return groups.covariates
    covariates = groups.covariates.copy()
    for index in range(len(groups.scalings)):
        row, first, last = groups.scalings[index]
        covariates[row, :] = 0.0
        add_transposed_product(covariates[row], columns, first, coefficients[first:last])
    return covariates


@kernel
def _pull_predictor(
    groups: Groups,
    columns: Array,
    covariates: Array,
    coefficients: Array,
    score: Array,
    by_curves: Array,
) -> Array:
    """From the gradients in the predictor and the scaled curves, that in the joint coefficients."""
    gradient, ones = np.zeros(len(coefficients)), np.ones((1, len(score)))
    for index in range(len(groups.table) - 1):
        _, size, levels, start, first = groups.table[index]
        codes, own = groups.codes[index], covariates[first : first + size]
        add(
            vectors(gradient, start, size, levels),
            1.0,
            cluster_sums(codes, levels, own, score, ones),
        )
        for scaling in range(len(groups.scalings)):
            effect = groups.scalings[scaling, 0] - first
            if 0 <= effect < size:
                effects = vectors(coefficients, start + effect * levels, 1, levels)
                add_effects(by_curves[scaling], score, codes, ones, effects)
    for scaling in range(len(groups.scalings)):
        _, first, last = groups.scalings[scaling]
        add_product(gradient[first:last], columns, first, by_curves[scaling])
    add_product(gradient[: len(columns)], columns, 0, score)
    return gradient


@kernel
def shaped_density(x: Array, model: Shaping) -> tuple[float, Array, Array, Array]:
    """The log posterior up to a constant, its gradient, the coefficients that x stands for, and
    a multivariate t's cluster weights.

    Coordinates that x lacks are zero. Where the working model is exact, leaving out the largest
    factor's gives the posterior with those effects integrated out.
    """
    hyper, blocks, groups, data = model.hyper, model.blocks, model.groups, model.data
    count, free = len(hyper.priors) + len(hyper.beta_shapes), model.unpenalised.columns
    width, rows = data.columns.shape
    noise = np.zeros(model.size)
    coefficients = np.zeros(model.size)
    free_noise = np.empty(len(free))
    for index in range(count, len(x)):
        noise[index - count] = x[index]
    distances, by_distances = np.empty(count), np.zeros(count)
    for index in range(count):
        distances[index] = np.tanh(x[index] - model.theta[index])
    add_transposed_product(noise[: model.shear.shape[1]], model.shear, 0, distances)
    for index in range(len(free)):
        free_noise[index], noise[free[index]] = noise[free[index]], 0.0
    variances = unpack(x[:count], hyper)
    deviations, deviation_slopes = column_deviations(model.penalties, variances.smooth)

    total, shaped_blocks = 0.0, []
    for index in range(len(blocks.table)):
        _, size, levels, start, _, _, _ = blocks.table[index]
        shaped = _shape_block(blocks, index, noise, deviations, variances.roots, coefficients)
        add(vectors(coefficients, start, size, levels), 1.0, shaped.effects)
        total += shaped.log_density
        shaped_blocks.append(shaped)
    _rotate(coefficients, blocks, False)
    prior, by_unpenalised = _place_unpenalised(coefficients, free_noise, model.unpenalised)

    predictor = data.offset.copy()
    add_transposed_product(predictor, data.columns, 0, coefficients[:width])
    covariates = _with_curves(groups, data.columns, coefficients)
    for index in range(len(groups.table) - 1):
        _, size, levels, start, first = groups.table[index]
        effects, own = vectors(coefficients, start, size, levels), covariates[first : first + size]
        add_effects(predictor, np.ones(rows), groups.codes[index], own, effects)

    gradient = Variances(
        np.zeros(hyper.family_count), np.zeros(hyper.smooth_count), np.zeros(variances.roots.shape)
    )
    by_noise, by_curves = np.zeros(model.size), np.zeros((len(groups.scalings), rows))
    if len(groups.table):
        density, score, weights = through_largest(
            data,
            groups,
            variances,
            gradient,
            noise,
            by_noise,
            coefficients,
            predictor,
            covariates,
            by_curves,
        )
    else:
        density, score = log_likelihood(
            data.rows, data.rows.outcomes, predictor, variances.family, gradient.family
        )
        weights = np.empty(0)

    # From here on, the steps above in reverse.
    by_coefficients = _pull_predictor(
        groups, data.columns, covariates, coefficients, score, by_curves
    )
    by_free = _pull_unpenalised(by_coefficients, by_unpenalised, model.unpenalised)
    _rotate(by_coefficients, blocks, True)
    for index in range(len(blocks.table) - 1, -1, -1):
        group, size, levels, start, _, _, given = blocks.table[index]
        by_effects = vectors(by_coefficients, start, size, levels)
        by_own, by_root, by_target, _ = unshape_gradient(shaped_blocks[index], by_effects)
        by_earlier = by_coefficients[start - given : start]
        add_transposed_product(by_earlier, _slopes(blocks, index), 0, by_target.reshape(-1))
        add(vectors(by_noise, start, size, levels), 1.0, by_own)
        if group < 0:
            add_product(gradient.smooth, deviation_slopes, 0, by_root.reshape(-1))
        else:
            add_over_clusters(gradient.roots[group], by_root)
    for index in range(len(free)):
        by_noise[free[index]] = by_free[index]

    hyperprior, by_theta = with_prior(x[:count], hyper, variances, gradient)
    add_product(by_distances, model.shear, 0, by_noise[: model.shear.shape[1]])
    for index in range(count):
        by_theta[index] += by_distances[index] * (1 - distances[index] ** 2)
    by_x = np.empty(len(x))
    for index in range(len(x)):
        by_x[index] = by_theta[index] if index < count else by_noise[index - count]
    return total + prior + density + hyperprior, by_x, coefficients, weights
