import os
import sys

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The test workers already use every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
