"""Plain records as strict JSON, with their larger arrays set apart."""

import hashlib
import json
import math
from typing import Any, NoReturn

import numpy as np

from bayesmixed.common import Array
from bayesmixed.storage.plain import Plain, Record, require

_INLINE = 64
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES = ["bool", "float32", "float64", *_INTEGERS]
_JSON_TYPES = {"b": bool, "i": int, "u": int, "f": float}


def pack(plain: Plain) -> tuple[bytes, list[Array]]:
    """The manifest, and the arrays to which it refers by position."""
    packer = _Packer()
    text = json.dumps(packer.node(plain), allow_nan=False, separators=(",", ":"))
    return text.encode(), packer.arrays


def unpack(manifest: bytes, arrays: list[Array]) -> Plain:
    def restore(node: Plain) -> Any:
        if node.get("kind") not in ("array", "non_finite"):
            return node
        record = Record(node)
        if record.text("kind") == "array":
            value: Any = _read_array(record, arrays)
        else:
            value = float(record.choice("text", ("nan", "inf", "-inf")))
        record.check_all_read()
        return value

    return json.loads(manifest, object_hook=restore, parse_constant=_refuse_constant)


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON.")


class _Packer:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._positions: dict[tuple[str, tuple[int, ...], bytes], int] = {}

    def node(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, dict):
            return {key: self.node(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self.node, value))
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, float) and not math.isfinite(value):
            return {"kind": "non_finite", "text": str(value)}
        return value

    def _array(self, array: Array) -> Plain:
        if array.dtype.name not in _DTYPES:
            raise TypeError(f"Cannot save an array of {array.dtype}.")
        is_small = array.size <= _INLINE
        return {
            "kind": "array",
            "dtype": array.dtype.name,
            "shape": list(array.shape),
            "values": self.node(array.ravel().tolist()) if is_small else None,
            "variable": None if is_small else self._position(array),
        }

    def _position(self, array: Array) -> int:
        """Equal arrays are stored once, whether or not they are the same object."""
        stored = np.ascontiguousarray(array, _stored_dtype(array.dtype))
        key = stored.dtype.name, stored.shape, hashlib.sha256(stored.data).digest()
        if key not in self._positions:
            self._positions[key] = len(self.arrays)
            self.arrays.append(stored)
        return self._positions[key]


def _stored_dtype(dtype: np.dtype[Any]) -> str:
    return "uint8" if dtype.kind == "b" else dtype.name  # netCDF has no booleans


def _read_array(record: Record, arrays: list[Array]) -> Array:
    dtype = np.dtype(record.choice("dtype", _DTYPES))
    shape = record.values("shape", int)
    if record.is_null("variable"):
        array = np.array(record.values("values", _JSON_TYPES[dtype.kind]), dtype).reshape(shape)
    else:
        require(record.is_null("values"), "an array is stored in one place")
        array = arrays[record.whole("variable", below=len(arrays))]
        require(array.dtype.name == _stored_dtype(dtype), "a variable has its declared dtype")
    require(array.shape == shape, "an array has its declared shape")
    return array.astype(dtype, copy=False)
