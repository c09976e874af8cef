"""Sums over the rows of a model matrix, whether that is dense or banded."""

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.banded import Banded, Matrix
from bayesmixed.residuals.weights import Coupled, Weights, weighted

_CHUNK = 16_384


def bordered_gram(matrix: Matrix, weights: Weights, response: Array) -> Array:
    """[matrix, response]ᵀ·W·[matrix, response], for one weight a row or for blocks of them."""
    if isinstance(weights, np.ndarray) and weights.ndim == 1:
        weights = weights[None, None]
    gram, of_response = np.zeros((matrix.shape[1] + 1,) * 2), weighted(weights, response)
    gram[-1, :-1] = gram[:-1, -1] = of_response @ matrix
    gram[-1, -1] = of_response @ response
    if isinstance(weights, Coupled):
        gram[:-1, :-1] = weighted(weights, matrix.T) @ matrix
    elif isinstance(matrix, Banded):
        gram[:-1, :-1] = matrix.gram(weights)
    else:
        layers = matrix.reshape(*weights.shape[1:], matrix.shape[1])
        # Each of several predictors has columns of its own, and zeros in the others'.
        spans = list(map(_nonzero_span, layers)) if len(layers) > 1 else [slice(matrix.shape[1])]
        for start in range(0, layers.shape[1], _CHUNK):
            rows = slice(start, start + _CHUNK)
            for one, other in np.ndindex(weights.shape[:2]):
                right = layers[other, rows, spans[other]] * weights[one, other, rows, None]
                gram[spans[one], spans[other]] += layers[one, rows, spans[one]].T @ right
    return gram


def _nonzero_span(matrix: Array) -> slice:
    used = np.flatnonzero(matrix.any(axis=0))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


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
        return matrix.quadratics(middle)[0, 0]
    return np.einsum("np,np->n", matrix @ middle, matrix)


def times_draws(matrix: Matrix, coefficients: Array) -> Array:
    """Draws by rows."""
    if isinstance(matrix, Banded):
        return np.ascontiguousarray((matrix @ coefficients.T).T)
    return coefficients @ matrix.T
