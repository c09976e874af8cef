"""The time of a hazard, the terms' functions of it, and where those jump.

The time of a hazard model, which is both its response and a covariate of its predictor.
Wherever the predictor is evaluated, the time's column holds the moment that stands for an interval.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.frame import complete_rows
from bayesmixed.families.protocol import Family
from bayesmixed.formula.functions import LOGICAL, SUMMARIES
from bayesmixed.formula.records import (
    Expression,
    Formula,
    GroupSpec,
    Product,
    SmoothSpec,
    with_smooths,
)
from bayesmixed.formula.response import measured
from bayesmixed.terms.evaluate import Evaluator

_JUMPING = (
    *LOGICAL,
    "cut",
    "floor",
    "ceil",
    "trunc",
    "round",
    "sign",
    "as.integer",
    "floor_divide",
)
_SCANNED = 4000  # stretches of time, in each of which one jump is sought
_MOST_JUMPS = 100  # a finer staircase is followed as a curve is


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


def is_of_time(expression: Expression, clock: Expression) -> bool:
    """Whether it changes with the time, and with nothing else."""
    return expression.columns == clock.columns and not expression.calls(*SUMMARIES)


def at_times(times: Array, clock: Expression, learnt: dict[str, Any]) -> Evaluator:
    """For expressions of the time alone."""
    values = Evaluator(pd.DataFrame(), learnt).in_units(clock, times)
    return Evaluator(pd.DataFrame({clock.label: values}), dict(learnt))


def time_multipliers(term: Product, clock: Expression) -> list[Product]:
    """The functions of time that the term gains if a constant is added to its covariates."""

    def of(expression: Expression) -> list[Product]:
        if is_of_time(expression, clock):
            return [(expression,)]
        if expression.calls("multiply"):
            return time_multipliers(expression.arguments, clock)
        if expression.calls("divide") and is_of_time(divisor := expression.arguments[1], clock):
            inverse = call(f"I(1 / ({divisor.label}))", "divide", 1, divisor)
            return time_multipliers((expression.arguments[0], inverse), clock)
        if expression.calls("divide"):
            return of(expression.arguments[0])
        if expression.calls("I", "center", "scale", "add", "subtract", "negative", "ifelse"):
            return [product for argument in expression.arguments for product in of(argument)]
        return []

    products: list[Product] = [()]
    for choices in filter(None, map(of, term)):
        products = [(*product, *choice) for product in products for choice in choices]
    return [product for product in products if product]


def call(label: str, function: str, *arguments: Expression | float) -> Expression:
    parts = (
        part if isinstance(part, Expression) else Expression(f"{part:g}", "constant", float(part))
        for part in arguments
    )
    return Expression(label, "call", function, tuple(parts))


def jumps(
    formula: Formula, clock: Expression, evaluator: Evaluator, events: Array, limits: Array
) -> Array:
    """The times within the limits after which some term takes another value at once."""
    parts = {part for covariate in formula.covariates() for part in covariate.parts()}
    jumping = [part for part in parts if part.calls(*_JUMPING) and is_of_time(part, clock)]
    steps = [_jumps(part, clock, evaluator, events, limits) for part in jumping if len(events)]
    return np.concatenate([np.empty(0), *steps])


def _jumps(
    expression: Expression, clock: Expression, evaluator: Evaluator, events: Array, limits: Array
) -> Array:
    def values(times: Array) -> Array:
        return at_times(times, clock, evaluator.learnt).labels(expression).to_numpy(dtype=object)

    replace(evaluator, in_branch=True).labels(expression)  # cut(t, 3) learns its breaks
    scanned = np.linspace(limits[0], limits[1], _SCANNED + 1)
    changes = np.flatnonzero((seen := values(scanned))[:-1] != seen[1:])
    if not 0 < len(changes) <= _MOST_JUMPS:
        return np.empty(0)
    low, high, old = scanned[changes], scanned[changes + 1], seen[changes]
    for _ in range(40):
        is_old = values(middle := (low + high) / 2) == old
        low, high = np.where(is_old, middle, low), np.where(is_old, high, middle)
    # An event at the jump itself belongs to the side whose value it has.
    nearest = np.abs(events - low[:, None]).argmin(axis=1)
    at, earlier = events[nearest], np.r_[limits[0], events][nearest]
    beside = np.where(values(at) == old, at, at - 1e-3 * (at - earlier))
    return np.where(np.abs(at - low) < 1e-7 * np.ptp(limits), beside, low)


def with_expressions(formula: Formula, change: Callable[[Expression], Expression]) -> Formula:
    """With a function applied to each covariate."""

    def of_terms(terms: tuple[Product, ...]) -> tuple[Product, ...]:
        return tuple(tuple(map(change, term)) for term in terms)

    def of_smooth(spec: SmoothSpec) -> SmoothSpec:
        by = change(spec.by) if spec.by else None
        return replace(spec, covariates=tuple(map(change, spec.covariates)), by=by)

    def of_group(group: GroupSpec) -> GroupSpec:
        bars = tuple(replace(bar, terms=of_terms(bar.terms)) for bar in group.bars)
        return replace(group, bars=bars)

    terms, offsets = of_terms(formula.terms), tuple(map(change, formula.offsets))
    groups = tuple(map(of_group, formula.groups))
    return with_smooths(replace(formula, terms=terms, groups=groups, offsets=offsets), of_smooth)
