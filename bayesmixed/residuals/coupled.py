"""Weights that tie the rows of a series together, in place of a block for each row."""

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
