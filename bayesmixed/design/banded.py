"""A large model matrix, kept as sparse raw columns B and the transform T to its own: X = BT.

A row of cubic B-splines has four entries, however large the basis. So the products that the fitters
need are formed with B, and only their small results are rotated by T.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel
from bayesmixed.threads import in_runs

MAX_CELLS = 10**9


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{rows} rows by {columns} dense columns is above the limit of {MAX_CELLS:.0e} cells. "
            "Use smaller bases, or random effects for large factors."
        )


@dataclass(frozen=True)
class Banded:
    """It multiplies like an array. Indexing it gives a dense one."""

    raw: Any  # B, in compressed rows
    transform: Any  # T, sparse

    __array_ufunc__ = None  # NumPy must leave `array @ banded` to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.raw.shape[0], self.transform.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, coefficients: Array) -> Array:
        return self.raw @ (self.transform @ coefficients)

    def __rmatmul__(self, values: Array) -> Array:
        return (values @ self.raw) @ self.transform

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        part, transform = self.take(rows), self.transform[:, np.arange(self.shape[1])[columns]]
        check_cells(len(part), transform.shape[1])
        if transform.shape[0] * transform.shape[1] > 10**7:
            return (part.raw @ transform).toarray()
        return part.raw @ transform.toarray()

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[:]

    @property
    def T(self) -> Array:
        return self[:].T

    def take(self, rows: slice | Array) -> "Banded":
        is_all = isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1)
        return self if is_all else Banded(self.raw[rows], self.transform)

    def columns(self, columns: Array) -> "Banded":
        """Without the raw columns that these do not need."""
        transform = self.transform[:, columns]
        needed = np.flatnonzero(np.diff(transform.indptr))
        return Banded(self.raw[:, needed], transform[needed])

    @cached_property
    def _dense(self) -> Array:
        return self.transform.toarray()

    @property
    def _entries(self) -> tuple[Array, Array, Array]:
        return self.raw.indptr, self.raw.indices, self.raw.data

    def gram(self, blocks: Array) -> Array:
        """XᵀWX, for weights that are predictors by predictors by rows."""
        half = half_gram(*self._entries, np.ascontiguousarray(blocks), self.raw.shape[1])
        return self._dense.T @ (half + half.T) @ self._dense

    def level_sums(self, codes: Array, levels: int, values: Array) -> Array:
        """For each level, the sum of its rows times their values."""
        sums = _level_sums(*self._entries, codes, values, np.zeros((levels, self.raw.shape[1])))
        return sums @ self._dense

    def level_products(self, codes: Array, table: Array) -> Array:
        """Each row times its level's row of the table."""
        return _level_products(*self._entries, codes, table @ self._dense.T)

    def quadratics(self, matrix: Array, predictors: int = 1) -> Array:
        """xᵀMx′ for each row and each pair of its predictors."""
        return row_quadratics(*self._entries, self._dense @ matrix @ self._dense.T, predictors)


def side_by_side(blocks: Sequence[Any]) -> Any:
    """Sparse matrices in compressed rows. SciPy's own way copies them twice."""
    starts = np.add.reduce([block.indptr for block in blocks], dtype=np.int64)
    places, values, ends = np.empty(starts[-1], np.int32), np.empty(starts[-1]), starts.copy()
    given = [
        compressed_rows(b.data.astype(float, copy=False), b.indices, b.indptr, b.shape[1])
        for b in blocks
    ]
    *firsts, width = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()

    def fill(run: slice) -> None:
        for block, first in zip(given, firsts, strict=True):
            of_run = block.indptr[run.start : run.stop + 1]
            _append(of_run, block.indices, block.data, first, ends[run], places, values)

    in_runs(fill, len(starts) - 1)
    return compressed_rows(values, places, starts, width)


