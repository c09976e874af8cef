"""The response, checked against its family."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError, listing
from bayesmixed.design.frame import complete_rows
from bayesmixed.families.table import Family
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.values import find_levels, level_codes

MAX_CATEGORIES = 50


class Response(NamedTuple):
    y: Array  # for categories, their positions
    trials: Array


def fit_categories(expression: Expression, family: Family, evaluator: Evaluator) -> Family:
    """The family with the response's labels, where it has any."""
    if expression.calls("cbind"):
        if family.name != "binomial":
            raise FormulaError(f"{expression.label} counts successes: use family='binomial'.")
        return family
    if family.support not in ("binary", "ordinal"):
        return family
    values, name = evaluator.labels(expression), expression.label
    levels = find_levels(values, name) if values.nunique() <= MAX_CATEGORIES else ()
    if len(levels) == 1:
        raise DataError(f"The response {name} is constant: nothing to model.")
    if family.is_ordinal:
        _check_scale(values, levels, name)
    elif len(levels) != 2 or not (evaluator.is_factor(expression) or levels == (0, 1)):
        raise DataError(
            f"A binary response must be 0 and 1, a bool, or two labels, but {name} holds "
            f"{listing(values.unique(), 5)}. For counts, write cbind(successes, failures) with "
            f"family='binomial'; for two other codes, write C({name})."
        )
    return family.with_categories(levels)


def _check_scale(values: pd.Series, levels: tuple[Any, ...], name: str) -> None:
    if not levels:
        raise DataError(f"{name} has more than the limit of {MAX_CATEGORIES} ordinal categories.")
    cure = f"Declare the order with pandas.Categorical(data[{name!r}], categories, ordered=True)."
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        codes = values.cat.codes
        empty = [
            values.cat.categories[c] for c in set(range(codes.min(), codes.max())) - set(codes)
        ]
    elif any(isinstance(level, str) for level in levels):
        raise DataError(f"The labels of {name} ({listing(levels)}) have no order. {cure}")
    elif list(levels) != sorted(levels):
        raise DataError(f"The categories of {name} are not in numerical order. {cure}")
    else:
        steps = np.diff(np.array(levels, dtype=float))
        empty = [
            level + 1 for level, step in zip(levels, steps, strict=False) if step > 1 == steps.min()
        ]
    if empty:
        raise DataError(
            f"{name} has no rows in the middle category {listing(empty)}, whose thresholds cannot "
            "be estimated. Merge it with a neighbour, or declare an ordered Categorical without it."
        )


def without_trials(expression: Expression, frame: pd.DataFrame) -> Array:
    """Mark the binomial rows with neither successes nor failures, which say nothing."""
    marks = np.zeros(len(frame), dtype=bool)
    counted = complete_rows(frame[list(expression.columns)])
    if expression.calls("cbind") and counted.any():
        evaluator = Evaluator(frame[counted], {})
        hits, misses = (evaluator.numbers(part) for part in expression.arguments)
        marks[counted] = (hits.round(8) == 0) & (misses.round(8) == 0)
    return marks


def read_response(expression: Expression, family: Family, evaluator: Evaluator) -> Response:
    trials = np.ones(len(evaluator.frame))
    if family.categories:
        codes, unseen = level_codes(evaluator.labels(expression), family.categories)
        if unseen:
            raise DataError(
                f"{expression.label} has values that the fit never saw: {listing(unseen)}."
            )
        return Response(codes.astype(float), trials)
    if expression.calls("cbind"):
        hits, misses = (_counts(part, evaluator) for part in expression.arguments)
        return Response(hits, hits + misses)
    if family.support == "count":
        return Response(_counts(expression, evaluator, family.name != "quasipoisson"), trials)
    y = evaluator.numbers(expression)
    if family.support == "positive" and (y <= 0).any():
        raise DataError(
            f"The gamma family needs positive values, but {expression.label} holds {y.min():g}. "
            "Use another family, or drop those rows."
        )
    return Response(y, trials)


def _counts(expression: Expression, evaluator: Evaluator, whole: bool = True) -> Array:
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
