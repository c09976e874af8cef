"""The chance of outlasting a time: under a hazard, or under any family of positive responses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, warn
from bayesmixed.data.times import DAY
from bayesmixed.design.design import Design
from bayesmixed.design.frame import read_new_rows
from bayesmixed.design.responses.time_terms import clock_of, in_all_intervals, in_intervals
from bayesmixed.design.rows import encode
from bayesmixed.families.censoring import entry_of
from bayesmixed.formula.records import factors_of, interacting
from bayesmixed.formula.response import measured
from bayesmixed.results.inference import Inference, NormalInference
from bayesmixed.results.prediction.lattice import Tabulator
from bayesmixed.results.prediction.linear_predictor import Linear
from bayesmixed.results.prediction.requests import Request, targets_of
from bayesmixed.results.prediction.responses import Predictive, rule_for
from bayesmixed.results.prediction.targets import Chunk, Targets
from bayesmixed.results.tables.estimates import Table, draws_table
from bayesmixed.terms.evaluate import Evaluator

_GRID = 50


def survival_rule(
    inference: Inference, design: Design, targets: Targets, chunk: Chunk, request: Request
) -> Predictive:
    structure, family, count = design.structure, design.family, len(chunk.places)
    if not family.is_hazard:
        return rule_for(inference, family, chunk, request)
    # Rows of one stratum have proportional hazards, so one of them gives all its other intervals.
    frame, strata = targets.frame.iloc[chunk.places], np.zeros(count, dtype=int)
    if names := [name for name in _strata_columns(design, request) if name in frame]:
        strata = frame.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    firsts = np.unique(strata, return_index=True)[1]
    context = structure.formula, family, structure.learnt
    at_first = in_intervals(frame, np.zeros(count, dtype=int), *context)
    frame = pd.concat([at_first, in_all_intervals(frame.take(firsts), *context)])
    (rows,) = encode(structure, frame, [0], request.groups == "conditional")
    if request.groups == "zero":
        rows = rows._replace(covariates=tuple(map(np.nan_to_num, rows.covariates)))
    rule = rule_for(inference, family, chunk._replace(rows={0: rows}), request)
    if rule.linear.variance.any() and _effects_change(design):
        raise ValueError(
            "These random effects change with time, so they cannot be averaged out of a survival "
            "curve. Use groups='zero', or a posterior's draws for a new level."
        )
    logs = rule.linear.centre[:, count:].reshape(-1, len(firsts), family.intervals)
    ratios = np.exp(logs - logs[:, :, :1])
    return rule.with_linear(Linear(*(values[:, :count] for values in rule.linear)))._replace(
        hazard_ratios=ratios[:, strata] if len(firsts) > 1 else ratios,
        entries=targets.entries[chunk.places],
    )


def _strata_columns(design: Design, request: Request) -> list[str]:
    formula = design.structure.formula
    return sorted(interacting(formula, [clock_of(formula).label], request.draws_new_effects))


def cells_of_a_row(design: Design, request: Request) -> int:
    """For each draw, about: what sizes a chunk."""
    is_stratified = design.family.is_hazard and _strata_columns(design, request)
    return max(design.family.intervals // 4, 1) if is_stratified else 1


def _effects_change(design: Design) -> bool:
    slopes = [block.spec.by for block in design.structure.random_blocks if block.spec.by]
    if any(clock_of(design.structure.formula).label in slope.columns for slope in slopes):
        return True
    formula, clock = design.structure.formula, clock_of(design.structure.formula).label
    inputs = design.structure.predictor_map.input_spans
    bars = [b for g in formula.groups for b in g.bars]
    curves = [smooth.spec for smooth in design.structure.smooths if smooth.span in inputs]
    curves += [bar.curve for bar in bars if bar.curve]
    covariates = [covariate for curve in curves for covariate in curve.covariates]
    covariates += factors_of(term for bar in bars for term in bar.terms)
    return any(clock in covariate.columns for covariate in covariates)


def check_times(design: Design, times: Array) -> None:
    family, response = design.family, design.structure.formula.response
    if (times < 0).any() and not entry_of(response):
        raise DataError(f"Times count from zero, but one is {np.nanmin(times):g}.")
    if not family.is_hazard:
        return
    timeline = family.timeline
    if (times > (end := max(timeline.ends[-1], design.response.y.max()))).any():
        warn(
            f"Some times lie beyond the last one observed, {_shown(design, end)}. The hazard is "
            "taken to stay there as it was at the end."
        )
    if (times < timeline.origin).any():
        warn(
            f"Nobody was at risk before {_shown(design, timeline.origin)}, so survival counts from "
            "then, and is 1 at earlier times."
        )
    for start, stop in timeline.gaps:
        if ((times > start) & (times < stop)).any():
            warn(
                f"Nobody was at risk from {_shown(design, start)} to {_shown(design, stop)}, so "
                "survival does not fall in that time."
            )


def _in_units(design: Design, times: Array) -> Any:
    """As dates, if the response holds those."""
    time, learnt = measured(design.structure.formula.response), design.structure.learnt
    if learnt.get(f"kind:{time.value}") != "date":
        return times
    return Evaluator(design.frame, learnt).in_units(time, times)


def _shown(design: Design, time: float) -> str:
    shown = _in_units(design, np.array([time]))[0]
    return f"{shown:g}" if isinstance(shown, float) else str(shown.round("s"))


def _read_times(design: Design, times: Any) -> tuple[Any, Array]:
    """The times for the table's index, and as numbers."""
    structure, family = design.structure, design.family
    if times is None:
        origin = family.timeline.origin if family.is_hazard else 0
        grid = np.linspace(origin, design.response.y.max(), _GRID + 1)
        return _in_units(design, grid), grid
    time = measured(structure.formula.response)
    kinds = [structure.learnt.get(f"kind:{name}") for name in time.columns]
    try:
        given = pd.Series(times if np.ndim(times) else [times])
        if given.dtype.kind in "biuf":
            given = grid = given.to_numpy(dtype=float)
        elif time.kind == "column" and kinds[0] in ("date", "duration"):
            frame = read_new_rows(structure, {time.value: given}, time.columns)
            grid = Evaluator(frame, dict(structure.learnt)).numbers(time)
        elif time.calls("subtract") and kinds == ["date", "date"] and given.dtype.kind == "m":
            grid = given.to_numpy() / DAY
        else:
            grid = np.full(1, np.nan)
    except (TypeError, ValueError):
        grid = np.full(1, np.nan)
    if not np.isfinite(grid).all():
        raise DataError(
            "times must be a list of numbers in the units of the response, or of dates or "
            "durations if it holds those."
        )
    return given, grid


