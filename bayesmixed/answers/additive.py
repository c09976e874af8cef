"""Means over many rows, for cells whose covariates add the same to every row's predictor.

The rows' predictors are then binned once, and each cell only shifts them. Rows that differ in a
covariate which shares a term with the cells' are binned apart.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import side_by_side
from bayesmixed.common import Array
from bayesmixed.results.prediction.lattice import MeanFunction, OnLattice, Unfit, binned
from bayesmixed.results.prediction.responses import Predictive
from bayesmixed.results.prediction.targets import Chunk, Targets

_LEAST_ROWS = 300  # in a stratum, on average


class AdditiveMeans:
    def __init__(
        self,
        targets_of: Callable[[pd.DataFrame], Targets],
        rule_of: Callable[[Targets, Chunk], Predictive],
        cells_a_row: int,
        is_categorical: bool,
    ) -> None:
        self._targets_of, self._rule_of, self._cells_a_row = targets_of, rule_of, cells_a_row
        self._is_categorical = is_categorical
        self._function: MeanFunction | None = None

    def at(
        self,
        cells: pd.DataFrame,
        others: pd.DataFrame,
        weights: Array,
        strata: list[str],
        stencil: Callable[[pd.DataFrame], Iterable[tuple[pd.DataFrame, Any]]],
    ) -> Array:
        """Points by cells by categories. The stencil may move only the cells' columns."""
        groups = (
            others.groupby(strata, observed=True).indices if strata else {0: np.arange(len(others))}
        )
        if len(others) < _LEAST_ROWS * len(groups):
            raise Unfit
        total: Any = 0.0
        for places in groups.values():
            rows, first = others.iloc[places], np.zeros(len(places), dtype=int)
            at_first_cell = side_by_side(cells.iloc[first], rows)
            histogram = self._histogram(at_first_cell, weights[places])
            (base,) = self._predictors(at_first_cell[:1])
            at_first_row = side_by_side(cells, rows.iloc[np.zeros(len(cells), dtype=int)])
            for moved, multiplier in stencil(at_first_row):
                shifts = np.hstack(list(self._predictors(moved))) - base
                assert self._function is not None
                total = total + self._function.sums(histogram, shifts) * np.reshape(
                    multiplier, (-1, 1)
                )
        return total

    def cell_by_cell(
        self,
        cells: pd.DataFrame,
        others: pd.DataFrame,
        weights: Array,
        stencil: Callable[[pd.DataFrame], Iterable[tuple[pd.DataFrame, Any]]],
    ) -> Array:
        """`at`, for a stencil that moves each row by its own amount. Each cell has its own bins."""
        if len(others) < _LEAST_ROWS:
            raise Unfit
        by_cell = []
        for cell in range(len(cells)):
            rows = side_by_side(cells.iloc[np.full(len(others), cell)], others)
            parts = [self._histogram(moved, weights * factor) for moved, factor in stencil(rows)]
            histogram = functools.reduce(operator.add, parts)
            assert self._function is not None
            by_cell.append(self._function.sums(histogram, np.zeros((len(histogram.values), 1))))
        return np.hstack(by_cell)

    def _histogram(self, rows: pd.DataFrame, weights: Array) -> OnLattice:
        def of_chunk(chunk: Chunk) -> OnLattice:
            return binned(self._of_chunk(targets, chunk), weights[chunk.places])

        targets = self._targets(rows)
        return functools.reduce(operator.add, targets.map(of_chunk, self._cells_a_row))

    def _predictors(self, rows: pd.DataFrame) -> Iterable[Array]:
        targets = self._targets(rows)
        return targets.map(functools.partial(self._of_chunk, targets), self._cells_a_row)

    def _targets(self, rows: pd.DataFrame) -> Targets:
        """Rows that have no prediction are left to the way that says why."""
        targets = self._targets_of(rows)
        if len(targets.places) < len(rows):
            raise Unfit
        return targets

    def _of_chunk(self, targets: Targets, chunk: Chunk) -> Array:
        rule = self._rule_of(targets, chunk)
        self._function = self._function or MeanFunction(rule, chunk, self._is_categorical)
        return self._function.check(rule, chunk)
