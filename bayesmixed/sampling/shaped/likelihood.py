"""The rows' part of the shaped density: the likelihood, and the largest factor's effects."""

from collections.abc import Callable, Iterable

import numpy as np

from bayesmixed.algebra.batched import add, cluster_sums, repeated
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.design.row_density import log_likelihood
from bayesmixed.families.records import Outcomes
from bayesmixed.likelihood.em.student_clusters import cluster_sizes
from bayesmixed.numerics.gammas import student_terms
from bayesmixed.numerics.products import (
    add_effects,
    add_over_clusters,
    dot,
    vectors,
)
from bayesmixed.populations.student import StudentClusters
from bayesmixed.sampling.kernels.partial_centring import Shaped, shape_effects, unshape_gradient
from bayesmixed.sampling.shaped.records import (
    EXACT_MEAN,
    REPEATED,
    RISK_SETS,
    SERIES,
    Data,
    Evaluated,
    Groups,
    Point,
)

_exact_mean, _series, _risk_sets = EXACT_MEAN.call, SERIES.call, RISK_SETS.call
_repeated = REPEATED.call


@kernel
def rows_density(
    data: Data, outcomes: Outcomes, point: Point, predictor: Array
) -> tuple[float, Array]:
    """The log-likelihood, any exact mean integrated out, and its gradient in the predictors."""
    if data.repeated.address:
        score = np.empty(len(predictor))
        return _repeated(data.repeated.address, (data.repeated, point, predictor, score)), score
    if not (data.mean.address or data.series.address or data.risk_sets.address):
        family = point.theta.family
        return log_likelihood(data.rows, outcomes, predictor, family, point.gradient.family)
    score = np.empty(len(predictor))
    if data.risk_sets.address:
        return _risk_sets(data.risk_sets.address, (data.risk_sets, predictor, score)), score
    if data.series.address:
        return _series(data.series.address, (data.series, point, predictor, score)), score
    return _exact_mean(data.mean.address, (data.mean, point, predictor, score)), score


@kernel
def _shape_clusters(
    codes: Array, covariates: Array, weights: Array, residuals: Array, root: Array, noise: Array
) -> Shaped:
    size, _, levels = noise.shape
    return shape_effects(
        cluster_sums(codes, levels, covariates, weights, covariates),
        cluster_sums(codes, levels, covariates, weights, residuals),
        repeated(root, size, levels),
        noise,
    )


