"""How far Laplace's approximation and the default integrals lie from the exact maximum."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import bayesmixed as bm
from benchmarks.replicate import replicate

# By name: the family, the intercept, the rows of a cluster, and the clusters in an outer group;
# then the deviations of the clusters and of those groups.
DESIGNS = {
    "binary pairs": ("bernoulli", -0.5, 2, 0, 1.5, 0),
    "rare events in threes": ("bernoulli", -4, 3, 0, 2.5, 0),
    "pairs of small counts": ("poisson", -1, 2, 0, 1.2, 0),
    "binary pairs, ten to a group": ("bernoulli", 0, 2, 10, 2, 1),
    "binary pairs, two to a group": ("bernoulli", 0, 2, 2, 1.5, 1.5),
    "pairs of counts, two to a group": ("poisson", -1, 2, 2, 1, 1),
}
_GRID = np.linspace(-6, 6, 41)


def nested(family, intercept, size, members, inner, outer, seed, clusters=200):
    rng, g = np.random.default_rng(seed), np.arange(clusters * size) // size
    data = pd.DataFrame({"g": g, "h": g // (members or 1), "x": rng.normal(size=len(g))})
    eta = intercept + 0.7 * data.x + rng.normal(0, inner, clusters)[g]
    eta += rng.normal(0, outer, clusters)[data.h]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (rng.logistic(size=len(g)) < eta)
    return data.assign(y=y)


def model_of(data, family):
    is_nested = data.h.nunique() < data.g.nunique()
    return bm.Model("y ~ x + (1 | g)" + " + (1 | h)" * is_nested, data, family)


def exact_loglik(data, family, intercept, slope, inner, outer=None, grid=_GRID):
    """Summed over a grid of both effects. The clusters are of one size, and so are the groups."""
    weights = special.log_softmax(stats.norm.logpdf(grid))
    outers = np.zeros(1) if outer is None else outer * grid
    y = data.y.to_numpy()[:, None, None]
    eta = (intercept + slope * data.x.to_numpy())[:, None, None] + outers[:, None] + inner * grid
    if family == "poisson":
        rows = y * eta - np.exp(eta) - special.gammaln(y + 1)
    else:
        rows = y * eta - np.logaddexp(0, eta)
    clusters = special.logsumexp(
        rows.reshape(data.g.nunique(), -1, *eta.shape[1:]).sum(axis=1) + weights, axis=2
    )
    groups = clusters.reshape(data.h.nunique(), -1, len(outers)).sum(axis=1)
    return special.logsumexp(groups + (0 if outer is None else weights), axis=1).sum()


def parameters_of(fit):
    """The intercept, the slope and the deviations."""
    groups = ["g", "h"][: len(fit.edf) - 2]
    return np.r_[fit.coef().estimate, [fit.covariance(own).iloc[0, 0] ** 0.5 for own in groups]]


def exact_fit(data, family, start):
    """The parameters, their standard errors and the log-likelihood. Large counts make a cluster's
    likelihood narrow, so they get a finer grid."""
    grid = np.linspace(-6, 6, (401 if len(start) == 3 else 101) if family == "poisson" else 41)

    def falling(parameters):
        return -exact_loglik(data, family, *parameters, grid=grid)

    found = optimize.minimize(falling, start, options={"gtol": 1e-2})
    hessian = optimize.approx_fprime(
        found.x, lambda own: optimize.approx_fprime(own, falling, 1e-4), 1e-4
    )
    found.x[2:] = np.abs(found.x[2:])
    return found.x, np.sqrt(np.linalg.inv(hessian).diagonal()), -found.fun


def once(name, seed):
    family, data = DESIGNS[name][0], nested(*DESIGNS[name], seed)
    model = model_of(data, family)
    fits = {
        "reml(points=1)": model.reml(points=1),
        "ml(points=1)": model.ml(points=1),
        "ml()": model.ml(),
    }
    best, errors, _ = exact_fit(data, family, parameters_of(fits["ml()"]) + 0.05)
    found = {
        label: np.max(np.abs(parameters_of(fit) - best) / errors) for label, fit in fits.items()
    }
    return found | {"is_propagated": fits["ml()"].integration_error is None}


def table(executor):
    rows = []
    for name in DESIGNS:
        runs = replicate(executor, 6, once, name)
        method = "expectation propagation" if runs.pop("is_propagated").all() else "quadrature"
        cells = {own: f"{runs[own].median():.2f} ({runs[own].max():.2f})" for own in runs}
        rows.append({"design": name, **cells, "by": method})
    return pd.DataFrame(rows)
