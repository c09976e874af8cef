"""The PyMC model under pm.sample()'s defaults, with and without a start."""

import logging
import warnings

import pandas as pd
import pymc as pm
from threadpoolctl import threadpool_limits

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


def run(name, is_shaped, seed):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        model = models()[name]
        with model.to_pymc(start=model.reml() if is_shaped else None):
            trace = pm.sample(random_seed=seed, progressbar=False, compute_convergence_checks=False)
        diagnosis = model.from_idata(trace).diagnose()
    return {
        "PyMC": pm.__version__,
        "model": name,
        "start": "REML" if is_shaped else "none",
        "seed": seed,
        "gradients a draw": float(trace["sample_stats"]["n_steps"].mean()),
        "divergences": diagnosis.divergences,
        "R-hat": f"{diagnosis.table.r_hat.max():.3f}",
        "ESS": diagnosis.table.ess_bulk.min(),
    }


def table(executor):
    """A run without a start takes minutes, so it gets one seed."""
    plain = {name: executor.submit(run, name, False, SEEDS[0]) for name in models()}
    shaped = {name: [executor.submit(run, name, True, seed) for seed in SEEDS] for name in plain}
    found = pd.DataFrame([own.result() for name in plain for own in (plain[name], *shaped[name])])
    return found.assign(**{"ESS ratio": found.ESS / found.groupby("model").ESS.transform("first")})
