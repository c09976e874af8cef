"""Expressions evaluated on data, with whatever they learn from the fitted rows kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.formula.expressions import NUMPY_FUNCTIONS
from bayesmixed.formula.records import Expression
from bayesmixed.terms.values import holds_labels, level_codes, offending_text

_DAY = pd.Timedelta(days=1)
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

    def labels(self, expression: Expression) -> pd.Series:
        if expression.calls("C", "cs"):
            return self.labels(expression.arguments[0])
        if expression.kind == "column":
            return self.frame[expression.value]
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
        elapsed = pd.to_timedelta(numbers, unit="D").round("us")
        return elapsed if kind == "duration" else pd.Timestamp(self.learnt["origin:"]) + elapsed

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
        if expression.calls("equal", "not_equal"):
            second = expression.arguments[1]
            if second.kind == "constant" and isinstance(second.value, str):
                return self._matches(first, second.value) == expression.calls("equal")
        arguments = [self.numbers(argument) for argument in expression.arguments]
        values = NUMPY_FUNCTIONS[expression.value](*arguments)
        return np.where(np.isnan(arguments).any(axis=0), np.nan, values)

    def _matches(self, expression: Expression, label: str) -> Array:
        matches = level_codes(self.labels(expression), (label,))[0] == 0
        if self.weights is not None and not matches.any():
            raise DataError(f"{expression.label} never equals {label!r}. Check the spelling.")
        return matches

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
            values = values - pd.Timestamp(self.learnt.setdefault("origin:", str(values.min())))
        return (values if kind == "number" else values / _DAY).to_numpy(dtype=float)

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
