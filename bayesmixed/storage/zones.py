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

_NAME = r"[\w+-]+(?:/[\w+-]+)*"  # such as America/Sao_Paulo or Etc/GMT+3


def encode_zone(zone: Any, offset: datetime.timedelta | None = None) -> dict[str, Any]:
    """`offset` stands in for a zone that cannot be named."""
    library = type(zone).__module__.partition(".")[0]
    if isinstance(zone, tz.tzutc | tz.tzlocal):
        return {"library": "dateutil", "special": type(zone).__name__}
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
            return {"library": library, "name": name}
    warn(f"the time zone {zone!r} became a fixed offset from UTC")
    return _fixed("datetime", offset or datetime.timedelta(0))


def _fixed(library: str, offset: Any, label: str | None = None) -> dict[str, Any]:
    return {"library": library, "seconds": offset.total_seconds(), "label": label}


def _file_name(text: str, follow_link: bool = True) -> str | None:
    """The zone's name in text such as ``tzfile('/usr/share/zoneinfo/Asia/Tokyo')``."""
    quoted = re.search(r"'(.+)'", text.replace("\\\\", "/"))
    path = quoted[1] if quoted else ""
    if follow_link and os.path.isabs(path) and "zoneinfo" not in path:
        path = os.path.realpath(path)  # /etc/localtime
    found = re.fullmatch(rf"(?:.*/zoneinfo[^/]*/)?({_NAME})", path)
    return found[1] if found else None


def zone_text(node: dict[str, Any]) -> str:
    """The nearest zone that pandas reads from text."""
    if "seconds" in node:
        return str(datetime.timezone(datetime.timedelta(minutes=int(node["seconds"] / 60))))
    return node.get("name", "UTC")


def decode_zone(node: dict[str, Any]) -> datetime.tzinfo:
    if "special" in node:
        return {"tzutc": tz.tzutc, "tzlocal": tz.tzlocal}[node["special"]]()
    library, pytz = node["library"], None
    if library == "pytz":
        try:
            pytz = importlib.import_module("pytz")
        except ImportError:
            warn("a pytz time zone became the standard library's, as pytz is not installed")
    if "seconds" in node:
        offset, label = datetime.timedelta(seconds=node["seconds"]), node["label"]
        if pytz:
            return pytz.FixedOffset(int(node["seconds"] / 60))
        if library == "dateutil":
            return tz.tzoffset(label, offset)
        return datetime.timezone(offset) if label is None else datetime.timezone(offset, label)
    find: Any = pytz.timezone if pytz else tz.gettz if library == "dateutil" else zoneinfo.ZoneInfo
    return _named(find, node["name"])


def _named(find: Any, name: str) -> datetime.tzinfo:
    try:
        zone = find(name) if re.fullmatch(_NAME, name) else None
    except (KeyError, OSError, ValueError):
        zone = None
    if zone is None:
        warn(f"the time zone {name!r} is not known here, so its instants are shown in UTC")
    return zone or datetime.UTC


def zone_from_text(text: str) -> datetime.tzinfo:
    """The first release saved only ``str(zone)``, which often is not a name."""
    if text in ("tzutc()", "tzlocal()"):
        return decode_zone({"special": text.removesuffix("()")})
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", text):
        return tz.tzoffset(found[1], int(found[2]))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return decode_zone(_fixed("pytz", datetime.timedelta(minutes=int(found[1]))))
    if found := re.fullmatch(r"UTC([+-])(\d\d):(\d\d)(?::([\d.]+))?", text):
        seconds = 3600 * int(found[2]) + 60 * int(found[3]) + float(found[4] or 0)
        return datetime.timezone(datetime.timedelta(seconds=float(f"{found[1]}{seconds}")))
    if name := _file_name(text, follow_link=False):
        return _named(tz.gettz if text.startswith("tzfile") else zoneinfo.ZoneInfo, name)
    return _named(lambda name: pd.DatetimeTZDtype(tz=name).tz, text)
