"""The cells of all series, laid out one after another."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, distinct_rows, stages_reached
from bayesmixed.compiled import kernel

_POSITIONS, _VECTOR = np.empty(0, dtype=np.int64), np.empty(0)


class Cells(NamedTuple):
    """They run through one series after another, in the order of time. By default, none."""

    order: int = 0  # the most cells that one is regressed on
    of_rows: Array = _POSITIONS
    gaps: Array = _VECTOR  # in time, from the cell before
    depths: Array = _POSITIONS  # how many cells before it each is regressed on
    missing: Array = _VECTOR  # 1 for a cell without a row
    split: int = 0  # for a kind with two sets of parameters, the size of the first

    @property
    def size(self) -> int:
        return len(self.gaps)

    @property
    def series(self) -> Array:
        """Of each cell."""
        return np.cumsum(self.depths == 0) - 1

    @property
    def series_of_rows(self) -> Array:
        return self.series[self.of_rows]

    @property
    def rows(self) -> Array:
        """For each cell, a row that has it or else the next cell of its series."""
        rows = np.zeros(self.size, dtype=int)
        rows[self.of_rows] = np.arange(len(self.of_rows))
        has_row = self.missing == 0
        return rows[has_row][np.cumsum(has_row) - has_row]

    def regressions(self, inverse: Any) -> tuple[Any, Any]:
        """As `Correlation.in_pymc`, from the inverse of the root of order + 1 cells' matrix."""
        depths = self.depths
        earlier, diagonal = depths - np.arange(1, self.order + 1)[:, None], inverse[depths, depths]
        return -inverse[depths, earlier.clip(0)] * (earlier >= 0) / diagonal, diagonal**-2

    def sums(self, values: Array) -> Array:
        """From a matrix with a column for each row, to one with a column for each cell."""
        return _sums(np.ascontiguousarray(values), self.of_rows, self.size)

    def by_rows(self, values: Array) -> Array:
        """A vector by cells as one by rows, with the same sum in each series."""
        return np.bincount(self.rows, values, len(self.of_rows))


@kernel
def _sums(values: Array, cells: Array, count: int) -> Array:
    sums = np.zeros((len(values), count))
    for index in range(len(values)):
        for row in range(len(cells)):
            sums[index, cells[row]] += values[index, row]
    return sums


def lay_out(series: Array, times: Array, order: int, fills_gaps: bool) -> Cells:
    """Rows of one series and time share a cell.

    A process may be Markov only in consecutive times. With `fills_gaps`, the times count steps from
    zero, and each that a series skips before its last one gets a missing cell.
    """
    pairs = np.column_stack([series, times])
    firsts, of_rows = distinct_rows(pairs)
    series, times = pairs[firsts].T
    is_first = np.diff(series, prepend=np.nan) != 0
    gaps = np.where(is_first, 1 + times * fills_gaps, np.diff(times, prepend=0))
    lengths = gaps.astype(int) if fills_gaps else np.ones(len(gaps), dtype=int)
    source, step = stages_reached(lengths)
    places = np.arange(len(source))
    depths = places - np.maximum.accumulate(places * (is_first[source] & (step == 0)))
    return Cells(
        order,
        (np.cumsum(lengths) - 1)[of_rows],
        (gaps / lengths)[source],
        depths.clip(max=order),
        1.0 * (step < lengths[source] - 1),
    )
