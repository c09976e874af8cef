"""Importing and fitting leave the process's settings as they were, in overlapping threads too."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from bayesmixed import threads
from bayesmixed.interop.imports import import_quietly
from tests.support.common import ROOT, quietly, sleep_model

pytestmark = pytest.mark.libraries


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
