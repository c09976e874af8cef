"""The cells of all series, and the band F that turns their values into innovations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, distinct_rows, stages_reached
from bayesmixed.compiled import kernel

_POSITIONS, _VECTOR = np.empty(0, dtype=np.int64), np.empty(0)


class Chain(NamedTuple):
    """The cells run through one series after another, in the order of time. Above order 1, a gap
    is filled with `missing` cells, since the process is Markov only in consecutive times."""

    order: int = 0
    is_continuous: bool = False
    cells: Array = _POSITIONS  # of each row
    gaps: Array = _VECTOR  # from the cell before
    depths: Array = _POSITIONS  # how many cells before it each is regressed on
    missing: Array = _VECTOR  # 1 for a cell without a row

    @property
    def series(self) -> Array:
        """Of each cell."""
        return np.cumsum(self.depths == 0) - 1

    @property
    def owners(self) -> Array:
        """For each cell, a row that has it or else the last cell before it."""
        rows = np.zeros(len(self.gaps), dtype=int)
        rows[self.cells] = np.arange(len(self.cells))
        return rows[np.maximum.accumulate(np.arange(len(rows)) * (self.missing == 0))]

    def sums(self, values: Array) -> Array:
        """From a matrix with a column for each row, to one with a column for each cell."""
        return _sums(np.ascontiguousarray(values), self.cells, len(self.gaps))


@kernel
def _sums(values: Array, cells: Array, count: int) -> Array:
    found = np.zeros((len(values), count))
    for index in range(len(values)):
        for row in range(len(cells)):
            found[index, cells[row]] += values[index, row]
    return found


def make_chain(series: Array, times: Array, order: int, is_continuous: bool) -> Chain:
    """Rows of one series and time share a cell."""
    pairs = np.column_stack([series, times])
    firsts, cells = distinct_rows(pairs)
    pairs = pairs[firsts]
    is_first, gaps = np.diff(pairs[:, 0], prepend=np.nan) != 0, np.diff(pairs[:, 1], prepend=0)
    gaps[is_first] = 1
    lengths = gaps.astype(int) if order > 1 else np.ones(len(gaps), dtype=int)
    source, step = stages_reached(lengths)
    places = np.arange(len(source))
    depths = places - np.maximum.accumulate(places * is_first[source])
    return Chain(
        order,
        is_continuous,
        (np.cumsum(lengths) - 1)[cells],
        (gaps / lengths)[source],
        depths.clip(max=order),
        1.0 * (step < lengths[source] - 1),
    )


def short_gap(gaps: Array) -> float:
    """The shortest distance at which there are enough neighbours to show their correlation."""
    return float(np.quantile(gaps, 0.1, method="lower"))


def regressions(partials: Sequence[Any]) -> tuple[list[list[Any]], list[Any]]:
    """By Durbin and Levinson's recursion, for each depth from 0: the slopes on the cells before,
    and the variance that is left. For arrays or PyMC's tensors."""
    slopes: list[list[Any]] = [[]]
    variances = [1.0]
    for partial in partials:
        earlier = slopes[-1]
        slopes.append(
            [*(a - partial * b for a, b in zip(earlier, earlier[::-1], strict=True)), partial]
        )
        variances.append(variances[-1] * (1 - partial**2))
    return slopes, variances


@kernel
def _rows_by_depth(odds: Array) -> Array:
    """`regressions`, as the rows of F."""
    rows = np.zeros((len(odds) + 1, len(odds) + 1))
    rows[0, 0] = 1.0
    for depth in range(1, len(rows)):
        own = odds[depth - 1]
        partial, left = (own - 1) / (own + 1), 2 * np.sqrt(own) / (own + 1)
        for lag in range(depth + 1):
            rows[depth, lag] = (
                rows[depth - 1, lag] - partial * rows[depth - 1, depth - lag]
            ) / left
    return rows


@kernel
def whitener(chain: Chain, values: Array) -> Array:
    """F, by lags and cells. The values are the odds (1 + ρ)/(1 − ρ) of each partial
    autocorrelation, or the range in continuous time, and last any latent process's deviation."""
    band = np.empty((chain.order + 1, len(chain.gaps)))
    rate = 1 / values[chain.order] if len(values) > chain.order else 1.0
    rows, last_gap = _rows_by_depth(values[: chain.order]), -1.0 if chain.is_continuous else 1.0
    for cell in range(len(chain.gaps)):
        depth, gap = chain.depths[cell], chain.gaps[cell]
        if depth and gap != last_gap:
            decay, sign = gap / values[0], 1.0
            if not chain.is_continuous:
                decay = -gap * np.log1p(-2 * min(values[0], 1.0) / (values[0] + 1))
                sign = -1.0 if values[0] < 1 and gap % 2 else 1.0
            rows[1, 0], last_gap = 1 / np.sqrt(-np.expm1(-2 * decay)), gap
            rows[1, 1] = -sign * np.exp(-decay) * rows[1, 0]
        for lag in range(len(band)):
            band[lag, cell] = rows[depth, lag] * rate
    return band
