"""Lower band matrices, whose entry [k, i] lies in row i and column i − k.

They act on each row of a matrix that has a column for each cell.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.numerics.elementary import log


@kernel
def times(band: Array, values: Array, transpose: bool) -> Array:
    product, count = np.zeros(values.shape), values.shape[1]
    for index in range(len(values)):
        for lag in range(min(len(band), count)):
            source = values[index][lag * transpose :]
            target = product[index][lag * (not transpose) :]
            entries = band[lag][lag:]
            for cell in range(len(entries)):
                target[cell] += entries[cell] * source[cell]
    return product


@kernel
def solve(band: Array, values: Array, transpose: bool) -> Array:
    solution, count = np.empty(values.shape), values.shape[1]
    first, step = (count - 1, -1) if transpose else (0, 1)
    for done in range(count):
        cell = first + step * done
        rate, reach = 1 / band[0, cell], min(len(band), done + 1)
        # The rows take turns, so that one's step need not wait for its last.
        for index in range(len(values)):
            total = values[index, cell]
            for lag in range(1, reach):
                total -= band[lag, cell + lag * transpose] * solution[index, cell - step * lag]
            solution[index, cell] = total * rate
    return solution


@kernel
def solve_both(root: Array, values: Array) -> Array:
    """By the inverse of RRᵀ."""
    return solve(root, solve(root, values, False), True)


@kernel
def factorise(whitener: Array, diagonal: Array, free: Array) -> Array:
    """The root R of FᵀF plus a diagonal. Cells that are not `free` get the identity's rows and
    columns. NaN if that is not positive definite."""
    lags, count = whitener.shape
    root = np.zeros((lags, count))
    for lag in range(min(lags, count)):
        for later in range(lags - lag):
            for cell in range(lag, count - later):
                product = whitener[later, cell + later] * whitener[later + lag, cell + later]
                root[lag, cell] += product * free[cell] * free[cell - lag]
    for cell in range(count):
        reach, pivot = min(lags - 1, cell), root[0, cell] + diagonal[cell] + (1 - free[cell])
        for lag in range(reach, 0, -1):
            total = root[lag, cell]
            for longer in range(lag + 1, reach + 1):
                total -= root[longer, cell] * root[longer - lag, cell - lag]
            root[lag, cell] = total / root[0, cell - lag]
            pivot -= root[lag, cell] ** 2
        root[0, cell] = np.sqrt(pivot)
    return root


@kernel
def log_determinant(band: Array) -> float:
    total = 0.0
    for cell in range(band.shape[1]):
        total += log(band[0, cell])
    return total


@kernel
def inverse_band(root: Array, lags: int) -> Array:
    """Of the inverse of RRᵀ, by Takahashi's recursion. It takes at least the root's lags."""
    count = root.shape[1]
    inverse = np.zeros((lags, count))
    for cell in range(count - 1, -1, -1):
        for lag in range(min(lags, count - cell) - 1, -1, -1):
            total = 0.0 if lag else 1 / root[0, cell]
            for step in range(1, min(len(root), count - cell)):
                total -= root[step, cell + step] * inverse[abs(lag - step), cell + max(lag, step)]
            inverse[lag, cell + lag] = total / root[0, cell]
    return inverse


@kernel
def fill(whitener: Array, root: Array, free: Array, values: Array) -> None:
    """Move the free cells to their expectation given the others; `root` is for those cells."""
    slopes = times(whitener, times(whitener, values, False), True)
    for slope in slopes:
        for cell in range(len(slope)):
            slope[cell] *= free[cell]
    moves = solve_both(root, slopes)
    for index in range(len(values)):
        for cell in range(len(free)):
            values[index, cell] -= moves[index, cell]


@kernel
def add_lagged_products(band: Array, scale: float, left: Array, right: Array) -> None:
    """Add so many times the gradient in F of Σₐ left[a]·F·right[a]."""
    for index in range(len(left)):
        for lag in range(min(len(band), band.shape[1])):
            entries, later, earlier = band[lag][lag:], left[index][lag:], right[index]
            for cell in range(len(entries)):
                entries[cell] += scale * later[cell] * earlier[cell]
