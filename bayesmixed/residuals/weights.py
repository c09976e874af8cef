"""The weights of the rows, in blocks for their predictors or tied along series.

Weights that tie a row's predictors together.
With K predictors, the columns have K·N rows: the first predictor's N, then the second's, and so on.
Each row of the data has a K by K block of weights, and all blocks have the shape (K, K, N). In
series, the weights are `Coupled` instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array


class Directions(NamedTuple):
    """The predictors' covariance within each series, as Σₐ left[a]·right[a]ᵀ. It takes the
    place of each independent row's covariance, its leverage."""

    left: Array
    right: Array


@dataclass(frozen=True)
class Coupled:
    """W = blocks + EᵀBE, where E adds up a row's predictors with `loadings`, and B is `between`.

    It may multiply a grouping factor's covariates as if they were columns, since a series lies
    within one level.
    """

    series: Array  # of each row
    blocks: Array
    loadings: Array  # predictors by rows
    between: Callable[[Array], Array]  # on a matrix with a column for each row
    # For the information alone: its inverse is that of the blocks, where they are not zero, plus
    # this in the mean's predictor.
    covariance: Callable[[Array], Array] | None = None

    def __len__(self) -> int:
        return len(self.blocks)

    def blocks_times(self, values: Array) -> Array:
        """The first term alone. The last axis is by rows."""
        by_predictor = values.reshape(-1, *self.loadings.shape)
        return np.einsum("kln,aln->akn", self.blocks, by_predictor).reshape(values.shape)

    def times(self, values: Array) -> Array:
        by_predictor = values.reshape(-1, *self.loadings.shape)
        tied = self.between(np.einsum("kn,akn->an", self.loadings, by_predictor))
        return self.blocks_times(values) + (self.loadings * tied[:, None]).reshape(values.shape)

    def as_blocks(self) -> Array:
        """Independent rows that say as much of each series' level, to scale steps and starts by."""
        level = np.zeros(self.loadings.shape)
        level[0] = 1
        sums, series = self.times(level)[0], self.series
        averages = (np.bincount(series, sums) / np.bincount(series))[series]
        blocks = self.blocks * np.eye(len(self))[:, :, None]
        blocks[0, 0] = np.maximum(sums, averages / 10)
        return blocks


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
