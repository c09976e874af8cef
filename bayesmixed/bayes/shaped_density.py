"""The posterior density in the shaped coordinates, with its gradient by hand.

One compiled kernel serves every formula, so nothing is compiled for a model. The coordinates are
θ and then one near-standard-normal number for each coefficient.
"""

import numpy as np

from bayesmixed.bayes.hyper import unpack, with_prior
from bayesmixed.bayes.partial_centring import Shaped, shape_effects, unshape_gradient
from bayesmixed.bayes.prior import log_prior
from bayesmixed.bayes.shaping import Blocks, Groups, Shaping, Unpenalised
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.density import row_terms
from bayesmixed.system.batched import add, cluster_sums, repeated
from bayesmixed.system.variances import Variances, column_deviations


@kernel
def _add_product(total: Array, matrix: Array, first: int, vector: Array) -> None:
    """Add to `total` the matrix's columns from `first` on, times the vector."""
    for row in range(len(matrix)):
        part, value = matrix[row, first:], 0.0
        for column in range(len(vector)):
            value += part[column] * vector[column]
        total[row] += value


@kernel
def _add_transposed_product(total: Array, matrix: Array, first: int, vector: Array) -> None:
    for row in range(len(matrix)):
        part, value = matrix[row, first:], vector[row]
        for column in range(len(total)):
            total[column] += part[column] * value


@kernel
def _vectors(flat: Array, start: int, size: int, levels: int) -> Array:
    return flat[start : start + size * levels].reshape(size, 1, levels)


@kernel
def _add_rotated(total: Array, vectors: Array, blocks: Blocks, offset: int, back: bool) -> None:
    levels = vectors.shape[2]
    if offset < 0:
        add(total, 1.0, vectors)
        return
    rotation = blocks.rotations[offset : offset + levels**2].reshape(levels, levels)
    for effect in range(len(vectors)):
        if back:
            _add_product(total[effect, 0], rotation, 0, vectors[effect, 0])
        else:
            _add_transposed_product(total[effect, 0], rotation, 0, vectors[effect, 0])


@kernel
def _shape_block(
    blocks: Blocks, index: int, noise: Array, deviations: Array, roots: Array
) -> Shaped:
    group, size, levels, start, offset, _ = blocks.table[index]
    information = blocks.information[offset : offset + size**2 * levels].reshape(size, size, levels)
    if group < 0:
        root = _vectors(deviations, start, 1, levels)
    else:
        root = repeated(roots[group], size, levels)
    target = _vectors(blocks.targets, start, size, levels)
    return shape_effects(information, target, root, _vectors(noise, start, size, levels))


@kernel
def _add_over_clusters(total: Array, matrices: Array) -> None:
    for i in range(matrices.shape[0]):
        for j in range(matrices.shape[1]):
            for cluster in range(matrices.shape[2]):
                total[i, j] += matrices[i, j, cluster]


@kernel
def _add_effects(
    predictor: Array, factor: Array, codes: Array, covariates: Array, effects: Array
) -> None:
    """Add each row's covariates times its cluster's effects, times the row's factor."""
    for effect in range(len(covariates)):
        for row in range(len(codes)):
            predictor[row] += factor[row] * covariates[effect, row] * effects[effect, 0, codes[row]]


@kernel
def _place_unpenalised(coefficients: Array, noise: Array, part: Unpenalised) -> tuple[float, Array]:
    """Fill in the unpenalised coefficients; return their log prior and its gradient."""
    count = len(part.columns)
    values, own = part.centre.copy(), np.empty(count)
    for index in range(count):
        own[index] = noise[part.columns[index]]
    _add_product(values, part.slopes, 0, coefficients[: part.slopes.shape[1]])
    _add_product(values, part.root, 0, own)
    combined, total = np.zeros(count), 0.0
    _add_product(combined, part.combinations, 0, values)
    for index in range(count):
        coefficients[part.columns[index]] = values[index]
        density, own[index] = log_prior(part.priors[index], combined[index])
        total += density
    gradient = np.zeros(count)
    _add_transposed_product(gradient, part.combinations, 0, own)
    return total, gradient


