"""Order statistics of many long rows, from histograms. A sort spends most of its time on branches
that the processor cannot foresee, and these have hardly any."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel

_BINS = 512
_MANY_CELLS = 1_500_000  # with fewer, the gain would not pay for compiling or loading the kernel


def quantiles_by_row(rows: Array, chances: list[float]) -> Array:
    """`np.quantile` along the last axis."""
    if not _suits_histograms(rows):
        return np.quantile(rows, chances, axis=-1)
    last = rows.shape[-1] - 1
    fractions, ranks = np.modf(np.multiply(chances, last))
    ranks = np.r_[ranks, ranks + 1].astype(np.int64).clip(max=last)
    below, above = np.split(
        _selected(np.ascontiguousarray(rows).reshape(-1, last + 1), ranks), 2, 1
    )
    return (below + (above - below) * fractions).T.reshape(len(chances), *rows.shape[:-1])


def smallest_by_row(rows: Array, count: int) -> Array:
    """So many of each row, in rising order."""
    if not _suits_histograms(rows):
        return np.sort(np.partition(rows, count - 1)[:, :count])
    largest = _selected(np.ascontiguousarray(rows), np.array([count - 1]))
    smallest, is_below = np.tile(largest, count), rows < largest
    smallest[np.arange(count) < np.count_nonzero(is_below, axis=1)[:, None]] = rows[is_below]
    return np.sort(smallest)


def _suits_histograms(rows: Array) -> bool:
    return rows.size >= _MANY_CELLS and np.abs([rows.min(), rows.max()]).max() < 1e300


@kernel
def _histogram(values: Array, bins: Array, counts: Array) -> bool:
    """Fills in each value's bin and each bin's count. Returns whether the values differ."""
    low = high = values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
    width = high - low if high > low else 1.0
    for index in range(len(values)):
        bins[index] = np.int32((values[index] - low) / width * (_BINS - 1))
    counts[:] = 0
    for index in range(len(values)):
        counts[np.uint32(bins[index])] += 1
    return high > low


@kernel
def _narrowed(values: Array, bins: Array, counts: Array, rank: int, kept: Array) -> tuple[int, int]:
    """Copies the bin that holds this rank to `kept`. Returns its size, and the rank within it."""
    chosen = size = 0
    while rank >= counts[chosen]:
        rank, chosen = rank - counts[chosen], chosen + 1
    for index in range(len(values)):
        if bins[index] == chosen:
            kept[size], size = values[index], size + 1
    return size, rank


@kernel
def _selected(rows: Array, ranks: Array) -> Array:
    selected, kept = np.empty((len(rows), len(ranks))), np.empty(rows.shape[1])
    bins, counts = np.empty((2, len(kept)), np.int32), np.empty((2, _BINS), np.int32)
    for row in range(len(rows)):
        _histogram(rows[row], bins[0], counts[0])
        for place in range(len(ranks)):
            size, rank = _narrowed(rows[row], bins[0], counts[0], ranks[place], kept)
            while size > 1 and _histogram(kept[:size], bins[1], counts[1]):
                size, rank = _narrowed(kept[:size], bins[1], counts[1], rank, kept)
            selected[row, place] = kept[0]
    return selected
