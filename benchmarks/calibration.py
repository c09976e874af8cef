"""Simulation-based calibration of the default sampler (Talts and others 2018).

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
from bayesmixed.sampling import nuts
from benchmarks.replicate import replicate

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


def build(formula, family, y):
    rng = np.random.default_rng(0)
    data = {"g": np.arange(120) // 8, "t": rng.normal(size=120), "x": rng.uniform(size=120), "y": y}
    data |= {"a": np.arange(120) // 24, "b": np.arange(120) % 4}
    half = bm.Prior("HalfNormal", sigma=0.5)
    priors = dict.fromkeys(["t", "trend(s(x))"], bm.Prior("Normal", sigma=0.5)) | {
        "s(x)": half,
        "sd(g)": half,
    }
    priors |= {f"sd({name})": half for name in "ab" if f"| {name})" in formula}
    priors["threshold" if family == "cumulative" else "Intercept"] = bm.Prior("Normal", sigma=0.5)
    if formula == LOCATION_SCALE:
        priors |= {f"sigma_{key}": prior for key, prior in priors.items() if key != "t"}
    elif family in ("gaussian", "cumulative"):
        priors["sigma" if family == "gaussian" else "gap"] = bm.Prior("Gamma", alpha=8, beta=8)
    return bm.Model(formula, data, family, priors=priors)


@functools.cache
def prior_draws(formula, family):
    """The priors are all given, so the placeholder response plays no part."""
    placeholder = np.arange(120) % (2 if family == "bernoulli" else 4)
    with build(formula, family, placeholder).to_pymc():
        drawn = pm.sample_prior_predictive(
            REPLICATIONS, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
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


def ranks_once(name, faulty, seed):
    truth, responses = prior_draws(*MODELS[name])
    model = build(*MODELS[name], responses[seed])
    fault = mock.patch("bayesmixed.sampling.collapsed.sampler.sample_kernel", without_a_jacobian)
    with fault if faulty else contextlib.nullcontext():
        fit = model.sample(DRAWS * THINNING, chains=1, seed=seed, progress=False)
    draws, ranks = fit.idata["posterior"], {"divergences": fit.diagnose().divergences}
    for variable in draws.data_vars:
        below = draws[variable].values[0, ::THINNING] < truth[variable].values[0, seed]
        counts = below.sum(axis=0).ravel()
        # Of the cluster effects, which are exchangeable, the first few stand for all.
        ranks |= {
            f"{variable}[{i}]": count
            for i, count in enumerate(counts[: 2 if variable.endswith("effects") else None])
        }
    return ranks


def extremeness(ranks):
    """The smallest two-sided tail probability of the ranks' distribution function, at any rank."""
    below = (ranks[..., None] <= np.arange(DRAWS)).sum(axis=-2)
    binomial = stats.binom(ranks.shape[-1], np.arange(1, DRAWS + 1) / (DRAWS + 1))
    return 2 * np.minimum(binomial.cdf(below), binomial.sf(below - 1)).min(axis=-1)


def table(executor):
    """The band is simultaneous over ranks (Säilynoja and others 2022) and, by Šidák, quantities."""
    uniform = np.random.default_rng(0).integers(0, DRAWS + 1, (40, 500, REPLICATIONS))
    null, rows = np.concatenate([extremeness(chunk) for chunk in uniform]), []
    for name, faulty in [*((name, False) for name in MODELS), (next(iter(MODELS)), True)]:
        ranks = replicate(executor, REPLICATIONS, ranks_once, name, faulty)
        divergences = ranks.pop("divergences")
        scores = pd.Series(extremeness(ranks.to_numpy().T), ranks.columns)
        p_value = 1 - (1 - np.mean(null <= scores.min())) ** len(scores)
        rows.append(
            {
                "model": name + ", a Jacobian removed" * faulty,
                "quantities": len(scores),
                "worst": scores.idxmin(),
                "joint p": p_value,
                "inside the 95% band": p_value > 0.05,
                "runs with divergences": (divergences > 0).sum(),
            }
        )
    return pd.DataFrame(rows)
