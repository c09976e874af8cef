"""The PyMC model under pm.sample()'s defaults, with and without a start."""

import logging
import time
import warnings

import pandas as pd
import pymc as pm

import bayesmixed as bm
from benchmarks.cases import CASES, load

SEEDS = (1, 2, 3)


def models():
    counts = CASES["cd4"]._replace(response="cd4")
    return {
        "CD4, Gaussian": bm.Model(CASES["cd4"].formula(), load("cd4")),
        "CD4, Poisson": bm.Model(counts.formula(), load("cd4"), "poisson"),
        "weather": bm.Model(CASES["weather"].formula(), load("weather")),
    }


def run(model, is_shaped, seed):
    """The time runs from the start's fit, if any, to the last draw."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        with model.to_pymc(start=model.reml() if is_shaped else None):
            trace = pm.sample(random_seed=seed, progressbar=False, compute_convergence_checks=False)
        seconds = time.perf_counter() - began
        diagnosis = model.from_idata(trace).diagnose()
    return {
        "seconds": seconds,
        "ESS": diagnosis.table.ess_bulk.min(),
        "divergences": diagnosis.divergences,
        "R-hat": diagnosis.table.r_hat.max(),
    }


def table(_):
    """An unshaped run takes minutes, so it gets one seed."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = []
    for name, model in models().items():
        plain = run(model, False, SEEDS[0])
        shaped = pd.DataFrame([run(model, True, seed) for seed in SEEDS])
        worst = shaped.max().to_dict() | {
            "ESS": shaped.ESS.min(),
            "seconds": shaped.seconds.median(),
        }
        for start, own in (("none", plain), ("REML", worst)):
            figures = own | {"R-hat": f"{own['R-hat']:.3f}", "ESS ratio": own["ESS"] / plain["ESS"]}
            rows.append({"PyMC": pm.__version__, "model": name, "start": start} | figures)
    return pd.DataFrame(rows)
