"""The comparisons in a formula that cannot be made between floats: of labels, and of dates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing, warn
from bayesmixed.data import times
from bayesmixed.data.labels import EXACT_IN_FLOATS, holds_labels, level_codes, plain_label
from bayesmixed.formula.functions import COMPARISONS, NUMPY_FUNCTIONS
from bayesmixed.formula.records import Expression
from bayesmixed.formula.settings import Settings
from bayesmixed.terms.factors import OUTSIDE

if TYPE_CHECKING:
    from bayesmixed.terms.evaluate import Evaluator


def of_labels_or_dates(evaluator: "Evaluator", call: Expression) -> Array | None:
    """None unless the call compares labels, or a column with a date that is written out."""
    if not call.calls(*COMPARISONS):
        return None
    frame, of_equality = evaluator.frame, call.calls("equal", "not_equal")
    if of_equality and all(
        side.kind == "column" and _holds_names(frame[side.value]) for side in call.arguments
    ):
        left, right = map(evaluator.labels, call.arguments)
        codes, levels = level_codes(left, ())
        return (codes == level_codes(right, tuple(levels))[0]) == call.calls("equal")
    flipped = call.arguments[0].kind == "constant"
    variable, constant = call.arguments[:: -1 if flipped else 1]
    if constant.kind != "constant" or variable.kind == "constant":
        return None
    name, value, is_column = variable.value, constant.value, variable.kind == "column"
    is_date = is_column and (frame[name].dtype.kind == "M" or f"zone:{name}" in evaluator.learnt)
    if is_date and isinstance(value, str):
        days = evaluator.column(name)
        date = times.date_from_text(value, times.zone_of(frame[name]), name)
        signs = np.sign(days - times.days_since(evaluator.learnt["origin:"], date))
        if evaluator.weights is not None and of_equality and signs.all():
            raise DataError(f"{variable.label} never equals {value!r}. Mind the time of day.")
        return NUMPY_FUNCTIONS[call.value](-signs if flipped else signs, 0)
    is_label = isinstance(value, str) or (type(value) is int and value >= EXACT_IN_FLOATS)
    if of_equality and (is_label or (is_column and _holds_text(frame[name]))):
        return matches(evaluator, variable, value) == call.calls("equal")
    return None


def matches(evaluator: "Evaluator", factor: Expression, value: Any) -> Array:
    label = plain_label(value)
    is_equal = level_codes(evaluator.labels(factor), (label,))[0] == 0
    if evaluator.weights is not None and not is_equal.any():
        raise DataError(f"{factor.label} never equals {label!r}. Check the spelling.")
    return is_equal


def is_in(evaluator: "Evaluator", settings: Settings) -> Array:
    """``x %in% table``."""
    factor = settings.call.arguments[0]
    values, table = evaluator.labels(factor), settings.values("table")
    wanted = tuple({str(label): label for label in map(plain_label, table or ())}.values())
    codes = level_codes(values, wanted)[0]
    if evaluator.weights is not None:
        seen = np.bincount(codes, minlength=len(wanted))
        absent = [label for label, count in zip(wanted, seen, strict=False) if not count]
        message = f"{factor.label} never equals {listing(absent)}. Check the spelling."
        if len(absent) == len(wanted):
            raise DataError(message)
        if any(isinstance(label, str) for label in absent):
            warn(message)
    return np.where(values == OUTSIDE, np.nan, codes < len(wanted))


def _holds_text(values: pd.Series) -> bool:
    return holds_labels(values) and getattr(values.dtype, "categories", values).dtype.kind == "O"


def _holds_names(values: pd.Series) -> bool:
    """Text, or whole numbers too long to be compared as floats."""
    if values.dtype.kind in "iuO" and not holds_labels(values):
        return bool((values.abs() >= EXACT_IN_FLOATS).any())
    return _holds_text(values)
