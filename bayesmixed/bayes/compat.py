"""The differences between ArviZ 0.23 with PyMC 5, and ArviZ 1 with PyMC 6."""

import importlib
import warnings
from typing import Any


def import_quietly(name: str) -> Any:
    """Import on first use, without ArviZ 0.23's announcement of its successor."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return importlib.import_module(name)


def container(groups: dict[str, Any]) -> Any:
    """Datasets by group, in the container that the installed ArviZ takes."""
    arviz = import_quietly("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return import_quietly("xarray").DataTree.from_dict(groups)


def dataset(idata: Any, group: str) -> Any:
    found = idata[group]
    return found.to_dataset() if hasattr(found, "to_dataset") else found
