"""The collapsed posterior of small models as one kernel.

This is `GaussianLikelihood` with a prior, for a diagonal Λ. At these sizes, Python's overhead and
lock cost several times the arithmetic.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed._numba.views import viewed
from bayesmixed.algebra.batched import add
from bayesmixed.algebra.equations import Equations, PooledClusters
from bayesmixed.algebra.factor import eliminate, root_gradient
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.numerics.products import (
    add_over_clusters,
    add_product,
    add_transposed_product,
    dot,
)
from bayesmixed.sampling.kernels.hyper import Hyper, Unpacked, log_hyperprior, unpack, with_prior
from bayesmixed.sampling.kernels.normal_columns import (
    ColumnPriors,
    Marginal,
    column_priors,
    factor_columns,
    fit_factored,
    gradient_from_sds,
    has_independent_priors,
    uneliminated_sds,
)

# Beyond this, LAPACK's blocked factorisation wins.
MAX_KERNEL_COLUMNS = 250


@viewed
class Collapsed(NamedTuple):
    hyper: Hyper
    gram: Array
    prior: Array
    priors: ColumnPriors
    largest: int
    information: Array
    counts: Array
    grams: Array  # of pooled clusters, or else empty
    cross: Array  # of single clusters, or else empty
    total: Array  # the sum of the weights
    least_sigma: Array  # below which the likelihood is flat, and would only lose its digits
    wants_gradient: bool = True


def make_collapsed(
    likelihood: GaussianLikelihood, hyper: Hyper, least_sigma: float = 0.0
) -> Collapsed | None:
    """None if the kernel does not cover the model."""
    assert isinstance(likelihood.equations, Equations)
    structure, pooled = likelihood.design.structure, likelihood.equations.pooled
    size = structure.uneliminated_size + 1
    if size > MAX_KERNEL_COLUMNS or not has_independent_priors(structure):
        return None
    information, counts = (
        (np.empty((0, 0, 0)), np.empty(0))
        if pooled is None
        else (pooled.information, pooled.counts)
    )
    grams, cross = np.empty((0, size**2)), np.empty((0, 0, size))
    if isinstance(pooled, PooledClusters):
        grams = pooled.grams
    elif pooled is not None:
        cross = pooled.dense_cross()
    assert likelihood.prior is not None
    return Collapsed(
        hyper,
        likelihood.equations.gram,
        likelihood.prior,
        column_priors(structure),
        structure.order[-1] if structure.groups else -1,
        information,
        counts,
        grams,
        cross,
        np.array([likelihood.total]),
        np.array([least_sigma]),
    )


@kernel
def _contract(gram: Array, matrices: Array, model: Collapsed) -> None:
    """Add Σ CᵢᵀMᵢCᵢ."""
    add_transposed_product(
        gram.reshape(-1), model.grams, 0, matrices.reshape(-1)[: len(model.grams)]
    )
    size, clusters, width = model.cross.shape
    if size:
        mixed = np.zeros(model.cross.shape)
        for a in range(size):
            for b in range(size):
                for i in range(clusters):
                    for k in range(width):
                        mixed[a, i, k] += matrices[a, b, i] * model.cross[b, i, k]
        add(gram, 1.0, model.cross.reshape(-1, width).T @ mixed.reshape(-1, width))


@kernel
def _project(moments: Array, model: Collapsed) -> Array:
    """CᵢGCᵢᵀ."""
    projected = np.zeros(model.information.shape)
    add_product(projected.reshape(-1)[: len(model.grams)], model.grams, 0, moments.reshape(-1))
    size, clusters, width = model.cross.shape
    if size:
        half = model.cross.reshape(-1, width) @ moments
        for a in range(size):
            for b in range(size):
                for i in range(clusters):
                    projected[a, b, i] = dot(half[a * clusters + i], model.cross[b, i])
    return projected


@kernel
def _times(factor: float, values: Array) -> Array:
    result = np.zeros(values.shape)
    add(result, factor, values)
    return result


@kernel
def collapsed_density(position: Array, model: Collapsed) -> Marginal:
    """The posterior of θ."""
    theta = unpack(position, model.hyper)
    sigma, penalised = max(theta.family[0], model.least_sigma[0]), model.priors.penalised
    scale, size = 1 / sigma**2, len(penalised)
    sds, slopes = uneliminated_sds(model.priors, theta)

    information = _times(scale, model.information)
    root = theta.roots[model.largest] if model.largest >= 0 else np.empty((0, 0))
    _, gain, covariance, logs = eliminate(information, root)
    gram = _times(scale, model.gram)
    add(gram, 1.0, model.prior)
    _contract(gram, _times(-(scale**2), covariance), model)
    factor = factor_columns(gram, sds, penalised)
    squares, origin = factor.squares, np.zeros(size)
    value = (
        model.total[0] * np.log(sigma)
        + (dot(logs, model.counts) + factor.log_determinant + squares) / 2
    )
    if not model.wants_gradient:
        prior = log_hyperprior(position, model.hyper)[0]
        return Marginal(prior - value, np.empty(0), origin, factor)

    fit = fit_factored(gram, factor, penalised)
    # The second moments of (−coefficients, 1), against which every slope is a trace.
    moments = np.empty((size + 1, size + 1))
    for i in range(size + 1):
        for j in range(size + 1):
            moments[i, j] = fit.residual[i] * fit.residual[j]
    for i in range(size):
        for j in range(size):
            moments[i, j] += fit.covariance[i, j]
    by_smooth, by_roots = gradient_from_sds(model.priors, theta, slopes, fit.by_sds)
    if model.largest >= 0:
        slope = root_gradient(
            information, gain, covariance, _times(scale**2, _project(moments, model)), model.counts
        )
        add_over_clusters(by_roots[model.largest], _times(-1.0, slope))

    by_sigma = squares - model.total[0] + size - dot(penalised, penalised)
    by_sigma -= dot(moments.reshape(-1), model.prior.reshape(-1))
    for index in range(len(by_smooth)):
        by_sigma -= by_smooth[index] * theta.penalty[index] * model.priors.are_sds[index]
    by_sigma -= dot(by_roots.reshape(-1), theta.roots.reshape(-1))
    gradient = Unpacked(
        np.full(1, by_sigma / sigma * (sigma == theta.family[0])), by_smooth, by_roots
    )
    prior, by_position = with_prior(position, model.hyper, theta, gradient)
    return Marginal(prior - value, by_position, origin, factor)
