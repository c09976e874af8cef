"""The caller's table, read into columns of a few plain types."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing, suggestion, warn


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    if not isinstance(data, Mapping):
        raise DataError(
            "The data must be a pandas or Polars frame, or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    try:
        return pd.DataFrame(dict(data))
    except ValueError as error:
        raise DataError(f"Give each column as a flat array of the same length ({error}).") from None


def read_columns(
    frame: pd.DataFrame, names: Iterable[str], cures: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Copy the named columns as numbers, dates, durations, categories or text.

    `cures` holds, by name, another way out if that column is absent.
    """
    available = [str(name) for name in frame.columns]
    columns = {}
    for name in dict.fromkeys(names):
        if name not in available:
            advice = f"{_why_absent(name, frame)} {(cures or {}).get(name, '')}".rstrip()
            raise DataError(f"The data have no column {name!r}. {advice}")
        if available.count(name) > 1:
            raise DataError(f"The data have several columns called {name!r}. Rename all but one.")
        columns[name] = _plain(frame.iloc[:, available.index(name)].reset_index(drop=True), name)
    plain = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
    return plain.set_axis(frame.index)


def read_weights(weights: Any, frame: pd.DataFrame) -> Array:
    """One weight a row, NaN where it is missing."""
    if weights is None:
        return np.ones(len(frame))
    if isinstance(weights, str):
        weights = read_columns(frame, [weights])[weights]
    elif isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise DataError("The weights' index differs from the data's. Give a column name instead.")
    if np.shape(weights) != (len(frame),):
        raise DataError(f"Give the weights as a column name or as {len(frame)} numbers, one a row.")
    column = _plain(pd.Series(weights), "weights")
    if column.dtype.kind not in "biuf":
        raise DataError("The weights must be numbers. Convert them with pandas.to_numeric.")
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if (values < 0).any() or np.isinf(values).any():
        raise DataError("Some weights are negative or infinite. A weight counts a row's repeats.")
    return values


def usable_rows(frame: pd.DataFrame, weights: Array) -> Array:
    """Mark the complete rows of positive weight, and say what the others lack."""
    gaps = {f"{name} is missing": frame[name].isna().to_numpy() for name in frame.columns}
    gaps |= {"the weight is missing": np.isnan(weights), "the weight is zero": weights == 0}
    usable = ~np.any(list(gaps.values()), axis=0)
    causes = "; ".join(f"{cause} in {rows.sum()}" for cause, rows in gaps.items() if rows.any())
    if not usable.any():
        raise DataError(f"There are no rows to fit ({causes or 'the data are empty'}).")
    if not usable.all():
        warn(f"Dropped {(~usable).sum()} of {len(frame)} rows: {causes}.")
    return usable


def _why_absent(name: str, frame: pd.DataFrame) -> str:
    if name in frame.index.names:
        return "It is in the index: call reset_index() first."
    if len(frame.columns) == 1 and name in str(frame.columns[0]):
        return f"Their one column is {listing(frame.columns)}: was the file's separator right?"
    return suggestion(name, map(str, frame.columns))


def _plain(values: pd.Series, name: str) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.copy()
    kind = values.dtype.kind
    content = pd.api.types.infer_dtype(values.astype(object)) if kind in "OUS" else ""
    if kind == "b" or content == "boolean":
        return values.astype("boolean")
    if kind in "iu" or content == "integer":
        # Whole numbers stay whole: long identifiers would merge as floats.
        return values.astype("UInt64" if kind == "u" else "Int64")
    if kind == "f" or content in ("floating", "mixed-integer-float", "decimal"):
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
    if kind == "M" or content in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values.astype(object), utc=True).dt.tz_localize(None)
    if kind == "m" or content in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values.astype(object))
    if kind == "c" or (
        content.startswith("mixed") and not values.map(pd.api.types.is_scalar).all()
    ):
        raise DataError(f"{name} must hold one real number or label a row. Unpack it first.")
    return values.astype(object)
