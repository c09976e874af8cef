"""``ar()``: a stationary autoregression in whole steps of time.

Any partial autocorrelations make a stationary process, so they are what is fitted.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.formula.records import SerialSpec
from bayesmixed.formula.serial import MAX_ORDER
from bayesmixed.residuals.cells import Cells, lay_out
from bayesmixed.residuals.protocol import Correlation, uniform_correlation
from bayesmixed.residuals.times import Step, find_step, read_times, short_gap, whole_steps
from bayesmixed.terms.evaluate import Evaluator

# Above order 1, times that are missing cost as much as rows. So many are allowed for each row.
_MISSING_A_ROW, _MISSING = 10, 10_000


def regressions(odds: Sequence[Any]) -> tuple[list[list[Any]], list[Any]]:
    """By Durbin and Levinson's recursion, for each depth from 0: the slopes on the cells before,
    and the variance that is left. For arrays or PyMC's tensors."""
    slopes: list[list[Any]] = [[]]
    variances = [1.0]
    for value in odds:
        partial, earlier = (value - 1) / (value + 1), slopes[-1]
        slopes.append(
            [*(a - partial * b for a, b in zip(earlier, earlier[::-1], strict=True)), partial]
        )
        variances.append(variances[-1] * (1 - partial**2))
    return slopes, variances


def regressions_by_cell(cells: Cells, odds: Any, math: Any) -> tuple[Any, Any]:
    """The same as `Correlation.in_pymc` gives them, for cells without gaps."""
    slopes, variances = regressions([odds[k] for k in range(cells.order)])
    padded = [math.stack([*row, *[0.0] * (cells.order - len(row))]) for row in slopes]
    return math.stack(padded)[cells.depths].T, math.stack(variances)[cells.depths]


@kernel
def band_of_partials(cells: Cells, odds: Array) -> Array:
    """The same recursion, on the rows of F. At order 1, a gap raises ρ to its power."""
    rows = np.zeros((cells.order + 1, cells.order + 1))
    rows[0, 0] = 1.0
    for depth in range(1, len(rows)):
        value = odds[depth - 1]
        partial, left = (value - 1) / (value + 1), 2 * np.sqrt(value) / (value + 1)
        for lag in range(depth + 1):
            rows[depth, lag] = (
                rows[depth - 1, lag] - partial * rows[depth - 1, depth - lag]
            ) / left
    band, last_gap = np.empty((len(rows), len(cells.gaps))), 1.0
    for cell in range(len(cells.gaps)):
        depth, gap = cells.depths[cell], cells.gaps[cell]
        if depth and gap != last_gap:
            decay = -gap * np.log1p(-2 * min(odds[0], 1.0) / (odds[0] + 1))
            sign = -1.0 if odds[0] < 1 and gap % 2 else 1.0
            rows[1, 0], last_gap = 1 / np.sqrt(-np.expm1(-2 * decay)), gap
            rows[1, 1] = -sign * np.exp(-decay) * rows[1, 0]
        for lag in range(len(band)):
            band[lag, cell] = rows[depth, lag]
    return band


def _neighbour_steps(cells: Cells) -> float:
    """The steps between near neighbours."""
    filled = np.flatnonzero(cells.missing == 0)
    gaps = np.diff(np.cumsum(cells.gaps)[filled])[cells.depths[filled[1:]] > 0]
    return short_gap(gaps) if len(gaps) else 1.0


def _odds(correlation: float, steps: float) -> float:
    """(1 + ρ)/(1 − ρ), where rows so many steps apart have this correlation."""
    rho = correlation ** (1 / steps)
    return (1 + rho) / (1 - rho)


class Autoregression(Correlation):
    """Its record is its `Step`. A saved fit that has none counts in ones."""

    name = "ar"
    band_kernel = staticmethod(band_of_partials)
    cases: ClassVar[tuple[str, ...]] = ("ar1",)

    @classmethod
    def learn(cls, spec: SerialSpec, evaluator: Evaluator, series: Array) -> tuple[Any, ...]:
        if (step := find_step(series, read_times(spec.time, evaluator, series))) is None:
            raise DataError(
                f"{spec.label} counts time in whole steps, but the gaps between its times have no "
                "common step. Number the steps or, for irregular times, use ou()."
            )
        return tuple(step)

    def times(self, evaluator: Evaluator, series: Array) -> Array:
        step, times = Step(*self.record), read_times(self.spec.time, evaluator, series)
        if step.calendar != "number" and times.dates is None:
            raise DataError(
                f"The times of {self.spec.label} were dates in the fit. Convert them back."
            )
        return times.counted_in(step.calendar) / step.length

    def _lags(self, steps: Array) -> int:
        """The most cells that one is regressed on."""
        return self.spec.order

    def cells(self, series: Array, times: Array) -> Cells:
        times = whole_steps(series, times, label := self.spec.label)
        order = self._lags(times)
        steps = pd.Series(times).groupby(series).max().sum() if order > 1 else 0
        if steps > _MISSING_A_ROW * len(times) + _MISSING:
            raise DataError(
                f"The series of {label} span {steps:.0f} steps for {len(times)} rows, nearly all "
                "of them missing. Count time in longer steps, or use ou()."
            )
        return lay_out(series, times, order, fills_gaps=order > 1)

    @property
    def description(self) -> str:
        step = str(Step(*self.record))
        return f"in steps of {step}" if self.spec.time and step != "1" else ""

    @property
    def parameters(self) -> list[Parameter]:
        stem = "ar" if self.spec.order == 1 else "pacf"
        return [Parameter(f"{stem}[{k + 1}]", kind="correlation") for k in range(self.spec.order)]

    def starting_values(self, cells: Cells) -> list[StartingValue]:
        # Where neighbours lie many steps apart, the data show ρ to that power. So it is that power
        # which starts at 1/3, and whose prior is about uniform.
        steps = _neighbour_steps(cells)
        prior = "Beta", {"alpha": 2 * steps - 1, "beta": 1.0}
        first = StartingValue(_odds(1 / 3, steps), prior, 0.2, ceiling=1e3 * steps, floor=1e-3)
        return [first, *[uniform_correlation(0.0)] * (cells.order - 1)]

    def extremes(self, cells: Cells, values: Array) -> list[Array]:
        return [np.ones(len(values)), np.r_[_odds(0.8, _neighbour_steps(cells)), values[1:]]]

    def derived(self, values: Sequence[Any] | Array, math: Any) -> dict[str, Any]:
        """Above order 1, the autoregression's coefficients."""
        slopes = regressions(list(values))[0][-1] if self.spec.order > 1 else []
        return {f"ar[{k + 1}]": slope for k, slope in enumerate(slopes)}

    @property
    def next_order(self) -> int | None:
        return self.spec.order + 1 if self.spec.order < MAX_ORDER else None

    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        if cells.order > 1:
            return regressions_by_cell(cells, values, math)
        slope = self.parameters[0].shown(values[0]) ** cells.gaps.astype(int) * cells.depths
        return slope[None], 1 - slope**2
