"""From draws of a model's response back to a column of the user's table."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.answers.transformation import find_transformation
from bayesmixed.common import Array
from bayesmixed.data.labels import level_codes
from bayesmixed.data.tables import as_source
from bayesmixed.design.design import Design
from bayesmixed.design.frame import read_columns
from bayesmixed.formula.records import Expression, Formula
from bayesmixed.formula.response import CENSORING, measured, trials_of
from bayesmixed.terms.evaluate import Evaluator


def as_table(data: Any) -> pd.DataFrame:
    """A copy in pandas, with all columns."""
    if isinstance(data, pd.DataFrame):
        return data.copy()
    source = as_source(data)
    return read_columns(source, source.names)


def without_hidden(table: pd.DataFrame) -> pd.DataFrame:
    """The names of the columns that a design adds are in back-quotes."""
    return table.drop(columns=[name for name in table if str(name).startswith("`")])


def drawn_part(response: Expression) -> Expression:
    """What a draw is a value of: the response, or else its successes."""
    return response.arguments[0] if response.calls("cbind") else measured(response)


def response_name(formula: Formula) -> str | None:
    """The column that draws go into, if there is one. In I(y - base) that is the first."""
    response = formula.response
    if response.calls(*CENSORING) or not (names := drawn_part(response).columns):
        return None
    return names[0]


class ResponseColumn:
    def __init__(self, design: Design, call: str) -> None:
        self._design, response = design, design.structure.formula.response
        self._part, name = drawn_part(response), response_name(design.structure.formula)
        if name is None or design.family.is_hazard:
            raise ValueError(
                f"{call} cannot tell how {response.label} would be censored. Draw the values from "
                "a model without censoring, and censor them yourself."
            )
        design.family.require_likelihood()
        self.name, self._call = name, call
        has_own_trials = response.calls("cbind") and name in trials_of(response).columns
        if has_own_trials or (self._part.kind == "call" and design.family.categories):
            raise self._not_invertible()

    def _not_invertible(self) -> ValueError:
        label = self._design.structure.formula.response.label
        return ValueError(
            f"{self._call} cannot recover {self.name} from a value of {label}. Make the response "
            "a column of its own or, for successes, write y | trials(n)."
        )

    def filled(self, table: pd.DataFrame, rows: Array, values: Array) -> pd.DataFrame:
        """A copy of the table, with these draws in the marked rows."""
        old = table[self.name] if self.name in table else pd.Series(np.nan, table.index)
        if not (categories := self._design.family.categories):
            column = np.array(pd.to_numeric(old).astype(float))
            column[rows] = self._undone(table[rows], values)
            is_whole = not self._design.family.is_continuous and np.isfinite(column).all()
            return table.assign(**{self.name: column.astype(int) if is_whole else column})
        fitted = self._design.frame[self.name]
        # The labels as the table spells them, such as True or a date.
        spelt = fitted.dropna().drop_duplicates()
        labels = spelt.to_numpy(dtype=object)[np.argsort(level_codes(spelt, categories)[0])]
        column = np.array(old, dtype=object)
        column[rows] = np.append(labels, np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
        kind = fitted.dtype if isinstance(fitted.dtype, pd.CategoricalDtype) else None
        return table.assign(**{self.name: pd.Series(column, table.index, kind).infer_objects()})

    def _undone(self, rows: pd.DataFrame, values: Array) -> Array:
        if self._part.kind == "column":
            return values
        if transformation := find_transformation(self._part, self._design.evaluator()):
            if transformation.original.kind != "column":
                raise self._not_invertible()
            if np.isnan(undone := transformation.undone(values)[0]).any():
                raise ValueError(
                    f"{self._call} drew values of {self._part.label} that no {self.name} gives. "
                    "Make the transformed response a column of its own, and work on its scale."
                )
            return undone
        # Such as the change from a baseline.
        at_one, at_two, at_three = (
            Evaluator(rows.assign(**{self.name: y}), dict(self._design.structure.learnt)).numbers(
                self._part
            )
            for y in (1.0, 2.0, 3.0)
        )
        if not np.allclose(at_three - at_two, at_two - at_one) or (at_two == at_one).any():
            raise self._not_invertible()
        return 1 + (values - at_one) / (at_two - at_one)
