"""A right model of each kind, on many clusters, for what must work on all of them."""

import numpy as np
import pandas as pd

import bayesmixed as bm

# By name: the formulas, with a place for the curve's options; the family; and the usual fitter.
KINDS = {
    "slopes": ("y ~ arm + s(x, k=8{}) + (1 + z | g)", "gaussian", "reml"),
    "nested": ("nested ~ arm + s(x, k=8{}) + (1 | g/half)", "gaussian", "reml"),
    "scaled": ("scaled ~ arm + s(x, k=8{}) + (1 + s(x) | g)", "gaussian", "reml"),
    "sigma": ("spread ~ arm + s(x, k=8{}) + (1 | g); sigma ~ z", "gaussian", "reml"),
    "serial": ("serial ~ arm + s(x, k=8{}) + ar(visit, g)", "gaussian", "reml"),
    "student": ("heavy ~ arm + s(x, k=8{}) + (1 | g)", "student", "reml"),
    "cluster_t": ("outlying ~ arm + s(x, k=8{}) + (1 | g)", "cluster_t", "reml"),
    "binary": ("event ~ arm + s(x, k=8{}) + (1 | g)", "bernoulli", "ml"),
    "nested counts": ("n2 ~ arm + s(x, k=8{}) + (1 | g/half)", "poisson", "ml"),
    "quasi": ("clumped ~ arm + s(x, k=8{}) + (1 | g)", "quasipoisson", "pql"),
    "ordinal": ("grade ~ arm + s(x, k=8{}) + (1 | g)", "cumulative", "reml"),
    "sequential": ("grade ~ arm + s(x, k=8{}) + (1 | g)", "sequential", "ml"),
    "zeros": ("zeros ~ arm + s(x, k=8{}) + (1 | g)", "zero_inflated_poisson", "reml"),
    "cox": ("Surv(time, died) ~ arm + s(x, k=8{}) + (1 | g)", "cox", "reml"),
    "mass": ("two ~ arm + s(x, k=8{}) + (1 | gr(g, dist='mass', points=2))", "gaussian", "ml"),
    "censored": ("top | cens(above) ~ arm + s(x, k=8{})", "gaussian", "ml"),
    "latent": ("drifting ~ arm + s(x, k=8{}) + ar(visit, g)", "poisson", "reml"),
    "nominal": ("choice ~ arm + s(x, k=8{})", "categorical", "reml"),
}


def clustered(clusters, seed=0):
    rng, count = np.random.default_rng(seed), 6 * clusters
    g, visit = np.divmod(np.arange(count), 6)
    x, z, noise = rng.uniform(-2, 2, count), rng.normal(size=count), rng.normal(size=count)
    first, second = rng.normal(0, 0.6, (2, clusters))[:, g]
    inner, curve = rng.normal(0, 0.5, 2 * clusters)[2 * g + visit % 2], np.sin(1.5 * x)
    mean = 0.6 * (g % 2) + curve
    own, wander = mean + first, rng.normal(size=(clusters, 6))
    for step in range(1, 6):
        wander[:, step] = 0.6 * wander[:, step - 1] + 0.8 * wander[:, step]
    time, latent = rng.exponential(np.exp(-own)), own + rng.logistic(size=count)
    columns = {
        "y": own + second * z + noise,
        "nested": own + inner + noise,
        "scaled": own + second * curve + noise / 2,
        "spread": own + noise * np.exp(z / 3),
        "serial": mean + wander.ravel(),
        "heavy": own + rng.standard_t(4, count),
        "outlying": mean + (first + noise) / np.sqrt(rng.gamma(2.5, 0.4, clusters))[g],
        "event": latent > 0,
        "n2": rng.poisson(np.exp(own + inner)),
        "clumped": 3 * rng.poisson(np.exp(own)),
        "grade": np.digitize(latent, [-0.5, 1]),
        "zeros": rng.poisson(np.exp(1 + own)) * (rng.uniform(size=count) > 0.25),
        "time": time.clip(max=2),
        "died": time < 2,
        "two": mean + 2 * (first > 0.2) + noise,
        "top": (mean + noise).clip(max=1),
        "above": mean + noise > 1,
        "drifting": rng.poisson(np.exp(1 + mean + 0.5 * wander.ravel())),
        "choice": np.argmax(np.outer(mean, [0, 1, -1]) + rng.gumbel(size=(count, 3)), axis=1),
    }
    covariates = {"g": g, "half": visit % 2, "visit": visit, "arm": g % 2, "x": x, "z": z}
    return pd.DataFrame(covariates | columns)


def model_of(kind, data, options="", terms=""):
    formulas, family, _ = KINDS[kind]
    first, *others = formulas.format(options).split(";")
    return bm.Model([first + terms, *others], data, family)


def fit_of(kind, data, options=""):
    return getattr(model_of(kind, data, options), KINDS[kind][2])()
