"""Importing ArviZ, nutpie and PyMC on first use, also where nothing may be written at home."""

import atexit
import functools
import importlib
import os
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_importing = threading.RLock()


@functools.cache
def import_quietly(name: str) -> Any:
    """Import without ArviZ 0.23's announcement of its successor, and keep the warning filters."""
    with _importing, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        if name != "xarray":
            _import_arviz()  # before the others import it for themselves
        if name.startswith(("pymc", "pytensor")):
            _import_pytensor()
        return importlib.import_module(name)


def _import_arviz() -> None:
    try:
        importlib.import_module("arviz")
    except OSError:
        # ArviZ 0.23 insists on noting the day of its announcement in the user's cache.
        with _environment("XDG_CACHE_HOME", _scratch_folder()):
            importlib.import_module("arviz")


def _import_pytensor() -> None:
    # PyTensor needs a folder to compile in, and a failed import of it cannot be repeated.
    if "pytensor" not in sys.modules and _pytensor_lacks_a_folder():
        flags = f"base_compiledir={_scratch_folder()},{os.environ.get('PYTENSOR_FLAGS', '')}"
        with _environment("PYTENSOR_FLAGS", flags):
            importlib.import_module("pytensor")


def _pytensor_lacks_a_folder() -> bool:
    """Whether its default folder cannot be written, and the user has chosen no other."""
    files = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    settings = [os.environ.get("PYTENSOR_FLAGS", "")]
    settings += [Path(f).read_text() for f in map(os.path.expanduser, files) if os.path.isfile(f)]
    if os.name == "nt" or any("compiledir" in text for text in settings):
        return False
    default = os.path.expanduser("~/.pytensor")
    try:
        os.makedirs(default, exist_ok=True)
    except OSError:
        return True
    return not os.access(default, os.W_OK)


def _scratch_folder() -> str:
    folder = tempfile.mkdtemp(prefix="bayesmixed-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before
