"""Everything works where nothing may be written."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.common import ROOT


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
