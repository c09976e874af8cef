"""The time of a hazard model, which is both its response and a covariate of its predictor.

Wherever the predictor is evaluated, the time's column holds the moment that stands for an interval.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.frame import complete_rows
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Expression, Formula
from bayesmixed.formula.response import measured
from bayesmixed.terms.evaluate import Evaluator


def clock_of(formula: Formula) -> Expression:
    """The time as a column. If the formula computes it, `with_clock` makes that column."""
    label = measured(formula.response).label
    return Expression(label, "column", label)


def with_clock(frame: pd.DataFrame, formula: Formula, learnt: dict[str, Any]) -> pd.DataFrame:
    time = measured(formula.response)
    if time.kind == "column":
        return frame
    times, known = np.full(len(frame), np.nan), complete_rows(frame[list(time.columns)])
    times[known] = Evaluator(frame[known], dict(learnt)).numbers(time)
    return frame.assign(**{time.label: times})


def in_intervals(
    frame: pd.DataFrame, intervals: Array, formula: Formula, family: Family, learnt: dict[str, Any]
) -> pd.DataFrame:
    """The rows, each at the moment of one interval."""
    clock, moments = clock_of(formula), np.array(family.timeline.moments)
    times = Evaluator(frame, learnt).in_units(clock, moments[intervals])
    return frame.assign(**{clock.label: times})


def in_all_intervals(
    frame: pd.DataFrame, formula: Formula, family: Family, learnt: dict[str, Any]
) -> pd.DataFrame:
    """Each row once for each interval."""
    rows, intervals = np.indices((len(frame), family.intervals)).reshape(2, -1)
    return in_intervals(frame.take(rows), intervals, formula, family, learnt)
