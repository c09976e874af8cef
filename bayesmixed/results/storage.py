"""Saved fits: one netCDF file, written whole or not at all."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.build import design_of_rows
from bayesmixed.design.design import Design
from bayesmixed.design.response import Response
from bayesmixed.families.table import find_family
from bayesmixed.results.encoding import Decoder, Encoder

FORMAT = "bayesmixed fit"
VERSION = 1


def _checksum(arrays: list[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def write_fit(path: str | os.PathLike[str], design: Design, contents: dict[str, Any]) -> None:
    import h5netcdf

    first, family, encode = design.stage == 0, design.family, Encoder()
    root = {
        "family": (family.name, family.link, family.categories),
        "structure": design.structure,
        "frame": design.frame,
        "usable": design.usable,
        "response": (design.observed, design.trials[first]),
        "weights": design.weights[first],
        "contents": contents,
    }
    text = json.dumps({"root": encode(root), "records": encode.records})
    arrays = [np.frombuffer(text.encode(), np.uint8), *encode.arrays]

    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target}: its folder does not exist.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with h5netcdf.File(partial, "w") as file:
            file.attrs.update(format=FORMAT, format_version=VERSION, sha256=_checksum(arrays))
            for name, array in zip(_names(len(arrays)), arrays, strict=True):
                dimensions = {f"{name}_{axis}": size for axis, size in enumerate(array.shape)}
                for dimension, size in dimensions.items():
                    file.dimensions[dimension] = size
                file.create_variable(name, tuple(dimensions), data=array)
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _names(count: int) -> list[str]:
    return ["manifest", *(f"array{index}" for index in range(count - 1))]


def read_fit(path: str | os.PathLike[str]) -> tuple[Design, dict[str, Any]]:
    import h5netcdf

    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no saved fit at {source}.")
    damaged = f"{source} is truncated, damaged, or not a saved bayesmixed fit. Save the fit again."
    try:
        with h5netcdf.File(source, "r") as file:
            attributes = dict(file.attrs)
            ours = attributes.get("format") == FORMAT
            version = int(attributes["format_version"]) if ours else 0
            names = _names(len(file.variables)) if version == VERSION else []
            arrays = [file.variables[name][...] for name in names]
    except (OSError, KeyError, ValueError, RuntimeError) as error:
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
        root = Decoder(tree["records"], arrays[1:])(tree["root"])
        name, link, categories = root["family"]
        family = find_family(name, link)
        family = family.with_categories(categories) if categories else family
        response = Response(*root["response"])
        design = design_of_rows(
            root["structure"], family, root["frame"], root["usable"], response, root["weights"]
        )
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(damaged) from error
    return design, root["contents"]
