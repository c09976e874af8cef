"""Ctrl-C stops a fit, and comes out as KeyboardInterrupt."""

import functools
import signal
import subprocess
import sys
import time

import pytest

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
