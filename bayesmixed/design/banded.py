"""A large model matrix, kept as sparse raw columns B and the transform T to its own: X = BT.

A row of cubic B-splines has four entries, however large the basis. So the products that the fitters
need are formed with B, and only their small results are rotated by T.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel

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

    def take(self, rows: slice | Array) -> "Banded":
        is_all = isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1)
        return self if is_all else Banded(self.raw[rows], self.transform)

    def columns(self, columns: Array) -> "Banded":
        """Without the raw columns that these do not need."""
        transform = self.transform[:, columns]
        needed = np.flatnonzero(np.diff(transform.indptr))
        return Banded(self.raw[:, needed], transform[needed])

    @property
    def _entries(self) -> tuple[Array, Array, Array]:
        return self.raw.indptr, self.raw.indices, self.raw.data

    def gram(self, weights: Array) -> Array:
        """XᵀWX."""
        half = _half_gram(*self._entries, weights, self.raw.shape[1])
        transform = self.transform.toarray()
        return transform.T @ (half + half.T) @ transform

    def level_sums(self, codes: Array, levels: int, values: Array) -> Array:
        """For each level, the sum of its rows times their values."""
        sums = _level_sums(*self._entries, codes, values, np.zeros((levels, self.raw.shape[1])))
        return sums @ self.transform.toarray()

    def level_products(self, codes: Array, table: Array) -> Array:
        """Each row times its level's row of the table."""
        return _level_products(*self._entries, codes, table @ self.transform.toarray().T)

    def quadratics(self, matrix: Array) -> Array:
        """xᵀMx for each row."""
        transform = self.transform.toarray()
        return _quadratics(*self._entries, transform @ matrix @ transform.T)


Matrix = Any  # an array, or a `Banded`


@kernel
def _half_gram(starts: Array, places: Array, values: Array, weights: Array, size: int) -> Array:
    half = np.zeros((size, size))
    for row in range(len(weights)):
        for entry in range(starts[row], starts[row + 1]):
            place, weighted = np.uint64(places[entry]), weights[row] * values[entry]
            half[place, place] += weighted * values[entry] / 2
            for other in range(np.uint64(entry + 1), np.uint64(starts[row + 1])):
                half[place, np.uint64(places[other])] += weighted * values[other]
    return half


@kernel
def _quadratics(starts: Array, places: Array, values: Array, matrix: Array) -> Array:
    squares = np.zeros(len(starts) - 1)
    for row in range(len(squares)):
        for entry in range(starts[row], starts[row + 1]):
            place = np.uint64(places[entry])
            total = matrix[place, place] * values[entry] / 2
            for other in range(np.uint64(entry + 1), np.uint64(starts[row + 1])):
                total += matrix[place, np.uint64(places[other])] * values[other]
            squares[row] += 2 * total * values[entry]
    return squares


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
