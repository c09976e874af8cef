"""What a user added to the PyMC model."""

import numpy as np

from bayesmixed.interop.labels import plain_array
from bayesmixed.sampling.record import Extension
from bayesmixed.storage.plain import Plain, Record, require


def extension_record(extension: Extension) -> Plain:
    return {
        "variables": [
            {"name": name, "dimensions": list(dims), "values": values}
            for name, (dims, values) in extension.variables.items()
        ],
        "dimensions": [_dimension_record(name, own) for name, own in extension.labels.items()],
        "has_likelihood": extension.has_likelihood,
        "has_further_data": extension.has_further_data,
    }


def _dimension_record(name: str, labels: np.ndarray) -> Plain:
    labels = plain_array(labels)
    if labels.dtype.kind in "Mm":
        return {"name": name, "type": labels.dtype.name, "labels": labels.astype(np.int64).tolist()}
    return {"name": name, "type": None, "labels": labels.tolist()}


def extension_from(record: Record, draws: int) -> Extension:
    labels, variables = {}, {}
    for own in record.records("dimensions"):
        values, kind = own.values("labels", bool, int, float, str), own.optional_text("type")
        require(
            kind is None or kind.startswith(("datetime64", "timedelta64")), "a type is of times"
        )
        labels[own.text("name")] = np.array(values, dtype=kind)
    for own in record.records("variables"):
        dims = own.values("dimensions", str)
        shape = draws, *(len(labels[dim]) for dim in dims)
        variables[own.text("name")] = dims, own.array("values", shape)
    return Extension(
        variables, labels, record.flag("has_likelihood"), record.flag("has_further_data")
    )
