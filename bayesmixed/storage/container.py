"""Saved fits: one netCDF file, written whole or not at all."""

import errno
import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bayesmixed.common import Array, redirected, warn
from bayesmixed.design.design import Design
from bayesmixed.storage.manifest import pack, unpack
from bayesmixed.storage.plain import Plain
from bayesmixed.storage.records.fit import fit_from, fit_record
from bayesmixed.storage.replace import replace_file
from bayesmixed.storage.version_1.migration import migrate_version_1
from bayesmixed.storage.version_4 import migrate_version_4
from bayesmixed.storage.version_5 import migrate_version_5

FORMAT = "bayesmixed fit"
VERSION = 6
# Besides our checks, NumPy, pandas and the labels' types refuse what makes no sense.
_REFUSALS = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError)


def _checksum(arrays: list[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


@contextmanager
def _reporting_changes(verb: str) -> Iterator[None]:
    """Gather what could not be kept into one warning, which comes once the work is done."""
    changes: dict[str, Any] = {}
    with redirected(changes.setdefault):
        yield
    if changes:
        warn(
            f"The fit was {verb}, but its data or their index changed: {'; '.join(changes)}. To "
            "keep them exactly, use numbers, text or dates in a named time zone."
        )


def write_fit(path: str | os.PathLike[str], design: Design, contents: dict[str, Any]) -> None:
    with _reporting_changes("saved"):
        manifest, arrays = pack(fit_record(design, contents))
        replace_file(path, _netcdf([np.frombuffer(manifest, np.uint8), *arrays]))


def _netcdf(arrays: list[Array]) -> memoryview:
    """The file's bytes. HDF5 never touches the disk, since a failed write there ends Python."""
    import h5netcdf

    memory = io.BytesIO()
    with h5netcdf.File(memory, "w") as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, sha256=_checksum(arrays))
        for name, array in zip(_names(len(arrays)), arrays, strict=True):
            dimensions = {f"{name}_{axis}": size for axis, size in enumerate(array.shape)}
            for dimension, size in dimensions.items():
                file.dimensions[dimension] = size
            file.create_variable(name, tuple(dimensions), data=array)
    return memory.getbuffer()


def _names(count: int) -> list[str]:
    return ["manifest", *(f"array{index}" for index in range(count - 1))]


def _records(version: int, manifest: bytes, arrays: list[Array]) -> Plain:
    """A file of any version, as the plain records of `VERSION`."""
    fit = migrate_version_1(manifest, arrays) if version == 1 else unpack(manifest, arrays)
    # Versions 3 and 4 only allowed more than version 2, and added keys that may be left out.
    fit = migrate_version_4(fit) if version <= 4 else fit
    return migrate_version_5(fit) if version <= 5 else fit


def read_fit(path: str | os.PathLike[str]) -> tuple[Design, dict[str, Any]]:
    import h5netcdf

    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no saved fit at {source}.")
    damaged = f"{source} is truncated, damaged, or not a saved bayesmixed fit. Save the fit again."
    try:
        # Opened by us, the file needs no lock, which HDF5 might be refused.
        with source.open("rb") as stream, h5netcdf.File(stream, "r") as file:
            attributes = dict(file.attrs)
            ours = attributes.get("format") == FORMAT
            version = int(attributes["format_version"]) if ours else 0
            has_draws = "posterior" in file.groups
            names = _names(len(file.variables)) if 0 < version <= VERSION else []
            arrays = [file.variables[name][...] for name in names]
    except OSError as error:
        # HDF5's own complaints have no number, and EINVAL is a seek to a damaged address.
        if error.errno in (None, errno.EINVAL):
            raise ValueError(damaged) from error
        raise OSError(
            error.errno,
            f"Cannot read {source}: {error.strerror}. Check its permissions and its disk, and "
            "whether another program holds it.",
        ) from error
    except (KeyError, ValueError, OverflowError, RuntimeError) as error:
        raise ValueError(damaged) from error
    if has_draws and not ours:
        raise ValueError(
            f"{source} holds draws for ArviZ, as idata.to_netcdf() writes them, and no saved fit. "
            "Read it with arviz.from_netcdf(), and pass that to the model's from_idata(). Only "
            "fit.save() writes files for load()."
        )
    if version > VERSION:
        raise ValueError(
            f"{source} has the newer format version {version}; this release reads up to "
            f"{VERSION}. Upgrade bayesmixed."
        )
    if not arrays or attributes.get("sha256") != _checksum(arrays):
        raise ValueError(damaged)
    with _reporting_changes("loaded"):
        try:
            return fit_from(_records(version, arrays[0].tobytes(), arrays[1:]))
        except _REFUSALS as error:
            raise ValueError(damaged) from error
