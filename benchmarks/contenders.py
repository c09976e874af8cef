"""One timed fit, in a process of its own: ``python -m benchmarks.contenders NAME CASE SEED``."""

import importlib
import json
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayesmixed as bm
from bayesmixed.interop.versions import dataset
from benchmarks.cases import CASES, SIMULATED, load, simulated


def ours(case, data, seed):
    return bm.Model(case.formula(), data, case.family).sample(seed=seed, progress=False).idata


def plain(case, data, seed):
    """The same posterior by hand: non-centred, on the same orthogonal bases, under nutpie."""
    import nutpie
    import pymc as pm

    y, gaussian = data[case.response].to_numpy(float), case.family == "gaussian"
    scale, centre = (y.std(), y.mean()) if gaussian else (1, np.log(y.mean() / (1 - y.mean())))
    codes, levels = pd.factorize(data[case.group])
    with pm.Model() as model:
        predictor, curves = centre + scale * pm.Normal("intercept", 0, 2.5), {}
        if case.linear:
            columns = data[list(case.linear)].to_numpy(float)
            columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
            predictor += scale * pm.math.dot(
                columns, pm.Normal("beta", 0, 2.5, shape=len(case.linear))
            )
        for name in case.smooths:
            columns = bm.blocks.spline_basis(data[name]).columns(data[name])
            noise = pm.Normal(f"{name}_z", shape=columns.shape[1] - 1)
            wiggly = pm.Deterministic(
                f"{name}_coef", pm.HalfStudentT(f"{name}_sd", 3, scale) * noise
            )
            curves[name] = scale * pm.Normal(f"{name}_trend", 0, 2.5) * columns[:, 0] + pm.math.dot(
                columns[:, 1:], wiggly
            )
            predictor += curves[name]
        first = pm.Normal("intercepts_z", shape=len(levels))
        predictor += (pm.HalfStudentT("intercepts_sd", 3, scale) * first)[codes]
        if case.scaled:
            correlation = 2 * pm.Beta("correlation", 2, 2) - 1
            second = correlation * first + pm.math.sqrt(1 - correlation**2) * pm.Normal(
                "scalings_z", shape=len(levels)
            )
            predictor += (pm.HalfStudentT("scalings_sd", 3, 1) * second)[codes] * curves[
                case.scaled
            ]
        if gaussian:
            pm.Normal("y", predictor, pm.HalfStudentT("sigma", 3, scale), observed=y)
        else:
            pm.Bernoulli("y", logit_p=predictor, observed=y)
    return nutpie.sample(
        nutpie.compile_pymc_model(model), chains=4, tune=1000, seed=seed, progress_bar=False
    )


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
    began = time.perf_counter()
    # As in a notebook, libraries are imported before the clock starts; that time is reported too.
    for module in {"ours": ["nutpie"], "plain": ["nutpie", "pymc"], "bambi": ["nutpie", "bambi"]}[
        contender
    ]:
        importlib.import_module(module)
    imported, data = time.perf_counter() - began, load(name)
    began = time.perf_counter()
    idata = globals()[contender](CASES[name], data, seed)
    seconds = time.perf_counter() - began

    import arviz

    draws = dataset(idata, "posterior")
    shown = [
        v
        for v in draws.data_vars
        if not v.endswith(("_z", "_effects", "__", "_offset"))
        and ("|" not in v or v.endswith("_sigma"))
    ]
    return {
        "seconds": seconds,
        "import": imported,
        "ess": min(float(v.min()) for v in arviz.ess(draws[shown]).values()),
        "r_hat": max(float(v.max()) for v in arviz.rhat(draws[shown]).values()),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }


def large(method, rows, family):
    data = simulated(int(rows), family)
    if method == "sample":
        importlib.import_module("nutpie")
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
