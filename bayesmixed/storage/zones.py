"""Time zones as JSON. A zone goes by its name, so a saved fit never chooses a file to open."""

import datetime
import importlib
import os
import re
import zoneinfo
from typing import Any

import pandas as pd
from dateutil import tz

from bayesmixed.common import warn
from bayesmixed.storage.plain import Plain, Record

_NAME = r"[\w+-]+(?:/[\w+-]+)*"  # such as America/Sao_Paulo or Etc/GMT+3


def encode_zone(zone: Any, offset: datetime.timedelta | None = None) -> Plain:
    """`offset` stands in for a zone that cannot be named."""
    library = type(zone).__module__.partition(".")[0]
    if isinstance(zone, tz.tzutc | tz.tzlocal):
        return {"kind": "dateutil_utc" if isinstance(zone, tz.tzutc) else "dateutil_local"}
    if isinstance(zone, datetime.timezone):
        seconds, label = zone.utcoffset(None), zone.tzname(None)
        usual = label == datetime.timezone(seconds).tzname(None)
        return _fixed("datetime", seconds, None if usual else label)
    if isinstance(zone, tz.tzoffset):
        return _fixed("dateutil", zone.utcoffset(None), zone.tzname(None))
    if library == "pytz" and zone.zone is None:
        return _fixed("pytz", zone.utcoffset(None))
    if library in ("zoneinfo", "dateutil", "pytz"):
        name = getattr(zone, "key", None) or getattr(zone, "zone", None) or _file_name(repr(zone))
        if name and re.fullmatch(_NAME, name):
            return {"kind": "named", "library": library, "name": name}
    warn(f"the time zone {zone!r} became a fixed offset from UTC")
    return _fixed("datetime", offset or datetime.timedelta(0))


def _fixed(library: str, offset: Any, label: str | None = None) -> Plain:
    return {"kind": "fixed", "library": library, "seconds": offset.total_seconds(), "name": label}


def _file_name(text: str) -> str | None:
    """The zone's name in text such as ``tzfile('/usr/share/zoneinfo/Asia/Tokyo')``."""
    quoted = re.search(r"'(.+)'", text.replace("\\\\", "/"))
    path = quoted[1] if quoted else ""
    if os.path.isabs(path) and "zoneinfo" not in path:
        path = os.path.realpath(path)  # /etc/localtime
    found = re.fullmatch(rf"(?:.*/zoneinfo[^/]*/)?({_NAME})", path)
    return found[1] if found else None


def decode_zone(node: Any) -> datetime.tzinfo:
    record = Record(node)
    zone: datetime.tzinfo
    match record.choice("kind", ("named", "fixed", "dateutil_utc", "dateutil_local")):
        case "named":
            zone = _named_zone(record)
        case "fixed":
            zone = _fixed_zone(record)
        case "dateutil_utc":
            zone = tz.tzutc()
        case _:
            zone = tz.tzlocal()
    record.check_all_read()
    return zone


def _pytz() -> Any:
    try:
        return importlib.import_module("pytz")
    except ImportError:
        warn("a pytz time zone became the standard library's, as pytz is not installed")
        return None


def _fixed_zone(record: Record) -> datetime.tzinfo:
    library = record.choice("library", ("datetime", "dateutil", "pytz"))
    seconds, name = record.number("seconds"), record.optional_text("name")
    if library == "pytz" and (pytz := _pytz()):
        return pytz.FixedOffset(int(seconds / 60))
    offset = datetime.timedelta(seconds=seconds)
    if library == "dateutil":
        return tz.tzoffset(name, offset)
    return datetime.timezone(offset) if name is None else datetime.timezone(offset, name)


def _named_zone(record: Record) -> datetime.tzinfo:
    library = record.choice("library", ("zoneinfo", "dateutil", "pytz", "pandas"))
    name = record.text("name")
    try:
        zone = _look_up(library, name) if re.fullmatch(_NAME, name) else None
    except (KeyError, OSError, ValueError):
        zone = None
    if zone is None:
        warn(f"the time zone {name!r} is not known here, so its instants are shown in UTC")
    return zone or datetime.UTC


def _look_up(library: str, name: str) -> datetime.tzinfo | None:
    if library == "pytz" and (pytz := _pytz()):
        return pytz.timezone(name)
    if library == "pandas":
        return pd.DatetimeTZDtype(tz=name).tz
    return tz.gettz(name) if library == "dateutil" else zoneinfo.ZoneInfo(name)
