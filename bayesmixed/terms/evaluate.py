"""Expressions evaluated on data, with whatever they learn from the fitted rows kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError, warn
from bayesmixed.formula.expressions import COMPARISONS, LOGICAL, NUMPY_FUNCTIONS
from bayesmixed.formula.records import Expression
from bayesmixed.terms import times
from bayesmixed.terms.values import (
    EXACT_IN_FLOATS,
    holds_labels,
    level_codes,
    offending_text,
    plain_label,
)

MAX_POLYNOMIAL = 10


@dataclass(frozen=True)
class Evaluator:
    """Evaluates expressions on complete rows.

    With `weights` it is fitting, and records in `learnt` the centres, scales and time origins
    that it finds. Without them it replays that record.
    """

    frame: pd.DataFrame
    learnt: dict[str, Any]
    weights: Array | None = None

    def is_factor(self, expression: Expression) -> bool:
        if expression.kind == "column":
            return holds_labels(self.frame[expression.value])
        if expression.calls("cs"):
            return self.is_factor(expression.arguments[0])
        return expression.calls("C")

    def is_boolean(self, expression: Expression) -> bool:
        if expression.kind == "column":
            return self.frame[expression.value].dtype.kind == "b"
        if expression.calls("I", "cs"):
            return self.is_boolean(expression.arguments[0])
        return expression.calls(*LOGICAL)

    def labels(self, expression: Expression) -> pd.Series:
        if expression.calls("C", "cs"):
            return self.labels(expression.arguments[0])
        if expression.kind == "column":
            return times.in_utc(self.frame[expression.value])
        return pd.Series(self.numbers(expression))

    def numbers(self, expression: Expression) -> Array:
        """One finite number a row; on new rows, NaN where there is none."""
        if expression.calls("poly", "cbind", "cs"):
            raise FormulaError(f"{expression.label} has several columns, so it cannot stand here.")
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._compute(expression), len(self.frame)).astype(float)
        bad = ~np.isfinite(values)
        if self.weights is not None and bad.any():
            raise DataError(
                f"{expression.label} is infinite or undefined in {bad.sum()} row(s), first at "
                f"index {self.frame.index[bad][0]}. Mend or drop those rows."
            )
        values[bad] = np.nan
        return values

    def columns(self, expression: Expression) -> Array:
        """The numbers as a matrix, which has several columns for a polynomial."""
        if expression.calls("cs"):
            return self.numbers(expression.arguments[0])[:, None]
        if not expression.calls("poly"):
            return self.numbers(expression)[:, None]
        covariate, degree = expression.arguments
        if degree.kind != "constant" or degree.value not in range(1, MAX_POLYNOMIAL + 1):
            raise FormulaError(f"In {expression.label}, give a degree from 1 to {MAX_POLYNOMIAL}.")
        values = self._standardise(covariate, scale=True)
        powers = np.vander(values, int(degree.value) + 1, increasing=True)
        if self.weights is not None:
            if len(np.unique(values)) <= degree.value:
                raise DataError(
                    f"{expression.label} has too few distinct values; lower the degree."
                )
            root = np.linalg.qr(powers * np.sqrt(self.weights)[:, None], mode="r")
            self.learnt[expression.label] = np.linalg.inv(root) * np.sign(np.diag(root))
        return (powers @ self.learnt[expression.label])[:, 1:]

    def in_units(self, expression: Expression, numbers: Array) -> Any:
        """Turn numbers back into dates or durations where the expression is such a column."""
        kind = self.learnt.get(f"kind:{expression.value}") if expression.kind == "column" else None
        if kind not in ("date", "duration"):
            return numbers
        if kind == "duration":
            return times.as_durations(numbers)
        zone = self.learnt.get(f"zone:{expression.value}", "")
        return times.as_dates(numbers, self.learnt["origin:"], zone)

    def _compute(self, expression: Expression) -> Any:
        if expression.kind == "column":
            return self._column(expression.value)
        if expression.kind == "constant":
            if isinstance(expression.value, str):
                raise FormulaError(f"The string {expression.label} stands where a number must.")
            return expression.value
        first = expression.arguments[0]
        if expression.calls("C"):
            raise FormulaError(f"{expression.label} is a factor, but a number is needed there.")
        if expression.calls("I"):
            return self.numbers(first)
        if expression.calls("scale", "center"):
            return self._standardise(first, scale=expression.calls("scale"))
        if expression.calls(*COMPARISONS) and (compared := self._compare(expression)) is not None:
            return compared
        self._check_clocks(expression)
        arguments = [self.numbers(argument) for argument in expression.arguments]
        values = NUMPY_FUNCTIONS[expression.value](*arguments)
        return np.where(np.isnan(arguments).any(axis=0), np.nan, values)

    def _compare(self, comparison: Expression) -> Array | None:
        """A comparison of labels, or with a date that is written out; None for one of numbers."""
        of_equality = comparison.calls("equal", "not_equal")
        if of_equality and all(map(self._holds_names, comparison.arguments)):
            left, right = map(self.labels, comparison.arguments)
            codes, levels = level_codes(left, ())
            return (codes == level_codes(right, tuple(levels))[0]) == comparison.calls("equal")
        flipped = comparison.arguments[0].kind == "constant"
        variable, constant = comparison.arguments[:: -1 if flipped else 1]
        if constant.kind != "constant" or variable.kind == "constant":
            return None
        value = constant.value
        if isinstance(value, str) and self._holds_dates(variable):
            signs = self._side_of(variable.value, value)
            if self.weights is not None and of_equality and signs.all():
                raise DataError(f"{variable.label} never equals {value!r}. Mind the time of day.")
            return NUMPY_FUNCTIONS[comparison.value](-signs if flipped else signs, 0)
        is_label = isinstance(value, str) or (type(value) is int and value >= EXACT_IN_FLOATS)
        if of_equality and (is_label or self._holds_text(variable)):
            return self._matches(variable, plain_label(value)) == comparison.calls("equal")
        return None

    def _holds_dates(self, expression: Expression) -> bool:
        if expression.kind != "column":
            return False
        name = expression.value
        return self.frame[name].dtype.kind == "M" or f"zone:{name}" in self.learnt

    def _holds_text(self, expression: Expression) -> bool:
        if expression.kind != "column":
            return False
        values = self.frame[expression.value]
        return (
            holds_labels(values) and getattr(values.dtype, "categories", values).dtype.kind == "O"
        )

    def _holds_names(self, expression: Expression) -> bool:
        """Text, or whole numbers too long to be compared as floats."""
        if expression.kind != "column" or self._holds_text(expression):
            return expression.kind == "column"
        values = self.frame[expression.value]
        is_whole = values.dtype.kind in "iuO" and not holds_labels(values)
        return is_whole and bool((values.abs() >= EXACT_IN_FLOATS).any())

    def _side_of(self, name: str, text: str) -> Array:
        """-1, 0 or 1 for the dates before, at or after the one in the text."""
        days = self._column(name)
        date = times.date_from_text(text, times.zone_of(self.frame[name]), name)
        return np.sign(days - times.days_since(self.learnt["origin:"], date))

    def _matches(self, expression: Expression, label: Any) -> Array:
        matches = level_codes(self.labels(expression), (label,))[0] == 0
        if self.weights is not None and not matches.any():
            raise DataError(f"{expression.label} never equals {label!r}. Check the spelling.")
        return matches

    def _check_clocks(self, expression: Expression) -> None:
        names = [part.value for part in expression.arguments if part.kind == "column"]
        zones = [self.learnt.get(f"zone:{name}") for name in names]
        if self.weights is not None and "" in zones and any(zones):
            warn(
                f"In {expression.label}, only one of the times has a zone, so the other counts as "
                "UTC. Give it its zone with tz_localize."
            )

    def _column(self, name: str) -> Array:
        values = self.frame[name]
        if (
            isinstance(values.dtype, pd.CategoricalDtype)
            and values.cat.categories.dtype.kind in "biuf"
        ):
            values = values.astype(float)
        if holds_labels(values):
            raise DataError(
                f"{name} must be numeric here, but holds labels or text such as "
                f"{offending_text(values)!r}. Convert it with pandas.to_numeric (mind decimal "
                "commas) or pandas.to_datetime."
            )
        kind = {"M": "date", "m": "duration"}.get(values.dtype.kind, "number")
        if self.learnt.setdefault(f"kind:{name}", kind) != kind:
            raise DataError(
                f"{name} holds {kind}s, but held {self.learnt[f'kind:{name}']}s in the fit. "
                "Convert it back."
            )
        if kind == "date":
            # One origin for all columns keeps differences between dates right.
            if "origin:" not in self.learnt:
                self.learnt["origin:"] = str(times.in_utc(values).to_numpy().min())
            return times.days_since(self.learnt["origin:"], values)
        return values.to_numpy() / times.DAY if kind == "duration" else values.to_numpy(dtype=float)

    def _standardise(self, expression: Expression, scale: bool) -> Array:
        values = self.numbers(expression)
        key = f"moments:{expression.label}"
        if self.weights is not None:
            mean = np.average(values, weights=self.weights)
            squares = self.weights @ (values - mean) ** 2
            self.learnt[key] = np.array([mean, np.sqrt(squares / max(self.weights.sum() - 1, 1))])
        mean, deviation = self.learnt[key]
        if scale and deviation == 0:
            raise DataError(f"{expression.label} is constant, so it cannot be scaled. Remove it.")
        return (values - mean) / (deviation if scale else 1.0)
