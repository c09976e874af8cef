"""The series and times of ``ar()`` and ``ou()``, read from the data and checked."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.data.dtypes import as_times
from bayesmixed.data.labels import holds_labels, level_codes
from bayesmixed.data.times import EPOCH, zone_of
from bayesmixed.design.positions import POSITION, series_labels
from bayesmixed.design.steps import Step, Times, find_step, whole_steps
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import SerialSpec
from bayesmixed.serial.chain import Chain, make_chain
from bayesmixed.terms.evaluate import Evaluator

# Above order 1, times that are missing cost as much as rows. So many are allowed for each row.
_MISSING_A_ROW, _MISSING = 10, 10_000


def series_and_times(
    spec: SerialSpec, evaluator: Evaluator, levels: tuple[Any, ...] = ()
) -> tuple[Array, Array, tuple[Any, ...]]:
    """Each row's series, among the levels and then the new ones; its time, which ``ar()`` counts
    in steps; and all levels."""
    series, unseen = level_codes(series_labels(spec, evaluator), levels)
    times = _read_times(spec, evaluator, series)
    if spec.kind == "ou":
        return series, times.elapsed, (*levels, *unseen)
    if evaluator.weights is not None:
        evaluator.learnt.setdefault(f"values:{spec.label}", tuple(_step(spec, series, times)))
    step = step_of(spec, evaluator.learnt)
    if step.calendar != "number" and times.dates is None:
        raise DataError(f"The times of {spec.label} were dates in the fit. Convert them back.")
    return series, times.counted_in(step.calendar) / step.length, (*levels, *unseen)


def step_of(spec: SerialSpec, learnt: dict[str, Any]) -> Step:
    """A saved fit that records none counts in ones."""
    return Step(*learnt.get(f"values:{spec.label}", ()))


def _read_times(spec: SerialSpec, evaluator: Evaluator, series: Array) -> Times:
    frame, time = evaluator.frame, spec.time
    if time is None:
        positions = frame.get(POSITION, pd.Series(series).groupby(series).cumcount())
        return Times(positions.to_numpy(dtype=float))
    if time.kind == "column" and f"kind:{time.value}" not in evaluator.learnt:
        # Periods are times here, even where the formula's other terms take them as labels.
        values = as_times(frame[time.value], time.label)
        is_converted = holds_labels(frame[time.value]) and not holds_labels(values)
        if is_converted or (evaluator.weights is None and values.dtype.kind in "Mm"):
            learnt = {"origin:": str(EPOCH), f"zone:{time.value}": zone_of(values)}
            evaluator = Evaluator(values.to_frame(time.value), learnt, evaluator.weights)
    return Times(evaluator.numbers(time), evaluator.local_dates(time))


def _step(spec: SerialSpec, series: Array, times: Times) -> Step:
    if (step := find_step(series, times)) is None:
        raise DataError(
            f"{spec.label} counts time in whole steps, but the gaps between its times have no "
            "common step. Number the steps or, for irregular times, use ou()."
        )
    return step


def chain_of(spec: SerialSpec, series: Array, times: Array) -> Chain:
    if spec.kind == "ar":
        times = whole_steps(series, times, spec.label)
    by_series = pd.Series(times).groupby(series)
    steps = (by_series.max() - by_series.min()).sum()
    if spec.order > 1 and steps > _MISSING_A_ROW * len(times) + _MISSING:
        raise DataError(
            f"The series of {spec.label} span {steps:.0f} steps for {len(times)} rows, nearly all "
            "of them missing. Count time in longer steps, or use ou()."
        )
    return make_chain(series, times, spec.order, spec.kind == "ou")


def check_family(spec: SerialSpec, family: Family) -> None:
    if family.is_quasi or family.is_hazard or family.is_nominal or family.clusters != "normal":
        raise FormulaError(
            f"The {family.name} family cannot have {spec.label}. "
            + (family.quasi_cure or "Random effects or fs() can tie a series' rows together.")
        )
    if family.has_serial_residuals and (others := set(family.modelled) - {family.declared[0].name}):
        raise FormulaError(f"With {spec.label}, only sigma can have a formula, not {others.pop()}.")


def check_chain(spec: SerialSpec, chain: Chain) -> None:
    if not (chain.depths == spec.order).any():
        raise DataError(
            f"No series of {spec.label} has more than {spec.order} time(s), so its correlation "
            "cannot be estimated. The time comes first and the series second: ar(time, id)."
        )


def check_rows(spec: SerialSpec, family: Family, chain: Chain, weights: Array) -> None:
    if not family.has_serial_residuals:
        return
    if (repeats := len(chain.cells) - len(np.unique(chain.cells))) > 0:
        raise DataError(
            f"{repeats} row(s) repeat a time within their series, and {spec.label} would make "
            "their residuals equal. Name all columns that tell the series apart, as in "
            f"{spec.kind}(time, id:side), or average the repeats."
        )
    if (weights != 1).any():
        raise DataError(
            f"A weight repeats its row, which has no meaning within a series of {spec.label}. If "
            "the weights say how precise the rows are, pass them as precision=."
        )
    if chain.missing.any() and len(family.declared) > 1:
        raise DataError(
            f"Student's t innovations cannot be integrated out over the gaps in {spec.label}. Use "
            "p=1, ou() or the Gaussian family."
        )


def check_nesting(spec: SerialSpec, chain: Chain, name: str, codes: Array) -> None:
    """Given a grouping factor's name and each row's level."""
    series, levels = chain.series[chain.cells], np.empty(len(chain.gaps), dtype=int)
    levels[series] = codes
    if (levels[series] != codes).any():
        raise DataError(
            f"Each series of {spec.label} must lie within one level of {name}. If every level has "
            f"series of its own, add {name} to them, as in {spec.kind}(time, {name}:id). If it "
            f"cuts across the series, give it fixed effects, or rw({name})."
        )
