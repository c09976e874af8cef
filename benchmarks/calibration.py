"""Simulation-based calibration of the samplers (Talts and others 2018).

Parameters and data come from the generative PyMC model, and the posterior from the kernels, so
the two are checked against each other. The truth's rank among the draws must be uniform.
"""

import contextlib
import functools
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import bayesmixed as bm
from bayesmixed.compiled import bound
from bayesmixed.sampling.chains import nuts
from benchmarks.agreement import EDGES, sparse_maps
from benchmarks.replicate import replicate, reported

REPLICATIONS, DRAWS, THINNING = 200, 99, 4
LOCATION_SCALE = ("y ~ t + s(x, k=6) + (1 | g)", "sigma ~ s(x, k=6) + (1 | g)")
MODELS = {
    "Gaussian, correlated slopes": ("y ~ t + s(x, k=6) + (1 + t | g)", "gaussian"),
    "Gaussian, cluster scaling": ("y ~ t + s(x, k=6) + (1 + s(x) | g)", "gaussian"),
    "Poisson": ("y ~ t + s(x, k=6) + (1 | g)", "poisson"),
    "Bernoulli": ("y ~ t + s(x, k=6) + (1 | g)", "bernoulli"),
    "cumulative": ("y ~ t + s(x, k=6) + (1 | g)", "cumulative"),
    "Poisson, nested and crossed": ("y ~ t + s(x, k=6) + (1 | g) + (1 | a) + (1 | b)", "poisson"),
    "Gaussian, location and scale": (LOCATION_SCALE, "gaussian"),
    "Student, location and scale": (LOCATION_SCALE, "student"),
}
MORE_MODELS = {
    "Poisson, correlated slopes": ("y ~ t + s(x, k=6) + (1 + t | g)", "poisson"),
    "Gaussian, nested slopes": ("y ~ t + s(x, k=6) + (1 + t | g) + (1 | a) + (1 | b)", "gaussian"),
    "Poisson, a map": ("y ~ t + mrf(region) + (1 | g)", "poisson"),
    "Bernoulli, 16,000 rows": ("y ~ t + s(x, k=6) + (1 | g)", "bernoulli", 16_000),
    "Poisson, correlated slopes, 16,000 rows": (
        "y ~ t + s(x, k=6) + (1 + t | g)",
        "poisson",
        16_000,
    ),
    "Bernoulli, 400 rows": ("y ~ t + s(x, k=6) + (1 | g)", "bernoulli", 400),
}
_TERMS = "t + s(x, k=6) + (1 | g)"
DEPENDENT_OR_COARSE = {
    "Gaussian, AR(1)": (f"y ~ {_TERMS} + ar(step, g)", "gaussian"),
    "zero-inflated Poisson": (f"y ~ {_TERMS}", "zero_inflated_poisson"),
    "Weibull, censored three ways": (f"y | cens(status, upper) ~ {_TERMS}", "weibull"),
}
OTHER_SERIES = {
    "Gaussian, AR(2) with gaps": (f"y ~ {_TERMS} + ar(day, g, p=2)", "gaussian"),
    "Poisson, latent AR(1)": (f"y ~ {_TERMS} + ar(step, g)", "poisson"),
    "Gaussian, Toeplitz": ("y ~ t + toep(step | g)", "gaussian"),
    "Gaussian, compound symmetry with a curve": ("y ~ t + s(x, k=6) + cosy(step, g)", "gaussian"),
}
MORE_MODELS |= DEPENDENT_OR_COARSE | OTHER_SERIES
LARGE_DATA_SAMPLERS = {
    "corrected": (
        "Bernoulli",
        "cumulative",
        "Poisson",
        "Poisson, correlated slopes",
        "Bernoulli, 400 rows",
        "Bernoulli, 16,000 rows",
        "Poisson, correlated slopes, 16,000 rows",
    ),
    "blocked": (
        "Gaussian, nested slopes",
        "Bernoulli",
        "Poisson, nested and crossed",
        "Poisson, a map",
    ),
}


def censored(y):
    """Three rows in four are known only to lie between two of some fixed bounds, or beyond them."""
    bounds, is_exact = np.array([0.3, 0.7, 1.5]), np.arange(len(y)) % 4 == 0
    cell = np.searchsorted(bounds, y)
    status = np.select([is_exact, cell == 0, cell == 3], ["none", "left", "right"], "interval")
    lower = np.where(is_exact, y, bounds[(cell - 1).clip(0)])
    return {"y": lower, "status": status, "upper": bounds[cell.clip(max=2)]}


