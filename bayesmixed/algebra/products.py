"""Sums over the rows of a model matrix, whether that is dense or banded."""

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.banded import Banded, Matrix

_CHUNK = 16_384


def bordered_gram(
    left: Matrix, left_response: Array, weights: Array, right: Matrix, response: Array
) -> Array:
    """[left, its response]ᵀ·W·[right, its response], which must be symmetric."""
    gram = np.zeros((right.shape[1] + 1,) * 2)
    gram[-1, :-1] = gram[:-1, -1] = (left_response * weights) @ right
    gram[-1, -1] = (left_response * weights) @ response
    if isinstance(right, Banded):
        gram[:-1, :-1] = right.gram(weights)
        return gram
    for start in range(0, len(weights), _CHUNK):
        rows = slice(start, start + _CHUNK)
        gram[:-1, :-1] += right[rows].T @ (left[rows] * weights[rows, None])
    return gram


def level_sums(matrix: Matrix, response: Array, codes: Array, levels: int, values: Array) -> Array:
    """For each level, the sum of its rows times their values, with the response last."""
    if isinstance(matrix, Banded):
        sums = matrix.level_sums(codes, levels, values)
    else:
        sums = _dense_level_sums(np.ascontiguousarray(matrix), codes, levels, values)
    return np.column_stack([sums, np.bincount(codes, values * response, levels)])


@kernel
def _dense_level_sums(matrix: Array, codes: Array, levels: int, values: Array) -> Array:
    sums = np.zeros((levels, matrix.shape[1]))
    for row in range(len(codes)):
        level, value = codes[row], values[row]
        for column in range(matrix.shape[1]):
            sums[level, column] += value * matrix[row, column]
    return sums


def indicators(codes: Array, levels: int, values: Array) -> sparse.csc_array:
    """Levels by rows, with each row's value at its level."""
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)), (levels, len(codes)))


def level_products(matrix: Matrix, codes: Array, table: Array) -> Array:
    """Each row times its level's row of the table."""
    if isinstance(matrix, Banded):
        return matrix.level_products(codes, table)
    return np.einsum("np,np->n", matrix, table[codes])


def quadratics(matrix: Matrix, middle: Array) -> Array:
    """xᵀMx for each row."""
    if isinstance(matrix, Banded):
        return matrix.quadratics(middle)
    return np.einsum("np,np->n", matrix @ middle, matrix)


def times_draws(matrix: Matrix, coefficients: Array) -> Array:
    """Draws by rows."""
    if isinstance(matrix, Banded):
        return np.ascontiguousarray((matrix @ coefficients.T).T)
    return coefficients @ matrix.T
