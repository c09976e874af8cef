"""Multivariate t clusters: a weight uᵢ ~ Gamma(ν/2, ν/2) divides the variances of cluster i's
effects and of its rows. ν is the family's last parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesmixed.common import Array, FormulaError
from bayesmixed.numerics.gammas import student_terms
from bayesmixed.populations.normal import ClusterRows, Integral, Population


@dataclass(frozen=True)
class StudentClusters(Population):
    weights: Array

    description = "multivariate t clusters"
    is_normal = False
    weighs_clusters = True

    @classmethod
    def check(cls, factors: int, has_intercept: bool) -> None:
        if not factors:
            raise FormulaError("cluster_t needs clusters with normal effects, such as (1 | group).")

    @classmethod
    def require(cls, fitter: str, points: int = 1) -> None:
        if fitter == "pql":
            raise ValueError("cluster_t has no working model for pql(). Use reml() or ml().")
        if fitter == "boost":
            raise ValueError("boost() needs normal cluster effects. Use ml() or sample() instead.")

    def by_draw(self, change: Callable[[Array], Array]) -> Self:
        return replace(self, weights=change(self.weights))

    def weights_of(self, levels: Array) -> Array:
        return self.weights[:, levels]

    def with_new_levels(self, weights: Array) -> Self:
        return replace(self, weights=np.hstack([self.weights, weights]))

    def new_level(
        self, roots: Array, parameters: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        shapes = parameters[:, -1] / 2
        weights = rng.gamma(shapes, 1 / shapes)
        return super().new_level(roots, parameters, rng)[0] / np.sqrt(weights)[:, None], weights

    def integrate(self, rows: ClusterRows, draw: int, rng: np.random.Generator) -> Integral:
        normal, nu = rows.over_normal(), rows.parameters[-1]
        modes, sizes, distances = rows.at_modes()
        student, _, means = student_terms(nu, sizes, distances)
        density = normal.log_density + student + (sizes * np.log(2 * np.pi) + distances) / 2
        shapes = (nu + sizes) / 2
        weights = rng.gamma(shapes, means / shapes)
        effects = modes + (normal.effects - modes) / np.sqrt(weights)[:, None]
        return Integral(density, effects, normal.chances, weights)
