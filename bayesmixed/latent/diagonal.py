"""The prior of the matrix's columns, which are independent.

Column j has the sd sⱼ(φ)·(Σₖ penalties[k, j]/τₖ²)^(−½). The factor sⱼ is 1 unless its block has
shape parameters φ. It then comes from that block's kernel, which is called by address.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed.common import Array
from bayesmixed.compiled import kernel

_RELATIVE_SD = Slot(0.0, np.empty(0), np.empty(0))
_call_relative_sd = _RELATIVE_SD.call
_STEP = 1e-5  # relative, of the central differences in a shape
_TINY = 1e-100


class Shaped(NamedTuple):
    """Columns whose standard deviations follow some shape parameters."""

    columns: Array
    shapes: Array  # their places among the hyperparameters, one after another
    relative_sd: Any  # the kernel
    constants: Array  # a row for each column


class DiagonalPrior(NamedTuple):
    """It holds addresses, which are valid in this process only."""

    penalties: Array  # hyperparameters by columns
    # For each such column: its place, its kernel, and where its shapes start and stop.
    shaped: Array
    constants: Array  # for each of those

    @classmethod
    def of(cls, penalties: Array, blocks: Sequence[Shaped] = ()) -> "DiagonalPrior":
        table = [
            (column, _address(block.relative_sd), block.shapes[0], block.shapes[-1] + 1)
            for block in blocks
            for column in block.columns
        ]
        rows = [row for block in blocks for row in block.constants]
        constants = np.zeros((len(rows), max(map(len, rows), default=0)))
        for padded, row in zip(constants, rows, strict=True):
            padded[: len(row)] = row
        shaped = np.array(table, dtype=np.int64).reshape(-1, 4)
        return cls(np.ascontiguousarray(penalties), shaped, constants)

    def of_columns(self, columns: Array | slice) -> "DiagonalPrior":
        """The columns must stay in their order."""
        kept = np.arange(self.penalties.shape[1])[columns]
        is_kept = np.isin(self.shaped[:, 0], kept)
        shaped = self.shaped[is_kept]
        shaped[:, 0] = np.searchsorted(kept, shaped[:, 0])
        penalties = np.ascontiguousarray(self.penalties[:, columns])
        return DiagonalPrior(penalties, shaped, self.constants[is_kept])

    def sds(self, values: Array) -> tuple[Array, Array]:
        """`column_sds`, for calls from Python, where a record would be slow to pass."""
        return _column_sds(self.penalties, self.shaped, self.constants, values)


@functools.cache
def _address(relative_sd: Any) -> int:
    return _RELATIVE_SD.address_of(relative_sd)


@kernel
def column_sds(prior: DiagonalPrior, values: Array) -> tuple[Array, Array]:
    """Each column's standard deviation (1 if it has no penalty), and its slopes in the values of
    the hyperparameters."""
    return _column_sds(prior.penalties, prior.shaped, prior.constants, values)


@kernel
def _column_sds(
    penalties: Array, shaped: Array, constants: Array, values: Array
) -> tuple[Array, Array]:
    count, width = penalties.shape
    sds, slopes = np.ones(width), np.zeros((count, width))
    for column in range(width):
        precision, is_penalised = 0.0, False
        for k in range(count):
            precision += penalties[k, column] / max(values[k], _TINY) ** 2
            is_penalised |= penalties[k, column] > 0
        # Where τ² overflows, the sd must be infinite, and not that of a free column.
        if is_penalised:
            sds[column] = 1 / np.sqrt(precision)
        for k in range(count):
            if penalties[k, column] > 0:
                slopes[k, column] = (
                    penalties[k, column] * (sds[column] / max(values[k], _TINY)) ** 3
                )
    for row in range(len(shaped)):
        column, address, first = shaped[row, 0], shaped[row, 1], shaped[row, 2]
        shapes = np.empty(shaped[row, 3] - first)
        for k in range(len(shapes)):
            shapes[k] = max(values[first + k], _TINY)
        factor = _call_relative_sd(address, (shapes, constants[row]))
        for k in range(count):
            slopes[k, column] *= factor
        for k in range(len(shapes)):
            shape = shapes[k]
            shapes[k] = shape * (1 + _STEP)
            rise = _call_relative_sd(address, (shapes, constants[row]))
            shapes[k] = shape * (1 - _STEP)
            rise -= _call_relative_sd(address, (shapes, constants[row]))
            shapes[k] = shape
            slopes[first + k, column] = sds[column] * rise / (2 * _STEP * shape)
        sds[column] *= factor
    return sds, slopes
