"""Dates as days since an origin, and their time zones.

The arithmetic is NumPy's and in coarse units, since nanoseconds overflow after 292 years.
"""

from datetime import timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError

DAY = np.timedelta64(1, "D")
EPOCH = np.datetime64("1970-01-01", "s")
_MICROSECONDS_A_DAY = 86_400 * 10**6


def zone_of(values: pd.Series) -> str:
    """The name of a column's time zone, which is empty if it has none."""
    zone = getattr(values.dtype, "tz", None)
    return "" if zone is None else zone_name(zone)


def zone_name(zone: tzinfo) -> str:
    """A name that pandas reads back, for zoneinfo's, pytz's and dateutil's zones."""
    path = getattr(zone, "_filename", "")
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name or "zoneinfo/" in path:
        return name or path.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return str(timezone(offset)) if offset else "UTC"


def in_utc(values: pd.Series) -> pd.Series:
    """Zoned times as the clock in Greenwich shows them; anything else as it is."""
    return values.dt.tz_convert(None) if zone_of(values) else values


def on_clock_of(times: pd.Series, zone: str, name: str) -> pd.Series:
    """Times without a zone, read as the local time of this one."""
    zoned = times.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (lost := zoned.isna() & times.notna()).any():
        raise DataError(
            f"The time {times[lost].iloc[0]} of {name} has no zone, and the clocks of {zone} skip "
            "or repeat it. Give it with its zone or its offset from UTC."
        )
    return zoned


def date_from_text(text: str, zone: str, name: str) -> pd.Series:
    """The time that a formula writes out, for comparison with a column in this zone."""
    try:
        time = pd.Timestamp(text)
    except ValueError:
        time = pd.NaT
    # With the year first, day and month cannot be swapped.
    if time is pd.NaT or not text[:4].isdigit():
        raise DataError(
            f"{name} holds dates, but is compared with {text!r}. Write the year first, as in "
            "'2020-02-01' or '2020-02-01 14:30'."
        )
    if time.tz and not zone:
        raise DataError(f"{name} has no time zone, but {text!r} has one. Leave it out.")
    times = pd.Series([time])
    return on_clock_of(times, zone, name) if zone and not time.tz else times


def days_since(origin: str, dates: pd.Series) -> Array:
    times, start = in_utc(dates).to_numpy(), np.datetime64(origin)
    seconds, first_second = times.astype("datetime64[s]"), start.astype("datetime64[s]")
    return (seconds - first_second) / DAY + ((times - seconds) - (start - first_second)) / DAY


def as_durations(days: Array) -> Any:
    return pd.TimedeltaIndex(np.round(days * _MICROSECONDS_A_DAY).astype("timedelta64[us]"))


def as_dates(days: Array, origin: str, zone: str) -> Any:
    dates = pd.DatetimeIndex(np.datetime64(origin, "us") + as_durations(days).to_numpy())
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates
