"""The quadrature of many rows, through its expansion around a point near the maximum."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.equations import Equations, build_equations
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.peak import (
    POINTS,
    Peak,
    largest_effects,
    off_boundary,
    rule_of,
)
from bayesmixed.likelihood.expansion.quadratic import Expansion, all_clusters, total_sums
from bayesmixed.likelihood.expansion.sums import Values, all_settled
from bayesmixed.likelihood.integrals.by_quadrature import gathered
from bayesmixed.likelihood.integrals.protocol import Evaluation, WithEffects
from bayesmixed.likelihood.search.coordinates import Coordinates

_SAME_CURVATURE = 0.2  # within so many standard errors
_AT_THE_MODE = 1e-8  # a last step's squared length, in posterior sds


class Drift(NamedTuple):
    """How the curvature in β moves with the parameters that the log determinant corrects."""

    loadings: Array  # from a distance in (β, ψ) to multiples of the next
    rises: Array

    @classmethod
    def of(cls, design: Design, peak: Peak, of_parameters: Array) -> "Drift":
        """By one pass for each of φ's coordinates, and for each of these coefficients."""
        (expansion, theta, points), coordinates = peak, Coordinates(design)
        point, size = expansion.point, len(expansion.point.uneliminated)
        x = coordinates.locate(point.theta(design.structure, theta), nearest=1e-9)
        moves = np.diag(np.copysign(0.5, x) / np.sqrt(coordinates.curvatures()))[
            coordinates.of_rows
        ]
        others = [
            Values.of(design.structure, point.uneliminated, coordinates.theta(x + m)) for m in moves
        ]
        shifts = np.diag((1 + np.abs(expansion.curvature.diagonal()[:size])) ** -0.5)[of_parameters]
        others += [point._replace(uneliminated=point.uneliminated + shift) for shift in shifts]
        clusters, rule = all_clusters(design), rule_of(design, points)
        rises = [total_sums(clusters, rule, other).curvature[:size, :size] for other in others]
        steps = [expansion.chart.coordinates(other) - expansion.centre for other in others]
        return cls(
            np.linalg.pinv(np.reshape(steps, (-1, len(expansion.centre)))),
            np.reshape(rises, (-1, size, size)) - expansion.curvature[:size, :size],
        )


class ByExpansion:
    step = 1e-3

    def __init__(self, design: Design, expansion: Expansion, points: int, drift: Drift) -> None:
        self.design, self.expansion, self.points, self._drift = design, expansion, points, drift
        self.columns = np.ones(design.structure.width, dtype=bool)
        self.groups, self.description = design.structure.order[-1:], f"{points} quadrature points"

    def __call__(self, coefficients: Array, theta: Theta) -> Evaluation:
        expansion, structure, size = self.expansion, self.design.structure, len(coefficients)
        there = expansion.chart.coordinates(Values.of(structure, coefficients, theta))
        distance = there - expansion.centre
        falls = expansion.curvature @ distance - expansion.slope
        rise = np.tensordot(distance @ self._drift.loadings, self._drift.rises, 1)
        return Evaluation(
            -float(expansion(there)) - self.design.base_measure,
            falls[:size],
            expansion.chart.gradient(structure, theta, falls[size:]),
            expansion.curvature[:size, :size] + rise,
        )

    def finer_at(self, coefficients: Array, theta: Theta) -> "ByExpansion":
        """Around this point, by the next rule if there is one."""
        design, ladder = self.design, POINTS[largest_effects(self.design)]
        points = next((count for count in ladder if count > self.points), self.points)
        point = off_boundary(design, coefficients, theta)
        step = (last := self.expansion).chart.coordinates(point) - last.centre
        has_moved = step @ last.curvature @ step > _SAME_CURVATURE**2
        sums = total_sums(all_clusters(design), rule_of(design, points), point, bool(has_moved))
        expansion = Expansion.of(sums, last.chart, point)
        if not has_moved:
            expansion = expansion._replace(curvature=last.curvature)
        return ByExpansion(design, expansion, points, self._drift)

    def with_effects(
        self, coefficients: Array, theta: Theta, covariance: Array, directions: Array
    ) -> WithEffects:
        point = Values.of(self.design.structure, coefficients, theta)
        modes = self.design.lasting_partitions().then(partial(_at_modes, point))
        return gathered(
            self.design, modes, coefficients, theta, covariance + directions @ directions.T
        )


def _at_modes(point: Values, design: Design) -> tuple[Array, Equations]:
    coefficients = np.append(point.uneliminated, all_settled(design, point, _AT_THE_MODE)[1])
    weights = design.terms(design.predictor(coefficients), point.family).weight
    return coefficients, build_equations(design.columns(coefficients), weights)
