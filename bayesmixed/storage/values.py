"""Single labels, such as an index holds, as JSON. Only the types named here are ever built."""

import datetime
import json
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from dateutil.relativedelta import weekday

from bayesmixed.common import warn
from bayesmixed.data.labels import plain_label
from bayesmixed.storage.plain import require
from bayesmixed.storage.zones import decode_zone, encode_zone

# These types read their own `str`.
_TEXTUAL: dict[str, type] = {
    "complex": complex,
    "Decimal": Decimal,
    "Fraction": Fraction,
    "UUID": UUID,
    "Path": type(Path()),
    "PurePosixPath": PurePosixPath,
    "PureWindowsPath": PureWindowsPath,
    "numpy.str": np.str_,
}
_TEXTUAL_NAMES = {kind: name for name, kind in _TEXTUAL.items()}
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "list": list, "frozenset": frozenset}


def encode_value(value: Any) -> Any:
    """JSON's own types as they are, and others as a list of a type's name and its parts."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if (node := _exact_node(value)) is not None:
        return node
    if isinstance(value, tuple):
        warn(f"values of type {type(value).__name__} became tuples")
        return encode_value(tuple(value))
    label = json.loads(json.dumps(plain_label(value)))  # also strips a subclass, such as an Enum
    warn(f"values of type {type(value).__name__} became {type(label).__name__}")
    return label


def _exact_node(value: Any) -> list[Any] | None:
    kind = type(value)
    if value is pd.NA or value is pd.NaT:
        return ["NA" if value is pd.NA else "NaT"]
    if kind in _TEXTUAL_NAMES:
        return [_TEXTUAL_NAMES[kind], str(value)]
    if kind in _COLLECTIONS.values():
        return [kind.__name__, *map(encode_value, value)]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if isinstance(value, np.number | np.bool_ | np.datetime64):
        return ["numpy", value.dtype.str, value.tobytes().hex()]
    if kind is pd.Interval:
        return ["Interval", encode_value(value.left), encode_value(value.right), value.closed]
    return _time_node(value)


def _time_node(value: Any) -> list[Any] | None:
    kind = type(value)
    if kind is datetime.date:
        return ["date", value.isoformat()]
    if kind is datetime.timedelta:
        return ["timedelta", value.days, value.seconds, value.microseconds]
    if kind is pd.Timedelta:
        return ["Timedelta", encode_value(value.asm8)]
    if kind in (pd.Timestamp, datetime.datetime, datetime.time):
        zone = None if value.tzinfo is None else encode_zone(value.tzinfo, value.utcoffset())
        if kind is pd.Timestamp:
            return ["Timestamp", encode_value(value.asm8), zone]
        return [kind.__name__, value.isoformat(), zone, value.fold]
    if kind is pd.Period:
        return ["Period", value.ordinal, encode_value(value.freq)]
    if kind is weekday:
        return ["weekday", value.weekday, value.n]
    if kind.__name__ in pd.offsets.__all__ and isinstance(value, pd.offsets.BaseOffset):
        # A calendar's days are in `holidays` and `weekmask` too.
        options = {k: encode_value(v) for k, v in value.kwds.items() if k != "calendar"}
        return ["offset", kind.__name__, value.n, value.normalize, options]
    return None


def decode_value(node: Any) -> Any:
    if node is None or type(node) in (bool, int, float, str):
        return node
    require(type(node) is list, "a label is a single value or a list")
    name, *parts = node
    if name in _TEXTUAL:
        return _TEXTUAL[name](*parts)
    if name in _COLLECTIONS:
        return _COLLECTIONS[name](map(decode_value, parts))
    return _BUILDERS[name](*parts)


def _timestamp(instant: Any, zone: Any) -> pd.Timestamp:
    stamp = pd.Timestamp(decode_value(instant))
    return stamp.tz_localize("UTC").tz_convert(decode_zone(zone)) if zone else stamp


def _datetime(text: str, zone: Any, fold: int) -> datetime.datetime:
    written = datetime.datetime.fromisoformat(text)
    zoned = written.replace(tzinfo=zone and decode_zone(zone), fold=fold)
    if zoned.utcoffset() == written.utcoffset():
        return zoned
    # A pytz zone takes the right offset only by conversion, which forgets the fold.
    converted = written.astimezone(zoned.tzinfo)
    folded = converted.replace(fold=fold)
    return folded if folded.utcoffset() == converted.utcoffset() else converted


def _time(text: str, zone: Any, fold: int) -> datetime.time:
    return datetime.time.fromisoformat(text).replace(tzinfo=zone and decode_zone(zone), fold=fold)


def _offset(name: str, count: int, normalize: bool, options: dict[str, Any]) -> Any:
    if name not in pd.offsets.__all__:
        raise ValueError(f"pandas has no frequency {name!r}.")
    decoded = {key: decode_value(value) for key, value in options.items()}
    return getattr(pd.offsets, name)(n=count, normalize=normalize, **decoded)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "bytes": bytes.fromhex,
    "numpy": lambda dtype, digits: np.frombuffer(bytes.fromhex(digits), dtype)[0],
    "Interval": lambda *parts: pd.Interval(*map(decode_value, parts)),
    "date": datetime.date.fromisoformat,
    "timedelta": datetime.timedelta,
    "Timedelta": lambda ticks: pd.Timedelta(decode_value(ticks)),
    "Timestamp": _timestamp,
    "datetime": _datetime,
    "time": _time,
    "Period": lambda ordinal, step: pd.Period(ordinal=ordinal, freq=decode_value(step)),
    "weekday": weekday,
    "offset": _offset,
}
