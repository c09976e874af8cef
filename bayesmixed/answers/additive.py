"""Means over many rows, for cells whose covariates add the same to every row's predictor.

The rows' predictors are then binned once, and each cell only shifts them. Rows that differ in a
covariate which shares a term with the cells' are binned apart.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import side_by_side
from bayesmixed.common import Array
from bayesmixed.formula.records import Formula
from bayesmixed.results.prediction.lattice import MeanFunction, OnLattice, Unfit, binned
from bayesmixed.results.prediction.responses import Predictive
from bayesmixed.results.prediction.targets import Chunk, Targets

_LEAST_ROWS = 300  # in a stratum, on average


def interacting(formula: Formula, named: Collection[str], with_effects: bool) -> set[str]:
    """The other columns that share a term with one of these."""
    terms = [*formula.terms, *((offset,) for offset in formula.offsets)]
    terms += [(*s.covariates, *filter(None, [s.by])) for s in formula.smooths]
    columns = [{name for factor in term for name in factor.columns} for term in terms]
    for group in formula.groups if with_effects else ():
        alone = replace(formula, terms=(), offsets=(), groups=(group,))
        scaled = [s for s in formula.smooths if s.label in alone.referred()]
        alone = replace(alone, smooths=tuple(scaled))
        columns.append({*alone.covariate_columns(), *alone.group_columns()})
    return {name for term in columns if term & set(named) for name in term} - set(named)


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
