"""The shaped sampler's part for multivariate t clusters, whose weights it integrates out."""

from collections.abc import Callable, Iterable

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.likelihood.em.student_clusters import cluster_sizes
from bayesmixed.numerics.gammas import student_terms
from bayesmixed.populations.student import StudentClusters
from bayesmixed.sampling.kernels.dense_products import dot
from bayesmixed.sampling.kernels.partial_centring import Shaped
from bayesmixed.sampling.shaped.records import Evaluated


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
        noise = rng.standard_normal(structure.size - structure.joint_size).reshape(-1, len(sizes))
        # A cluster's weight is gamma, with its mean where the kernel evaluates.
        shapes = (nus[draw] + sizes) / 2
        ratios = rng.gamma(shapes, 1 / shapes)
        found = evaluate(np.append(points[draw], noise / np.sqrt(ratios)))
        coefficients[draw], weights[draw] = found.coefficients, found.cluster_weights * ratios
        effects = structure.effects_of(structure.order[-1], coefficients[draw])
        effects /= np.sqrt(found.cluster_weights)
    return coefficients, StudentClusters(weights)
