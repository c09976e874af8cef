"""The posterior of θ under the expansion ℓ̃, with the uneliminated coefficients integrated out."""

from typing import NamedTuple

import numpy as np

from bayesmixed._numba.views import viewed
from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.structure import Structure
from bayesmixed.sampling.corrected.coordinates import Chart, chart_gradient, locate
from bayesmixed.sampling.corrected.expansion import Expansion
from bayesmixed.sampling.kernels.dense_products import add_over_clusters, add_product, dot
from bayesmixed.sampling.kernels.hyper import Hyper, Unpacked, unpack, with_prior
from bayesmixed.sampling.kernels.normal_columns import (
    ColumnPriors,
    Marginal,
    column_priors,
    fit_columns,
    gradient_from_sds,
    uneliminated_sds,
)


@viewed
class Surrogate(NamedTuple):
    """With d the distance of ψ from the centre, ℓ̃ and the coefficients' priors make

    β·(target − cross·d) − ½·βᵀ·gram·β + constant + slope·d − ½·dᵀ·curvature·d.
    """

    hyper: Hyper
    priors: ColumnPriors
    largest: int
    chart: Chart
    centre: Array
    origin: Array  # β is measured from here
    gram: Array  # with the target as its last column
    cross: Array  # one row for each entry of ψ
    constant: Array
    slope: Array
    curvature: Array


def make_surrogate(
    structure: Structure, hyper: Hyper, prior: NormalPrior, expansion: Expansion
) -> Surrogate:
    size, curvature = structure.uneliminated_size, expansion.curvature
    origin = np.zeros(size)
    origin[: structure.width] = expansion.centre[: structure.width] * structure.unpenalised
    # The same quadratic, around the origin.
    shift = np.pad(origin - expansion.centre[:size], (0, len(curvature) - size))
    slope = expansion.slope - curvature @ shift
    constant = expansion.value + shift @ (expansion.slope + slope) / 2
    gram = prior.gram(size, origin[: structure.width])
    gram[:size, :size] += curvature[:size, :size]
    gram[:size, size] += slope[:size]
    gram[size, :size] += slope[:size]
    return Surrogate(
        hyper,
        column_priors(structure),
        structure.order[-1] if structure.groups else -1,
        expansion.chart,
        expansion.centre[size:].copy(),
        origin,
        gram,
        curvature[size:, :size].copy(),
        np.array([constant]),
        slope[size:].copy(),
        curvature[size:, size:].copy(),
    )


@kernel
def surrogate_density(position: Array, model: Surrogate) -> Marginal:
    theta, size = unpack(position, model.hyper), len(model.origin)
    root = theta.roots[model.largest] if model.largest >= 0 else np.empty((0, 0))
    distance, gram = locate(model.chart, theta.family, root), model.gram.copy()
    for index in range(len(distance)):
        distance[index] -= model.centre[index]
        for column in range(size):
            gram[column, size] -= model.cross[index, column] * distance[index]
            gram[size, column] = gram[column, size]
    sds, slopes = uneliminated_sds(model.priors, theta)
    fit = fit_columns(gram, sds, model.priors.penalised)

    value, by_psi = model.constant[0] - (fit.log_determinant + fit.squares) / 2, model.slope.copy()
    for index in range(len(distance)):
        bend = dot(model.curvature[index], distance)
        value += distance[index] * (model.slope[index] - bend / 2)
        by_psi[index] -= bend
    add_product(by_psi, model.cross, 0, fit.residual[:size])
    by_family, by_root = chart_gradient(model.chart, theta.family, root, by_psi)
    by_smooth, by_roots = gradient_from_sds(model.priors, theta, slopes, fit.by_sds)
    if model.largest >= 0:
        add_over_clusters(by_roots[model.largest], by_root)
    gradient = Unpacked(by_family, by_smooth, by_roots)
    prior, by_position = with_prior(position, model.hyper, theta, gradient)
    mean = np.empty(size)
    for column in range(size):
        mean[column] = model.origin[column] - fit.residual[column]
    return Marginal(value + prior, by_position, mean, fit.root)