@kernel
def _append(
    starts: Array,
    places: Array,
    values: Array,
    first: int,
    ends: Array,
    to_places: Array,
    to_values: Array,
) -> None:
    for row in range(len(starts) - 1):
        end = np.uint64(ends[row])
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            to_places[end], to_values[end] = first + places[entry], values[entry]
            end += np.uint64(1)
        ends[row] = end


def compressed_rows(values: Array, places: Array, starts: Array, width: int) -> Any:
    """With short indexes, which is what the kernels are then compiled for."""
    index = np.int32 if len(values) < 2**31 else np.int64
    places, starts = places.astype(index, copy=False), starts.astype(index, copy=False)
    return sparse.csr_array((values, places, starts), (len(starts) - 1, width))


def one_after_another(matrices: Sequence[Banded]) -> Banded:
    """Each keeps raw columns of its own."""
    raws = [matrix.raw for matrix in matrices]
    firsts, totals = (
        np.cumsum([0, *sizes]) for sizes in zip(*((r.shape[1], r.nnz) for r in raws), strict=True)
    )
    raw = compressed_rows(
        np.concatenate([raw.data for raw in raws]),
        np.concatenate([raw.indices + first for raw, first in zip(raws, firsts, strict=False)]),
        np.concatenate(
            [[0], *(raw.indptr[1:] + total for raw, total in zip(raws, totals, strict=False))]
        ),
        firsts[-1],
    )
    return Banded(raw, sparse.vstack([matrix.transform for matrix in matrices], format="csr"))


Matrix = Any  # an array, or a `Banded`


@kernel
def half_gram(starts: Array, places: Array, values: Array, blocks: Array, size: int) -> Array:
    """This plus its transpose is BᵀWB. The rows of the blocks' layers lie one after another."""
    half, count = np.zeros((size, size)), blocks.shape[2]
    for layer in range(len(blocks)):
        for lower in range(layer + 1):
            weights = blocks[layer, lower]
            for index in range(count):
                row, partner = layer * count + index, lower * count + index
                first, last = np.uint64(starts[partner]), np.uint64(starts[partner + 1])
                for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    place, weighted = np.uint64(places[entry]), weights[index] * values[entry]
                    if lower == layer:
                        half[place, place] += weighted * values[entry] / 2
                        first = entry + np.uint64(1)
                    for other in range(first, last):
                        half[place, np.uint64(places[other])] += weighted * values[other]
    return half


@kernel
def row_quadratics(
    starts: Array, places: Array, values: Array, matrix: Array, layers: int
) -> Array:
    """Layers by layers by rows, for a symmetric matrix."""
    count = (len(starts) - 1) // layers
    blocks = np.empty((layers, layers, count))
    for layer in range(layers):
        for lower in range(layer + 1):
            for index in range(count):
                row, partner, total = layer * count + index, lower * count + index, 0.0
                first, last = np.uint64(starts[partner]), np.uint64(starts[partner + 1])
                for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    place, product = np.uint64(places[entry]), 0.0
                    if lower == layer:
                        product = matrix[place, place] * values[entry] / 2
                        first = entry + np.uint64(1)
                    for other in range(first, last):
                        product += matrix[place, np.uint64(places[other])] * values[other]
                    total += product * values[entry]
                total *= 2 if lower == layer else 1
                blocks[layer, lower, index] = blocks[lower, layer, index] = total
    return blocks


@kernel
def _level_sums(
    starts: Array, places: Array, values: Array, codes: Array, factors: Array, sums: Array
) -> Array:
    for row in range(len(codes)):
        for entry in range(starts[row], starts[row + 1]):
            sums[codes[row], places[entry]] += factors[row] * values[entry]
    return sums


@kernel
def _level_products(
    starts: Array, places: Array, values: Array, codes: Array, table: Array
) -> Array:
    products = np.zeros(len(codes))
    for row in range(len(codes)):
        for entry in range(starts[row], starts[row + 1]):
            products[row] += values[entry] * table[codes[row], places[entry]]
    return products