@kernel
def _pull_unpenalised(
    by_noise: Array, by_coefficients: Array, own: Array, part: Unpenalised
) -> None:
    for index in range(len(own)):
        own[index] += by_coefficients[part.columns[index]]
    _add_transposed_product(by_coefficients[: part.slopes.shape[1]], part.slopes, 0, own)
    pulled = np.zeros(len(own))
    _add_transposed_product(pulled, part.root, 0, own)
    for index in range(len(own)):
        by_noise[part.columns[index]] = pulled[index]


@kernel
def _curves(groups: Groups, matrix: Array, coefficients: Array) -> Array:
    """The effects' covariates, with the scaled curves filled in."""
    if len(groups.scalings) == 0:
        return groups.covariates
    covariates = groups.covariates.copy()
    for index in range(len(groups.scalings)):
        row, first, last = groups.scalings[index]
        _add_product(covariates[row], matrix, first, coefficients[first:last])
    return covariates


@kernel
def _likelihood(
    model: Shaping, predictor: Array, family: Array, by_family: Array
) -> tuple[float, Array]:
    density, score, _, gradient = row_terms(model.y, predictor, family)
    total = 0.0
    for row in range(len(score)):
        total += model.weights[row] * density[row]
        score[row] *= model.weights[row]
    _add_product(by_family, gradient, 0, model.weights)
    return total, score


@kernel
def _through_largest(
    model: Shaping,
    variances: Variances,
    gradient: Variances,
    noise: Array,
    by_noise: Array,
    coefficients: Array,
    predictor: Array,
    covariates: Array,
    by_covariates: Array,
) -> tuple[float, Array]:
    """Shape the largest factor's effects given all else, and evaluate the likelihood.

    Returns the log-density's share and its gradient in the predictor without those effects.
    """
    group, size, levels, start, first = model.groups.table[-1]
    codes, own, rows = model.groups.codes[-1], covariates[first:], len(predictor)
    scale = 1 / variances.family[0] ** 2 if model.exact else 1.0
    weights, residuals, ones = np.empty(rows), np.empty((1, rows)), np.ones(rows)
    for row in range(rows):
        weights[row] = model.working_weights[row] * scale
        residuals[0, row] = model.working[row] - predictor[row]
    shaped = shape_effects(
        cluster_sums(codes, levels, own, weights, own),
        cluster_sums(codes, levels, own, weights, residuals),
        repeated(variances.roots[group], size, levels),
        _vectors(noise, start, size, levels),
    )
    add(_vectors(coefficients, start, size, levels), 1.0, shaped.effects)
    _add_effects(predictor, ones, codes, own, shaped.effects)
    total, score = _likelihood(model, predictor, variances.family, gradient.family)

    by_effects = cluster_sums(codes, levels, own, score, ones.reshape(1, rows))
    by_own, by_root, by_target, by_information = unshape_gradient(shaped, by_effects)
    add(_vectors(by_noise, start, size, levels), 1.0, by_own)
    _add_over_clusters(gradient.roots[group], by_root)
    if model.exact:
        through_scale = np.zeros(1)
        _add_product(
            through_scale, by_information.reshape(1, -1), 0, shaped.information.reshape(-1)
        )
        for _ in range(2):
            _add_product(through_scale, by_target.reshape(1, -1), 0, shaped.target.reshape(-1))
        gradient.family[0] -= through_scale[0] / variances.family[0]
    for index in range(len(model.groups.scalings)):
        effect = model.groups.scalings[index, 0] - first
        if effect >= 0:
            total_row = by_covariates[index]
            _add_effects(
                total_row, weights, codes, own, by_information[effect].reshape(size, 1, levels)
            )
            for row in range(rows):
                total_row[row] += score[row] * shaped.effects[effect, 0, codes[row]]
                total_row[row] += (
                    weights[row] * residuals[0, row] * by_target[effect, 0, codes[row]]
                )
    for row in range(rows):
        weights[row] = -weights[row]
    _add_effects(score, weights, codes, own, by_target)
    return total + shaped.log_density, score


