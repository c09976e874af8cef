"""The caller's table, whichever library made it, as named columns on an index."""

import functools
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_pyarrow

from bayesmixed.common import DataError, warn
from bayesmixed.data.dtypes import plain_column


class Source(NamedTuple):
    """Columns as they were given. Only those that the model uses are ever converted."""

    names: list[str]
    columns: list[Any]
    index: pd.Index
    declared: tuple[str, ...] = ()  # Arrow dictionaries whose order came from a pandas Categorical

    def column(self, name: str) -> pd.Series:
        """The column in a plain type, indexed from 0."""
        values = self.columns[self.names.index(name)]
        if _is_scalar(values):
            single = plain_column([values[()] if isinstance(values, np.ndarray) else values], name)
            return single.repeat(len(self.index)).reset_index(drop=True)
        plain = plain_column(values, name, name in self.declared)
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            return plain.set_axis(values.index).reindex(self.index).reset_index(drop=True)
        return plain

    def with_constant(self, name: str, value: Any) -> "Source":
        kept = [place for place, other in enumerate(self.names) if other != name]
        names, columns = [self.names[k] for k in kept], [self.columns[k] for k in kept]
        return self._replace(names=[*names, name], columns=[*columns, value])


def as_source(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, pd.DataFrame):
        columns = [column for _, column in data.items()]
        return Source(list(map(str, data.columns)), columns, data.index)
    if (arrow := get_pyarrow()) and isinstance(data, arrow.Table | arrow.RecordBatch):
        return _arrow_source(data)
    table = nw.from_native(data, eager_only=True, pass_through=True)
    if isinstance(table, nw.DataFrame) and not table.implementation.is_pandas_like():
        return Source(table.columns, list(table.iter_columns()), pd.RangeIndex(len(table)))
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return as_source(data.to_pandas())
    if hasattr(data, "compute"):
        raise DataError("This cannot take a Dask DataFrame. Bring its rows here with compute().")
    if not isinstance(data, Mapping):
        raise DataError(
            "The data must be a pandas or Polars frame, a pyarrow Table, or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    columns = [as_column(values, str(name)) for name, values in data.items()]
    return Source(list(map(str, data)), columns, _common_index(columns))


def as_column(values: Any, name: str) -> Any:
    """Something flat with a length, or a scalar."""
    if isinstance(values, Mapping):
        return pd.Series(values, dtype=object)
    if isinstance(values, Set) or len(getattr(values, "shape", ())) > 1:
        raise DataError(f"Give {name} as a flat array or list, with one value a row.")
    return values if _is_scalar(values) or hasattr(values, "__len__") else list(values)


def _is_scalar(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim == 0
    return isinstance(values, str | bytes) or not isinstance(values, Iterable)


def _arrow_source(table: Any) -> Source:
    """A table that was made from a pandas frame remembers its index and its categories."""
    remembered = table.schema.pandas_metadata or {}
    described = remembered.get("columns", [])
    declared = tuple(entry["name"] for entry in described if entry["pandas_type"] == "categorical")
    stored = [name for name in remembered.get("index_columns", []) if name in table.column_names]
    index = table.select(stored).to_pandas().index if remembered else pd.RangeIndex(0)
    if len(index) != table.num_rows:
        index = pd.RangeIndex(table.num_rows)
    return Source(table.column_names, table.columns, index, declared)


def _common_index(columns: list[Any]) -> pd.Index:
    """As in pandas, Series are matched by their indexes, and other arrays go by position."""
    indexes = [values.index for values in columns if isinstance(values, pd.Series)]
    lengths = {len(v) for v in columns if not (_is_scalar(v) or isinstance(v, pd.Series))}
    index = indexes[0] if indexes else pd.RangeIndex(max(lengths, default=int(bool(columns))))
    differ = not all(other.equals(index) for other in indexes)
    cure = "Put the columns in one frame or, to match rows by position, pass to_numpy() of each."
    if differ:
        if not all(other.is_unique for other in indexes):
            raise DataError(f"The Series have different indexes, with repeated labels. {cure}")
        index = functools.reduce(pd.Index.union, indexes)
    if lengths - {len(index)}:
        sizes = " and ".join(map(str, sorted(lengths | {len(index)})))
        raise DataError(f"Give each column as a flat array of the same length, not of {sizes}.")
    if differ and (lengths or any(len(other) < len(index) for other in indexes)):
        warn(
            "The Series have different indexes, so their rows were matched by label"
            f"{', and the other arrays to the sorted labels' * bool(lengths)}. {cure}"
        )
    return index
