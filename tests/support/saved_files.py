"""The fits that releases saved, and their container, read and written without the package."""

import functools
import hashlib
import json
from pathlib import Path

import h5netcdf
import numpy as np

import bayesmixed as bm

SAVED = Path(__file__).parents[1] / "saved"


class SavedFile:
    def __init__(self, path):
        with h5netcdf.File(path, "r") as file:
            self.attributes = dict(file.attrs)
            self.text = file.variables["manifest"][...].tobytes()
            self.arrays = [file.variables[f"array{k}"][...] for k in range(len(file.variables) - 1)]
        self.manifest = json.loads(self.text)

    def write(self, path):
        """With the right checksum, so that only the checks of the content can refuse it."""
        variables = {"manifest": np.frombuffer(json.dumps(self.manifest).encode(), np.uint8)}
        variables |= {f"array{k}": array for k, array in enumerate(self.arrays)}
        checksum = hashlib.sha256(b"".join(array.tobytes() for array in variables.values()))
        with h5netcdf.File(path, "w") as file:
            file.attrs.update(self.attributes | {"sha256": checksum.hexdigest()})
            for name, array in variables.items():
                dimensions = [f"{name}_{axis}" for axis in range(array.ndim)]
                for dimension, size in zip(dimensions, array.shape, strict=True):
                    file.dimensions[dimension] = size
                file.create_variable(name, dimensions, data=array)


@functools.cache
def saved(name):
    return bm.load(SAVED / f"version-2{name}.nc")
