"""The dtypes of numbers, text and Arrow columns as JSON: a list of a name and its parts."""

from typing import Any

import numpy as np
import pandas as pd

_NULLABLE = {"boolean", "Float32", "Float64"}
_NULLABLE |= {f"{kind}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)}


def encode_dtype(dtype: Any) -> list[Any]:
    if isinstance(dtype, np.dtype):
        return ["numpy", dtype.str]
    if isinstance(dtype, pd.StringDtype):
        return ["string" if dtype.na_value is pd.NA else "str", dtype.storage]
    if isinstance(dtype, pd.ArrowDtype):
        return ["arrow", _encode_arrow(dtype.pyarrow_dtype)]
    if isinstance(dtype, pd.SparseDtype):
        return ["sparse", dtype.subtype.str, np.asarray(dtype.fill_value).item()]
    if dtype.name in _NULLABLE:
        return ["nullable", dtype.name]
    raise TypeError(f"Cannot save the dtype {dtype}.")


def decode_dtype(node: list[Any]) -> Any:
    match node:
        case ["numpy", name]:
            return np.dtype(name)
        case ["string", storage]:
            return pd.StringDtype(storage)
        case ["str", storage]:
            # Before pandas 3, ordinary text is held as objects.
            older = pd.__version__.startswith("2.")
            return np.dtype(object) if older else pd.StringDtype(storage, np.nan)
        case ["arrow", kind]:
            return pd.ArrowDtype(_decode_arrow(kind))
        case ["sparse", name, fill]:
            return pd.SparseDtype(np.dtype(name), fill)
        case ["nullable", name] if name in _NULLABLE:
            return pd.api.types.pandas_dtype(name)
    raise TypeError(f"Unknown dtype {node}.")


def _encode_arrow(kind: Any) -> list[Any]:
    # Not Arrow's own serialisation: reading that builds whichever extension type it names.
    from pyarrow import types

    if types.is_timestamp(kind):
        return ["timestamp", kind.unit, kind.tz]
    if types.is_decimal(kind):
        return [f"decimal{kind.bit_width}", kind.precision, kind.scale]
    if types.is_fixed_size_binary(kind):
        return ["binary", kind.byte_width]
    if types.is_dictionary(kind):
        return ["dictionary", str(kind.index_type), str(kind.value_type), kind.ordered]
    return ["type_for_alias", str(kind)]


def _decode_arrow(node: list[Any]) -> Any:
    import pyarrow

    name, *parts = node
    decimals = (f"decimal{bits}" for bits in (32, 64, 128, 256))
    if name not in ("timestamp", "binary", "dictionary", "type_for_alias", *decimals):
        raise TypeError(f"Unknown Arrow type {name}.")
    return getattr(pyarrow, name)(*parts)