@kernel
def shaped_density(x: Array, model: Shaping) -> tuple[float, Array, Array]:
    """The log posterior up to a constant, its gradient, and the coefficients that x stands for.

    Coordinates that x lacks are zero. Where the model is `exact`, leaving out the largest
    factor's gives the posterior with those effects integrated out.
    """
    hyper, blocks, groups, matrix = model.hyper, model.blocks, model.groups, model.matrix
    count = len(hyper.priors) + len(hyper.beta_shapes)
    rows, width = matrix.shape
    noise, coefficients = np.zeros(model.size), np.zeros(model.size)
    for index in range(count, len(x)):
        noise[index - count] = x[index]
    variances = unpack(x[:count], hyper)
    deviations, deviation_slopes = column_deviations(model.penalties, variances.smooth)

    total, shaped_blocks = 0.0, []
    for index in range(len(blocks.table)):
        _, size, levels, start, _, offset = blocks.table[index]
        shaped = _shape_block(blocks, index, noise, deviations, variances.roots)
        _add_rotated(
            _vectors(coefficients, start, size, levels), shaped.effects, blocks, offset, False
        )
        total += shaped.log_density
        shaped_blocks.append(shaped)
    prior, by_unpenalised = _place_unpenalised(coefficients, noise, model.unpenalised)

    predictor, ones = model.offset.copy(), np.ones(rows)
    _add_product(predictor, matrix, 0, coefficients[:width])
    covariates = _curves(groups, matrix, coefficients)
    for index in range(len(groups.table) - 1):
        _, size, levels, start, first = groups.table[index]
        effects = _vectors(coefficients, start, size, levels)
        _add_effects(
            predictor, ones, groups.codes[index], covariates[first : first + size], effects
        )

    gradient = Variances(
        np.zeros(hyper.family_count), np.zeros(hyper.smooth_count), np.zeros(variances.roots.shape)
    )
    by_noise, by_coefficients = np.zeros(model.size), np.zeros(model.size)
    by_covariates = np.zeros((len(groups.scalings), rows))
    if len(groups.table):
        likelihood, score = _through_largest(
            model,
            variances,
            gradient,
            noise,
            by_noise,
            coefficients,
            predictor,
            covariates,
            by_covariates,
        )
    else:
        likelihood, score = _likelihood(model, predictor, variances.family, gradient.family)

    # From here on, the steps above in reverse.
    for index in range(len(groups.table) - 1):
        _, size, levels, start, first = groups.table[index]
        codes, own = groups.codes[index], covariates[first : first + size]
        sums = cluster_sums(codes, levels, own, score, ones.reshape(1, rows))
        add(_vectors(by_coefficients, start, size, levels), 1.0, sums)
        for scaling in range(len(groups.scalings)):
            effect = groups.scalings[scaling, 0] - first
            if 0 <= effect < size:
                effects = _vectors(coefficients, start + effect * levels, 1, levels)
                _add_effects(by_covariates[scaling], score, codes, ones.reshape(1, rows), effects)
    for scaling in range(len(groups.scalings)):
        _, first, last = groups.scalings[scaling]
        _add_transposed_product(by_coefficients[first:last], matrix, first, by_covariates[scaling])
    _add_transposed_product(by_coefficients[:width], matrix, 0, score)
    _pull_unpenalised(by_noise, by_coefficients, by_unpenalised, model.unpenalised)

    by_deviations = np.zeros(width)
    for index in range(len(blocks.table)):
        group, size, levels, start, _, offset = blocks.table[index]
        by_effects = np.zeros((size, 1, levels))
        _add_rotated(
            by_effects, _vectors(by_coefficients, start, size, levels), blocks, offset, True
        )
        by_own, by_root, _, _ = unshape_gradient(shaped_blocks[index], by_effects)
        add(_vectors(by_noise, start, size, levels), 1.0, by_own)
        if group < 0:
            add(_vectors(by_deviations, start, 1, levels), 1.0, by_root)
        else:
            _add_over_clusters(gradient.roots[group], by_root)
    _add_product(gradient.smooth, deviation_slopes, 0, by_deviations)

    hyperprior, by_theta = with_prior(x[:count], hyper, variances, gradient)
    by_x = np.empty(len(x))
    for index in range(len(x)):
        by_x[index] = by_theta[index] if index < count else by_noise[index - count]
    return total + prior + likelihood + hyperprior, by_x, coefficients
