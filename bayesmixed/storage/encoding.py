"""A fit's records as plain data: a JSON tree that points into a list of arrays.

Records go by class name and field name, so renaming either needs a migration in `storage`.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.boosting.criterion import Prices
from bayesmixed.boosting.learners import Learner
from bayesmixed.boosting.path import Path, Stage
from bayesmixed.common import Array
from bayesmixed.design.fixed import Fixed
from bayesmixed.design.grouping import Grouping
from bayesmixed.design.structure import Structure
from bayesmixed.formula.records import EffectsSpec, Expression, Formula, GroupSpec, SmoothSpec
from bayesmixed.likelihood.record import Estimate, Mixture
from bayesmixed.priors.distribution import Prior
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.record import Posterior
from bayesmixed.storage.frames import FrameDecoder, FrameEncoder
from bayesmixed.system.uncertainty import Covariance
from bayesmixed.system.variances import Variances
from bayesmixed.terms.graphs import Indicators
from bayesmixed.terms.mixed_form import SmoothBasis, Walk
from bayesmixed.terms.parametric import Column, Parametric
from bayesmixed.terms.smooth import Smooth
from bayesmixed.terms.splines import BSplines, Radial
from bayesmixed.terms.surfaces import Tensor

# Only these are ever built from a file, and building them runs nothing that the file chooses.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Expression, SmoothSpec, EffectsSpec, GroupSpec, Formula),
        *(Column, Parametric, BSplines, Radial, Tensor, Indicators, Walk, SmoothBasis, Smooth),
        *(Fixed, Grouping, Structure, Variances, Covariance, Mixture),
        *(Estimate, ClusterDraws, Posterior, Priors, Learner, Prices, Stage, Path),
    )
}
_INLINE = 64


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.records: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if _RECORDS.get(type(value).__name__) is type(value):
            return {"record": self._record(value)}
        if isinstance(value, np.ndarray):
            described = {"dtype": value.dtype.str, "shape": value.shape}
            if value.size <= _INLINE:
                return {"values": value.ravel().tolist(), **described}
            self.arrays.append(
                np.ascontiguousarray(value, np.uint8 if value.dtype == bool else None)
            )
            return {"array": len(self.arrays) - 1, **described}
        if isinstance(value, tuple | list):
            return {type(value).__name__: [self(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": {key: self(item) for key, item in value.items()}}
        if isinstance(value, Prior):
            return {"prior": value.name, "parameters": dict(value.parameters)}
        if isinstance(value, pd.DataFrame):
            return FrameEncoder(self, FrameDecoder(Decoder([], self.arrays)))(value)
        raise TypeError(f"Cannot save a {type(value).__name__}.")

    def _record(self, value: Any) -> int:
        if id(value) not in self._seen:
            names = getattr(value, "_fields", None) or [
                field.name for field in dataclasses.fields(value)
            ]
            fields = {name: self(getattr(value, name)) for name in names}
            self._seen[id(value)] = len(self.records), value
            self.records.append({"type": type(value).__name__, "fields": fields})
        return self._seen[id(value)][0]


class Decoder:
    def __init__(self, records: list[Any], arrays: list[Array]) -> None:
        self.arrays, self.records = arrays, list[Any]()
        for record in records:  # each refers to earlier ones only
            fields = {name: self(value) for name, value in record["fields"].items()}
            self.records.append(_RECORDS[record["type"]](**fields))

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "record" in node:
            return self.records[node["record"]]
        if "dtype" in node:
            values = self.arrays[node["array"]] if "array" in node else node["values"]
            return np.asarray(values, dtype=node["dtype"]).reshape(node["shape"])
        if "tuple" in node:
            return tuple(map(self, node["tuple"]))
        if "list" in node:
            return list(map(self, node["list"]))
        if "dict" in node:
            return {key: self(item) for key, item in node["dict"].items()}
        if "prior" in node:
            return Prior(node["prior"], **node["parameters"])
        return FrameDecoder(self)(node)
