"""Covariates that cannot be set one by one, since a factor's levels decide the others' values.

With drugs nested in classes, the model knows nothing of a drug in another class. So such columns
take only the combinations that the fitted rows have.
"""

import itertools
from collections.abc import Collection, Sequence
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import Covariates, side_by_side
from bayesmixed.common import Array
from bayesmixed.data.labels import declared_levels, level_codes
from bayesmixed.data.times import in_utc
from bayesmixed.design.design import Design


class Nest(NamedTuple):
    combinations: pd.DataFrame  # the commonest first
    counts: Array

    def left_open(self, named: Collection[str]) -> list[str]:
        """The columns that must follow the named ones."""
        unnamed = [name for name in self.combinations if name not in named]
        return unnamed if len(unnamed) < self.combinations.shape[1] else []

    def completed(self, cells: pd.DataFrame) -> tuple[pd.DataFrame, Array, Array]:
        """Each cell with every combination that suits it; and each row's cell and share of that."""
        unnamed, asked, known = self.left_open(cells.columns), {}, {}
        for key, name in enumerate(self.combinations.drop(columns=unnamed)):
            levels = declared_levels(in_utc(self.combinations[name]))
            asked[key], known[key] = (
                level_codes(in_utc(table[name]), levels)[0] for table in (cells, self.combinations)
            )
        pairs = pd.DataFrame(asked).reset_index(names="cell")
        pairs = pairs.merge(pd.DataFrame(known).reset_index(names="combination"), how="left")
        # A cell that none suits takes any, and is then found to be undetermined.
        cell, combination = pairs.cell.to_numpy(), pairs.combination.fillna(0).to_numpy(dtype=int)
        rows = side_by_side(cells.iloc[cell], self.combinations[unnamed].iloc[combination])
        counts = self.counts[combination]
        return rows, cell, counts / np.bincount(cell, counts)[cell]


@singledispatch
def find_nests(
    design: Design, covariates: Covariates, names: Sequence[str], predictors: Sequence[int]
) -> list[Nest]:
    factors = [name for name in names if covariates.has_levels(name)]
    if not factors:
        return []
    frame, sets = covariates.frame, list[set[str]]()
    codes = {name: pd.factorize(frame[name])[0] for name in names}
    for inner, outer in itertools.product(factors, names):
        if inner != outer and _decides(codes[inner], codes[outer]):
            # Each of the factor's levels, with a value of the other column that it never has.
            rows = np.unique(codes[inner], return_index=True)[1]
            others = np.where(codes[outer][rows] == 0, np.argmax(codes[outer] > 0), 0)
            swapped = frame.iloc[rows].assign(**{outer: frame[outer].array.take(others)})
            if design.undetermined(swapped, predictors, with_effects=False):
                linked = [known for known in sets if known & {inner, outer}]
                sets = [known for known in sets if known not in linked]
                sets.append({inner, outer}.union(*linked))
    return [_nest(covariates, [name for name in names if name in members]) for members in sets]


def _decides(inner: Array, outer: Array) -> bool:
    """Whether each level of the first has one value of the second, which is not constant."""
    values = np.empty(inner.max() + 1, dtype=int)
    values[inner] = outer
    return bool(outer.any() and (values[inner] == outer).all())


def _nest(covariates: Covariates, names: list[str]) -> Nest:
    frame = covariates.frame
    # In the order of the levels, so that the rows' order does not break ties.
    ranks = [pd.Index(covariates.levels(name)).get_indexer(frame[name]) for name in names]
    _, firsts, codes = np.unique(ranks, axis=1, return_index=True, return_inverse=True)
    counts = np.bincount(codes.ravel(), covariates.counts)
    order = np.argsort(-counts, kind="stable")
    return Nest(frame[names].iloc[firsts[order]].reset_index(drop=True), counts[order])
