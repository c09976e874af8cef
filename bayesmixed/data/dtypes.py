"""One column from any library, as one of a few plain pandas types.

These are ``boolean``, ``Int64``, ``UInt64``, floats, dates, durations, categories and objects.
Objects are labels or, where they are too long for 64 bits, Python's whole numbers. Whole numbers
never pass through floats, in which long identifiers would merge.

narwhals reads the columns of Polars and pyarrow, and needs neither to be installed.
"""

from datetime import UTC
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_pyarrow

from bayesmixed.common import Array, DataError
from bayesmixed.data.labels import EXACT_IN_FLOATS, holds_labels
from bayesmixed.data.times import zone_of

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_OUT_OF_BOUNDS = (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta, OverflowError)


def plain_column(values: Any, name: str, declares_order: bool = False) -> pd.Series:
    """A copy, indexed from 0. `declares_order` vouches for the order of an Arrow dictionary."""
    arrow = get_pyarrow()
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values = arrow.array(values)
    if arrow and isinstance(values, arrow.Array | arrow.ChunkedArray):
        # narwhals would spell out a dictionary row by row, and read periods as whole numbers.
        if arrow.types.is_dictionary(values.type):
            return _from_dictionary(arrow.chunked_array(values), name, declares_order)
        is_extension = isinstance(values.type, arrow.ExtensionType)
        values = values.to_pandas() if is_extension else arrow.chunked_array(values)
    if not _is_pandas(values):
        values = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(values, nw.Series):
        return _from_narwhals(values, name)
    if isinstance(values, np.ma.MaskedArray):
        missing = np.ma.getmaskarray(values)
        return _with_gaps(values.data[~missing], missing, name)
    if isinstance(values, pd.MultiIndex) or getattr(getattr(values, "dtype", 0), "names", None):
        raise _not_flat(name)
    if not hasattr(values, "dtype"):
        return _from_objects(_objects(values), name)
    if isinstance(values.dtype, pd.SparseDtype) or not _is_pandas(values):
        values = np.asarray(values)
    # Arrays of objects or text skip pandas' own guess at their type.
    as_objects = isinstance(values.dtype, np.dtype) and values.dtype.kind in "OUST"
    series = pd.Series(values, dtype=object if as_objects else None)
    return _from_pandas(series.reset_index(drop=True), name)


def as_times(values: pd.Series, name: str) -> pd.Series:
    """Periods and categories of times, which are labels elsewhere, where numbers are needed."""
    if not holds_labels(values):
        return values
    content = pd.api.types.infer_dtype(getattr(values.dtype, "categories", values.dropna()))
    if content == "period":
        starts = pd.PeriodIndex(values.astype(object)).to_timestamp()
        return plain_column(starts, name).set_axis(values.index)
    if content.startswith(("date", "timedelta")):
        return plain_column(values.astype(object), name).set_axis(values.index)
    return values


def _not_flat(name: str) -> DataError:
    return DataError(f"{name} must hold one real number or label a row. Unpack it first.")


def _is_pandas(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray)


def _objects(values: Any) -> pd.Series:
    masked = np.ma.masked
    cells = (None if value is masked else value for value in values)
    return pd.Series(np.fromiter(cells, object), dtype=object)


def _with_gaps(present: Array, missing: Array, name: str) -> pd.Series:
    column = plain_column(present, name).set_axis(np.flatnonzero(~missing))
    return column.reindex(pd.RangeIndex(len(missing)))


def _from_pandas(values: pd.Series, name: str) -> pd.Series:
    kind = values.dtype.kind
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.copy()
    if kind in "biu":
        return values.astype({"b": "boolean", "i": "Int64", "u": "UInt64"}[kind])
    if kind == "f":
        # Single precision is kept, since it tells which identifiers have lost digits.
        precision = np.float32 if values.dtype.itemsize == 4 else np.float64
        return pd.Series(values.to_numpy(dtype=precision, na_value=np.nan), copy=True)
    if kind in "mM":
        times = values.dt.tz_convert(zone_of(values)) if zone_of(values) else values
        # Microseconds span all of history, so differences cannot overflow.
        try:
            coarse = times.dt.as_unit("us")
        except _OUT_OF_BOUNDS:
            raise DataError(
                f"{name} holds times beyond 290,000 years. Check the unit in which they were read, "
                "or give them as numbers."
            ) from None
        is_finer = times.dt.unit == "ns" and (coarse < times).any()
        return (times if is_finer else coarse).copy()
    return _from_objects(values.astype(object), name)


