"""``ou()``: Ornstein and Uhlenbeck's process, whose correlation is exp(−distance/range)."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.residuals.cells import Cells, lay_out
from bayesmixed.residuals.protocol import Correlation
from bayesmixed.residuals.times import read_times
from bayesmixed.terms.evaluate import Evaluator


@kernel
def _band(cells: Cells, values: Array) -> Array:
    band = np.empty((2, len(cells.gaps)))
    last_gap = diagonal = below = -1.0
    for cell in range(len(cells.gaps)):
        depth, gap = cells.depths[cell], cells.gaps[cell]
        if depth and gap != last_gap:
            diagonal, last_gap = 1 / np.sqrt(-np.expm1(-2 * gap / values[0])), gap
            below = -np.exp(-gap / values[0]) * diagonal
        band[0, cell], band[1, cell] = (diagonal, below) if depth else (1.0, 0.0)
    return band


def _typical_gap(cells: Cells) -> float:
    return float(np.median(cells.gaps[cells.depths > 0]))


class OrnsteinUhlenbeck(Correlation):
    name = "ou"
    band_kernel = staticmethod(_band)

    def times(self, evaluator: Evaluator, series: Array) -> Array:
        return read_times(self.spec.time, evaluator, series).elapsed

    def cells(self, series: Array, times: Array) -> Cells:
        return lay_out(series, times, 1, fills_gaps=False)

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("ou_range")]

    def starting_values(self, cells: Cells) -> list[StartingValue]:
        typical = _typical_gap(cells)
        longest = np.bincount(cells.series, cells.gaps * cells.depths).max()
        prior = "LogNormal", {"mu": np.log(typical * longest) / 2, "sigma": 1.5}
        return [StartingValue(typical, prior, ceiling=30 * longest, floor=typical / 10)]

    def extremes(self, cells: Cells, values: Array) -> list[Array]:
        return [np.array([multiple * _typical_gap(cells)]) for multiple in (0.3, 5)]

    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        slope = math.exp(-cells.gaps / values[0]) * cells.depths
        return slope[None], 1 - slope**2
