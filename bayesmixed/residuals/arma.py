"""``arma()``: a stationary autoregression whose innovations enter as a moving average.

Both parts are fitted through partial autocorrelations, which keeps the first stationary and the
second invertible. The process has no banded precision, so each cell is regressed on all earlier
ones, up to a limit.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel
from bayesmixed.families.records import Parameter, StartingValue
from bayesmixed.residuals.ar import Autoregression, band_of_partials, regressions
from bayesmixed.residuals.cells import Cells
from bayesmixed.residuals.protocol import uniform_correlation

# Longer series get the autoregression that has the process's first so many autocorrelations. The
# slopes that this leaves out are about the moving average's coefficient to that power.
MOST_LAGS = 100


@kernel
def _extend(slopes: Array, depth: int, partial: float) -> None:
    """One step of Durbin and Levinson's recursion, from the slopes on `depth` cells."""
    earlier = slopes.copy()
    for lag in range(depth):
        slopes[lag] -= partial * earlier[depth - 1 - lag]
    slopes[depth] = partial


@kernel
def _autocovariances(values: Array, order: int, count: int) -> Array:
    """From lag 0, up to a factor. The first `order` values are the autoregression's."""
    weights, slopes = np.zeros(len(values) - order + 1), np.zeros(order)
    for depth in range(len(weights) - 1):
        value = values[order + depth]
        _extend(weights[1:], depth, (1 - value) / (value + 1))
    weights[0] = -1.0
    alone = np.zeros(count + len(weights))
    alone[0] = 1.0
    for lag in range(1, len(alone)):
        if lag <= order:
            _extend(slopes, lag - 1, (values[lag - 1] - 1) / (values[lag - 1] + 1))
        for back in range(min(lag, order)):
            alone[lag] += slopes[back] * alone[lag - 1 - back]
    covariances = np.zeros(count)
    for lag in range(count):
        for a in range(len(weights)):
            for b in range(len(weights)):
                covariances[lag] += weights[a] * weights[b] * alone[abs(lag + a - b)]
    return covariances


@kernel
def _band(cells: Cells, values: Array) -> Array:
    covariances = _autocovariances(values, cells.split, cells.order + 1)
    slopes, odds, left = np.zeros(cells.order), np.empty(cells.order), covariances[0]
    for depth in range(cells.order):
        partial = covariances[depth + 1] / left
        for back in range(depth):
            partial -= slopes[back] * covariances[depth - back] / left
        _extend(slopes, depth, partial)
        odds[depth], left = (1 + partial) / (1 - partial), left * (1 - partial**2)
    return band_of_partials(cells, odds)


class MovingAverage(Autoregression):
    name = "arma"
    band_kernel: ClassVar[Any] = staticmethod(_band)
    cases = ("ar", "ar1")

    @property
    def _count(self) -> int:
        return self.spec.order + self.spec.ma_order

    def _lags(self, steps: Array) -> int:
        return int(np.clip(steps.max(initial=0), 2, MOST_LAGS))

    def cells(self, series: Array, times: Array) -> Cells:
        return super().cells(series, times)._replace(split=self.spec.order)

    def check(self, cells: Cells) -> None:
        if cells.depths.max() < self._count:
            raise DataError(
                f"No series of {self.spec.label} has more than {self._count} times, so its "
                "correlation cannot be estimated. Lower p or q."
            )

    def approximation(self, cells: Cells) -> str:
        is_cut = np.bincount(cells.series).max() > MOST_LAGS + 1
        return f"approximated beyond {MOST_LAGS} lags" * bool(is_cut)

    @property
    def parameters(self) -> list[Parameter]:
        count = self.spec.ma_order
        stem = "ma" if count == 1 else "ma_pacf"
        averaged = [Parameter(f"{stem}[{k + 1}]", kind="correlation") for k in range(count)]
        return super().parameters + averaged

    def starting_values(self, cells: Cells) -> list[StartingValue]:
        """Away from the ridge on which the two parts cancel."""
        firsts = (0, self.spec.order)
        return [uniform_correlation((k in firsts) / 4) for k in range(self._count)]

    def extremes(self, cells: Cells, values: Array) -> list[Array]:
        """A short memory and a long one, on the two sides of that ridge."""
        short, long = np.ones((2, self._count))
        short[0], long[0] = 0.5, 20.0
        short[self.spec.order], long[self.spec.order] = 4.0, 0.3
        return [short, long]

    def _coefficients(self, values: Any) -> tuple[list[Any], list[Any]]:
        """Of the autoregression, and of the moving average."""
        order = self.spec.order
        inverted = regressions([1 / values[k] for k in range(order, self._count)])[0][-1]
        return regressions([values[k] for k in range(order)])[0][-1], [-x for x in inverted]

    def derived(self, values: Sequence[Any] | Array, math: Any) -> dict[str, Any]:
        parts = zip(("ar", "ma"), self._coefficients(values), strict=True)
        return {
            f"{stem}[{k + 1}]": value
            for stem, part in parts
            if len(part) > 1
            for k, value in enumerate(part)
        }

    @property
    def next_order(self) -> int | None:
        return None

    def in_pymc(self, cells: Cells, values: Any, math: Any) -> tuple[Any, Any]:
        slopes, weights = self._coefficients(values)
        # Yule and Walker's equations give the autoregression's own correlations.
        identity = np.eye(cells.order + self._count + 1)
        lags = np.arange(len(identity))
        equations = identity + 0 * values[0]
        for back, slope in enumerate(slopes, start=1):
            equations = equations - slope * identity[abs(lags - back)] * (lags > 0)[:, None]
        alone, lags = math.linalg.inv(equations)[:, 0], lags[: cells.order + 1]
        numbered = list(enumerate([1.0, *weights]))
        covariances: Any = sum(
            u * v * alone[abs(lags + a - b)] for a, u in numbered for b, v in numbered
        )
        matrix = covariances[abs(lags[:, None] - lags)] / covariances[0]
        return cells.regressions(math.linalg.inv(math.linalg.cholesky(matrix)))