@kernel
def through_largest(
    data: Data, groups: Groups, point: Point, predictor: Array
) -> tuple[float, Array, Array]:
    """Shape the largest factor's effects given all else, and evaluate the likelihood.

    Returns this fraction of the log-density, its gradient in the predictor without those effects,
    and the clusters' weights. The other gradients are added in place.
    """
    theta, gradient, factor = point.theta, point.gradient, groups.table[-1]
    group, size, levels, start = factor.group, factor.effects, factor.levels, factor.start
    codes = groups.codes[-1]
    covariates = point.covariates[factor.first_covariate :]
    rows = len(predictor)
    root = theta.roots[group, factor.skipped :, factor.skipped :].copy()
    own_noise = vectors(point.noise, start, size, levels)
    scale = 1 / theta.family[0] ** 2 if data.exact else 1.0
    weights, residuals, ones = np.empty(rows), np.empty((1, rows)), np.ones(rows)
    for row in range(rows):
        weights[row] = data.working_weights[row] * scale
        residuals[0, row] = data.working[row] - predictor[row]
    shaped = _shape_clusters(codes, covariates, weights, residuals, root, own_noise)

    total, outcomes, shrink, best = 0.0, data.rows.outcomes, ones, np.empty(0)
    if data.weighs_clusters:
        best, total, by_nu = best_weights(
            shaped, codes, data.rows.weights, weights, residuals, theta.family[1]
        )
        gradient.family[1] += by_nu
        covariates, precision, shrink = covariates.copy(), np.empty(rows), np.empty(rows)
        for row in range(rows):
            precision[row] = outcomes.precision[row] * best[codes[row]]
            shrink[row] = 1 / np.sqrt(best[codes[row]])
            weights[row] *= best[codes[row]]
            for effect in range(size):
                covariates[effect, row] *= shrink[row]
        outcomes = Outcomes(outcomes.y, outcomes.trials, precision, outcomes.lower, outcomes.upper)
        shaped = _shape_clusters(codes, covariates, weights, residuals, root, own_noise)

    add(vectors(point.coefficients, start, size, levels), 1.0, shaped.effects)
    add_effects(predictor, ones, codes, covariates, shaped.effects)
    density, score = rows_density(data, outcomes, point, predictor)

    by_effects = cluster_sums(codes, levels, covariates, score, ones.reshape(1, rows))
    by_noise, by_root, by_target, by_information = unshape_gradient(shaped, by_effects)
    add(vectors(point.by_noise, start, size, levels), 1.0, by_noise)
    add_over_clusters(gradient.roots[group, factor.skipped :, factor.skipped :], by_root)
    if data.exact:
        through_scale = dot(by_information.reshape(-1), shaped.information.reshape(-1))
        through_scale += 2 * dot(by_target.reshape(-1), shaped.target.reshape(-1))
        gradient.family[0] -= through_scale / theta.family[0]
    for index in range(len(groups.computed)):
        effect = groups.computed[index] - factor.first_covariate
        if effect >= 0:
            by_covariate = point.by_computed[index]
            add_effects(
                by_covariate,
                weights,
                codes,
                covariates,
                by_information[effect].reshape(size, 1, levels),
            )
            for row in range(rows):
                by_covariate[row] += score[row] * shaped.effects[effect, 0, codes[row]]
                by_covariate[row] += (
                    weights[row] * residuals[0, row] * by_target[effect, 0, codes[row]]
                )
                by_covariate[row] *= shrink[row]
    for row in range(rows):
        weights[row] = -weights[row]
    add_effects(score, weights, codes, covariates, by_target)
    return total + density + shaped.log_density, score, best


@kernel
def best_weights(
    shaped: Shaped, codes: Array, counts: Array, weights: Array, residuals: Array, nu: float
) -> tuple[Array, float, float]:
    """The weights u at which the multivariate t touches a weighted Gaussian, the difference of
    their log-densities there, and its slope in ν. Their other gradients are equal."""
    levels = shaped.centre.shape[2]
    sizes, distances = np.zeros(levels), np.zeros(levels)
    for row in range(len(codes)):
        sizes[codes[row]] += counts[row]
        distances[codes[row]] += weights[row] * residuals[0, row] ** 2
    for cluster in range(levels):
        for effect in range(len(shaped.centre)):
            distances[cluster] -= shaped.centre[effect, 0, cluster] ** 2
    densities, by_nu, best = student_terms(nu, sizes, distances)
    return best, densities.sum() + dot(best, distances) / 2, by_nu


def draw_weighted(
    design: Design,
    evaluators: Iterable[Callable[[Array], Evaluated]],
    points: Array,
    nus: Array,
    rng: np.random.Generator,
) -> tuple[Array, StudentClusters]:
    """For each point and its kernel: all coefficients, and the clusters' weights."""
    structure, sizes = design.structure, cluster_sizes(design)
    coefficients = np.empty((len(points), structure.size))
    weights = np.empty((len(points), len(sizes)))
    for draw, evaluate in enumerate(evaluators):
        noise = rng.standard_normal(structure.size - structure.uneliminated_size).reshape(
            -1, len(sizes)
        )
        # A cluster's weight is gamma, with its mean where the kernel evaluates.
        shapes = (nus[draw] + sizes) / 2
        ratios = rng.gamma(shapes, 1 / shapes)
        evaluated = evaluate(np.append(points[draw], noise / np.sqrt(ratios)))
        coefficients[draw] = evaluated.coefficients
        weights[draw] = evaluated.cluster_weights * ratios
        effects = structure.effects_of(structure.order[-1], coefficients[draw])
        effects /= np.sqrt(evaluated.cluster_weights)
    return coefficients, StudentClusters(weights)