def _from_objects(values: pd.Series, name: str) -> pd.Series:
    # The content is judged without the gaps, which have many spellings.
    present = values[values.notna()]
    content = pd.api.types.infer_dtype(present)
    if content == "complex" or (
        content.startswith("mixed") and not present.map(pd.api.types.is_scalar).all()
    ):
        raise _not_flat(name)
    if content == "boolean":
        present = present.astype("boolean")
    elif content in _NUMBERS:
        present = _numbers(present, content, name)
    elif content in ("date", "datetime", "datetime64"):
        present = _from_pandas(_dates(present, name), name)
    elif content in ("timedelta", "timedelta64"):
        present = _from_pandas(_times(present, pd.to_timedelta, "timedelta64[us]"), name)
    return present.reindex(values.index)


def _numbers(values: pd.Series, content: str, name: str) -> pd.Series:
    try:
        floats = values.astype(float)
    except OverflowError:
        raise DataError(
            f"{name} holds numbers of over 308 digits. Give such identifiers as text."
        ) from None
    if not EXACT_IN_FLOATS <= floats.abs().max() < np.inf:
        return floats.astype(np.int64).astype("Int64") if content == "integer" else floats
    if any(v != int(v) or (isinstance(v, float) and abs(v) >= EXACT_IN_FLOATS) for v in values):
        return floats
    whole = [int(value) for value in values]
    low, high = min(whole), max(whole)
    for dtype, limits in (("Int64", np.iinfo(np.int64)), ("UInt64", np.iinfo(np.uint64))):
        if limits.min <= low and high <= limits.max:
            return pd.Series(np.array(whole, limits.dtype), values.index).astype(dtype)
    return pd.Series(whole, values.index, dtype=object)


def _dates(values: pd.Series, name: str) -> pd.Series:
    zones = [getattr(value, "tzinfo", None) for value in values]
    if all(zone is None for zone in zones):
        return _times(values, pd.to_datetime, "datetime64[us]")
    if any(zone is None for zone in zones):
        raise DataError(f"{name} mixes times with and without a zone. Give them all one.")
    examples = dict(zip(map(str, zones), values, strict=True)).values()
    names = {zone_of(pd.Series([pd.Timestamp(example)])) for example in examples}
    try:
        instants = pd.to_datetime(values, utc=True)
    except _OUT_OF_BOUNDS:
        naive = _objects(value.astimezone(UTC).replace(tzinfo=None) for value in values)
        instants = _dates(naive.set_axis(values.index), name).dt.tz_localize("UTC")
    return instants.dt.tz_convert(names.pop() if len(names) == 1 else "UTC")


def _times(values: pd.Series, convert: Any, coarse: str) -> pd.Series:
    try:
        return convert(values)
    except _OUT_OF_BOUNDS:
        # pandas 2 insists on nanoseconds, which span too few centuries.
        return pd.Series(np.array(values.tolist(), dtype=coarse), values.index)


def _categorical(values: pd.Series, categories: pd.Series | None, ordered: bool) -> pd.Series:
    """Without declared categories they are sorted, so that the rows' order does not matter."""
    known = values.dropna().drop_duplicates().sort_values() if categories is None else categories
    levels = pd.Index(known.dropna().unique().tolist(), dtype=object)
    codes = levels.get_indexer(pd.Index(values.astype(object), dtype=object))
    return pd.Series(pd.Categorical.from_codes(codes, levels.infer_objects(), ordered))


def _from_dictionary(chunks: Any, name: str, declares_order: bool) -> pd.Series:
    values, ordered = chunks.combine_chunks(), chunks.type.ordered
    labels = plain_column(values.dictionary, name)
    codes = values.indices.cast("int64").fill_null(-1).to_numpy()
    decoded = labels.reindex(codes).reset_index(drop=True)
    return _categorical(decoded, labels if ordered or declares_order else None, ordered)


def _from_narwhals(values: nw.Series[Any], name: str) -> pd.Series:
    kind = values.dtype
    if kind in (nw.Categorical, nw.Enum):
        declared = plain_column(kind.categories, name) if isinstance(kind, nw.Enum) else None
        labels = plain_column(values.cast(nw.String), name)
        return _categorical(labels, declared, ordered=declared is not None)
    if kind == nw.Boolean or (kind.is_integer() and kind not in (nw.Int128, nw.UInt128)):
        return _with_gaps(values.drop_nulls().to_numpy(), values.is_null().to_numpy(), name)
    if kind.is_float() or kind in (nw.String, nw.Date, nw.Datetime, nw.Duration):
        column, zone = plain_column(values.to_numpy(), name), getattr(kind, "time_zone", None)
        return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column
    return plain_column(values.to_list(), name)
