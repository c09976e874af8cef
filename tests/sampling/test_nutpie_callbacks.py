"""An exception in a density stops nutpie, and reaches the caller."""

import itertools
import threading
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from bayesmixed.sampling.chains import callbacks, nuts, regions
from bayesmixed.sampling.chains.stretch import unstretch
from bayesmixed.sampling.record import Settings

pytestmark = pytest.mark.libraries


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


START = SimpleNamespace(position=np.zeros(1), units=np.zeros(1), select=False)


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
