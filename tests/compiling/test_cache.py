"""Cached machine code is used only while it is current and whole."""

import errno
import importlib
import pkgutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numba
import pytest
from numba.core.dispatcher import Dispatcher

import bayesmixed as bm
from bayesmixed._numba import cache, fingerprint
from bayesmixed._numba.slots import c_function
from bayesmixed.compiled import kernel
from bayesmixed.families.table import FAMILIES

pytestmark = pytest.mark.libraries

# A module without kernels, a kernel that uses it, and one that knows only that kernel.
SOURCES = {
    "plain": """
import numpy as np
from typing import NamedTuple

BY_NAME = 1.0
BY_MODULE = 20.0
TABLE = np.array([300.0])
UNUSED = 0

class Pair(NamedTuple):
    first: float
    second: float
""",
    "inner": """
import plain
from plain import BY_NAME, TABLE, Pair
from bayesmixed.compiled import kernel

@kernel
def total():
    pair = Pair(4000.0, 0.0)
    return BY_NAME + plain.BY_MODULE + TABLE[0] + pair.first
""",
    "outer": """
from inner import total
from bayesmixed.compiled import kernel

@kernel
def result():
    return total()
""",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path / "bayesmixed"


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Imports the sources afresh, with a change. Gives the result, and whether it was compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(old="", new=""):
        for name, source in SOURCES.items():
            (tmp_path / f"{name}.py").write_text(source.replace(old, new))
        importlib.invalidate_caches()
        result = importlib.import_module("outer").result
        found = result(), bool(result.stats.cache_misses)
        for name in SOURCES:
            del sys.modules[name]
        return found

    return run


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("BY_NAME = 1.0", "BY_NAME = 2.0", 4322),
        ("BY_MODULE = 20.0", "BY_MODULE = 30.0", 4331),
        ("[300.0]", "[400.0]", 4421),
        ("first: float\n    second: float", "second: float\n    first: float", 321),
        ("+ pair.first", "- pair.first", -3679),
    ],
    ids=["constant", "module's attribute", "array", "fields", "inner kernel"],
)
def test_a_change_to_what_is_imported_compiles_anew(old, new, expected, release, folder):
    assert release() == (4321, True)
    assert release(old, new) == (expected, True)
    assert release(old, new) == (expected, False)
    assert len(list(folder.iterdir())) == 1


def test_a_change_that_no_kernel_sees_compiles_nothing(release):
    release()
    assert release("UNUSED = 0", "UNUSED = 1") == (4321, False)
    assert release("@kernel", "# A comment.\n@kernel") == (4321, False)


def first_of(pair):
    return pair.first


def test_a_change_to_an_arguments_record_compiles_anew():
    for fields in (["first", "second"], ["second", "first"]):
        record = NamedTuple("Pair", [(name, float) for name in fields])
        assert kernel(first_of)(record(first=1.0, second=2.0)) == 1


def double(x):
    return 2 * x


def as_c_function(function):
    return c_function(function, numba.float64(numba.float64)).ctypes


@pytest.fixture(params=[kernel, as_c_function])
def is_compiled(request, caplog):
    """Makes and calls a function, and says whether that announced compiling."""

    def run():
        cache.announce_compiling.cache_clear()
        caplog.clear()
        assert request.param(double)(2.0) == 4
        return "bayesmixed is compiling" in caplog.text

    return run


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[:10],
        lambda whole: whole[:-1],
        lambda whole: bytes(len(whole)),
        lambda whole: whole[:900] + bytes([whole[900] ^ 1]) + whole[901:],
    ],
    ids=["empty", "a stub", "cut short", "zeros", "one bit"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(damage, is_compiled, folder):
    assert is_compiled()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [is_compiled(), is_compiled()] == [True, False]


def test_a_full_disk_costs_only_time_and_leaves_nothing_behind(is_compiled, folder, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert [is_compiled(), is_compiled()] == [True, True]
    assert not list(folder.iterdir())


def test_an_installations_cache_serves_those_who_cannot_write_to_it(folder, tmp_path, monkeypatch):
    kernel(double)(2.0)
    (path,), other = folder.iterdir(), tmp_path / "other"
    other.touch()
    assert stat.S_IMODE(path.stat().st_mode) == stat.S_IMODE(other.stat().st_mode)

    def open_at_home(dir, original=tempfile.TemporaryFile):  # permissions would not stop root
        if dir == folder:
            raise PermissionError
        return original(dir=dir)

    monkeypatch.setattr(cache, "folders", lambda: [folder, tmp_path / "home"])
    monkeypatch.setattr(tempfile, "TemporaryFile", open_at_home)
    for misses in (1, 0):
        again = kernel(double)
        assert again(2.0) == again(2) == 4
        assert len(again.stats.cache_misses) == misses
    assert list(folder.iterdir()) == [path]


def test_no_kernels_fingerprint_holds_an_address():
    """It would differ in every process, and the kernel would never be found on disk."""
    names = [own.name for own in pkgutil.walk_packages(bm.__path__, "bayesmixed.")]
    modules = [sys.modules[name] for name in names if name in sys.modules]
    kernels = [own for m in modules for own in vars(m).values() if isinstance(own, Dispatcher)]
    assert len(kernels) > 200
    for own in [*kernels, *(family.kernel for family in FAMILIES.values())]:
        assert not [fact for fact in fingerprint._facts(own, []) if " at 0x" in fact], own


@pytest.mark.slow
def test_a_model_compiles_only_its_own_familys_kernel():
    program = """
import bayesmixed as bm
from bayesmixed.families.table import FAMILIES
bm.Model("y ~ x", {"y": [0, 3, 1, 4, 2, 9], "x": [1, 2, 3, 4, 5, 6]}, "negbinomial").sample(
    draws=10, progress=False
)
print(*(name for name, family in FAMILIES.items() if family.kernel.signatures))
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert run.stdout.split() == ["negbinomial"]
