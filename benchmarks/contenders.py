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
    return bm.Model(case.formula(), data, case.family).sample(seed=seed, progress=False)


def plain(case, data, seed):
    """The same posterior by hand, in the fastest form that we know: non-centred on the same bases,
    with one design matrix, one vector of noise and no checks of bounds, under nutpie."""
    import nutpie
    import pymc as pm

    y, gaussian = data[case.response].to_numpy(float), case.family == "gaussian"
    scale, centre = (y.std(), y.mean()) if gaussian else (1, np.log(y.mean() / (1 - y.mean())))
    codes, levels = pd.factorize(data[case.group])
    linear = data[list(case.linear)].to_numpy(float)
    bases = [bm.blocks.spline_basis(data[name]).columns(data[name]) for name in case.smooths]
    matrix = np.column_stack([np.ones(len(y)), (linear - linear.mean(0)) / linear.std(0), *bases])
    # The curve that each column belongs to. A curve's first column is its unpenalised trend.
    widths = [1 + len(case.linear), *(basis.shape[1] for basis in bases)]
    curve = np.repeat(np.arange(-1, len(bases)), widths)
    is_free, width = (curve < 0) | (np.diff(curve, prepend=-1) > 0), len(curve)
    scales = [scale] * (len(bases) + 1 + gaussian) + [1.0] * bool(case.scaled)
    with pm.Model(check_bounds=False) as model:
        # Those of the curves, the intercepts, the rows and the scalings.
        deviations = pm.HalfStudentT("deviations", 3, np.array(scales))
        noise = pm.Normal("noise_z", shape=width + len(levels) * (1 + bool(case.scaled)))
        spreads = deviations[curve.clip(0)] * ~is_free + 2.5 * scale * is_free
        coefficients = pm.Deterministic("coefficients", spreads * noise[:width])
        first = noise[width : width + len(levels)]
        predictor = centre + pm.math.dot(matrix, coefficients)
        predictor += deviations[len(bases)] * first[codes]
        if case.scaled:
            correlation = 2 * pm.Beta("correlation", 2, 2) - 1
            second = correlation * first + pm.math.sqrt(1 - correlation**2) * noise[-len(levels) :]
            own = np.flatnonzero(curve == case.smooths.index(case.scaled))
            scaled = pm.math.dot(matrix[:, own], coefficients[own[0] : own[-1] + 1])
            predictor += deviations[-1] * second[codes] * scaled
        if gaussian:
            pm.Normal("y", predictor, deviations[len(bases) + 1], observed=y)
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
    # The peers' imports are off the clock. Whatever `sample()` imports is on it.
    for module in {"ours": [], "plain": ["nutpie", "pymc"], "bambi": ["nutpie", "bambi"]}[
        contender
    ]:
        importlib.import_module(module)
    data, seconds = load(name), []
    # On the large data, one run of the plain model takes minutes.
    for _ in range(1 if contender == "plain" and name.isdigit() else 2):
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
