"""Labels as coordinates, in the few types that netCDF files and nutpie can hold."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.design import Design


def writable(text: str) -> str:
    """Spell out the characters that netCDF refuses: NUL, and what is not Unicode."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def level_labels(levels: Iterable[Any]) -> list[Any]:
    """Numbers or booleans if they share a type that NumPy holds exactly, and else text."""
    levels = list(levels)
    if len(set(map(type, levels))) == 1 and isinstance(levels[0], int | float | np.number):
        kinds = "f" if isinstance(levels[0], float | np.floating) else "biu"
        if (array := np.array(levels)).dtype.kind in kinds:
            return array.tolist()
    return [writable(str(level)) for level in levels]


def row_index(design: Design) -> pd.Index:
    return _telling_apart(*_among_the_data(design))


def row_labels(design: Design) -> pd.Index:
    return index_labels(*_among_the_data(design))


def _among_the_data(design: Design) -> tuple[pd.Index, Array]:
    """Positions count the dropped rows too, which a loaded fit's frame lacks."""
    index = design.frame.index
    if index.nlevels > 1 or not index.is_unique:
        return pd.RangeIndex(len(design.fitted_rows)), design.fitted_rows
    return index, design.usable


def _telling_apart(index: pd.Index, kept: Array) -> pd.Index:
    """The caller's index where it tells the rows apart, and else their positions."""
    if index.nlevels > 1 or not index.is_unique:
        index = pd.RangeIndex(len(index))
    # A MultiIndex may have a single level, which xarray would still take for a stack.
    return index.get_level_values(0)[kept].rename(None)


def index_labels(index: pd.Index, kept: Array) -> pd.Index:
    """The same as plain numbers, times without a zone (in UTC), or text."""
    index = _telling_apart(index, kept)
    labels = _numbers_or_times(index)
    if labels is None or not labels.is_unique:
        labels = pd.Index([writable(str(label)) for label in index], dtype=object)
    return labels if labels.is_unique else pd.Index(np.flatnonzero(kept))


def _numbers_or_times(index: pd.Index) -> pd.Index | None:
    if index.inferred_type == "string":
        return None
    if index.dtype == object or not isinstance(index.dtype, np.dtype | pd.DatetimeTZDtype):
        index = pd.Index(np.fromiter(index, dtype=object), dtype=object).infer_objects()
    if isinstance(index.dtype, pd.DatetimeTZDtype):
        index = index.tz_convert(None)
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufMm"
    return index.copy(deep=True) if plain else None


def plain_array(values: Any) -> Array:
    """Numbers, times without a zone (in UTC), or else text."""
    index = pd.Index(values)
    plain = None if isinstance(index.dtype, pd.CategoricalDtype) else _numbers_or_times(index)
    return (
        np.array([writable(str(label)) for label in index], dtype=str)
        if plain is None
        else plain.to_numpy()
    )
