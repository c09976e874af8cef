"""Saved fits: one netCDF file, written whole or not at all."""

import errno
import hashlib
import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesmixed.common import Array, redirected, warn
from bayesmixed.design.design import Design
from bayesmixed.design.response import Response
from bayesmixed.design.weights import precisions_of
from bayesmixed.families.table import find_family
from bayesmixed.storage.encoding import Decoder, Encoder
from bayesmixed.storage.replace import replace_file

FORMAT = "bayesmixed fit"
VERSION = 1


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
    family, encode = design.family, Encoder()
    root = {
        "family": (family.name, family.link, family.categories),
        "structure": design.structure,
        "frame": design.frame,
        "usable": design.usable,
        "response": design.response[:2],
        "weights": design.response.weights,
        "contents": contents,
    }
    with _reporting_changes("saved"):
        text = json.dumps({"root": encode(root), "records": encode.records})
        replace_file(path, _netcdf([np.frombuffer(text.encode(), np.uint8), *encode.arrays]))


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
            names = _names(len(file.variables)) if version == VERSION else []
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
    if version > VERSION:
        raise ValueError(
            f"{source} has the newer format version {version}; this release reads up to "
            f"{VERSION}. Upgrade bayesmixed."
        )
    if not arrays or attributes.get("sha256") != _checksum(arrays):
        raise ValueError(damaged)
    try:
        tree = json.loads(arrays[0].tobytes())
        with _reporting_changes("loaded"):
            root = Decoder(tree["records"], arrays[1:])(tree["root"])
        name, link, categories = root["family"]
        family = replace(find_family(name, link), categories=categories)
        structure, frame, usable = root["structure"], root["frame"], root["usable"]
        precision = precisions_of(frame[usable], structure.precision)
        response = Response(*root["response"], precision, root["weights"])  # type: ignore[call-arg]
        design = Design.of(structure, family, frame, usable, response)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(damaged) from error
    return design, root["contents"]
