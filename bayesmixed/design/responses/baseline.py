"""The baseline of a hazard: all that the model adds to the formula, so that the other terms are
log hazard ratios.

Cox's baseline is free, and so absorbs any function of time. A smooth one does not. Under
``x:I(t > 1)``, adding a constant to x adds a step to the hazard, and a baseline that cannot follow
would make the coefficient depend on where x has its zero. So the baseline gets each such function
as a term, and the covariate of a curve in time is centred.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError
from bayesmixed.data.labels import plain_label
from bayesmixed.design.fitting.columns import with_intercept
from bayesmixed.design.responses.time_terms import (
    at_times,
    call,
    clock_of,
    is_of_time,
    jumps,
    time_multipliers,
    with_expressions,
)
from bayesmixed.families.event_times import Events, TimeScale, events_of, find_time_scale, limits_of
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Response
from bayesmixed.families.timeline import Timeline
from bayesmixed.formula.parse import parse_formula
from bayesmixed.formula.records import Expression, Formula, Product, SmoothSpec, product_label
from bayesmixed.formula.response import measured
from bayesmixed.terms.evaluate import Evaluator

_BASIS = 8  # of the added curve, unless the data ask for more


def baseline_labels(formula: Formula) -> list[str]:
    """Of the terms of time alone, and of each stratum's heaps."""
    clock, strata = clock_of(formula), {spec.by for spec in formula.smooths}
    terms = [
        term
        for term in formula.terms
        if (term and all(is_of_time(factor, clock) for factor in term))
        or (len(term) == 2 and term[0].calls("ifelse") and _stratum_of(term[1]) in strata)
    ]
    return [*map(product_label, terms), *(spec.label for spec in _baseline_curves(formula))]


def with_baseline(
    formula: Formula, family: Family, response: Response, evaluator: Evaluator
) -> tuple[Formula, Family]:
    """The formula with its baseline, and the family with its timeline."""
    time, clock = measured(formula.response), clock_of(formula)
    if time.kind != "column" and set(time.columns) <= set(formula.covariate_columns()):
        raise FormulaError(
            f"The terms cannot follow {time.label} as time passes. Compute it as a column, and use "
            "that in both Surv() and the terms."
        )
    events = events_of(response)
    steps = jumps(formula, clock, evaluator, events.times, limits_of(response))
    scale = find_time_scale(response, events, steps, formula.response.label)
    formula = with_intercept(formula)
    if not _baseline_curves(formula):
        formula = _with_curve(formula, scale, events)
    formula = _with_finite_logs(formula, scale.timeline, response, evaluator)
    formula = _with_centred_multipliers(formula, response, evaluator)
    heaps = [
        term for heap in scale.heaps for term in _heap(formula, scale, heap, response, evaluator)
    ]
    added = [*heaps, *_missing_multipliers(formula, scale.timeline, evaluator)]
    terms = ((), *added, *filter(None, formula.terms))
    return replace(formula, terms=terms), family.with_timeline(scale.timeline)


def _baseline_curves(formula: Formula) -> list[SmoothSpec]:
    return [spec for spec in _curves_of_time(formula) if not spec.by]


def _curves_of_time(formula: Formula) -> list[SmoothSpec]:
    clock = clock_of(formula).columns
    return [spec for spec in formula.smooths if [c.columns for c in spec.covariates] == [clock]]


def _with_curve(formula: Formula, scale: TimeScale, events: Events) -> Formula:
    """Of the logarithm of the time since the origin, whose trend is Weibull's hazard."""
    timeline, clock = scale.timeline, clock_of(formula)
    origin, onset = timeline.origin, timeline.starts[0]
    median = events.times[np.searchsorted(np.cumsum(events.counts), events.counts.sum() / 2)]
    if onset - origin > median - onset:  # so long a wait would flatten the logarithm
        origin = onset
    if origin:
        label = f"{clock.label} {'-' if origin > 0 else '+'} {abs(origin):.7g}"
        clock = call(label, "subtract", clock, origin)
    covariate, count = call(f"log({clock.label})", "log", clock), len(timeline)
    if count < 3:
        return replace(formula, terms=((), *[(covariate,)] * (count - 1), *formula.terms))
    options = f"k={count}, bs='cr'" if scale.has_few_cells else f"k={np.clip(count, 4, _BASIS)}"
    (smooth,) = parse_formula(f"y ~ s(x, {options})").smooths
    left_open = () if scale.has_few_cells else ("k",)
    added = [
        replace(smooth, label=f"s({covariate.label})", covariates=(covariate,), open=left_open)
    ]
    if events.filling and not scale.has_few_cells:
        # The first of many entries may be no true beginning, and too few are at risk to show that
        # the logarithm suits it badly. So Gompertz's hazard goes unpenalised too.
        (plain,) = parse_formula("y ~ s(x, k=3, bs='cr')").smooths
        clock = clock_of(formula)
        added.append(replace(plain, label=f"s({clock.label})", covariates=(clock,), open=()))
    return replace(formula, smooths=(*formula.smooths, *added))


def earliest_time(timeline: Timeline) -> float:
    """A time just after the hazard's beginning, and before all later moments."""
    onset = max(timeline.origin, timeline.starts[0])
    return (
        onset + min((moment for moment in timeline.moments if moment > onset), default=onset + 1)
    ) / 2