def build(formula, family, y):
    rng, row = np.random.default_rng(0), np.arange(len(y))
    data = {"g": row // 8, "t": rng.normal(size=len(y)), "x": rng.uniform(size=len(y)), "y": y}
    data |= {"a": row // 24, "b": row % 4, "region": row % 38}
    data |= {"step": row % 8, "day": np.array([0, 1, 2, 4, 5, 8, 9, 11])[row % 8]}
    if "cens(" in formula:
        data |= censored(y)
    half, normal = bm.Prior("HalfNormal", sigma=0.5), bm.Prior("Normal", sigma=0.5)
    has_map = "mrf(region)" in formula
    priors = {"t": normal} | ({"mrf(region)": half} if has_map else {})
    priors |= {"sd(g)": half} if "(1 " in str(formula) else {}
    priors |= {"trend(s(x))": normal, "s(x)": half} if "s(x" in str(formula) else {}
    priors |= {f"sd({name})": half for name in "ab" if f"| {name})" in formula}
    priors["threshold" if family == "cumulative" else "Intercept"] = normal
    if formula == LOCATION_SCALE:
        priors |= {f"sigma_{key}": prior for key, prior in priors.items() if key != "t"}
    elif family in ("gaussian", "cumulative"):
        priors["sigma" if family == "gaussian" else "gap"] = bm.Prior("Gamma", alpha=8, beta=8)
    if "ar(" in formula:
        priors["pacf" if "p=2" in formula else "ar"] = bm.Prior("Beta", alpha=4, beta=3)
        priors |= {"ar_sd": half} if family == "poisson" else {}
    if family == "zero_inflated_poisson":
        priors["zi"] = bm.Prior("Beta", alpha=2, beta=5)
    if family == "weibull":
        priors["alpha"] = bm.Prior("Gamma", alpha=8, beta=5)
    with sparse_maps():
        return bm.Model(
            formula, data, family, priors=priors, graphs={"map": EDGES} if has_map else None
        )


@functools.cache
def prior_draws(sets, formula, family, rows=120):
    """The priors are all given, so the placeholder response plays no part."""
    placeholder = np.arange(rows) % (2 if family == "bernoulli" else 4) + (family == "weibull")
    with build(formula, family, placeholder).to_pymc():
        drawn = pm.sample_prior_predictive(
            sets, random_seed=sets // REPLICATIONS, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    return drawn["prior"], drawn["prior_predictive"]["y"].values[0]


def without_a_jacobian(kernel, model, start, size, settings):
    """The sampler with the Jacobian of log τ and of the log deviations left out, on purpose."""
    evaluate = bound(kernel, model)
    dropped = np.pad(start.units > 0, (0, size - len(start.units)))

    def density(x):
        value, gradient = evaluate(x)[:2]
        # The floor keeps the faulty density proper.
        return value - dropped @ np.logaddexp(x, -6), gradient - dropped / (1 + np.exp(-6 - x))

    return nuts.sample_function(density, start, size, settings)


def ranks_once(name, sampler, faulty, sets, seed):
    truth, responses = prior_draws(sets, *(MODELS | MORE_MODELS)[name])
    model = build(*(MODELS | MORE_MODELS)[name][:2], responses[seed])
    fault = mock.patch("bayesmixed.sampling.chains.marginal.sample_kernel", without_a_jacobian)
    # An acceptance rate asks for NUTS, which is where the fault goes.
    options = {"sampler": sampler, "target_accept": 0.88 if faulty else None}
    with fault if faulty else contextlib.nullcontext():
        fit = model.sample(DRAWS * THINNING, chains=1, seed=seed, progress=False, **options)
    draws, ranks = reported(fit), {"divergences": fit.diagnose().divergences}
    for variable in draws.data_vars:
        below = draws[variable].values[0, ::THINNING] < truth[variable].values[0, seed]
        counts = below.sum(axis=0).ravel()
        # Of the cluster effects, which are exchangeable, the first few stand for all.
        ranks |= {
            f"{variable}[{i}]": count
            for i, count in enumerate(
                counts[: 2 if variable.endswith(("effects", "process")) else None]
            )
        }
    return ranks


def extremeness(ranks):
    """The smallest two-sided tail probability of the ranks' distribution function, at any rank."""
    below = (ranks[..., None] <= np.arange(DRAWS)).sum(axis=-2)
    binomial = stats.binom(ranks.shape[-1], np.arange(1, DRAWS + 1) / (DRAWS + 1))
    return 2 * np.minimum(binomial.cdf(below), binomial.sf(below - 1)).min(axis=-1)


def table(executor):
    runs = [(name, "auto", False) for name in MODELS]
    return _table(executor, [*runs, (next(iter(MODELS)), "auto", True)]).drop(columns="sampler")


def dependent_or_coarse(executor):
    runs = [(name, "auto", False) for name in DEPENDENT_OR_COARSE]
    return _table(executor, runs).drop(columns="sampler")


def other_series(executor):
    return _table(executor, [(name, "auto", False) for name in OTHER_SERIES]).drop(
        columns="sampler"
    )


def large_data_samplers(executor):
    """By name, since "auto" would not pick them on the smallest data."""
    runs = [(name, own, False) for own, names in LARGE_DATA_SAMPLERS.items() for name in names]
    return _table(executor, runs).drop(columns="runs with divergences")


def _table(executor, runs):
    """One sound row in twenty falls outside the band, so such a row gets five times as many new
    data sets, in which a true fault would show far more strongly."""
    rows = []
    for name, sampler, faulty in runs:
        rows.append(_row(executor, name, sampler, faulty, REPLICATIONS))
        if not (faulty or rows[-1]["inside the 95% band"]):
            rows.append(_row(executor, name, sampler, faulty, 5 * REPLICATIONS))
    return pd.DataFrame(rows)


@functools.cache
def _uniform_extremeness(sets):
    uniform = np.random.default_rng(0).integers(0, DRAWS + 1, (40, 500, sets))
    return np.concatenate([extremeness(chunk) for chunk in uniform])


def _row(executor, name, sampler, faulty, sets):
    """The band is simultaneous over ranks (Säilynoja and others 2022) and, by Šidák, quantities."""
    ranks = replicate(executor, sets, ranks_once, name, sampler, faulty, sets)
    divergences = ranks.pop("divergences")
    scores = pd.Series(extremeness(ranks.to_numpy().T), ranks.columns)
    p_value = 1 - (1 - np.mean(_uniform_extremeness(sets) <= scores.min())) ** len(scores)
    return {
        "model": name + ", a Jacobian removed" * faulty,
        "sampler": sampler,
        "data sets": sets,
        "quantities": len(scores),
        "worst": scores.idxmin(),
        "joint p": p_value,
        "inside the 95% band": p_value > 0.05,
        "runs with divergences": (divergences > 0).sum(),
    }
