"""``ar1()``: an autoregression from each visit to the next, however far apart they lie."""

from typing import Any

import numpy as np

from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.residuals.ar import band_of_partials
from bayesmixed.residuals.cells import Cells
from bayesmixed.residuals.protocol import uniform_correlation
from bayesmixed.residuals.visits import OverVisits


class VisitToVisit(OverVisits):
    name = "ar1"
    band_kernel = staticmethod(band_of_partials)
    most_visits, needs_order = 200, True
    cases = ("ar",)

    @property
    def _order(self) -> int:
        return 1

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("ar[1]", kind="correlation")]

    def starting_values(self, cells: Cells) -> list[StartingValue]:
        return [uniform_correlation(1 / 3)]

    def extremes(self, cells: Cells, values: Any) -> list[Any]:
        return [np.ones(1), np.full(1, 9.0)]

    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        slope = self.parameters[0].shown(values[0]) * cells.depths
        return slope[None], 1 - slope**2
