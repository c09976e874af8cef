"""Every public call beside the posterior that it asks about, for each kind of model.

Each model has a process of its own: ``python -m benchmarks.calls KIND ROWS [PATTERN]``.
"""

import cProfile
import json
import pstats
import re
import signal
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmixed as bm
from benchmarks.speed import fresh

PATIENCE = 180  # seconds, after which a call is stopped
MEAN = "arm + s(t) + s(x)"
KINDS = {
    "Gaussian": (f"y ~ {MEAN} + (1 + t | g)", "gaussian"),
    "binary": (f"yes ~ {MEAN} + (1 | g)", "bernoulli"),
    "counts": (f"count ~ {MEAN} + (1 | g)", "negbinomial"),
    "ordinal": (f"grade ~ {MEAN} + (1 | g)", "cumulative"),
    "categories": ("grade ~ arm + s(x)", "categorical"),
    "zeros": (f"inflated ~ {MEAN} + (1 | g)", "zero_inflated_poisson"),
    "sigma": ([f"y ~ {MEAN} + (1 | g)", "sigma ~ s(x)"], "gaussian"),
    "cox": ("Surv(time, status) ~ arm + s(x) + (1 | g)", "cox"),
    "scaled": (f"y ~ {MEAN} + (1 + s(t) | g)", "gaussian"),
    "crossed": (f"y ~ {MEAN} + (1 | g) + (1 | h)", "gaussian"),
    "ar": (f"y ~ {MEAN} + (1 | g) + ar(visit, g)", "gaussian"),
    "fs": (f"y ~ {MEAN} + fs(t, g, k=5)", "gaussian"),
}
# The calls that only some kinds of model take, and those that some kinds have no use for.
ONLY = {"survival": ["cox"], "category_probabilities": ["ordinal", "categories"]}
WITHOUT = {
    "ordinal": "predict, response|clusters",
    "categories": "predict, response|covariance|random_eff|curve|icc|by=|caterp|clusters|quantiles",
    "cox": "clusters",
}


def applies(name, kind):
    is_excluded = kind in WITHOUT and re.search(WITHOUT[kind], name)
    return kind in ONLY.get(name.removeprefix("plots."), KINDS) and not is_excluded


def simulated(rows):
    """Ten visits of each patient, with a response of every kind."""
    rng, g = np.random.default_rng(3), np.arange(rows) // 10
    data = pd.DataFrame({"g": g, "visit": np.arange(rows) % 10, "x": rng.uniform(-2, 2, rows)})
    data["t"] = (data.visit + rng.uniform(size=rows)) / 10
    data["arm"], data["h"] = (
        np.where(g % 2, "treated", "control"),
        rng.integers(rows // 40, size=rows),
    )
    curve = np.sin(5 * data.t) * (1 + rng.normal(0, 0.3, rows)[g])
    eta = 0.4 * (g % 2) + curve + np.tanh(2 * data.x) / 2 + rng.normal(0, 0.7, rows)[g]
    latent, count = eta + rng.logistic(size=rows), rng.negative_binomial(3, 3 / (3 + np.exp(eta)))
    event, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, rows)
    return data.assign(
        y=eta + rng.normal(0, 0.3, rows)[data.h] + rng.normal(size=rows),
        yes=latent > 0,
        grade=np.digitize(latent, [-0.5, 1]),
        count=count,
        inflated=rng.poisson(np.exp(1 + eta / 2)) * (rng.uniform(size=rows) > 0.25),
        time=np.minimum(event, end),
        status=1 * (event < end),
    )


