"""The second-order expansion of ℓ around one point."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions
from bayesmixed.likelihood.expansion.chart import Chart
from bayesmixed.likelihood.expansion.parts import Clusters
from bayesmixed.likelihood.expansion.sums import Sums, Values, sums_of
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.numerics.matrices import made_positive


class Expansion(NamedTuple):
    """ℓ̃ = value + slope·d − ½·dᵀ·curvature·d, for the distance d of (β, ψ) from the centre."""

    chart: Chart
    point: Values
    centre: Array  # the same point, as (β, ψ)
    value: float
    slope: Array
    curvature: Array

    @classmethod
    def of(cls, sums: Sums, chart: Chart, point: Values) -> "Expansion":
        """Its curvature is empty if that of the sums is."""
        size = len(point.uneliminated)
        slope, jacobian, bend = chart.derivatives(point, sums.slope[size:], sums.clusters)
        curvature = sums.curvature
        if curvature.size:
            jacobian = linalg.block_diag(np.eye(size), jacobian)
            curvature = jacobian.T @ curvature @ jacobian
            curvature[size:, size:] += bend
        slope = np.append(sums.slope[:size], slope)
        if not np.isfinite(sums.value + slope.sum() + curvature.sum()):
            raise np.linalg.LinAlgError("The integrated likelihood is not finite here.")
        return cls(chart, point, chart.coordinates(point), sums.value, slope, curvature)

    def concave(self) -> "Expansion":
        return self._replace(curvature=made_positive((self.curvature + self.curvature.T) / 2))

    def __call__(self, coordinates: Array) -> Array:
        """At points (β, ψ), one a row."""
        distances = coordinates - self.centre
        return self.value + np.sum(distances * (self.slope - distances @ self.curvature / 2), -1)

    def gram(self, origin: Array) -> Array:
        """The matrix A for which ℓ̃ = −½·zᵀAz, where z is β₀ − β, then 1, and then ψ − ψ₀."""
        size = len(self.point.uneliminated)
        signs = np.where(np.arange(len(origin)) < size, -1.0, 1.0)
        to_distance = np.insert(np.diag(signs), size, origin - self.centre, axis=1)
        gram, linear = to_distance.T @ self.curvature @ to_distance, self.slope @ to_distance
        gram[size] -= linear
        gram[:, size] -= linear
        gram[size, size] -= 2 * self.value
        return gram

    def origin(self, unpenalised: Array) -> Array:
        """The (β₀, ψ₀) that keeps the digits, and leaves the penalised coefficients' prior at 0."""
        origin = self.centre.copy()
        origin[: len(self.point.uneliminated)] = 0
        origin[: len(unpenalised)] = self.centre[: len(unpenalised)] * unpenalised
        return origin


def all_clusters(design: Design) -> Partitions:
    return design.lasting_partitions().then(Clusters.of)


def total_sums(
    clusters: Partitions, rule: Rule, point: Values, with_curvature: bool = True
) -> Sums:
    return Sums(*clusters.total(partial(sums_of, rule, point, with_curvature)))


def expand(design: Design, clusters: Partitions, rule: Rule, point: Values) -> Expansion:
    """In the chart that suits this point."""
    sums = total_sums(clusters, rule, point)
    return Expansion.of(sums, Chart.around(design, point, sums.information / sums.clusters), point)
