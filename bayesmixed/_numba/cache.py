"""Machine code on disk: one file for each kernel, argument types and kind of machine.

A file starts with a checksum of its content and of the kernel's fingerprint. So a file that is
stale, empty, cut short or damaged counts as missing, and is written anew. numba's own cache watches
one source file only, trusts what it reads, and has an index over which two processes can race.
"""

import functools
import hashlib
import logging
import pickle
import sys
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from bayesmixed._numba.fingerprint import fingerprint
from bayesmixed._numba.views import described

config: Any = numba.config
_CHECKSUM_BYTES = 32
_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__


def folders() -> list[Path]:
    """All are read, and the first that can be is written. So a user without the right to write
    into an installation still finds what was compiled there."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "bayesmixed")]
    of_user = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [Path(__file__).with_name("__pycache__"), Path(of_user, "bayesmixed")]


def writable_folder() -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def announce_compiling() -> None:
    logging.getLogger("bayesmixed").warning(
        "bayesmixed is compiling. That takes up to a minute, and happens only the first "
        "time that you fit each kind of model."
    )


class KernelCache(NullCache):
    """Whatever is wrong with a file or a folder costs time, but never the fit."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # the rest of `context.refresh()` is slow, and only compiles
        name = self._file_name(signature, context.codegen())
        for folder in folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == self._checksum(content):
                    return CompileResult._rebuild(context, *pickle.loads(content))
        announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        name, content = self._file_name(signature, compiled.codegen), dumps(compiled._reduce())
        if folder := writable_folder():
            with suppress(OSError):
                _write_whole(folder / name, self._checksum(content) + content)

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(fingerprint(self._kernel) + content).digest()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        kernel, arguments = self._kernel, sigutils.normalize_signature(signature)[0]
        machine = codegen.magic_tuple(), _VERSIONS, int(config.OPT), config.BOUNDSCHECK
        variant = repr((kernel.__qualname__, list(map(described, arguments)), machine))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return f"{kernel.__module__}.{kernel.__name__}-{digest}.nbc"


def _write_whole(path: Path, content: bytes) -> None:
    """Not by `tempfile`, whose files only their owner may read."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
