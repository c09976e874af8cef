"""Tiny models that cover every family and term. The record of the release is made from them."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bayesmixed as bm

ROWS = 72
GRAPH = [("north", "east"), ("east", "south"), ("south", "west")]


def make_data():
    """Labels follow from a row's position, so that none depends on the random numbers."""
    rng, row = np.random.default_rng(0), np.arange(ROWS)
    x, u, v, z, noise = rng.uniform(-1, 1, (5, ROWS))
    signal = np.sin(2 * x) + z + np.linspace(-1, 1, 6)[row % 6]
    y = signal + noise
    columns = {
        "g": np.array(list("abcdef"))[row % 6],
        "h": 10 * (1 + row // 24),
        "f": np.array(["low", "top"])[row // 6 % 2],
        "b": row % 5 < 2,
        "region": np.array(["north", "east", "south", "west"])[row // 3 % 4],
        "grade": row % 5,
        "w": 1 + row % 2,
        "x": x,
        "u": u,
        # Under selection, a prior for the intercept needs centred covariates.
        "v": v - v.mean(),
        # A slope whose mean is exactly zero has no `g_sd_raw`, which rounding must not decide.
        "z": z - z.mean() + 1e-13,
        "y": y,
        "size": np.exp(y / 2) + 2,
        "count": rng.poisson(np.exp(1 + y / 2)),
        "k": rng.binomial(5, 1 / (1 + np.exp(-signal))),
        "answer": np.where(y + rng.logistic(size=ROWS) > 0, "yes", "no"),
        "rating": pd.qcut(y + rng.logistic(size=ROWS), 3, ["poor", "fair", "good"]),
    }
    columns |= {"beta": y, "sigma": z, "site/ward": columns["g"]}
    # Under this response every option of a smooth changes the fit.
    columns["wiggly"] = y + 3 * np.sin(4 * x + 2 * z) + 2 * np.sin(2 * columns["grade"])
    scalings = np.array([1.2, 0.6, 1.5, 0.8, 1.3, 0.7])[row % 6]
    columns["scaled"] = 3 * np.sin(3 * x) * scalings + row % 6 / 2 + noise / 2
    return pd.DataFrame(columns, index=pd.Index(100 + row, name="visit"))


DATA = make_data()


@dataclass(frozen=True)
class Case:
    formula: str
    family: str = "gaussian"
    options: dict = field(default_factory=dict)
    fitters: tuple = ("reml", "boost", "sample")
    groups: tuple = ("g",)
    smooths: tuple = ()
    prior_aliases: tuple = ()
    spline_forms: tuple = ("mixed", "random_walk")
    has_tests: bool = False

    def model(self, priors=None):
        return bm.Model(self.formula, DATA, self.family, priors=priors, **self.options)


CASES = {
    "curves": Case(
        "y ~ f * z + b + s(x, k=5) + s(u, by=f, k=4) + rw(grade) + offset(v) + (1 + z | g)",
        fitters=("reml", "ml", "pql", "boost", "sample"),
        smooths=("s(x)", "s(u, by=f)", "s(u,by=f)", "s(u)", "s(u, by=f)[top]", "rw(grade)"),
        prior_aliases=(
            *("f", "f:z", "s(x)", "rw(grade)", "sd(g)", "sd(z | g)"),
            *("s(u, by=f)", "s(u, by=f)[top]", "sd(s(u, by=f))", "trend(s(u, by=f))"),
        ),
        has_tests=True,
    ),
    "surfaces": Case(
        "y ~ poly(z, 2) + te(x, u, k=4) + mrf(region) + s(v, by=w, k=4) + fs(x, g, k=4)",
        options={"graphs": {"map": GRAPH}},
        smooths=("te(x, u)", "mrf(region)", "s(v, by=w)", "fs(x, g)"),
        prior_aliases=(
            *("poly(z, 2)", "mrf(region)", "sd(g)"),
            *("te(x, u)", "te(x, u)[x]", "sd(te(x, u))"),
        ),
        spline_forms=("mixed",),
    ),
    # REML and sampling take seconds here, and the saved fits have their labels.
    "scaling": Case("scaled ~ s(x, k=5) + (1 + s(x) | g)", fitters=("boost",), smooths=("s(x)",)),
    "selection": Case(
        "y ~ z + v + s(x, k=5) + (1 | g)",
        options={"select": True},
        smooths=("s(x)",),
        prior_aliases=("z", "s(x)", "trend(s(x))"),
    ),
    "student": Case("y ~ z + (1 + z || g)", "student", {"weights": "w"}),
    "cluster_t": Case("y ~ z + (1 | g)", "cluster_t", fitters=("reml", "sample")),
    "bernoulli": Case("answer ~ C(h) + (1 | g)", "bernoulli"),
    "binomial": Case("cbind(k, 5 - k) ~ z + (1 | h/f)", "binomial", groups=("h", "h:f")),
    "poisson": Case("count ~ z + (1 | g)", "poisson"),
    "quasipoisson": Case(
        "count ~ z + (1 | g)", "quasipoisson", fitters=("pql", "boost"), spline_forms=()
    ),
    "negbinomial": Case("count ~ z + (1 + z | gr(g, cov='identity'))", "negbinomial"),
    "gamma": Case("size ~ log(w) + I(z^2)", "gamma", groups=()),
    "cumulative": Case("rating ~ z + (1 | g)", "cumulative", prior_aliases=("gap",)),
    "sequential": Case(
        "rating ~ v + cs(z) + (1 | g)", "sequential", prior_aliases=("threshold", "cs(z)")
    ),
    "reserved names": Case(
        "beta ~ sigma + (1 | `site/ward`)", fitters=("sample",), groups=("site/ward",)
    ),
    # Its posterior needs the plain sampler, and is described apart.
    "mass points": Case("y ~ z + (1 | gr(g, dist='mass'))", fitters=("ml",)),
}

SAVED_SMOOTHS = (
    "s(x)",
    "s(z, by=f)",
    "te(x, z)",
    "rw(grade)",
    "mrf(region)",
    "s(when)",
    "fs(z, f)",
)
# What to ask of the fits in saved/version-1.
SAVED = {
    **{
        name: {"groups": ("g", "f"), "smooths": SAVED_SMOOTHS}
        for name in ("reml", "boost", "posterior")
    },
    **{name: {"groups": ("g",), "smooths": ()} for name in ("ordinal", "mixture", "robust")},
}


@functools.cache
def model_of(name):
    return CASES[name].model()


def sample(model, **options):
    return model.sample(draws=30, tune=20, chains=2, seed=1, progress=False, **options)


@functools.cache
def fit_of(name, fitter):
    model = model_of(name)
    if fitter == "boost":
        return model.boost(max_steps=3, progress=False)
    if fitter == "sample":
        # Without a start, the sampler would fit by REML again.
        first = CASES[name].fitters[0]
        return sample(model, start=None if first == "sample" else fit_of(name, first))
    return getattr(model, fitter)()
