"""The second-order expansion of ℓ.

The clusters' `sums` give the Hessian in β. Its rows for ψ, which are few, are differences of the
gradient.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.numerics.matrices import made_positive
from bayesmixed.sampling.corrected.clusters import AllClusters
from bayesmixed.sampling.corrected.coordinates import Chart, locate
from bayesmixed.sampling.corrected.integral import Values
from bayesmixed.sampling.corrected.sums import Sums

_STEP = 1e-3  # of the differences, as a fraction of the way to the edge of ψ's range


class Expansion(NamedTuple):
    """ℓ̃ = value + slope·d − ½·dᵀ·curvature·d, for the distance d of (β, ψ) from the centre."""

    chart: Chart
    centre: Array
    value: float
    slope: Array
    curvature: Array
    clusters: AllClusters  # with their working model improved

    def distances(self, values: Values) -> Array:
        psi = [locate(self.chart, *draw) for draw in zip(values.family, values.roots, strict=True)]
        return np.hstack([values.uneliminated, psi]) - self.centre

    def __call__(self, values: Values) -> Array:
        distances = self.distances(values)
        return self.value + np.sum(
            distances * (self.slope - distances @ self.curvature / 2), axis=1
        )


def expand(clusters: AllClusters, rule: Rule, point: Values) -> Expansion:
    """Around one draw."""
    (uneliminated,), (family,), (root,) = point
    # V, of a cluster with the average information.
    information = clusters.information(uneliminated) / clusters.size
    sampling = np.linalg.inv(information + 1e-8 * np.diag(information.diagonal()))
    chart = Chart.around(clusters.design, family, root, sampling)
    psi = locate(chart, family, root)

    def at(psi: Array, improves: bool = False) -> tuple[Sums, Array, AllClusters]:
        family, root = chart.parameters(psi)
        moved = Values(point.uneliminated, family[None], np.ascontiguousarray(root[None]))
        total, improved = clusters.sums(rule, moved, improves)
        by_precision = (clusters.size * root @ root.T - total.moments) / 2
        by_psi = chart.slopes(family, root, total.by_family, by_precision)
        return total, np.append(total.by_uneliminated, by_psi), improved

    total, slope, improved = at(psi, improves=True)
    curvature, size = np.zeros((len(slope), len(slope))), len(uneliminated)
    curvature[:size, :size] = total.curvature
    steps = np.full(len(psi), _STEP / 4)
    steps[: len(family)] = _STEP * np.minimum(psi, 1 - psi)[: len(family)]
    for index, step in enumerate(np.diag(steps)):
        curvature[size + index] = (slope - at(psi + step)[1]) / steps[index]
    curvature[:size, size:] = curvature[size:, :size].T
    centre = np.append(uneliminated, psi)
    return Expansion(
        chart, centre, total.value, slope, made_positive((curvature + curvature.T) / 2), improved
    )