def hazard_draws(
    inference: Inference, design: Design, targets: Targets, request: Request
) -> Iterator[tuple[Array, Array]]:
    """Some rows' places, and draws by those rows: of their survival, or of times to an event."""
    if request.interval == "mean":
        check_times(design, targets.times)

    def of_chunk(chunk: Chunk) -> tuple[Array, Array]:
        rule = survival_rule(inference, design, targets, chunk, request)
        if request.interval == "mean":
            return chunk.places, rule.survival(targets.times[chunk.places])
        rng = np.random.default_rng([request.seed, 2, chunk.places[0]])
        first, timeline = np.exp(rule.linear.centre), design.family.timeline
        return chunk.places, timeline.time_to_event(rule.hazard_ratios, rule.entries, rng, first)

    return targets.map(of_chunk, 4000 * cells_of_a_row(design, request))


def hazard_table(
    inference: Inference, design: Design, targets: Targets, request: Request
) -> pd.DataFrame:
    values = np.full((len(targets.index), len(Table._fields)), np.nan)
    if request.interval == "observation":
        for places, drawn in hazard_draws(inference.t_draws, design, targets, request):
            values[places] = np.transpose(draws_table(drawn, request.level))
    else:
        check_times(design, targets.times)
        values = _beyond(inference, design, targets, request, targets.times[None])[:, 0]
    return pd.DataFrame(values, targets.index, Table._fields)


def _beyond(
    inference: Inference, design: Design, targets: Targets, request: Request, times: Array
) -> Array:
    """Rows by sets of times by the table's columns. A likelihood fit's estimate is at its
    coefficients, and the rest comes from draws around them."""
    values = np.full((len(targets.index), len(times), len(Table._fields)), np.nan)
    draws = (
        inference.with_drawn_parameters() if isinstance(inference, NormalInference) else inference
    )

    tabulator = Tabulator(targets, request)

    def beyond(rule: Predictive, chunk: Chunk, time: Array) -> Array:
        if not design.family.is_hazard:
            return rule.survival(time)
        rule = rule.accumulated(time)
        means = tabulator.means(rule, chunk)
        return rule.beyond_hazard() if means is None else means[:, :, 0].clip(0, 1)

    def fill(chunk: Chunk) -> None:
        drawn = exact = survival_rule(draws, design, targets, chunk, request)
        if draws is not inference:
            exact = survival_rule(inference, design, targets, chunk, request)
        for index, time in enumerate(times[:, chunk.places]):
            table = draws_table(beyond(drawn, chunk, time), request.level)
            if exact is not drawn:
                table = table._replace(estimate=exact.survival(time)[0])
            values[chunk.places, index] = np.transpose(table)

    list(targets.map(fill, 4000 * cells_of_a_row(design, request)))
    return values


def survival_table(
    inference: Inference, design: Design, data: Any, times: Any, request: Request
) -> pd.DataFrame:
    if not (design.family.is_hazard or design.family.ends == (0, np.inf)):
        raise ValueError(
            f"The {design.family.name} family is not one of times. Survival curves need "
            "family='cox', 'weibull', 'lognormal' or 'gamma'."
        )
    labels, grid = _read_times(design, times)
    check_times(design, grid)
    targets = targets_of(design, data, request)
    by_row = np.broadcast_to(grid[:, None], (len(grid), len(targets.index)))
    values = _beyond(inference, design, targets, request, by_row).reshape(-1, len(Table._fields))
    index = pd.MultiIndex.from_product(
        [targets.index.to_flat_index(), labels], names=["row", "time"]
    )
    return pd.DataFrame(values, index, Table._fields)
