"""The response of the usable rows, with all that is known of them beforehand."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.frame import complete_rows
from bayesmixed.design.weights import precisions_of
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


class Response(NamedTuple):
    y: Array  # for categories, their positions
    trials: Array
    precision: Array
    weights: Array


def without_trials(expression: Expression, frame: pd.DataFrame) -> Array:
    """Mark the binomial rows with neither successes nor failures, which say nothing."""
    marks = np.zeros(len(frame), dtype=bool)
    if (
        expression.calls("cbind")
        and (counted := complete_rows(frame[list(expression.columns)])).any()
    ):
        evaluator = Evaluator(frame[counted], {})
        hits, misses = (evaluator.numbers(part) for part in expression.arguments)
        marks[counted] = (hits.round(8) == 0) & (misses.round(8) == 0)
    return marks


def read_response(
    expression: Expression,
    family: Family,
    evaluator: Evaluator,
    precision: str | None,
    weights: Array,
) -> Response:
    y, trials = family.read(expression, evaluator)
    trials = np.ones(len(y)) if trials is None else trials
    return Response(y, trials, precisions_of(evaluator.frame, precision), weights)