def _with_finite_logs(
    formula: Formula, timeline: Timeline, response: Response, evaluator: Evaluator
) -> Formula:
    """Where the logarithm of an early time is not finite, that of a slightly later one is taken."""
    clock, earliest = clock_of(formula), earliest_time(timeline)
    first = at_times(
        np.array([min(response.y.min(), timeline.moments[0])]), clock, evaluator.learnt
    )
    later = call(clock.label, "maximum", clock, earliest)

    def held_back(expression: Expression) -> Expression:
        parts = tuple(map(held_back, expression.arguments))
        return later if expression.kind == "column" else replace(expression, arguments=parts)

    def finite(expression: Expression) -> Expression:
        is_log = expression.calls("log", "log2", "log10") and is_of_time(expression, clock)
        if is_log:
            replace(evaluator, in_branch=True).numbers(expression)  # learns what it needs
            if np.isnan(first.numbers(expression)).any():
                return held_back(expression)
        return replace(expression, arguments=tuple(map(finite, expression.arguments)))

    return with_expressions(formula, finite)


def _with_centred_multipliers(
    formula: Formula, response: Response, evaluator: Evaluator
) -> Formula:
    """The x of ``s(t, by=x)``, about its mean over the events."""
    clock, events = clock_of(formula), response.weights * np.isnan(response.lower)

    def centred(spec: SmoothSpec) -> SmoothSpec:
        by = spec.by
        if spec not in _curves_of_time(formula) or by is None or spec.label in formula.referred():
            return spec
        if evaluator.is_factor(by) or clock.label in by.columns:
            return spec
        centre = np.average(evaluator.numbers(by), weights=events)
        return replace(spec, by=call(by.label, "subtract", by, centre))

    return replace(formula, smooths=tuple(map(centred, formula.smooths)))


def _heap(
    formula: Formula, scale: TimeScale, interval: int, response: Response, evaluator: Evaluator
) -> list[Product]:
    """Its indicator: for each stratum that has events there, if there are strata."""
    timeline, clock = scale.timeline, clock_of(formula)
    moments = np.r_[timeline.starts[0] - 1, timeline.moments, timeline.ends[-1] + 1]
    low, high = (moments[interval : interval + 2] + moments[interval + 1 : interval + 3]) / 2
    if not interval:
        low = timeline.starts[0]
    if interval == len(timeline) - 1:
        high = timeline.ends[-1] + (timeline.ends[-1] - timeline.starts[-1])
    label = f"I({clock.label} == {timeline.ends[interval]:.7g})"
    above, below = call(label, "greater", clock, low), call(label, "less", clock, high)
    indicator = call(label, "ifelse", call(label, "logical_and", above, below), 1, 0)
    strata = [
        spec.by for spec in _curves_of_time(formula) if spec.by and evaluator.is_factor(spec.by)
    ]
    if not strata:
        return [(indicator,)]
    is_there = np.isnan(response.lower) & (timeline.interval_of(response.y) == interval)
    levels = sorted(map(plain_label, evaluator.labels(strata[0])[is_there].unique()), key=str)
    if not all(isinstance(level, str | int | float) for level in levels):
        return [(indicator,)]
    return [(indicator, _is_level(strata[0], level)) for level in levels]


def _is_level(factor: Expression, level: Any) -> Expression:
    label = f"{factor.label}[{level}]"
    table = Expression(repr(level), "constant", level)
    return call(label, "ifelse", call(label, "is_in", factor, table), 1, 0)


def _stratum_of(indicator: Expression) -> Expression:
    """The inverse of `_is_level`."""
    is_level = indicator.calls("ifelse") and indicator.arguments[0].calls("is_in")
    return indicator.arguments[0].arguments[0] if is_level else indicator


def _missing_multipliers(
    formula: Formula, timeline: Timeline, evaluator: Evaluator
) -> list[Product]:
    """The functions of time that multiply covariates, unless the baseline has them already."""
    clock = clock_of(formula)
    moments = np.array(timeline.moments)

    def columns(term: Product) -> Array:
        product = np.ones((len(moments), 1))
        for factor in term:
            if evaluator.is_factor(factor):
                evaluator.labels(factor)  # learns what it needs
                labels = at_times(moments, clock, evaluator.learnt).labels(factor)
                values = pd.get_dummies(labels).to_numpy(dtype=float)
            else:
                evaluator.columns(factor)
                values = at_times(moments, clock, evaluator.learnt).columns(factor)
            product = (product[:, :, None] * values[:, None]).reshape(len(moments), -1)
        return np.nan_to_num(product)

    present = [term for term in formula.terms if all(is_of_time(factor, clock) for factor in term)]
    trends = [
        spec.covariates
        for spec in _baseline_curves(formula)
        if spec.options.get("order", 1) > 1 and spec.options.get("bs") not in ("cc", "ts", "cs")
    ]
    spanned, missing = np.hstack([columns(term) for term in (*present, *trends)]), []
    for term in formula.terms:
        for product in time_multipliers(term, clock):
            wanted = columns(product)
            wanted -= wanted.mean(axis=0)
            basis = np.c_[spanned[:, :1], spanned - spanned.mean(axis=0)]
            basis /= np.linalg.norm(basis, axis=0).clip(1e-300)
            left = wanted - basis @ np.linalg.lstsq(basis, wanted, rcond=1e-10)[0]
            if np.linalg.norm(left) > 1e-7 * np.linalg.norm(wanted):
                spanned = np.c_[spanned, wanted]
                missing.append(product)
    return missing
