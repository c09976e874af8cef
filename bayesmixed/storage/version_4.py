"""The migration of format versions 2 to 4, which differ from version 5 in their tables.

They recorded a zone's library, a column's backend, and labels of many types. Zones and dtypes
become names. Labels and frequencies are built here, as the objects that they were, and the readers
pass those on. Only the types named here are ever built.
"""

import datetime
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.tseries import holiday

from bayesmixed.storage.labels import zone_from
from bayesmixed.storage.plain import Plain

_WEEKDAYS = [getattr(holiday, day) for day in ("MO", "TU", "WE", "TH", "FR", "SA", "SU")]
_OFFSETS = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}


def migrate_version_4(fit: Plain) -> Plain:
    rows, key = ("outline", "stand_in") if fit["data"] is None else ("data", "table")
    return fit | {rows: fit[rows] | {key: _migrated(fit[rows][key])}}


def _migrated(node: Any) -> Any:
    """A table, or any record or list within it."""
    if isinstance(node, dict):
        return {key: _CHANGES.get(key, _migrated)(value) for key, value in node.items()}
    return list(map(_migrated, node)) if isinstance(node, list) else node


def _labels(old: Any) -> Any:
    """A series has a list of labels under this key, and an index's level has an index."""
    return list(map(_label, old)) if isinstance(old, list) else _migrated(old)


def _label(old: Any) -> Any:
    return _LABELS[old[0]](*old[1:]) if isinstance(old, list) else old


def _dtype(old: list[Any] | None) -> str | None:
    match old:
        case ["numpy", code]:
            return np.dtype(code).name if np.dtype(code).kind in "biufO" else None
        case ["nullable", name] | ["string" as name, _]:
            return name
    return None


def _zone(old: Plain | str | None) -> str | None:
    if not isinstance(old, dict):
        return old  # version 1's migration gives names
    if old["kind"] == "fixed":
        return str(datetime.timezone(datetime.timedelta(seconds=old["seconds"])))
    return {"dateutil_utc": "UTC", "dateutil_local": "tzlocal()"}.get(old["kind"]) or old["name"]


def _tzinfo(old: Plain | str | None) -> datetime.tzinfo | None:
    return zone_from(name) if (name := _zone(old)) else None


def _in_zone(instant: datetime.datetime, zone: Any) -> datetime.datetime:
    return instant.astimezone(_tzinfo(zone)) if zone else instant


def _offset(name: str, count: int, normalize: bool, options: Plain) -> Any:
    decoded = {key: _label(value) for key, value in options.items()}
    return _OFFSETS[name](n=count, normalize=normalize, **decoded)


_CHANGES: dict[str, Callable[[Any], Any]] = {
    "labels": _labels,
    "name": _label,
    "frequency": _label,
    "dtype": _dtype,
    "zone": _zone,
}
_TEXTUAL = (complex, Decimal, Fraction, UUID, Path, PurePosixPath, PureWindowsPath)
_LABELS: dict[str, Callable[..., Any]] = {
    **{cls.__name__: cls for cls in _TEXTUAL},
    "numpy.str": np.str_,
    "tuple": lambda *items: tuple(map(_label, items)),
    "list": lambda *items: tuple(map(_label, items)),
    "frozenset": lambda *items: frozenset(map(_label, items)),
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "bytes": bytes.fromhex,
    "numpy": lambda dtype, digits: np.frombuffer(bytes.fromhex(digits), dtype)[0],
    "Interval": lambda *parts: pd.Interval(*map(_label, parts)),
    "date": datetime.date.fromisoformat,
    "time": lambda text, zone, _: datetime.time.fromisoformat(text).replace(tzinfo=_tzinfo(zone)),
    "datetime": lambda text, zone, _: _in_zone(datetime.datetime.fromisoformat(text), zone),
    "Timestamp": lambda utc, zone: _in_zone(pd.Timestamp(_label(utc), tz=zone and "UTC"), zone),
    "timedelta": datetime.timedelta,
    "Timedelta": lambda ticks: pd.Timedelta(_label(ticks)),
    "Period": lambda ordinal, step: pd.Period(ordinal=ordinal, freq=_label(step)),
    "weekday": lambda day, count: _WEEKDAYS[day](count),
    "offset": _offset,
}
