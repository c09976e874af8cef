"""A table with its index, as JSON that points into a list of arrays.

Each column has the plain keys that the first release reads: ``numbers``, ``ticks``, or ``codes``
with ``labels``. The other keys restore it exactly. Whatever cannot be kept is told to `warn`, as
a phrase that `storage` gathers into one warning.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import warn
from bayesmixed.storage.dtypes import decode_dtype, encode_dtype
from bayesmixed.storage.values import decode_value, encode_value
from bayesmixed.storage.zones import decode_zone, encode_zone, zone_from_text, zone_text
from bayesmixed.terms.values import plain_label

Node = dict[str, Any]


class FrameEncoder:
    """`store` turns an array into a node, and `decoder` reads such nodes back."""

    def __init__(self, store: Callable[[Any], Any], decoder: "FrameDecoder") -> None:
        self._store, self._decoder = store, decoder

    def __call__(self, frame: pd.DataFrame) -> Node:
        index = frame.index
        node = {
            "frame": {name: self._checked_column(frame[name]) for name in frame},
            "names": [name if name is None else plain_label(name) for name in index.names],
        }
        if not isinstance(index, pd.MultiIndex):
            return node | {"index": [self._index(index)]}
        # Without names, which may themselves be numbers, levels go by position.
        unnamed = index.set_names([None] * index.nlevels)
        flat = map(unnamed.get_level_values, range(index.nlevels))
        return node | {
            "index": [self._checked_column(level) for level in flat],
            "levels": [self._index(level) for level in index.levels],
            "level_codes": [self._store(np.asarray(codes)) for codes in index.codes],
        }

    def _index(self, index: pd.Index) -> Node:
        node = self._checked_column(index) | {"name": encode_value(index.name)}
        if isinstance(index, pd.RangeIndex):
            node["range"] = [index.start, index.stop, index.step]
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
            node["freq"] = encode_value(index.freq)
        return node

    def _checked_column(self, column: pd.Series | pd.Index) -> Node:
        """pandas has more types than we know, so each column is read back before it is trusted."""
        values = pd.Series(column.array, dtype=column.dtype)
        try:
            node = self._column(values)
            restored = self._decoder.column(json.loads(json.dumps(node)))
        except Exception:  # any library's dtype may raise anything
            warn(f"the dtype {values.dtype} became object")
            return self._objects(values)
        if values.dtype != object and not restored.equals(values):
            warn(f"values of dtype {values.dtype} are kept only approximately")
        return node

    def _column(self, values: pd.Series) -> Node:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "codes": self._store(values.cat.codes.to_numpy()),
                "labels": [plain_label(label) for label in dtype.categories],
                "ordered": bool(dtype.ordered),
                "categories": self._index(dtype.categories.to_flat_index()),
            }
        if isinstance(dtype, pd.PeriodDtype):
            ordinals = self._store(values.array.asi8)
            return self._texts(values) | {"ordinals": ordinals, "step": encode_value(dtype.freq)}
        if isinstance(dtype, pd.IntervalDtype):
            ends = [self._column(pd.Series(end)) for end in (values.array.left, values.array.right)]
            return self._texts(values) | {"ends": ends, "closed": dtype.closed}
        if dtype.kind in "Mm" and isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
            return self._times(values)
        node = self._numbers(values) if dtype.kind in "biuf" else self._objects(values)
        return node | {"type": encode_dtype(dtype)}

    def _times(self, values: pd.Series) -> Node:
        zone = getattr(values.dtype, "tz", None)
        ticks = (values if zone is None else values.dt.tz_convert(None)).to_numpy()
        exact = None if zone is None else encode_zone(zone)
        return {
            "ticks": self._store(ticks.view(np.int64)),
            "unit": ticks.dtype.str,
            "zone": exact and zone_text(exact),
            "exact_zone": exact,
        }

    def _numbers(self, values: pd.Series) -> Node:
        if values.dtype.kind == "f":
            return {"numbers": self._store(values.to_numpy(float, na_value=np.nan))}
        widest = {"b": np.bool_, "i": np.int64, "u": np.uint64}[values.dtype.kind]
        if isinstance(values.dtype, np.dtype):
            return {"numbers": self._store(values.to_numpy(widest)), "missing": None}
        # Filled first, since a gap might turn long whole numbers into floats on the way.
        numbers = values.fillna(widest(0).item()).to_numpy(widest)
        return {"numbers": self._store(numbers), "missing": self._store(values.isna().to_numpy())}

    def _texts(self, values: pd.Series) -> Node:
        codes, distinct = pd.factorize(values)
        return {"codes": self._store(codes), "labels": [str(label) for label in distinct]}

    def _objects(self, values: pd.Series) -> Node:
        # Not pandas.factorize, to which 1, 1.0 and True are one value, as are None and NaN.
        places: dict[Any, int] = {}
        codes, labels, exact = [], [], list[Any]()
        for value in values.to_numpy(object):
            node = encode_value(value)
            key = node if type(node) is str else (repr(node),)
            if key not in places:
                places[key] = len(exact)
                exact.append(node)
                labels.append(None if pd.isna(value) is True else plain_label(value))
            codes.append(places[key])
        plain = {"codes": self._store(np.array(codes, dtype=np.int64)), "labels": labels}
        return plain if all(type(node) is str for node in exact) else plain | {"objects": exact}


class FrameDecoder:
    """`fetch` turns a node into its array."""

    def __init__(self, fetch: Callable[[Any], Any]) -> None:
        self._fetch = fetch

    def __call__(self, node: Node) -> pd.DataFrame:
        frame = pd.DataFrame({name: self.column(part) for name, part in node["frame"].items()})
        if "levels" in node:
            levels = [self._index(level) for level in node["levels"]]
            codes = [self._fetch(codes) for codes in node["level_codes"]]
            names = [level.name for level in levels]
            # Unverified, since two labels that were kept as text may now be equal.
            index = pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
            return frame.set_axis(index)
        if "name" in node["index"][0]:
            return frame.set_axis(self._index(node["index"][0]))
        levels = [pd.Index(self.column(level)).infer_objects() for level in node["index"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        return frame.set_axis(index.set_names(node["names"]))

    def _index(self, node: Node) -> pd.Index:
        name = decode_value(node["name"])
        if "range" in node:
            return pd.RangeIndex(*node["range"], name=name)
        values = self.column(node)
        index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
        if "freq" in node:
            try:
                index.freq = decode_value(node["freq"])
            except (TypeError, ValueError):  # another version of pandas counts differently
                warn("the index lost its frequency")
        return index

    def column(self, node: Node) -> pd.Series:
        if "ordinals" in node:
            dtype = pd.PeriodDtype(decode_value(node["step"]))
            return pd.Series(pd.arrays.PeriodArray(self._fetch(node["ordinals"]), dtype=dtype))
        if "ends" in node:
            left, right = map(self.column, node["ends"])
            return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, node["closed"]))
        if "ordered" in node:
            categories = self._index(node["categories"]) if "categories" in node else node["labels"]
            codes = self._fetch(node["codes"])
            return pd.Series(pd.Categorical.from_codes(codes, categories, node["ordered"]))
        if "ticks" in node:
            return self._times(node)
        values = self._objects(node) if "codes" in node else self._numbers(node)
        return values.astype(decode_dtype(node["type"])) if "type" in node else values

    def _times(self, node: Node) -> pd.Series:
        times = pd.Series(self._fetch(node["ticks"]).view(node["unit"]))
        if not node["zone"]:
            return times
        exact = node.get("exact_zone")
        zone = decode_zone(exact) if exact else zone_from_text(node["zone"])
        return times.dt.tz_localize("UTC").dt.tz_convert(zone)

    def _objects(self, node: Node) -> pd.Series:
        labels = map(decode_value, node["objects" if "objects" in node else "labels"])
        distinct = np.fromiter([*labels, None], dtype=object)  # the code -1 is a gap
        return pd.Series(distinct[self._fetch(node["codes"])], dtype=object)

    def _numbers(self, node: Node) -> pd.Series:
        numbers = self._fetch(node["numbers"])
        if node.get("missing") is None:
            return pd.Series(numbers)
        nullable = pd.arrays.BooleanArray if numbers.dtype == bool else pd.arrays.IntegerArray
        return pd.Series(nullable(numbers, self._fetch(node["missing"])))
