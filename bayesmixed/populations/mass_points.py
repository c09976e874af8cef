"""Effects that take one of a few values together, whose mean is zero."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError, draw_categories
from bayesmixed.numerics.matrices import lower_root
from bayesmixed.populations.normal import ClusterRows, Effects, Integral, Population


@dataclass(frozen=True)
class MassPoints(Population):
    locations: Array  # points by effects, as the fitters see them
    masses: Array
    memberships: Array  # clusters by points; in a posterior, their mean
    degenerate: bool = False  # the data do not pin the points down

    description = "mass points"
    is_normal = False
    is_discrete = True
    boundary_fault = "mass points that coincide, have no mass or run off to infinity"

    @classmethod
    def check(cls, factors: int, has_intercept: bool) -> None:
        if factors > 1 or not has_intercept:
            raise FormulaError(
                "Mass points need an intercept, and no other grouping factor beside them."
            )

    @classmethod
    def require(cls, fitter: str, points: int = 1) -> None:
        if fitter == "boost":
            raise ValueError("boost() needs normal cluster effects. Use ml() or sample() instead.")
        if fitter != "ml" or points > 1:
            raise ValueError(
                "Mass points are fitted by ml(), without quadrature points, or by sample()."
            )

    @classmethod
    def prior_keys(cls, group: Effects, name: str) -> tuple[str, ...]:
        of_all = (f"gap({group.name})",)
        return of_all if len(group.effects) == 1 else (f"gap({name}|{group.name})", *of_all)

    @classmethod
    def size_distribution(cls, group: Effects) -> str | None:
        """Points of several effects have no order, so they are alike a priori: each is normal."""
        return "HalfNormal" if len(group.effects) > 1 else None

    @property
    def root(self) -> Array:
        """Of the effects' covariance."""
        weighted = np.swapaxes(np.sqrt(self.masses)[..., None] * self.locations, -1, -2)
        # A root needs as many columns as there are effects.
        return lower_root(np.concatenate([weighted, 0 * weighted @ self.locations], axis=-1))

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(1, self.masses.shape[-1] + 1, name="point")

    def classes_of(self, effects: Array) -> Array:
        """For draws by effects by levels: the nearest point of each level."""
        return np.abs(effects[:, None] - self.locations[..., None]).sum(axis=2).argmin(axis=1)

    def by_draw(self, change: Callable[[Array], Array]) -> Self:
        return replace(self, locations=change(self.locations), masses=change(self.masses))

    def is_on_boundary(self, singular: bool) -> bool:
        return self.degenerate

    def freedom(self, if_normal: float) -> float:
        """The number of free locations and masses."""
        return (len(self.labels) - 1) * (self.locations.shape[-1] + 1)

    def table(self, group: Effects) -> pd.DataFrame:
        points, effects = self.locations.shape[-2:]
        locations = self.locations.reshape(-1, points, effects).mean(axis=0) @ group.transform.T
        names = [f"location[{name}]" for name in group.effects] if effects > 1 else ["location"]
        table = pd.DataFrame(locations, self.labels, names)
        return table.assign(mass=np.atleast_2d(self.masses).mean(axis=0))

    def tables(self, group: Effects) -> dict[str, pd.DataFrame]:
        return {"Mass points": self.table(group)}

    def variables(self, group: Effects) -> dict[str, tuple[Array, dict[str, Any]]]:
        by_point, locations = {"point": self.labels.to_numpy()}, self.locations @ group.transform.T
        of_points = (locations, by_point | {"effect": list(group.effects)})
        if len(group.effects) == 1:
            of_points = locations[..., 0], by_point
        return {"location": of_points, "mass": (self.masses, by_point)}

    def new_level(
        self, roots: Array, parameters: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        classes = draw_categories(self.masses, rng)
        return self.locations[np.arange(len(roots)), classes], np.ones(len(roots))

    def shifts(
        self, variance: Array, covariates: Array, rule: tuple[Array, Array]
    ) -> Iterator[tuple[Array, Array | float]]:
        for location, mass in zip(np.moveaxis(self.locations, -2, 0), self.masses.T, strict=True):
            yield np.atleast_2d(location) @ covariates * (variance > 0), np.reshape(mass, (-1, 1))

    def integrate(self, rows: ClusterRows, draw: int, rng: np.random.Generator) -> Integral:
        return rows.over_points(self.locations[draw], self.masses[draw])
