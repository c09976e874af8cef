"""x"""

import errno
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from bayesmixed import compiled


def double(x):
    return 2 * x


def as_c_function(function):
    return compiled.c_function(function, numba.float64(numba.float64)).ctypes


@pytest.mark.parametrize("make", [compiled.kernel, as_c_function])
@pytest.mark.parametrize("step", ["load", "save"])
def test_a_failing_cache_costs_only_time(step, make, private_cache, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, step, fail)
    assert make(double)(2.0) == 4


@pytest.mark.parametrize("make", [compiled.kernel, as_c_function])
def test_compiling_is_announced_once_and_loading_is_not(make, private_cache, caplog):
    name = double.__qualname__
    for expected in (1, 0):
        compiled._announce_compiling.cache_clear()
        caplog.clear()
        double.__qualname__ = name  # making a kernel renames it
        kernel = make(double)
        assert kernel(2.0) == kernel(2) == 4
        assert caplog.text.count("bayesmixed is compiling") == expected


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
