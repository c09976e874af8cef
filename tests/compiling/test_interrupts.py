"""Ctrl-C stops a fit, and comes out as KeyboardInterrupt."""

import functools
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numba.core import serialize

from bayesmixed.common import distinct_rows
from bayesmixed.compiled import bound, kernel
from tests.support.common import sleep_model

pytestmark = pytest.mark.libraries


@kernel
def two_arrays(x, count):
    return x + count, x - count


class Interrupted(dict):
    """In place of a table in which numba looks up the type of each array that a kernel returns."""

    def __getitem__(self, key):
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    "call",
    [sleep_model().reml, lambda: bound(two_arrays, 1)(np.zeros(2))],
    ids=["reml", "a bound kernel"],
)
def test_ctrl_c_while_a_kernel_hands_back_its_arrays(call, monkeypatch):
    call()
    monkeypatch.setattr(serialize, "_unpickled_memo", Interrupted())
    with pytest.raises(KeyboardInterrupt):
        call()


@pytest.mark.parametrize("shape", [(200, 3), (5, 1), (4, 0), (0, 2)])
def test_distinct_rows_are_numpys(shape):
    """`np.unique` itself can turn Ctrl-C into a TypeError."""
    matrix = np.random.default_rng(0).integers(-2, 3, shape) / 2
    _, firsts, places = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_equal(distinct_rows(matrix), (firsts, places.ravel()))


SCRIPT = """
import multiprocessing, sys
import numpy as np
import bayesmixed as bm
multiprocessing.set_start_method("spawn")
x = np.linspace(0, 1, 200)
model = bm.Model("y ~ s(x)", {"x": x, "y": x + np.random.default_rng(0).normal(size=200)})
model.reml()
print("pymc" in sys.modules)
print(len(model.sample(draws=200, seed=1, progress=False).predict()), flush=True)
model.sample(draws=10**6, seed=1, progress=False)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_a_script_without_a_main_guard_samples_and_stops_at_ctrl_c(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    restore = functools.partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], preexec_fn=restore, **pipes
    ) as process:
        try:
            assert [process.stdout.readline().strip() for _ in range(2)] == ["False", "200"]
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()
