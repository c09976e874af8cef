"""Weights that tie a row's predictors together.

With K predictors, the columns have K·N rows: the first predictor's N, then the second's, and so on.
Each row of the data has a K by K block of weights, and all blocks have the shape (K, K, N). In
series, the weights are `Coupled` instead.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.residuals.coupled import Coupled

Weights = Array | Coupled


def weighted(blocks: Weights, values: Array) -> Array:
    """W times the values, whose last axis is by rows."""
    if isinstance(blocks, Coupled):
        return blocks.times(values)
    if len(blocks) == 1:
        return values * blocks[0, 0]
    by_predictor = values.reshape(*values.shape[:-1], *blocks.shape[1:])
    return np.einsum("kln,...ln->...kn", blocks, by_predictor).reshape(values.shape)


def as_blocks(weights: Weights) -> Array:
    """Roughly, where the rows are coupled."""
    return weights.as_blocks() if isinstance(weights, Coupled) else weights


def unweighted(blocks: Weights, values: Array) -> Array:
    """W⁻¹ times a vector by rows, for a positive W."""
    if isinstance(blocks, Coupled):
        assert blocks.covariance is not None
        count, solution = blocks.loadings.shape[1], np.zeros(len(values))
        first = 0 if blocks.blocks[0, 0].any() else 1
        if first < len(blocks):
            solution[first * count :] = unweighted(
                blocks.blocks[first:, first:], values[first * count :]
            )
        solution[:count] += blocks.covariance(values[None, :count])[0]
        return solution
    if len(blocks) == 1:
        return values / positive_diagonal(blocks)
    sizes = np.sqrt(positive_diagonal(blocks)).reshape(len(blocks), -1).T
    correlations = blocks.T / (sizes[:, :, None] * sizes[:, None]) + 1e-9 * np.eye(len(blocks))
    standardised = values.reshape(len(blocks), -1).T / sizes
    return (np.linalg.solve(correlations, standardised[:, :, None])[:, :, 0] / sizes).T.ravel()


def positive_diagonal(blocks: Weights) -> Array:
    """Each predictor's weights, by rows, raised just enough to divide by."""
    diagonal = np.einsum("kkn->kn", as_blocks(blocks))
    return np.maximum(diagonal, 1e-12 * diagonal.max(axis=1, keepdims=True)).ravel()


def products(left: Array, right: Array, count: int) -> Array:
    """The blocks Σₐ left[a, k]·right[a, l], for `count` predictors and a last axis by rows."""
    shape = len(left), count, left.shape[1] // count
    return np.einsum("akn,aln->kln", left.reshape(shape), right.reshape(shape))
