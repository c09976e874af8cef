"""One timed fit, in a process of its own: ``python -m benchmarks.contenders NAME CASE SEED``."""

import importlib
import json
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayesmixed as bm
from bayesmixed.interop.versions import dataset
from benchmarks.cases import CASES, SIMULATED, load, simulated


def ours(case, data, seed):
    return bm.Model(case.formula(), data, case.family).sample(seed=seed, progress=False)


def _principal_curves(x):
    """A P-spline's penalised part as uncorrelated columns, whose variances sum to one."""
    penalised = bm.blocks.spline_basis(x).columns(x)[:, 1:]
    line = np.linalg.qr(np.vander(x, 2)).Q
    penalised = penalised - line @ (line.T @ penalised)
    rotated = penalised @ np.linalg.eigh(penalised.T @ penalised).eigenvectors
    return rotated / np.sqrt(rotated.var(axis=0).sum())


def plain(case, data, seed):
    """The same model by hand, in the fastest form that we know.

    It is non-centred, with one design matrix, a standardised response, half-normal priors and no
    checks of bounds, under nutpie. Each curve's columns are orthogonal, so that nutpie's diagonal
    mass matrix suits them.
    """
    import nutpie
    import pymc as pm

    y, gaussian = data[case.response].to_numpy(float), case.family == "gaussian"
    codes, levels = pd.factorize(data[case.group])
    names = [*case.linear, *case.smooths]
    lines = stats.zscore(data[names].to_numpy(float))
    curves = [_principal_curves(data[name].to_numpy(float)) for name in case.smooths]
    matrix = np.ascontiguousarray(np.column_stack([np.ones(len(y)), lines, *curves]))
    # Each column's curve, counted from 1, or 0 where it has no penalty.
    owner = np.repeat(np.arange(1 + len(curves)), [1 + len(names), *(c.shape[1] for c in curves)])
    with pm.Model(check_bounds=False) as model:
        wiggliness = pm.HalfNormal("wiggliness", 1, shape=len(curves))
        spreads = pm.math.concatenate([[2.5], wiggliness])[owner]
        noise = pm.Normal("coefficients_z", shape=len(owner))
        coefficients = pm.Deterministic("coefficients", spreads * noise)
        first = pm.Normal("intercepts_z", shape=len(levels))
        intercepts = pm.HalfNormal("intercepts_sd", 2.5) * first
        predictor = pm.math.dot(matrix, coefficients) + intercepts[codes]
        if case.scaled:
            correlation = 2 * pm.Beta("correlation", 2, 2) - 1
            second = pm.Normal("scalings_z", shape=len(levels))
            second = correlation * first + pm.math.sqrt(1 - correlation**2) * second
            own = np.flatnonzero(owner == 1 + case.smooths.index(case.scaled))
            own = np.r_[1 + names.index(case.scaled), own]
            scaled = pm.math.dot(matrix[:, own], coefficients[own])
            predictor += (pm.HalfNormal("scalings_sd", 1) * second)[codes] * scaled
        if gaussian:
            pm.Normal("y", predictor, pm.HalfNormal("sigma", 1), observed=stats.zscore(y))
        else:
            pm.Bernoulli("y", logit_p=predictor, observed=y)
    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(compiled, chains=4, cores=2, tune=1000, seed=seed, progress_bar=False)


def bambi(case, data, seed):
    """Bambi's nearest model: unpenalised B-splines, and no cluster scaling."""
    import bambi

    model = bambi.Model(
        case.formula("bs({}, df=8)"), data.astype({case.group: str}), family=case.family
    )
    # nutpie splits the names of dimensions at commas.
    model.set_alias({f"bs({name}, df=8)": f"{name}_curve" for name in case.smooths})
    return model.fit(
        chains=4, cores=2, inference_method="nutpie", random_seed=seed, progressbar=False
    )


def posterior(contender, name, seed):
    # The peers' imports are off the clock. Whatever `sample()` imports is on it.
    for module in {"ours": [], "plain": ["nutpie", "pymc"], "bambi": ["nutpie", "bambi"]}[
        contender
    ]:
        importlib.import_module(module)
    data, seconds = load(name), []
    for _ in range(2 if contender == "ours" else 1):
        began = time.perf_counter()
        fit = globals()[contender](CASES[name], data, seed)
        seconds.append(time.perf_counter() - began)
    idata = getattr(fit, "idata", fit)

    import arviz

    draws = dataset(idata, "posterior")
    shown = [
        v
        for v in draws.data_vars
        if not v.endswith(("_z", "_effects", "__", "_offset"))
        and ("|" not in v or v.endswith("_sigma"))
    ]
    return {
        "first": seconds[0],
        "second": seconds[1] if seconds[1:] else np.nan,
        "ess": min(float(v.min()) for v in arviz.ess(draws[shown]).values()),
        "r_hat": max(float(v.max()) for v in arviz.rhat(draws[shown]).values()),
        "divergences": int(np.sum(idata["sample_stats"].get("diverging", 0))),
    }


def large(method, rows, family):
    data = simulated(int(rows), family)
    options = {"sample": {"seed": 1, "progress": False}, "boost": {"progress": False}}.get(
        method, {}
    )
    began = time.perf_counter()
    fit = getattr(bm.Model(SIMULATED.formula(), data, family), method)(**options)
    seconds = time.perf_counter() - began
    sound = fit.diagnose().ok if method == "sample" else getattr(fit, "converged", True)
    return {
        "seconds": seconds,
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "sound": sound,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kind, first, second = sys.argv[1:]
    found = (
        posterior(kind, first, int(second))
        if kind in ("ours", "plain", "bambi")
        else large(kind, first, second)
    )
    print(json.dumps(found))
