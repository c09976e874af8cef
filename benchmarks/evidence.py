"""How often `effect_sizes()` and the check of a basis report what is not there, and what is."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayesmixed as bm
from benchmarks.replicate import replicate

FAMILIES = ("gaussian", "poisson", "bernoulli")


def respond(family, predictor, rng):
    if family == "gaussian":
        return rng.normal(predictor)
    if family == "poisson":
        return rng.poisson(np.exp(predictor))
    return rng.binomial(1, special.expit(1.5 * predictor))


def trial(family, rng):
    """Two identical arms of 30 people, each seen ten times, and three further covariates."""
    g, t = np.repeat(np.arange(60), 10), np.tile(np.arange(10.0), 60)
    data = pd.DataFrame({name: rng.uniform(-1, 1, 600) for name in ("none", "line", "wave")})
    predictor = 0.7 * np.sin(t / 2) + 0.6 * rng.normal(size=60)[g]
    predictor += 0.6 * data.line + 0.6 * np.sin(4 * data.wave)
    return data.assign(g=g, t=t, arm=np.array(["a", "b"])[g % 2], y=respond(family, predictor, rng))


def effects_once(family, seed):
    smooths = " + ".join(f"s({name}, k=8)" for name in ("t", "none", "line", "wave"))
    formula = f"y ~ arm + {smooths} + s(t, by=arm, k=8) + (1 | g)"
    model = bm.Model(formula, trial(family, np.random.default_rng(seed)), family)
    found = model.sample(300, 200, 2, seed, progress=False).effect_sizes().probability
    return {
        "absent term": found["s(none)", "any effect"],
        "absent interaction": found["s(t, by=arm)", "any effect"],
        "a line, as nonlinear": found["s(line)", "nonlinear"],
        "a line, as there": found["s(line)", "any effect"],
        "a wave, as nonlinear": found["s(wave)", "nonlinear"],
    }


def effects(executor):
    shares = {f: (replicate(executor, 60, effects_once, f) > 0.5).mean() for f in FAMILIES}
    return pd.DataFrame(shares).T.rename_axis("family").reset_index()


def is_called_too_small(formula, data, family):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bm.Model(formula, data, family).reml()
    return any("is too small" in str(warning.message) for warning in caught)


def bases_once(family, seed):
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(size=400), np.arange(400) // 10
    effects, phase, found = 0.5 * rng.normal(size=40)[g], rng.uniform(0, 2 * np.pi), {}
    for cycles in (1, 3, 10, 25):
        y = respond(family, np.sin(2 * np.pi * cycles * x + phase) + effects, rng)
        data = {"x": x, "g": g, "y": y}
        found[f"{cycles} cycle{'s' * (cycles > 1)}"] = is_called_too_small(
            "y ~ s(x, k=12) + (1 | g)", data, family
        )
    return found


def bases(executor):
    shares = {f: replicate(executor, 100, bases_once, f).mean() for f in FAMILIES}
    return pd.DataFrame(shares).T.rename_axis("family").reset_index()
