"""The model's variables that have a value for each row."""

from typing import Any

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.interop.names import encoded
from bayesmixed.pymc_model.inputs import Inputs
from bayesmixed.pymc_model.variables import dimension, fixed_dimension, pm, pt

# A hazard's predictor is flat along this dimension, which runs through the intervals of each row.
AT_RISK = "row_by_interval"


def add_data(design: Design, inputs: Inputs, likelihood: bool) -> dict[str, Any]:
    """By name."""
    rows, found = "row", {}
    if design.family.is_hazard:
        rows, intervals = AT_RISK, design.family.intervals
        fixed_dimension("interval", range(intervals))
        pm.modelcontext(None).add_coord(rows, range(len(design.response.y) * intervals))
    for arrays, first in ((inputs.of_predictors, rows), (inputs.of_response, "row")):
        for name, values in arrays.items():
            if likelihood or name != encoded("response"):
                sizes = enumerate(values.shape[1:], start=1)
                others = [dimension(name, f"axis{axis}", range(size)) for axis, size in sizes]
                shape = None, *values.shape[1:]
                found[name] = pm.Data(
                    name, np.ascontiguousarray(values), dims=(first, *others), shape=shape
                )
    return found


def by_row(design: Design, name: str, values: Any) -> Any:
    """Name a part of a predictor. It is returned as it was given, but by way of that name."""
    lengths = pm.modelcontext(None).dim_lengths
    if not design.family.is_hazard:
        return pm.Deterministic(name, _one_each(values, lengths["row"]), dims="row")
    table = _one_each(values, lengths[AT_RISK]).reshape((-1, lengths["interval"]))
    return pm.Deterministic(name, table, dims=("row", "interval")).ravel()


def _one_each(values: Any, count: Any) -> Any:
    """A predictor without terms is a bare number."""
    values = pt.as_tensor(values).astype("float64")
    return values if values.ndim else pt.full((count,), values)
