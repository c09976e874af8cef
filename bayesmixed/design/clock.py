"""The time of a hazard model, which is both its response and a covariate of its predictor.

Wherever the predictor is evaluated, the time's column holds the moment that stands for an interval.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError
from bayesmixed.design.frame import complete_rows
from bayesmixed.design.held import with_intercept
from bayesmixed.families.protocol import Family
from bayesmixed.formula.parse import parse_formula
from bayesmixed.formula.records import Expression, Formula, SmoothSpec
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


_BASIS = 8


def baselines(formula: Formula) -> list[SmoothSpec]:
    """The smooths of time alone."""
    clock = clock_of(formula).columns
    return [
        own
        for own in formula.smooths
        if not own.by and [c.columns for c in own.covariates] == [clock]
    ]


def with_baseline(formula: Formula, times: Array) -> Formula:
    """With an intercept and, unless it has a smooth of time, one of log time. Its trend is then
    Weibull's hazard."""
    formula, time, clock = with_intercept(formula), measured(formula.response), clock_of(formula)
    if time.kind != "column" and set(time.columns) <= set(formula.covariate_columns()):
        raise FormulaError(
            f"The terms cannot follow {time.label} as time passes. Compute it as a column, and use "
            "that in both Surv() and the terms."
        )
    if baselines(formula):
        return formula
    distinct = np.unique(times)
    if distinct[0] == 0:
        shift = float(f"{distinct[1]:.1g}")
        parts = clock, Expression(f"{shift:g}", "constant", shift)
        clock = Expression(f"{clock.label} + {shift:g}", "call", "add", parts)
    covariate = Expression(f"log({clock.label})", "call", "log", (clock,))
    (smooth,) = parse_formula(f"y ~ s(x, k={np.clip(len(distinct), 4, _BASIS)})").smooths
    smooth = replace(smooth, label=f"s({covariate.label})", covariates=(covariate,))
    return replace(formula, smooths=(*formula.smooths, smooth))
