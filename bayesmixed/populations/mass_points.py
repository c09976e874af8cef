"""A lone random intercept that takes one of a few values, whose mean is zero."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError, draw_categories
from bayesmixed.populations.normal import ClusterRows, Integral, Population


@dataclass(frozen=True)
class MassPoints(Population):
    locations: Array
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
    def prior_keys(cls, group: str, effect: str) -> tuple[str, ...]:
        return (f"gap({group})",)

    @property
    def sd(self) -> Array:
        return np.sqrt(np.sum(self.masses * self.locations**2, axis=-1))

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(1, self.masses.shape[-1] + 1, name="point")

    def classes_of(self, effects: Array) -> Array:
        """For draws by levels of the effects: the nearest point of each."""
        return np.abs(effects[:, :, None] - self.locations[:, None]).argmin(axis=2)

    def by_draw(self, change: Callable[[Array], Array]) -> Self:
        return replace(self, locations=change(self.locations), masses=change(self.masses))

    def is_on_boundary(self, singular: bool) -> bool:
        return self.degenerate

    def freedom(self, if_normal: float) -> float:
        """The number of free locations and masses."""
        return 2 * len(self.labels) - 2

    def table(self) -> pd.DataFrame:
        columns = {"location": self.locations, "mass": self.masses}
        return pd.DataFrame(
            {name: np.atleast_2d(values).mean(axis=0) for name, values in columns.items()},
            self.labels,
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"Mass points": self.table()}

    def variables(self) -> dict[str, tuple[Array, str, Any]]:
        labels = self.labels.to_numpy()
        return {
            "location": (self.locations, "point", labels),
            "mass": (self.masses, "point", labels),
        }

    def new_level(
        self, roots: Array, parameters: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        classes = draw_categories(self.masses, rng)
        return self.locations[np.arange(len(roots)), classes][:, None], np.ones(len(roots))

    def shifts(
        self, variance: Array, rule: tuple[Array, Array]
    ) -> Iterator[tuple[Array, Array | float]]:
        for location, mass in zip(self.locations.T, self.masses.T, strict=True):
            yield np.reshape(location, (-1, 1)) * (variance > 0), np.reshape(mass, (-1, 1))

    def integrate(self, rows: ClusterRows, draw: int, rng: np.random.Generator) -> Integral:
        return rows.over_points(self.locations[draw], self.masses[draw])
