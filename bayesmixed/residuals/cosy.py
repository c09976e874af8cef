"""``cosy()``: compound symmetry, in which any two visits have the same correlation ρ.

Among T visits, ρ lies between −1/(T − 1) and 1. What is fitted is its place in that range, as a
number from 0 to 1. Unlike a random intercept's, the correlation may so be negative.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.residuals.ar import band_of_partials
from bayesmixed.residuals.cells import Cells
from bayesmixed.residuals.visits import OverVisits


@kernel
def _band(cells: Cells, values: Array) -> Array:
    place, odds = values[0] / (1 + values[0]), np.empty(cells.order)
    correlation = place - (1 - place) / cells.order
    for earlier in range(cells.order):
        partial = correlation / (1 + earlier * correlation)
        odds[earlier] = (1 + partial) / (1 - partial)
    return band_of_partials(cells, odds)


class CompoundSymmetry(OverVisits):
    name = "cosy"
    band_kernel = staticmethod(_band)
    derives_correlations = holds_intercepts = is_exchangeable = True
    most_visits = 100

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("cosy_place", kind="probability", is_shown=False)]

    def starting_values(self, cells: Cells) -> list[StartingValue]:
        """At a correlation of 1/3, under a uniform prior."""
        prior, size = ("Beta", {"alpha": 1.0, "beta": 1.0}), len(self.visits)
        start = (size + 2) / (2 * self._order)
        return [StartingValue(start, prior, 1 / size, ceiling=1e3, floor=1e-3 / size)]

    def _correlation(self, odds: Any) -> Any:
        return (odds - 1 / self._order) / (1 + odds)

    def derived(self, values: Sequence[Any] | Array, math: Any) -> dict[str, Any]:
        return {self.name: self._correlation(values[0])}

    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        correlation = self._correlation(values[0])
        slope = correlation / (1 + (cells.depths - 1).clip(0) * correlation)
        is_earlier = np.arange(cells.order)[:, None] < cells.depths
        return slope * is_earlier, 1 - cells.depths * slope * correlation
