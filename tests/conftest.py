import gc
import os
import sys

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The test workers already use every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# PyTensor's graphs have many small objects. Recording where each was made, and searching them all
# for garbage, each take about a sixth of the time of a test that builds one. Nearly all graphs here
# are evaluated a few times only, which does not repay compiling them.
os.environ["PYTENSOR_FLAGS"] = (
    f"traceback__limit=0,mode=FAST_COMPILE,{os.environ.get('PYTENSOR_FLAGS', '')}"
)
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
