"""Single labels, such as an index holds, and time zones, as JSON.

A label is saved in plain values, with the name of its type if it is one that data files and
databases give. Any other becomes its text, by which a model matches new rows anyway.
"""

import datetime
import json
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from bayesmixed.common import warn
from bayesmixed.data.labels import plain_label
from bayesmixed.data.times import zone_name
from bayesmixed.storage.plain import require

# Such as America/Sao_Paulo or UTC+05:30. After "dateutil/", pandas would open any file.
_ZONE = r"(?!dateutil/)[\w+:.()-]+(/[\w+-]+)*"


def zone_record(zone: datetime.tzinfo | None) -> str | None:
    if zone is None:
        return None
    name = zone_name(zone)
    if name == "UTC" and zone.utcoffset(None) is None:
        warn(f"the time zone {zone!r} has no name, so its instants are shown in UTC")
    return name


def zone_from(name: str) -> datetime.tzinfo:
    if re.fullmatch(_ZONE, name):
        with suppress(KeyError, OSError, TypeError, ValueError):
            return pd.DatetimeTZDtype(tz=name).tz
    warn(f"the time zone {name!r} is not known here, so its instants are shown in UTC")
    return datetime.UTC


def label_record(value: Any) -> Any:
    """JSON's types as they are, and others as a list of a type's name and its parts."""
    if type(value) in (bool, int, float, str):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if type(value) in (datetime.date, datetime.time, Decimal, UUID):
        return [type(value).__name__.lower(), str(value)]
    match value:
        case tuple():
            return ["tuple", *map(label_record, value)]
        case datetime.datetime():
            instant = value.astimezone(datetime.UTC) if value.tzinfo else value
            return ["instant", instant.isoformat(), zone_record(value.tzinfo)]
        case bytes():
            return ["bytes", value.hex()]
        case pd.Interval():
            return ["interval", label_record(value.left), label_record(value.right), value.closed]
        case pd.Timedelta():
            return ["duration", int(value.asm8.view(np.int64)), value.unit]
        case datetime.timedelta():
            return ["timedelta", value.days, value.seconds, value.microseconds]
        case pd.Period():
            return ["period", value.ordinal, value.freqstr]
    label = plain_label(value)
    if isinstance(label, str) and not isinstance(value, str):
        warn(f"labels of type {type(value).__name__} became text")
    return json.loads(json.dumps(label))  # which strips a subclass, such as an Enum


def label_from(node: Any) -> Any:
    require(type(node) is not dict, "a label is a single value or a list")
    return _BUILDERS[node[0]](*node[1:]) if type(node) is list else node


def _instant(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone_from(zone))


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: tuple(map(label_from, items)),
    "instant": _instant,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "interval": lambda *parts: pd.Interval(*map(label_from, parts)),
    "duration": lambda ticks, unit: pd.Timedelta(np.timedelta64(ticks, unit)),
    "timedelta": datetime.timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
}
