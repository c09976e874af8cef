"""Rows that lie in series: what correlated residuals and a latent series share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.formula.records import product_label
from bayesmixed.populations.normal import Population
from bayesmixed.residuals.cells import Cells
from bayesmixed.residuals.independent import Residuals
from bayesmixed.residuals.protocol import CompiledCorrelation, Correlation
from bayesmixed.residuals.times import POSITION, since_first
from bayesmixed.residuals.whitening import Whitener


@dataclass(frozen=True, eq=False)
class Series(Residuals):
    correlation: Correlation
    cells: Cells  # of the design's rows
    codes: Array  # each observation's series
    times: Array  # and its time
    levels: tuple[Any, ...] = ()  # the series' labels

    are_independent = False
    role: ClassVar[str]  # as a summary says it

    @property
    def label(self) -> str:
        return self.correlation.spec.label

    @property
    def columns(self) -> tuple[str, ...]:
        return self.correlation.spec.columns

    @property
    def clock(self) -> tuple[str, ...]:
        return time.columns if (time := self.correlation.spec.time) else (POSITION,)

    @property
    def ties(self) -> dict[str, Array]:
        return {self.label: self.codes}

    def clusters(self, name: str) -> tuple[Array, tuple[Any, ...]] | None:
        is_named = name == product_label(self.correlation.spec.factors)
        return (self.codes, self.levels) if is_named else None

    @property
    def facts(self) -> dict[str, str]:
        parts = [len(self.levels), f"with {self.label} as {self.role}"]
        parts += [self.correlation.description, self.correlation.approximation(self.cells)]
        return {"Series": ", ".join(str(part) for part in parts if part)}

    @property
    def visits(self) -> tuple[Any, ...]:
        return self.correlation.visits

    @property
    def visit_places(self) -> tuple[Array, Array]:
        return self.codes, self.times.astype(int)

    @cached_property
    def _complete_cells(self) -> Cells:
        return self.correlation.cells(np.zeros(len(self.visits)), np.arange(len(self.visits)))

    @property
    def complete_series(self) -> CompiledCorrelation:
        return self.correlation.compiled(self._complete_cells)

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self.correlation.parameters

    def starting_values(self, spread: float) -> list[StartingValue]:
        return self.correlation.starting_values(self.cells)

    def _span(self, total: int) -> slice:
        """Of the correlation's parameters, among so many."""
        first = total - len(self.parameters)
        return slice(first, first + self.correlation.size)

    def extremes(self, parameters: Array) -> list[Array]:
        span = self._span(len(parameters))
        return [
            np.r_[parameters[: span.start], values, parameters[span.stop :]]
            for values in self.correlation.extremes(self.cells, parameters[span])
        ]

    def derived(self, parameters: Sequence[Any] | Array, math: Any = np) -> dict[str, Any]:
        return self.correlation.derived(parameters[self._span(len(parameters))], math)

    @property
    def derives_correlations(self) -> bool:
        return self.correlation.derives_correlations

    def whitener(self, parameters: Array, cells: Cells | None = None) -> Whitener:
        """For these cells, or else the design's. The parameters may lack the family's."""
        cells = self.cells if cells is None else cells
        return Whitener(
            cells, self.correlation.band(cells, parameters[self._span(len(parameters))])
        )

    def gradient(self, parameters: Array, by_band: Array) -> Array:
        """In the correlation's parameters, from that in its F."""
        values = parameters[self._span(len(parameters))]
        return self.correlation.gradient(self.cells, values, by_band)

    @property
    def compiled(self) -> CompiledCorrelation:
        return self.correlation.compiled(self.cells)

    @property
    def obstacles(self) -> dict[str, str]:
        obstacles = {
            "pql()": "it has a working model of independent rows. Use reml() or ml().",
            "A rule of integration": "use ml() as it is, or sample().",
            "PyMC's new rows": "they depend on the fitted rows of their series, which the PyMC "
            "model cannot follow. Use the fit's own predict_draws().",
        }
        if self.correlation.spec.time:
            return obstacles
        cause = (
            "it has no time, by which a missing row would have its place. Name the times' column."
        )
        return obstacles | self._fixed_rows("no time") | {"impute()": cause}

    def _fixed_rows(self, cause: str) -> dict[str, str]:
        """The obstacles of a series whose rows cannot come and go."""
        return {
            "`given`": f"it has {cause}. Add the rows and fit again.",
            "A refit without a row": "the series would be another process. Refits need residual "
            "correlation with a time, or whole series left out with by=.",
        }

    def absorbs_intercepts(self, codes: Array) -> bool:
        """Each series lies within one level, so they are the same if they are as many."""
        return self.correlation.holds_intercepts and len(np.unique(codes)) == len(self.levels)

    @property
    def is_unstructured(self) -> bool:
        return self.correlation.is_unstructured

    def holds(self, other: Residuals) -> bool:
        if not isinstance(other, Series):
            return self.correlation.holds(None)
        if self.splits(other.codes) or other.splits(self.codes):
            return False
        # Each series' times may have an origin of their own, unless they are visits.
        has_same_steps = np.allclose(since_first(self.codes, self.times - other.times), 0)
        has_same_clock = self.is_unstructured and self.clock == other.clock
        is_placed = has_same_steps or has_same_clock or other.correlation.is_exchangeable
        return is_placed and self.correlation.holds(other.correlation)

    def splits(self, units: Array) -> bool:
        of_series = np.empty(self.codes.max() + 1, dtype=int)
        of_series[self.codes] = units
        return bool((of_series[self.codes] != units).any())

    def check_fitted(
        self, population: type[Population], factors: Iterable[tuple[str, Array]]
    ) -> None:
        if not population.is_normal:
            raise FormulaError(f"{self.label} cannot be joined with {population.description}.")
        self.correlation.check(self.cells)
        for name, codes in factors:
            self.check_nesting(name, codes)

    def check_nesting(self, name: str, codes: Array) -> None:
        """Given a grouping factor's name and each observation's level."""
        if self.splits(codes):
            raise DataError(
                f"Each series of {self.label} must lie within one level of {name}. If every level "
                f"has series of its own, add {name} to them, as in {name}:id. "
                f"If it cuts across the series, give it fixed effects, or rw({name})."
            )
