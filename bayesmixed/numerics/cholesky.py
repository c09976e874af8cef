"""Sparse Cholesky factors, with the entries of the inverse that lie on their pattern.

qdldl orders the matrix S and gives S = (I + L)·D·(I + L)ᵀ. Takahashi's recursion then finds
Z = S⁻¹ wherever L has an entry, from the last column back, at about twice the factor's cost:

    Zᵢⱼ = −Σₖ Zᵢₖ·Lₖⱼ,    Zⱼⱼ = 1/Dⱼ − Σₖ Zₖⱼ·Lₖⱼ.

A symmetric matrix is given by its upper triangle, in compressed columns.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.compiled import kernel


class Triangle(NamedTuple):
    """Column j has the entries from starts[j] up to starts[j + 1], in rising rows."""

    starts: Array
    rows: Array
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "Triangle":
        matrix = sparse.csc_array(matrix)
        matrix.sort_indices()
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def columns(self) -> Array:
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    @property
    def diagonal(self) -> Array:
        """Where the diagonal lies among the entries of an upper triangle."""
        return self.starts[1:] - 1

    def matrix(self) -> Any:
        return sparse.csc_matrix((self.values, self.rows, self.starts), (self.size, self.size))

    def find(self, rows: Array, columns: Array) -> Array:
        """Where these lie among the entries, or −1."""
        keys, wanted = self.columns * self.size + self.rows, columns * self.size + rows
        places = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[places] == wanted, places, -1)

    def times(self, values: Array) -> Array:
        """The symmetric matrix times a vector or a matrix."""
        return _symmetric_times(self, _as_columns(values)).reshape(values.shape)


def _as_columns(values: Array) -> Array:
    return np.ascontiguousarray(values.reshape(len(values), values.size // len(values)), float)


@kernel
def _symmetric_times(upper: Triangle, values: Array) -> Array:
    product, rows = np.zeros(values.shape), upper.rows.view(np.uint64)
    given, total = np.empty(values.shape[1]), np.empty(values.shape[1])
    for column in range(len(values)):
        diagonal = upper.starts[column + 1] - 1
        for lane in range(len(given)):
            given[lane] = values[column, lane]
            total[lane] = upper.values[diagonal] * given[lane]
        for entry in range(upper.starts[column], diagonal):
            row, value = rows[entry], upper.values[entry]
            for lane in range(len(given)):
                total[lane] += value * values[row, lane]
                product[row, lane] += value * given[lane]
        for lane in range(len(given)):
            product[column, lane] += total[lane]
    return product


@kernel
def substitute(lower: Triangle, values: Array, transposed: bool) -> None:
    """Divide by I + L, or by its transpose, in place."""
    rows, single = lower.rows.view(np.uint64), values.reshape(-1)
    for step in range(len(values)):
        column = len(values) - 1 - step if transposed else step
        entries = range(np.uint64(lower.starts[column]), np.uint64(lower.starts[column + 1]))
        if values.shape[1] != 1:
            for entry in entries:
                row, value = lower.rows[entry], lower.values[entry]
                target, source = (column, row) if transposed else (row, column)
                for lane in range(values.shape[1]):
                    values[target, lane] -= value * values[source, lane]
        elif transposed:  # one vector is three times as fast without the loop over lanes
            total = 0.0
            for entry in entries:
                total += lower.values[entry] * single[rows[entry]]
            single[column] -= total
        else:
            solved = single[column]
            for entry in entries:
                single[rows[entry]] -= lower.values[entry] * solved


@kernel
def _takahashi(lower: Triangle, pivots: Array) -> Array:
    """Z on the entries of L, and then its diagonal."""
    starts, rows, count = lower.starts, lower.rows.view(np.uint64), len(lower.values)
    inverse = np.empty(count + len(pivots))
    factors, sums = np.zeros(len(pivots)), np.zeros(len(pivots))  # one column of L and of Z·L
    for column in range(len(pivots) - 1, -1, -1):
        first, stop = starts[column], starts[column + 1]
        for entry in range(first, stop):
            factors[rows[entry]], sums[rows[entry]] = lower.values[entry], 0.0
        for entry in range(first, stop):
            row, factor, last = lower.rows[entry], lower.values[entry], rows[stop - 1]
            total = inverse[count + row] * factor
            for later in range(starts[row], starts[row + 1]):
                if rows[later] > last:
                    break
                total += inverse[later] * factors[rows[later]]
                sums[rows[later]] += inverse[later] * factor
            sums[row] += total
        inverse[count + column] = 1 / pivots[column]
        for entry in range(first, stop):
            inverse[entry], factors[rows[entry]] = -sums[rows[entry]], 0.0
            inverse[count + column] -= inverse[entry] * lower.values[entry]
    return inverse


@kernel
def factor_work(upper: Triangle, most: float) -> float:
    """The multiplications in a factorisation in the given order, counted until they pass `most`."""
    size, work = len(upper.starts) - 1, 0.0
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.zeros(size)
    for column in range(size):
        seen[column] = column
        for entry in range(upper.starts[column], upper.starts[column + 1]):
            row = upper.rows[entry]
            while seen[row] != column:
                if parents[row] < 0:
                    parents[row] = column
                counts[row] += 1
                work += counts[row]
                seen[row], row = column, parents[row]
        if work > most:
            break
    return work


class Ordering:
    """For matrices with the same entries, whose values differ."""

    def __init__(self, upper: Triangle) -> None:
        self._upper = upper._replace(values=np.zeros(len(upper.rows)))
        self._upper.values[upper.diagonal] = 1
        self._solver = qdldl.Solver(self._upper.matrix(), upper=True)
        lower, _, self.order = self._solver.factors()
        self.lower = Triangle.of(lower)

    def __reduce__(self) -> tuple[Any, ...]:
        """qdldl's solver cannot be pickled, but finds the same order again."""
        return Ordering, (self._upper,)

    def factorise(self, values: Array) -> "Cholesky":
        self._solver.update(self._upper._replace(values=values).matrix(), upper=True)
        lower, pivots, _ = self._solver.factors()
        kept = pivots / values[self._upper.diagonal][self.order]
        if not (np.all(pivots > 0) and np.all(kept > LOST)):
            raise np.linalg.LinAlgError("The normal equations are not positive definite.")
        return Cholesky(self, self.lower._replace(values=lower.data), pivots)

    @cached_property
    def in_inverse(self) -> Array:
        """Where each entry lies in the result of Takahashi's recursion."""
        ranks = np.argsort(self.order)
        first, second = np.sort([ranks[self._upper.rows], ranks[self._upper.columns]], axis=0)
        return np.where(
            first == second, len(self.lower.rows) + first, self.lower.find(second, first)
        )


