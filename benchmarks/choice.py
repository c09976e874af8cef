"""Whether ``sampler="auto"`` picks well: every sampler's seconds, beside those it predicts."""

import time
import warnings

import numpy as np
import pandas as pd

import bayesmixed as bm
from bayesmixed.sampling.choice import SAMPLERS, choose_samplers
from bayesmixed.sampling.protocol import Problem
from bayesmixed.sampling.record import Settings
from benchmarks.cases import CASES, available, load
from benchmarks.large_cases import LARGE, Large, crossed, many_rows, published

LONGEST = 40  # predicted seconds, beyond which a sampler is not run
TIMED = [name for name, sampler in SAMPLERS.items() if not sampler.is_last_resort]


def models():
    for name in filter(available, ("cd4", "weather", "respiratory")):
        yield name, Large(CASES[name].formula(), load(name), CASES[name].family)
    yield "Pixel", LARGE["Pixel"]()
    yield "sleepstudy", published("lme4/sleepstudy", "Reaction ~ Days + (1 + Days | Subject)")
    ticks = "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION)"
    yield "grouseticks", published("lme4/grouseticks", ticks, "poisson")
    yield "VerbAgg", LARGE["VerbAgg"]()
    yield "guImmun", LARGE["guImmun"]()
    yield "crossed, 5,000 rows", crossed(5000, 400, 150)
    yield "Bernoulli, 2,000 rows", many_rows(2000, "bernoulli")
    yield "Poisson, 5,000 rows", many_rows(5000, "poisson")


def _timed(model, sampler):
    with warnings.catch_warnings(action="ignore", category=bm.FitWarning):
        model.sample(20, chains=1, sampler=sampler, seed=1, progress=False)  # loads the kernels
        began = time.perf_counter()
        fit = model.sample(sampler=sampler, seed=1, progress=False)
    seconds = time.perf_counter() - began
    return f"{seconds:.1f}" + "†" * (not fit.diagnose().ok), fit.idata["posterior"].attrs["sampler"]


def table(_):
    rows, settings = [], Settings(1000, 0, 4, False, np.random.default_rng(0))
    for name, case in models():
        model = case.model()
        row = {"data": name}
        for sampler in TIMED:
            try:
                choose_samplers(Problem(model._design, model._priors, settings), sampler)
            except ValueError:
                row[sampler] = ""
                continue
            predicted = SAMPLERS[sampler].cost(model._design).draw * 2000 / 1e9  # on two cores
            seconds = _timed(model, sampler)[0] if predicted < LONGEST else "not run"
            row[sampler] = f"{seconds} ({predicted:.1f})"
        seconds, chosen = _timed(model, "auto")
        rows.append(row | {"auto": f"{seconds}, {chosen}"})
        print(rows[-1], flush=True)
    return pd.DataFrame(rows)
