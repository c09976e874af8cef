"""A series' times, and their step: the longest time of which every gap in a series is a multiple.

Only gaps count, so each series may have an origin of its own. Dates may be regular on a calendar
and not in elapsed time, as months and business days are.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError
from bayesmixed.data.dtypes import as_times
from bayesmixed.data.labels import holds_labels
from bayesmixed.data.times import EPOCH, zone_of
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

# The column of the rows' positions in series that have no time. No formula can spell this name.
POSITION = "`position`"

# How far a time may lie from its step: enough for months that are counted in days or in rounded
# years, and too little for a weekly visit that is a day late.
_LEEWAY = 1 / 8
_MOST_STEPS = 1000  # between neighbours; times that need more are irregular
_MOST_DRIFT = 7  # of the day of the month within a monthly series, as for each first Monday
_UNITS = {"days": "day", "business days": "business day", "months": "month"}


class Times(NamedTuple):
    elapsed: Array  # for dates, in days
    dates: pd.DatetimeIndex | None = None  # on the local clock

    def counted_in(self, calendar: str) -> Array:
        if calendar in ("number", "elapsed"):
            return self.elapsed
        assert self.dates is not None
        if calendar == "months":
            return np.asarray(12.0 * self.dates.year + self.dates.month)
        days = (self.dates.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        if calendar == "days":
            return np.asarray(days)
        weeks, weekday = np.divmod(np.floor(days) + 3, 7)  # from a Monday
        return np.asarray(5 * weeks + weekday.clip(max=4.5))  # a weekend lies between two steps


class Step(NamedTuple):
    calendar: str = "number"  # or, for dates, "elapsed" or one of `_UNITS`
    length: float = 1.0

    def __str__(self) -> str:
        if self.calendar == "number":
            return f"{self.length:.4g}"
        if self.calendar == "elapsed":
            return str(pd.Timedelta(days=self.length).round("ms"))
        return f"{self.length:.4g} {_UNITS[self.calendar]}{'s' * (self.length != 1)}"


def read_times(time: Expression | None, evaluator: Evaluator, series: Array) -> Times:
    frame = evaluator.frame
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


def short_gap(gaps: Array) -> float:
    """The shortest distance at which there are enough neighbours to show their correlation."""
    return float(np.quantile(gaps, 0.1, method="lower"))


def find_step(series: Array, times: Times) -> Step | None:
    """None if the times are irregular."""
    calendar = "number" if times.dates is None else _calendar(series, times)
    length = _length(series, times.counted_in(calendar))
    return None if length is None else Step(calendar, length)


def whole_steps(series: Array, steps: Array, label: str) -> Array:
    """Counted from each series' first time."""
    counts = since_first(series, steps)
    if _strays(counts):
        raise DataError(
            f"Some times lie between the steps of their series of {label}, which summary() shows. "
            "Give times on those steps, predict with groups='zero', or fit with ou(), which takes "
            "any times."
        )
    return counts.round()


def since_first(series: Array, values: Array) -> Array:
    return values - pd.Series(values).groupby(series).transform("min").to_numpy()


def _strays(counts: Array) -> bool:
    return bool((np.abs(counts - counts.round()) > _LEEWAY).any())


def _rounding(values: Array) -> float:
    return float(8 * np.spacing(np.abs(values).max()))


def _gaps(series: Array, values: Array) -> Array:
    """Between the neighbouring distinct times of each series."""
    order = np.lexsort((values, series))
    gaps = np.diff(values[order])[np.diff(series[order]) == 0]
    return gaps[gaps > _rounding(values)]


def _are_multiples(gaps: Array, length: float, rounding: float) -> bool:
    counts = gaps / length
    allowed = np.minimum(1e-6 + 2 * counts * rounding / gaps.min(), _LEEWAY / 10)
    return bool((np.abs(counts - counts.round()) <= allowed).all())


def _length(series: Array, values: Array) -> float | None:
    gaps, rounding = _gaps(series, values), _rounding(values)
    if not len(gaps):
        return 1.0

    def averaged(length: float) -> float:
        return float(gaps.sum() / (gaps / length).round().sum())

    # The shortest gaps are mostly one step, though perhaps not all of one length.
    length = averaged(gaps[gaps < (1 + 2 * _LEEWAY) * gaps.min()].mean())
    if not _strays(since_first(series, values) / length):
        return length
    distinct = np.unique(gaps)
    for parts in range(1, int(_MOST_STEPS * distinct[0] / short_gap(gaps)) + 1):
        length = distinct[0] / parts
        if all(_are_multiples(some, length, rounding) for some in (distinct[:20], distinct)):
            return averaged(length)
    return None


def _calendar(series: Array, times: Times) -> str:
    assert times.dates is not None
    days = times.counted_in("days")
    gaps = _gaps(series, days)
    if not len(gaps) or not _are_multiples(gaps, 1, _rounding(days)):
        return "months" if len(gaps) and _is_monthly(series, times, gaps) else "elapsed"
    if _is_monthly(series, times, gaps):
        return "months"
    if (times.dates.day_of_week < 5).all():
        working = _gaps(series, times.counted_in("business days"))
        # Irregular visits fall on weekdays too, but seldom on two in a row.
        if working.sum() < gaps.sum() - 1 and np.mean(working == 1) >= 0.25:
            return "business days"
    return "days"


def _is_monthly(series: Array, times: Times, gaps: Array) -> bool:
    assert times.dates is not None
    if len(_gaps(series, times.counted_in("months"))) < len(gaps):
        return False
    drift = since_first(series, np.asarray(times.dates.day, dtype=float)).max()
    # A few visits at every fourth week keep near one day of the month too.
    return drift == 0 or (drift <= _MOST_DRIFT and not _are_multiples(gaps, gaps.min(), 0))
