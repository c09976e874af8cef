"""Version 1's manifest: a list of typed records, and a root that refers to them."""

import json
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesmixed.storage.version_1.frames import table
from bayesmixed.storage.version_1.model import model
from bayesmixed.storage.version_1.results import result

_TYPES = {
    *("Expression", "SmoothSpec", "EffectsSpec", "GroupSpec", "Formula", "Column", "Parametric"),
    *("BSplines", "Radial", "Tensor", "Indicators", "Walk", "SmoothBasis", "Smooth", "Fixed"),
    *("Grouping", "Structure", "Variances", "Covariance", "Mixture", "Estimate", "ClusterDraws"),
    *("Posterior", "Priors", "Learner", "Prices", "Stage", "Path"),
}


def migrate_version_1(manifest: bytes, arrays: list[Any]) -> dict[str, Any]:
    """What this returns is checked afterwards, as any file of version 2 is."""
    tree = json.loads(manifest)
    root = _Resolver(tree["records"], arrays).resolve(tree["root"])
    response, trials = root["response"]
    return {
        "model": model(root["structure"], root["family"]),
        "data": {
            "table": root["frame"],
            "used": root["usable"],
            "response": response,
            "trials": trials,
            "weights": root["weights"],
        },
        "result": result(root["contents"]),
        "seconds": root["contents"]["seconds"],
    }


class _Resolver:
    """Follows references. A record becomes a namespace of its fields and its `type`."""

    def __init__(self, records: list[Any], arrays: list[Any]) -> None:
        # As dicts, these take no negative position.
        self._arrays, self._records = dict(enumerate(arrays)), dict[int, SimpleNamespace]()
        for position, record in enumerate(records):  # each refers to earlier ones only
            if record["type"] not in _TYPES:
                raise ValueError(f"Version 1 has no record {record['type']!r}.")
            fields = {name: self.resolve(node) for name, node in record["fields"].items()}
            self._records[position] = SimpleNamespace(type=record["type"], **fields)

    def resolve(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "record" in node:
            return self._records[node["record"]]
        if "dtype" in node:
            values = self._arrays[node["array"]] if "array" in node else node["values"]
            return np.asarray(values, dtype=node["dtype"]).reshape(node["shape"])
        if "tuple" in node:
            return list(map(self.resolve, node["tuple"]))
        if "list" in node:
            return list(map(self.resolve, node["list"]))
        if "dict" in node:
            return {key: self.resolve(item) for key, item in node["dict"].items()}
        if "prior" in node:
            return {"distribution": node["prior"], "parameters": node["parameters"]}
        return table(node, self.resolve)
