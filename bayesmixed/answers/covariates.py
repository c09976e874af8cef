"""The fitted rows' columns: which values they take, and which of them is typical."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError
from bayesmixed.data.labels import declared_levels, holds_labels, level_codes
from bayesmixed.data.times import in_utc
from bayesmixed.design.design import Design
from bayesmixed.formula.functions import LOGICAL, ROUNDING, SUMMARIES
from bayesmixed.formula.records import FACTORS, Expression, covariate_columns, group_columns
from bayesmixed.terms.evaluate import Evaluator

GRID = 50


def counts_of(design: Design) -> Array:
    """How many rows each would be, with its repeats and trials written out."""
    return design.response.weights * design.response.trials


class Covariates:
    def __init__(self, design: Design) -> None:
        self._structure = design.structure
        self.frame = design.frame[design.usable].reset_index(drop=True)
        self.weights, self.counts = design.response.weights, counts_of(design)

    def has_levels(self, name: str) -> bool:
        """Whether the model knows the column only at the values that it has."""
        structure, values = self._structure, self.frame[name]
        if values.dtype.kind == "b" or holds_labels(values):
            return True
        walks = [smooth.spec.covariates[0] for smooth in structure.smooths if smooth.levels]
        parts = [term for formula in structure.formulas for term in formula.covariates()]
        factors = [c for part in parts for c in part.parts() if c.calls(*FACTORS, "dummy")]
        if any(name in _recoded_columns(term) for term in (*factors, *walks)):
            return True
        is_covariate = name in covariate_columns(structure.formulas)
        return not is_covariate and name in group_columns(structure.formulas)

    def is_discrete(self, name: str) -> bool:
        """A number with two values, such as a treatment coded 0 and 1, counts too."""
        return self.has_levels(name) or self.frame[name].nunique() <= 2

    def levels(self, name: str) -> pd.Series:
        """The distinct values, with the model's reference level first."""
        values = self.frame[name].drop_duplicates()
        parametric, labels = self._structure.fixed.parametric, in_utc(values)
        parts = [part for column in parametric.columns for part, _ in column.parts]
        orders = [parametric.levels.get(p.label, ()) for p in parts if p.columns == (name,)]
        for order in (*orders, declared_levels(labels)):
            codes, unseen = level_codes(labels, order)
            if not unseen:
                break
        return values.iloc[np.argsort(codes)].reset_index(drop=True)

    def grid(self, name: str) -> pd.Series:
        """The distinct values or, of a number with many, equally spaced ones over their range."""
        values = self.frame[name]
        if self.has_levels(name) or values.nunique() <= GRID:
            return self.levels(name)
        low, high = values.min(), values.max()
        return pd.Series(low + (high - low) * np.linspace(0, 1, GRID), name=name).clip(low, high)

    def mode(self, name: str) -> pd.Series:
        """The commonest value, as a column of one row."""
        levels = self.levels(name)
        counts = np.bincount(pd.Index(levels).get_indexer(self.frame[name]), self.counts)
        return levels.iloc[[counts.argmax()]].reset_index(drop=True)

    def median(self, name: str) -> pd.Series:
        """The middle value, or the upper of two, so that it suits dates and whole numbers too."""
        order = np.argsort(self.frame[name].to_numpy())
        ranks = np.cumsum(self.counts[order])
        middle = order[np.searchsorted(ranks, ranks[-1] / 2, "right")]
        return self.frame[name].iloc[[middle]].reset_index(drop=True)

    def typical(self, name: str) -> pd.Series:
        """The value at which to hold it, as a column of one row."""
        return getattr(self, self.held_at(name))(name)

    def held_at(self, name: str) -> str:
        """The median serves where the mean has no level, as in an empty interval of cut()."""
        if self.is_discrete(name):
            return "mode"
        frame = self.frame[:1].assign(**{name: self.mean(name)})
        row = Evaluator(frame, dict(self._structure.learnt))
        is_unknown = any(predictor.unknown_levels(row) for predictor in self._structure.predictors)
        return "median" if is_unknown else "mean"

    def mean(self, name: str) -> pd.Series:
        values = self.frame[name]
        low, width = values.min(), values.max() - values.min()
        fraction = np.average(((values - low) / width).astype(float), weights=self.counts)
        return pd.Series([low + width * fraction], name=name)

    def typical_row(self, names: Iterable[str]) -> pd.DataFrame:
        return pd.DataFrame({name: self.typical(name) for name in names}, index=[0])

    def given(self, name: str, values: Any) -> pd.Series:
        """The caller's values, or the `grid` for None."""
        if values is None:
            return self.grid(name)
        if isinstance(values, set | frozenset | Mapping) or np.ndim(values) > 1:
            raise DataError(f"Give the values of {name} as a list, or as one value.")
        column = pd.Series(values if np.ndim(values) else [values], name=name)
        if column.empty or column.isna().any():
            raise DataError(f"The values given for {name} are empty or missing. Name some.")
        if self.frame[name].dtype.kind == "M" and column.dtype.kind == "O":
            column = pd.to_datetime(column)
        return column.reset_index(drop=True)


def _recoded_columns(factor: Expression) -> Iterator[str]:
    """The columns whose values are the factor's labels, as they stand or after arithmetic."""
    if factor.kind == "column":
        yield factor.value
    elif not factor.calls(*LOGICAL, *ROUNDING, *SUMMARIES, "ifelse"):
        for argument in factor.arguments:
            yield from _recoded_columns(argument)


def by_name(at: Any) -> dict[str, Any]:
    """The argument `at` as a dict, in which None stands for a column's fitted values."""
    if at is None or isinstance(at, str):
        return {} if at is None else {at: None}
    if isinstance(at, Mapping):
        return dict(at)
    if isinstance(at, list | tuple) and all(isinstance(name, str) for name in at):
        return dict.fromkeys(at)
    raise TypeError(
        "`at` must be a column's name, a list of names, or a dict such as {'time': [0, 6]}. For "
        "the rows of a table, use predict()."
    )


def crossed(*parts: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Every combination of the parts' rows. The last part runs fastest."""
    sizes = [len(part) for part in parts]
    places = np.indices(sizes).reshape(len(sizes), int(np.prod(sizes)))
    taken = (part.iloc[at] for part, at in zip(parts, places, strict=True))
    return side_by_side(pd.DataFrame(index=range(places.shape[1])), *taken)


def side_by_side(*parts: pd.Series | pd.DataFrame) -> pd.DataFrame:
    return pd.concat([part.reset_index(drop=True) for part in parts], axis="columns")
