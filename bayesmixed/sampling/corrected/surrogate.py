"""The surrogate ℓ̃, and the posterior of θ under it, with β integrated out.

With few rows, the best β moves with φ, and its curvature does too. So ℓ̃ is Σ wₘ(ψ)·ℓ̃ₘ(β, ψ), for
expansions ℓ̃ₘ at several *anchors*, and weights that fall like a normal density with the distance
from each anchor's ψ. Given ψ, that is still a concave quadratic in β.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed._numba.views import viewed
from bayesmixed.algebra.batched import add
from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.structure import Structure
from bayesmixed.likelihood.expansion.chart import Chart, chart_gradient, locate
from bayesmixed.likelihood.expansion.quadratic import Expansion
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.numerics.products import add_over_clusters, add_product, add_transposed_product, dot
from bayesmixed.sampling.kernels.hyper import Hyper, Unpacked, log_hyperprior, unpack, with_prior
from bayesmixed.sampling.kernels.normal_columns import (
    ColumnPriors,
    Marginal,
    MarginalKernel,
    column_priors,
    factor_columns,
    fit_factored,
    gradient_from_sds,
    uneliminated_sds,
)


class Blend(NamedTuple):
    """Expansions in one chart. The first is the central one."""

    expansions: Sequence[Expansion]
    metric: Array  # the precision of the weights' normal density

    @classmethod
    def of_one(cls, expansion: Expansion) -> "Blend":
        return cls([expansion], np.eye(len(expansion.centre) - len(expansion.point.uneliminated)))

    @property
    def log_weights(self) -> tuple[Array, Array]:
        """Their slopes in the distance from the central ψ, and their values there."""
        first, size = self.expansions[0], len(self.expansions[0].point.uneliminated)
        anchors = np.array([each.centre - first.centre for each in self.expansions])[:, size:]
        return anchors @ self.metric, -np.sum(anchors @ self.metric * anchors, axis=1) / 2

    def __call__(self, values: Values) -> Array:
        first, (slopes, offsets) = self.expansions[0], self.log_weights
        coordinates = first.chart.coordinates(values)
        distances = (coordinates - first.centre)[:, len(first.point.uneliminated) :]
        weights = special.softmax(distances @ slopes.T + offsets, axis=1)
        return np.einsum("dm,md->d", weights, [each(coordinates) for each in self.expansions])

    def concave(self) -> "Blend":
        return self._replace(expansions=[each.concave() for each in self.expansions])


@viewed
class Surrogate(NamedTuple):
    hyper: Hyper
    priors: ColumnPriors
    largest: int
    chart: Chart
    origin: Array  # (β₀, ψ₀)
    grams: Array  # each anchor's `Expansion.gram`, with the coefficients' normal priors
    weight_slopes: Array
    weight_offsets: Array
    wants_gradient: bool = True


def surrogate_kernel(
    structure: Structure, hyper: Hyper, prior: NormalPrior, blend: Blend
) -> MarginalKernel:
    """For a concave blend."""
    first, size = blend.expansions[0], structure.uneliminated_size
    origin = first.origin(structure.unpenalised)
    lowered = [each._replace(value=each.value - first.value) for each in blend.expansions]
    grams = np.array([each.gram(origin) for each in lowered])
    grams[:, : size + 1, : size + 1] += prior.gram(size, origin[: structure.width])
    largest = structure.order[-1] if structure.groups else -1
    slopes, offsets = map(np.ascontiguousarray, blend.log_weights)
    priors = column_priors(structure)
    record = Surrogate(hyper, priors, largest, first.chart, origin, grams, slopes, offsets)
    return MarginalKernel(surrogate_density, record)


@kernel
def _anchor_weights(model: Surrogate, distance: Array) -> Array:
    weights, largest, total = model.weight_offsets.copy(), -np.inf, 0.0
    add_product(weights, model.weight_slopes, 0, distance)
    for logarithm in weights:
        largest = max(largest, logarithm)
    for anchor in range(len(weights)):
        weights[anchor] = np.exp(weights[anchor] - largest)
        total += weights[anchor]
    for anchor in range(len(weights)):
        weights[anchor] /= total
    return weights


@kernel
def _given_psi(whole: Array, distance: Array) -> Array:
    """The Gram matrix of (β₀ − β, 1) alone."""
    size = len(whole) - len(distance) - 1
    gram = np.empty((size + 1, size + 1))
    for i in range(size + 1):
        for j in range(size + 1):
            gram[i, j] = whole[i, j]
    for index in range(len(distance)):
        row = whole[size + 1 + index]
        for column in range(size + 1):
            gram[column, size] += row[column] * distance[index]
            gram[size, column] += row[column] * distance[index]
        gram[size, size] += distance[index] * dot(distance, row[size + 1 :])
    return gram


@kernel
def _through_weights(model: Surrogate, weights: Array, z: Array, covariance: Array) -> Array:
    """What the weights' change adds to the slope in ψ."""
    expected, slope = np.zeros(len(weights)), np.zeros(model.weight_slopes.shape[1])
    for anchor in range(len(weights)):
        for row in range(len(z)):
            expected[anchor] -= z[row] * dot(model.grams[anchor, row], z) / 2
        for row in range(len(covariance)):
            expected[anchor] -= dot(model.grams[anchor, row], covariance[row]) / 2
    mean = dot(weights, expected)
    for anchor in range(len(weights)):
        expected[anchor] = weights[anchor] * (expected[anchor] - mean)
    add_transposed_product(slope, model.weight_slopes, 0, expected)
    return slope


@kernel
def surrogate_density(position: Array, model: Surrogate) -> Marginal:
    theta, size = unpack(position, model.hyper), len(model.priors.penalised)
    root = theta.roots[model.largest] if model.largest >= 0 else np.empty((0, 0))
    distance = locate(model.chart, theta.family, root)
    for index in range(len(distance)):
        distance[index] -= model.origin[size + index]
    weights, whole = _anchor_weights(model, distance), np.zeros(model.grams.shape[1:])
    for anchor in range(len(weights)):
        if not weights[anchor] < 1e-30:
            add(whole, weights[anchor], model.grams[anchor])
    gram, (sds, slopes) = _given_psi(whole, distance), uneliminated_sds(model.priors, theta)
    factor = factor_columns(gram, sds, model.priors.penalised)
    value, origin = -(factor.log_determinant + factor.squares) / 2, model.origin[:size].copy()
    if not model.wants_gradient:
        prior = log_hyperprior(position, model.hyper)[0]
        return Marginal(value + prior, np.empty(0), origin, factor)

    fit, z = fit_factored(gram, factor, model.priors.penalised), np.empty(len(whole))
    for row in range(len(z)):
        z[row] = fit.residual[row] if row <= size else distance[row - size - 1]
    by_psi = _through_weights(model, weights, z, fit.covariance)
    for index in range(len(by_psi)):
        by_psi[index] -= dot(whole[size + 1 + index], z)
    by_family, by_root = chart_gradient(model.chart, theta.family, root, by_psi)
    by_smooth, by_roots = gradient_from_sds(model.priors, theta, slopes, fit.by_sds)
    if model.largest >= 0:
        add_over_clusters(by_roots[model.largest], by_root)
    gradient = Unpacked(by_family, by_smooth, by_roots)
    prior, by_position = with_prior(position, model.hyper, theta, gradient)
    return Marginal(value + prior, by_position, origin, factor)
