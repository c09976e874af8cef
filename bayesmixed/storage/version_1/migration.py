"""Version 1's manifest: a list of typed records, and a root that refers to them."""

import json
from typing import Any

import numpy as np

from bayesmixed.storage.version_1.frames import table
from bayesmixed.storage.version_1.records import Plain, record_of


def migrate_version_1(manifest: bytes, arrays: list[Any]) -> Plain:
    """What this returns is checked afterwards, as any file of version 2 is."""
    tree = json.loads(manifest)
    root = _Resolver(tree["records"], arrays).resolve(tree["root"])
    (name, link, categories), (response, trials) = root["family"], root["response"]
    predictor = root["structure"] | {"parameter": None}
    select, learnt = predictor.pop("select"), predictor.pop("learnt")
    return {
        "model": {
            "family": {"name": name, "link": link, "categories": categories},
            "predictors": [predictor],
            "precision": None,
            "select": select,
            "learnt": _learnt(learnt),
        },
        "data": {
            "table": root["frame"],
            "used": root["usable"],
            "response": response,
            "trials": trials,
            "weights": root["weights"],
        },
        "result": _result(root["contents"]),
        "seconds": root["contents"]["seconds"],
    }


def _result(old: Plain) -> Plain:
    if "estimate" in old:
        return {"kind": "likelihood", "estimate": old["estimate"]}
    if "posterior" in old:
        return {"kind": "sampling", "posterior": old["posterior"], "priors": old["priors"]}
    return {"kind": "boosting", "path": old["path"], "step": old["step"], "estimate": None}


def _learnt(old: Plain) -> Plain:
    quantities, clocks, moments, polynomials = [], [], [], []
    for key, value in old.items():
        prefix, _, name = key.partition(":")
        if prefix == "kind":
            quantities.append({"column": name, "holds": value})
        elif prefix == "zone":
            clocks.append({"column": name, "zone": value or None})
        elif prefix == "moments":
            mean, sd = value.tolist()
            moments.append({"expression": name, "mean": mean, "deviation": sd})
        elif prefix != "origin":
            polynomials.append({"expression": key, "coefficients": value})
    return {
        "quantities": quantities,
        "time_origin": old.get("origin:"),
        "clocks": clocks,
        "moments": moments,
        "polynomials": polynomials,
    }


class _Resolver:
    """Follows references, and converts each record on the way."""

    def __init__(self, records: list[Any], arrays: list[Any]) -> None:
        # As dicts, these take no negative position.
        self._arrays, self._records = dict(enumerate(arrays)), dict[int, Plain]()
        for position, record in enumerate(records):  # each refers to earlier ones only
            fields = {name: self.resolve(node) for name, node in record["fields"].items()}
            self._records[position] = record_of(record["type"], fields)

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
