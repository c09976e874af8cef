"""Version 1's data frame, as the record `table`.

The first release gave each column ``numbers``, ``ticks``, or ``codes`` with ``labels``. Later
files of version 1 have further keys, which restore a column or an index exactly.
"""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np

Plain = dict[str, Any]
Fetch = Callable[[Any], Any]  # turns a node into its array

_OBJECTS = ["numpy", "|O"]
_ZONE_FILE = r"(?:.*/zoneinfo[^/]*/)?([\w+-]+(?:/[\w+-]+)*)"


def table(old: Plain, fetch: Fetch) -> Plain:
    columns = [
        {"name": name, "values": _series(column, fetch, _OBJECTS)}
        for name, column in old["frame"].items()
    ]
    return {"columns": columns, "index": _row_index(old, fetch)}


def _row_index(old: Plain, fetch: Fetch) -> Plain:
    if "levels" in old:
        levels = [
            {"labels": _exact_index(labels, fetch), "codes": fetch(codes)}
            for labels, codes in zip(old["levels"], old["level_codes"], strict=True)
        ]
        return {"kind": "multi", "levels": levels}
    if "name" in old["index"][0]:
        return _exact_index(old["index"][0], fetch)
    flat = [
        _flat_index(_series(level, fetch, None), name)
        for level, name in zip(old["index"], old["names"], strict=True)
    ]
    if len(flat) == 1:
        return flat[0]
    return {"kind": "multi", "levels": [{"labels": labels, "codes": None} for labels in flat]}


def _exact_index(old: Plain, fetch: Fetch) -> Plain:
    name = _label(old["name"])
    if "range" in old:
        start, stop, step = old["range"]
        return {"kind": "range", "name": name, "start": start, "stop": stop, "step": step}
    return _flat_index(_series(old, fetch, _OBJECTS), name, _label(old.get("freq")))


def _flat_index(values: Plain, name: Any, frequency: Any = None) -> Plain:
    return {"kind": "flat", "name": name, "values": values, "frequency": frequency}


def _series(old: Plain, fetch: Fetch, usual_dtype: list[str] | None) -> Plain:
    """`usual_dtype` is that of labels whose own was not saved; None leaves it to pandas."""
    if "ordinals" in old:
        frequency = _label(old["step"])
        return {"kind": "periods", "ordinals": fetch(old["ordinals"]), "frequency": frequency}
    if "ends" in old:
        left, right = (_series(end, fetch, usual_dtype) for end in old["ends"])
        return {"kind": "intervals", "left": left, "right": right, "closed": old["closed"]}
    if "ordered" in old:
        return {
            "kind": "categories",
            "codes": fetch(old["codes"]),
            "categories": _categories(old, fetch),
            "ordered": old["ordered"],
        }
    if "ticks" in old:
        unit, zone = np.dtype(old["unit"]).name, None
        if old.get("exact_zone"):
            zone = _exact_zone(old["exact_zone"])
        elif old["zone"]:
            zone = _zone_from_text(old["zone"])
        return {"kind": "times", "ticks": fetch(old["ticks"]), "unit": unit, "zone": zone}
    if "codes" in old:
        labels = list(map(_label, old["objects" if "objects" in old else "labels"]))
        return _labels(fetch(old["codes"]), labels, old.get("type", usual_dtype))
    return {
        "kind": "numbers",
        "numbers": fetch(old["numbers"]),
        "missing": fetch(old.get("missing")),
        "dtype": old.get("type"),
    }


def _categories(old: Plain, fetch: Fetch) -> Plain:
    if "categories" in old:
        return _exact_index(old["categories"], fetch)
    return _flat_index(_labels(np.arange(len(old["labels"])), old["labels"], None), None)


def _labels(codes: Any, labels: list[Any], dtype: Any) -> Plain:
    return {"kind": "labels", "codes": codes, "labels": labels, "dtype": dtype}


def _label(old: Any) -> Any:
    """Labels are spelt alike in both versions, but for the time zones in them."""
    if isinstance(old, list):
        return list(map(_label, old))
    return _exact_zone(old) if isinstance(old, dict) and "library" in old else old


def _exact_zone(old: Plain) -> str:
    if "special" in old:
        return _zone_from_text(f"{old['special']}()")
    return _fixed_zone(old["seconds"]) if "seconds" in old else old["name"]


def _zone_from_text(text: str) -> str:
    """The first release saved only ``str(zone)``, which often is not a name."""
    if match := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return _fixed_zone(int(match[1]))
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return _fixed_zone(60 * int(match[1]))
    quoted = re.search(r"'(.+)'", text.replace("\\\\", "/"))
    if quoted and (match := re.fullmatch(_ZONE_FILE, quoted[1])):
        return match[1]
    return "UTC" if text == "tzutc()" else text


def _fixed_zone(seconds: float) -> str:
    return str(datetime.timezone(datetime.timedelta(seconds=seconds)))
