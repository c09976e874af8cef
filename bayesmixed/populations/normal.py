"""Normal effects, and what every distribution of effects offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from bayesmixed.common import Array


class Integral(NamedTuple):
    """For one draw: each cluster's log-density, and its effects' posterior as weighted points."""

    log_density: Array
    effects: Array  # points by clusters by effects
    chances: Array  # points by clusters
    weights: Array  # by which each cluster's precisions are multiplied


class Effects(Protocol):
    """Those of a grouping factor."""

    @property
    def name(self) -> str: ...

    @property
    def effects(self) -> tuple[str, ...]: ...

    @property
    def transform(self) -> Array:
        """From the effects as the fitters see them to those that the tables show."""


class ClusterRows(Protocol):
    """Some clusters' rows under one draw, as a function of their effects."""

    parameters: Array

    def over_normal(self) -> Integral:
        """With normal effects integrated out."""

    def over_points(self, locations: Array, masses: Array) -> Integral:
        """With effects on these points summed out."""

    def at_modes(self) -> tuple[Array, Array, Array]:
        """After `over_normal`, for Gaussian rows: each cluster's most probable effects, its number
        of observations, and its squared Mahalanobis distance."""


@dataclass(frozen=True)
class Population:
    """Normal effects, unless a subclass says otherwise."""

    description: ClassVar[str] = "normal effects"
    is_normal: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False
    weighs_clusters: ClassVar[bool] = False  # each cluster's variances are divided by a weight
    boundary_fault: ClassVar[str] = "a variance of zero or a correlation of ±1"

    @classmethod
    def check(cls, factors: int, has_intercept: bool) -> None:
        """Refuse a model with so many grouping factors, counted in each predictor, if it cannot
        have this distribution."""

    @classmethod
    def require(cls, fitter: str, points: int = 1) -> None:
        """Refuse a fitter other than a sampler, if it cannot handle this distribution."""

    @classmethod
    def prior_keys(cls, group: Effects, name: str) -> tuple[str, ...]:
        """The keys of the prior on the size of the effect of this name."""
        return f"sd({name}|{group.name})", f"sd({group.name})"

    @classmethod
    def size_distribution(cls, group: Effects) -> str | None:
        """The distribution that this prior must have, if not any positive one will do."""
        return None

    def by_draw(self, change: Callable[[Array], Array]) -> Self:
        """With a function applied to all that differs from draw to draw."""
        return self

    def is_on_boundary(self, singular: bool) -> bool:
        """Given whether the factor's covariance is singular."""
        return singular

    def freedom(self, if_normal: float) -> float:
        """The factor's degrees of freedom."""
        return if_normal

    def tables(self, group: Effects) -> dict[str, pd.DataFrame]:
        """What it adds to a summary."""
        return {}

    def variables(self, group: Effects) -> dict[str, tuple[Array, dict[str, Any]]]:
        """What it adds to the draws: by role, the values with each dimension's labels."""
        return {}

    def weights_of(self, levels: Array) -> Array | None:
        """Draws by levels, if clusters have weights."""
        return None

    def with_new_levels(self, weights: Array) -> Self:
        return self

    def new_level(
        self, roots: Array, parameters: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For each draw of the covariance's root and of the family's parameters: a new level's
        effects, and its weight."""
        count = len(roots)
        # Opposite pairs keep the noise from moving the mean.
        noise = rng.standard_normal(((count + 1) // 2, 1, roots.shape[1])) * [[1], [-1]]
        effects = np.einsum("sab,sb->sa", roots, noise.reshape(-1, roots.shape[1])[:count])
        return effects, np.ones(count)

    def shifts(
        self, variance: Array, covariates: Array, rule: tuple[Array, Array]
    ) -> Iterator[tuple[Array, Array | float]]:
        """Shifts of a predictor with their weights, for an average over effects that add this
        variance to it, by way of these covariates. `rule` integrates over a standard normal."""
        sds = np.sqrt(variance)
        for (node,), weight in zip(*rule, strict=True):
            if weight > 1e-12:
                yield node * sds, weight

    def integrate(self, rows: ClusterRows, draw: int, rng: np.random.Generator) -> Integral:
        return rows.over_normal()


NORMAL = Population()
