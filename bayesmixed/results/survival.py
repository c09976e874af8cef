"""The chance of outlasting a time: under a hazard, or under any family of positive responses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, warn
from bayesmixed.design.clock import clock_of, in_all_intervals
from bayesmixed.design.design import Design
from bayesmixed.design.rows import encode
from bayesmixed.formula.records import factors_of
from bayesmixed.results.inference import Inference, NormalInference
from bayesmixed.results.requests import Request, targets_of
from bayesmixed.results.responses import Rule, rule_for
from bayesmixed.results.tables import Table, draws_table
from bayesmixed.results.targets import Chunk, Targets

_GRID = 50


def survival_rule(
    inference: Inference, design: Design, targets: Targets, chunk: Chunk, request: Request
) -> Rule:
    structure, family = design.structure, design.family
    if family.is_hazard:
        frame = targets.frame.iloc[chunk.places]
        frame = in_all_intervals(frame, structure.formula, family, structure.learnt)
        (rows,) = encode(structure, frame, [0], request.groups == "conditional")
        if request.groups == "zero":
            rows = rows._replace(covariates=tuple(map(np.nan_to_num, rows.covariates)))
        chunk = chunk._replace(rows={0: rows})
    rule = rule_for(inference, family, chunk, request)
    if family.is_hazard and rule.own.variance.any() and _effects_change(design):
        raise ValueError(
            "These random effects change with time, so they cannot be averaged out of a survival "
            "curve. Use groups='zero', or a posterior's draws for a new level."
        )
    return rule


def _effects_change(design: Design) -> bool:
    formula, clock = design.structure.formula, clock_of(design.structure.formula).label
    for bar in (bar for group in formula.groups for bar in group.bars):
        curves = [own for own in formula.smooths if own.label in bar.scaled] + [bar.curve]
        covariates = [covariate for own in curves if own for covariate in own.covariates]
        if any(clock in own.columns for own in (*factors_of(bar.terms), *covariates)):
            return True
    return False


def _chunks(design: Design, targets: Targets) -> Iterator[Chunk]:
    return targets.chunks(4000 * max(len(design.family.breaks) // 4, 1))


def check_times(design: Design, times: Array) -> None:
    if (times < 0).any():
        raise DataError(f"Times count from zero, but one is {np.nanmin(times):g}.")
    if design.family.is_hazard and (times > (end := design.family.breaks[-1])).any():
        warn(
            f"Some times lie beyond the last one observed, {end:g}. The hazard is taken to stay "
            "there as it was at the end."
        )


def hazard_draws(
    inference: Inference, design: Design, targets: Targets, request: Request
) -> Iterator[tuple[Array, Array]]:
    """Some rows' places, and draws by those rows: of their survival, or of times to an event."""
    if request.interval == "mean":
        check_times(design, targets.times)
    for chunk in _chunks(design, targets):
        rule = survival_rule(inference, design, targets, chunk, request)
        if request.interval == "mean":
            yield chunk.places, rule.survival(targets.times[chunk.places])
            continue
        hazards = np.exp(rule.own.centre).reshape(len(rule.own.centre), len(chunk.places), -1)
        rng = np.random.default_rng([request.seed, 2, chunk.places[0]])
        yield chunk.places, design.family.time_to_event(hazards, rng)


def hazard_table(
    inference: Inference, design: Design, targets: Targets, request: Request
) -> pd.DataFrame:
    values = np.full((len(targets.index), len(Table._fields)), np.nan)
    if request.interval == "observation":
        for places, drawn in hazard_draws(inference.as_draws, design, targets, request):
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
    for chunk in _chunks(design, targets):
        drawn = exact = survival_rule(draws, design, targets, chunk, request)
        if draws is not inference:
            exact = survival_rule(inference, design, targets, chunk, request)
        for index, own in enumerate(times[:, chunk.places]):
            table = draws_table(drawn.survival(own), request.level)
            if exact is not drawn:
                table = table._replace(estimate=exact.survival(own)[0])
            values[chunk.places, index] = np.transpose(table)
    return values


def survival_table(
    inference: Inference, design: Design, data: Any, times: Any, request: Request
) -> pd.DataFrame:
    if not (design.family.is_hazard or design.family.ends == (0, np.inf)):
        raise ValueError(
            f"The {design.family.name} family is not one of times. Survival curves need "
            "family='cox', 'weibull', 'lognormal' or 'gamma'."
        )
    grid = np.linspace(0, design.response.y.max(), _GRID + 1) if times is None else times
    try:
        grid = np.atleast_1d(np.asarray(grid)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        grid = np.full(1, np.nan)
    if grid.ndim > 1 or not np.isfinite(grid).all():
        raise DataError("times must be a list of numbers, in the units of the response.")
    check_times(design, grid)
    targets = targets_of(design, data, request)
    by_row = np.broadcast_to(grid[:, None], (len(grid), len(targets.index)))
    values = _beyond(inference, design, targets, request, by_row).reshape(-1, len(Table._fields))
    index = pd.MultiIndex.from_product([targets.index.to_flat_index(), grid], names=["row", "time"])
    return pd.DataFrame(values, index, Table._fields)
