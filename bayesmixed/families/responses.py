"""Checks of a response that several families share."""

from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, listing
from bayesmixed.data.labels import find_levels, level_codes
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

MAX_CATEGORIES = 50


def read_counts(expression: Expression, evaluator: Evaluator, whole: bool = True) -> Array:
    values = evaluator.numbers(expression)
    if (values < 0).any():
        raise DataError(
            f"{expression.label} must be a count, but holds the negative value {values.min():g}. "
            "Mend those rows; successes cannot exceed trials."
        )
    if whole and (fractional := np.abs(values - values.round()) > 1e-8).any():
        raise DataError(
            f"{expression.label} must be a count, but holds the fraction "
            f"{values[fractional][0]:g}. For a rate, model the count with offset(log(exposure))."
        )
    return values.round() if whole else values


def read_positive(expression: Expression, evaluator: Evaluator, family: str) -> Array:
    values = evaluator.numbers(expression)
    if (values <= 0).any():
        cure = "Use another family, or drop those rows."
        if values.min() == 0:
            cure = "For true zeros, use hurdle_gamma or hurdle_lognormal. Drop only those in error."
        raise DataError(
            f"The {family} family needs positive values, but {expression.label} holds "
            f"{values.min():g}. {cure}"
        )
    return values


def find_categories(expression: Expression, evaluator: Evaluator) -> tuple[Any, ...]:
    """The response's labels; none if there are too many."""
    values, name = evaluator.labels(expression), expression.label
    levels = find_levels(values, name) if values.nunique() <= MAX_CATEGORIES else ()
    if len(levels) == 1:
        raise DataError(f"The response {name} is constant: nothing to model.")
    return levels


def read_positions(
    expression: Expression, evaluator: Evaluator, categories: tuple[Any, ...]
) -> Array:
    codes, unseen = level_codes(evaluator.labels(expression), categories)
    if unseen:
        raise DataError(f"{expression.label} has values that the fit never saw: {listing(unseen)}.")
    return codes.astype(float)
