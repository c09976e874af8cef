"""What we rely on in numba, nutpie, BLAS and the warning filters."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import threadpoolctl
from numba.core.caching import IndexDataCacheFile
from support import ROOT, quietly, sleep_model

from bayesmixed import compiled, threads
from bayesmixed.interop.imports import import_quietly
from bayesmixed.sampling import callbacks, nuts, regions
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.stretch import unstretch


@numba.njit
def normal_that_raises(point, model):
    """A standard normal, until the calls that `model` allows are used up."""
    model[0] -= 1
    if model[0] < 0:
        raise ValueError("no density here")
    return -0.5 * np.sum(point**2), -point


@numba.njit
def unstretch_that_raises(x, stretch):
    if x[0] > 0:
        raise ValueError("no point here")
    return unstretch(x, stretch)


START = SimpleNamespace(theta=np.zeros(1), units=np.zeros(1), select=False)


def settings(chains=1):
    return Settings(200, 200, chains, False, np.random.default_rng(1))


def sample_normal(calls):
    return nuts.sample_kernel(normal_that_raises, np.array([calls]), START, 2, settings())[0]


@pytest.fixture
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(callbacks, "_compiled", {})


def test_an_exception_in_the_density_stops_sampling(private_cache):
    assert sample_normal(10**9).std() == pytest.approx(1, abs=0.3)
    for calls in (2, 500):  # at the first point, and on the way
        with pytest.raises(RuntimeError, match="density raised an exception"):
            sample_normal(calls)


def test_an_exception_in_expanding_a_draw_is_not_success(private_cache, monkeypatch):
    monkeypatch.setattr(callbacks, "unstretch", unstretch_that_raises)
    stretch = nuts.Stretch(np.zeros(1), np.zeros(1), np.eye(1))
    made = callbacks.make_callbacks(normal_that_raises, np.array([1]), stretch)

    def expand(x):
        numbers = made.expand.ctypes.argtypes[2]
        pointers = (values.ctypes.data_as(numbers) for values in (np.array([x]), np.empty(1)))
        return made.expand.ctypes(1, 1, *pointers, made.table.ctypes.data)

    assert expand(-1.0) == 0
    with pytest.raises(RuntimeError, match="raised an exception"), made.watched():
        status = expand(1.0)
    assert status < 0


@pytest.mark.parametrize("failing_call", [1, 500, 2000])  # at the start, and in either chain
@pytest.mark.parametrize("modes", [1, 2])
def test_one_exception_in_a_python_density_reaches_the_caller(modes, failing_call, capfd):
    calls, caller = itertools.count(1), threading.get_ident()

    def density(x):
        inside_nutpie = threading.get_ident() != caller
        if inside_nutpie and next(calls) == failing_call:
            raise ZeroDivisionError("no density here")
        return -0.5 * x @ x, -x

    with pytest.raises(ZeroDivisionError, match="no density here"):
        if modes == 1:
            nuts.sample_function(density, START, 2, settings(chains=2))
        else:
            regions.sample_regions([regions.Region(START, density)] * 2, 2, settings(chains=2))
    assert "panicked" not in capfd.readouterr().err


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


def run_without_caches(code, folder):
    """Plain files stand in the way of every cache folder, which not even root gets past."""
    package = shutil.copytree(
        ROOT / "bayesmixed", folder / "bayesmixed", ignore=shutil.ignore_patterns("__pycache__")
    )
    for source in package.rglob("*.py"):
        (source.parent / "__pycache__").touch()
    (folder / "home").touch()
    chosen = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTENSOR_FLAGS", "PYTHONPATH")
    environment = {name: value for name, value in os.environ.items() if name not in chosen}
    script = f"""
import numpy as np, bayesmixed as bm
assert bm.__file__.startswith({str(folder)!r})
model = bm.Model("y ~ x", {{"x": [0, 1, 2, 3, 4, 5], "y": [0.1, 0.9, 2.1, 3.0, 3.9, 5.1]}})
{code}
"""
    environment["HOME"] = str(folder / "home")
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)


@pytest.mark.slow
def test_fitting_and_pymc_need_no_writable_cache(tmp_path):
    code = """
assert abs(model.reml().coef().estimate["x"] - 1) < 0.05
assert "beta" in model.to_pymc().named_vars
"""
    run_without_caches(code, tmp_path)


@pytest.mark.slow
def test_sampling_needs_no_writable_cache(tmp_path):
    code = """
fit = model.sample(seed=1, progress=False)
assert abs(fit.coef().estimate["x"] - 1) < 0.05
assert len(fit.loo().pareto_k) == 6
assert "prior" in fit.add_groups()
"""
    run_without_caches(code, tmp_path)


def test_importing_changes_no_global_setting():
    code = """
import logging, os, warnings
import formulaic, matplotlib, numba, numpy, pandas, scipy.stats, threadpoolctl

def settings():
    threads = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return (
        dict(os.environ), list(warnings.filters), numpy.geterr(), numpy.get_printoptions(), threads,
        repr(matplotlib.rcParams), numba.config.CACHE_DIR, list(logging.root.handlers),
    )

before = settings()
import bayesmixed
assert settings() == before
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def overlapping(work):
    """Run `work(pause)` in two threads, so that the first to reach its pause also ends first."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        work(lambda: (first_in.set(), second_in.wait(30)))
        first_out.set()

    def second():
        first_in.wait(30)
        work(lambda: (second_in.set(), first_out.wait(30)))

    with ThreadPoolExecutor(2) as executor:
        for running in [executor.submit(first), executor.submit(second)]:
            running.result()
    assert second_in.is_set()


def blas_thread_counts():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def set_blas_threads(count):
    # threadpoolctl lets only one living thread set the number, so this one must end.
    with ThreadPoolExecutor(1) as executor:
        executor.submit(threadpoolctl.threadpool_limits, count, "blas").result()


@pytest.mark.parametrize("second_width", [10, 1000])
def test_overlapping_fits_give_back_the_blas_threads(second_width):
    widths, inside, before = iter([10, second_width]), [], max(blas_thread_counts())

    def fit(pause):
        with threads.blas_threads(next(widths)):
            inside.append(blas_thread_counts())
            pause()

    set_blas_threads(2)
    try:
        overlapping(fit)
        assert (inside[0], blas_thread_counts()) == ({1}, {2})
    finally:
        set_blas_threads(before)


def test_overlapping_calls_of_loo_leave_the_warning_filters_alone(monkeypatch):
    arviz, pauses = import_quietly("arviz"), threading.local()
    with quietly():
        fit = sleep_model().sample(100, 100, 2, seed=1, progress=False)
        result = fit.loo()

        def paused_loo(*arguments, **options):
            pauses.pause()
            return result

        def score(pause):
            pauses.pause = pause
            fit.loo()

        monkeypatch.setattr(arviz, "loo", paused_loo)
        before = list(warnings.filters)
        overlapping(score)
        assert warnings.filters == before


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