# A pivot below this fraction of its diagonal entry is nothing but rounding.
LOST = 2e-15


class Cholesky:
    is_exact = True

    def __init__(self, ordering: Ordering, lower: Triangle, pivots: Array) -> None:
        self._ordering, self.lower, self.pivots = ordering, lower, pivots
        self.order = ordering.order
        self.log_determinant = float(np.log(pivots).sum())

    @classmethod
    def of(cls, upper: Triangle) -> "Cholesky":
        return Ordering(upper).factorise(upper.values)

    def solve(self, values: Array) -> Array:
        ordered = _as_columns(values[self.order])
        substitute(self.lower, ordered, False)
        return self._back(ordered / self.pivots[:, None]).reshape(values.shape)

    def coloured(self, noise: Array) -> Array:
        """From columns of standard normal noise, draws with the covariance S⁻¹."""
        return self._back(_as_columns(noise / np.sqrt(self.pivots)[:, None]))

    def _back(self, ordered: Array) -> Array:
        substitute(self.lower, ordered, True)
        values = np.empty(ordered.shape)
        values[self.order] = ordered
        return values

    @cached_property
    def inverse(self) -> Array:
        """S⁻¹ on the entries of S."""
        return _takahashi(self.lower, self.pivots)[self._ordering.in_inverse]
