"""A table with its index, as plain records.

Whatever cannot be kept is told to `warn`, as a phrase that the container gathers into one warning.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import warn
from bayesmixed.storage.labels import label_from, label_record, zone_from, zone_record
from bayesmixed.storage.plain import Plain, Record, require

_UNITS = [
    f"{kind}64[{unit}]" for kind in ("datetime", "timedelta") for unit in ("s", "ms", "us", "ns")
]
# The dtypes that are kept. pandas infers the others, such as Arrow's, from their values.
_DTYPES = {"object", "string", "bool", "boolean", "float32", "float64", "Float32", "Float64"}
_DTYPES |= {f"{kind}{bits}" for kind in ("int", "uint", "Int", "UInt") for bits in (8, 16, 32, 64)}


def table_record(frame: pd.DataFrame) -> Plain:
    columns = [{"name": name, "values": _series_record(frame[name])} for name in frame]
    return {"columns": columns, "index": _index_record(frame.index)}


def table_from(record: Record) -> pd.DataFrame:
    index, saved = _index_from(record.record("index")), record.records("columns")
    columns = {column.text("name"): _series_from(column.record("values")) for column in saved}
    require(len(columns) == len(saved), "the columns' names are distinct")
    require(set(map(len, columns.values())) <= {len(index)}, "the columns match their index")
    return pd.DataFrame(columns).set_axis(index)


def _index_record(index: pd.Index) -> Plain:
    if isinstance(index, pd.MultiIndex):
        levels = [
            {"labels": _index_record(labels), "codes": np.asarray(codes)}
            for labels, codes in zip(index.levels, index.codes, strict=True)
        ]
        return {"kind": "multi", "levels": levels}
    name = label_record(index.name)
    if isinstance(index, pd.RangeIndex):
        bounds = {"start": index.start, "stop": index.stop, "step": index.step}
        return {"kind": "range", "name": name, **bounds}
    values = _series_record(pd.Series(index.array, dtype=index.dtype))
    return {"kind": "flat", "name": name, "values": values, "frequency": _frequency(index)}


def _frequency(index: pd.Index) -> str | None:
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.freq is None:
        return None
    if index.freq == index.freqstr:
        return index.freqstr
    warn(f"the index lost its frequency, {index.freq}, which has no name")
    return None


def _index_from(record: Record) -> pd.Index:
    kind = record.choice("kind", ("range", "flat", "multi"))
    if kind == "multi":
        return _multi_index_from(record.records("levels"))
    name = label_from(record.unchecked("name"))
    if kind == "range":
        start, stop, step = (record.value(key, int) for key in ("start", "stop", "step"))
        return pd.RangeIndex(start, stop, step, name=name)
    values = _series_from(record.record("values"))
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if not record.is_null("frequency"):
        try:
            index.freq = record.unchecked("frequency")
        except (TypeError, ValueError):  # another version of pandas counts differently
            warn("the index lost its frequency")
    return index


def _multi_index_from(levels: list[Record]) -> pd.MultiIndex:
    labels = [_index_from(level.record("labels")) for level in levels]
    names = [index.name for index in labels]
    if all(level.is_null("codes") for level in levels):
        return pd.MultiIndex.from_arrays(labels, names=names)
    codes = [
        level.positions("codes", (None,), len(index))
        for level, index in zip(levels, labels, strict=True)
    ]
    require(len(set(map(len, codes))) == 1, "an index's levels have the same rows")
    # Unverified, since two labels that were kept as text may now be equal.
    return pd.MultiIndex(labels, codes, names=names, verify_integrity=False)


def _series_record(values: pd.Series) -> Plain:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "categories",
            "codes": values.cat.codes.to_numpy(),
            "categories": _index_record(dtype.categories.to_flat_index()),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "periods", "ordinals": values.array.asi8, "frequency": values.array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return {
            "kind": "intervals",
            "left": _series_record(pd.Series(values.array.left)),
            "right": _series_record(pd.Series(values.array.right)),
            "closed": dtype.closed,
        }
    if dtype.kind in "Mm" and isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
        return _times_record(values)
    record = _numbers_record(values) if dtype.kind in "biuf" else _labels_record(values)
    return record | {"dtype": dtype.name if dtype.name in _DTYPES else None}


def _series_from(record: Record) -> pd.Series:
    kinds = ("categories", "periods", "intervals", "times", "numbers", "labels")
    match record.choice("kind", kinds):
        case "categories":
            categories = _index_from(record.record("categories"))
            codes = record.positions("codes", (None,), len(categories))
            if categories.has_duplicates:  # two that were kept as text are now one
                places, categories = categories.factorize()
                codes = np.append(places, -1)[codes]
            return pd.Series(pd.Categorical.from_codes(codes, categories, record.flag("ordered")))
        case "periods":
            dtype = pd.PeriodDtype(record.unchecked("frequency"))
            ordinals = record.integers("ordinals", (None,))
            return pd.Series(pd.arrays.PeriodArray(ordinals, dtype=dtype))
        case "intervals":
            left, right = _series_from(record.record("left")), _series_from(record.record("right"))
            closed = record.choice("closed", ("left", "right", "both", "neither"))
            return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, closed))
        case "times":
            return _times_from(record)
        case "numbers":
            values = _numbers_from(record)
        case _:
            values = _labels_from(record)
    if record.is_null("dtype"):
        return values.infer_objects()
    return values.astype(record.choice("dtype", _DTYPES))


def _times_record(values: pd.Series) -> Plain:
    zone = getattr(values.dtype, "tz", None)
    times = (values if zone is None else values.dt.tz_convert(None)).to_numpy()
    ticks, unit = times.view(np.int64), times.dtype.name
    return {"kind": "times", "ticks": ticks, "unit": unit, "zone": zone_record(zone)}


def _times_from(record: Record) -> pd.Series:
    times = pd.Series(record.integers("ticks", (None,)).view(record.choice("unit", _UNITS)))
    if record.is_null("zone"):
        return times
    return times.dt.tz_localize("UTC").dt.tz_convert(zone_from(record.text("zone")))


def _numbers_record(values: pd.Series) -> Plain:
    kind, missing = values.dtype.kind, None
    widest = {"b": np.bool_, "i": np.int64, "u": np.uint64, "f": np.float64}[kind]
    if kind == "f":
        numbers = values.to_numpy(widest, na_value=np.nan)
    elif isinstance(values.dtype, np.dtype):
        numbers = values.to_numpy(widest)
    else:
        # Filled first, since a gap might turn long whole numbers into floats on the way.
        numbers = values.fillna(widest(0).item()).to_numpy(widest)
        missing = values.isna().to_numpy()
    return {"kind": "numbers", "numbers": numbers, "missing": missing}


def _numbers_from(record: Record) -> pd.Series:
    numbers = record.array("numbers", (None,))
    if record.is_null("missing"):
        return pd.Series(numbers)
    nullable = pd.arrays.BooleanArray if numbers.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(nullable(numbers, record.flags("missing", numbers.shape)))


def _labels_record(values: pd.Series) -> Plain:
    # Not pandas.factorize, to which 1, 1.0 and True are one value, as are None and NaN.
    places: dict[Any, int] = {}
    codes, labels = [], list[Any]()
    for value in values.to_numpy(object):
        label = label_record(value)
        key = label if type(label) is str else (repr(label),)
        if key not in places:
            places[key] = len(labels)
            labels.append(label)
        codes.append(places[key])
    return {"kind": "labels", "codes": np.array(codes, dtype=np.int64), "labels": labels}


def _labels_from(record: Record) -> pd.Series:
    labels = [label_from(label) for label in record.value("labels", list)]
    distinct = np.fromiter([*labels, None], dtype=object)  # the code -1 is a gap
    return pd.Series(distinct[record.positions("codes", (None,), len(labels))], dtype=object)
