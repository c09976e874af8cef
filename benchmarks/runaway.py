"""Whether ml() warns where Laplace's approximation inflates the clusters' deviation."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayesmixed as bm
from benchmarks.replicate import replicate

UNRELIABLE = "Laplace's approximation is unreliable"
LINKS = ("logit", "probit", "cloglog", "log")
# The intercept, the clusters' deviation and their size.
DESIGNS = [(-3, 2, 2), (-4, 2.5, 3), (-4, 3, 5), (-2, 1.5, 2), (0, 4, 6), (-1, 2, 8)]


def clustered(intercept, deviation, size, seed):
    """150 clusters. The events follow the logit, whichever link is fitted."""
    rng = np.random.default_rng(seed)
    g = np.arange(150 * size) // size
    x = rng.normal(size=len(g))
    eta = intercept + 0.7 * x + deviation * rng.normal(size=150)[g]
    event = rng.uniform(size=len(g)) < special.expit(eta)
    return pd.DataFrame({"g": g, "x": x, "event": event, "count": rng.poisson(np.exp(eta))})


def deviation_of(fit):
    return np.sqrt(fit.covariance("g").iloc[0, 0])


def once(link, design, seed):
    response, family = ("count", "poisson") if link == "log" else ("event", "bernoulli")
    model = bm.Model(f"{response} ~ x + (1 | g)", clustered(*design, seed), family, link=link)
    with warnings.catch_warnings(record=True, action="always") as heard:
        laplace, exact = model.ml(), model.ml(points=25)
    # A deviation of zero would have no ratio.
    ratio = max(deviation_of(laplace), 0.1) / max(deviation_of(exact), 0.1)
    return {"ratio": ratio, "warned": any(UNRELIABLE in str(own.message) for own in heard)}


def _on_new_data(link, design, seed):
    """The warning's threshold was chosen on the first few seeds."""
    return once(link, design, 100 + seed)


def table(executor):
    cases = itertools.product(LINKS, DESIGNS)
    runs = pd.concat([replicate(executor, 10, _on_new_data, *case) for case in cases])
    labels = ["up to 1.25", "1.25 to 1.5", "1.5 to 2", "over 2"]
    bands = pd.cut(runs.ratio, [0, 1.25, 1.5, 2, np.inf], labels=labels)
    found = runs.groupby(bands, observed=False).warned.agg(fits="size", warned="sum")
    return found.rename_axis("Laplace's deviation ÷ quadrature's").reset_index()