def calls(post, data, folder):
    """Answers, scores and figures."""
    plots, new, path = bm.plots, data.head(100), Path(folder) / "fit.nc"
    return {
        "summary": post.summary,
        "coef": post.coef,
        "family_parameters": post.family_parameters,
        "covariance": lambda: post.covariance("g"),
        "random_effects": lambda: post.random_effects("g"),
        "curve": lambda: post.curve("s(x)", simultaneous=True),
        "effect_sizes": post.effect_sizes,
        "icc": post.icc,
        "r2": post.r2,
        "predict": post.predict,
        "predict, response": lambda: post.predict(interval="observation", seed=1),
        "predict, marginal": lambda: post.predict(groups="marginal"),
        "predict_draws": lambda: post.predict_draws(new),
        "residuals": post.residuals,
        "predictions": lambda: post.predictions("x"),
        "predictions, averaged": lambda: post.predictions("x", average=True),
        "predictions, marginal": lambda: post.predictions("x", average=True, groups="marginal"),
        "comparisons": lambda: post.comparisons("arm"),
        "comparisons, marginal": lambda: post.comparisons("arm", average=True, groups="marginal"),
        "slopes, averaged": lambda: post.slopes("x", average=True),
        "survival": lambda: post.survival(new),
        "check": lambda: post.check(seed=1),
        "loo": post.loo,
        "loo(by=)": lambda: post.loo("g"),
        "idata": lambda: post.idata,
        "save": lambda: post.save(path),
        "load": lambda: bm.load(path),
        "plot": post.plot,
        "plots.caterpillar": lambda: plots.caterpillar(post, "g"),
        "plots.category_probabilities": lambda: plots.category_probabilities(post, "x"),
        "plots.check": lambda: plots.check(post, seed=1),
        "plots.clusters": lambda: plots.clusters(post, "x", "g"),
        "plots.coefficients": lambda: plots.coefficients(post),
        "plots.comparisons": lambda: plots.comparisons(post, "arm", at="x"),
        "plots.normal_quantiles": lambda: plots.normal_quantiles(post, "g"),
        "plots.predictions": lambda: plots.predictions(post, "x"),
        "plots.residuals": lambda: plots.residuals(post),
        "plots.slopes": lambda: plots.slopes(post, "x"),
        "plots.survival": lambda: plots.survival(post, new.head(3)),
    }


def _give_up(*_):
    raise TimeoutError


def measured(call):
    """Its seconds, and the process's peak memory meanwhile in GB, which only Linux can reset."""
    Path("/proc/self/clear_refs").write_text("5")
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(PATIENCE)
    began = time.perf_counter()
    try:
        call()
        seconds = time.perf_counter() - began
    except TimeoutError:
        seconds = np.inf
    finally:
        signal.alarm(0)
    status = Path("/proc/self/status").read_text()
    return seconds, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 2**20


def of_model(kind, rows, pattern=""):
    import arviz  # noqa: F401  Imports are off the clock.
    from matplotlib import pyplot

    (formula, family), data, fits = KINDS[kind], simulated(int(rows)), []
    bm.Model(formula, data.head(300), family).sample(20, 20, 2, seed=1, progress=False)

    def sample():
        fits.append(bm.Model(formula, data, family).sample(seed=1, progress=False))

    found = {"sample": measured(sample)}
    with tempfile.TemporaryDirectory() as folder:
        for name, call in calls(fits[0], data, folder).items() if fits else ():
            if applies(name, kind) and re.search(pattern, name):
                found[name] = measured(call)
                pyplot.close("all")
    return found


def _column(found):
    """Seconds, marked where they are over twice the posterior's, or the memory is over 1 GB."""
    cells = {}
    for name, (seconds, memory) in found.items():
        text = f"over {PATIENCE}" if seconds == np.inf else f"{seconds:.1f}"
        is_slow = min(seconds, PATIENCE) > 2 * found["sample"][0]
        cells[name] = (f"**{text}**" if is_slow else text) + "†" * (memory > 1)
    return cells


def _table(rows):
    columns = {kind: _column(fresh(kind, rows, module="calls")) for kind in KINDS}
    return pd.DataFrame(columns).fillna("").rename_axis("call").reset_index()


def small(_):
    return _table(2000)


def large(_):
    return _table(20_000)


def scans(_):
    """The share of ``reml()`` that goes to looking for other peaks, under Python's profiler."""
    data, rng, rows = simulated(2000), np.random.default_rng(0), []
    data = data.assign(**{f"x{k}": rng.uniform(-1, 1, len(data)) for k in range(30)})
    data["z"] = data.y + np.sin(3 * data.x0) + data.x1**2 + data.x2
    many = f"z ~ {' + '.join(f's(x{k})' for k in range(30))} + (1 | g)"
    for name, formula in {"ar": KINDS["ar"][0], "fs": KINDS["fs"][0], "30 smooths": many}.items():
        bm.Model(formula, data).reml()  # loads the kernels
        model = bm.Model(formula, data)
        with cProfile.Profile() as profile:
            model.reml()
        times = pstats.Stats(profile).get_stats_profile()
        share = times.func_profiles["highest_peak"].cumtime / times.total_tt
        rows.append({"model": name, "seconds": times.total_tt, "the scan's share": f"{share:.0%}"})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(of_model(*sys.argv[1:])))
