"""Zero-inflated counts in small clusters, against the likelihood summed over a fine grid."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import bayesmixed as bm
from benchmarks.replicate import replicate

# The intercept, the clusters' deviation, their size, and the chance of an extra zero.
DESIGNS = [(0, 1, 4, 0.3), (1, 2, 6, 0.3), (2, 1, 2, 0.4), (2, 1.5, 4, 0.5), (3, 1.5, 3, 0.3)]
DESIGNS += [(2, 2, 2, 0.6)]
_GRID = np.linspace(-7, 7, 4001)


def inflated(intercept, deviation, size, zi, seed, clusters=60):
    rng = np.random.default_rng(seed)
    g = np.arange(clusters * size) // size
    x = rng.normal(size=len(g))
    means = np.exp(intercept + 0.5 * x + deviation * rng.normal(size=clusters)[g])
    return pd.DataFrame({"g": g, "x": x, "y": rng.poisson(means) * (rng.random(len(g)) > zi)})


def model_of(data):
    return bm.Model("y ~ x + (1 | g)", data, "zero_inflated_poisson")


def cluster_logliks(data, intercept, slope, deviation, zi):
    """Of clusters of one size, whose rows lie together."""
    y, eta = data[["y"]].to_numpy(), intercept + slope * data[["x"]].to_numpy() + deviation * _GRID
    rows = np.log1p(-zi) + y * eta - np.exp(eta) - special.gammaln(y + 1)
    rows[data.y == 0] = np.logaddexp(rows[data.y == 0], np.log(zi))
    sums = rows.reshape(data.g.nunique(), -1, len(_GRID)).sum(axis=1)
    return special.logsumexp(sums + stats.norm.logpdf(_GRID), axis=1) + np.log(_GRID[1] - _GRID[0])


def exact_fit(data, intercept, deviation, zi):
    """The intercept, its standard error and the log-likelihood, from this start."""

    def falling(own):
        return -cluster_logliks(data, *own[:2], np.exp(own[2]), special.expit(own[3])).sum()

    start = [intercept, 0.5, np.log(deviation), special.logit(zi)]
    found = optimize.minimize(falling, start, options={"gtol": 1e-3})
    hessian = optimize.approx_fprime(
        found.x, lambda own: optimize.approx_fprime(own, falling, 1e-4), 1e-4
    )
    return found.x[0], np.sqrt(np.linalg.inv(hessian)[0, 0]), -found.fun


def once(design, seed):
    data = inflated(*design, 100 + seed)
    (intercept, error, loglik), found = exact_fit(data, *design[:2], design[3]), {}
    for points in (1, "auto"):
        fit = model_of(data).ml(points=points)
        estimate, own_error = fit.coef().iloc[0, :2]
        found[points] = {
            "fit": "ml(points=1)" if points == 1 else "ml()",
            "intercept": abs(estimate - intercept) / error,
            "ratio": own_error / error,
            "loglik": abs(fit.loglik - loglik),
        }
    return found


def table(executor):
    runs = pd.concat([replicate(executor, 15, once, design) for design in DESIGNS])
    by_fit = pd.DataFrame([*runs[1], *runs["auto"]]).groupby("fit")
    columns = {
        "fits": ("ratio", "size"),
        "intercept's error, median": ("intercept", "median"),
        "largest": ("intercept", "max"),
        "standard error ÷ exact, least": ("ratio", "min"),
        "most": ("ratio", "max"),
        "log-likelihood's error, largest": ("loglik", "max"),
    }
    return by_fit.agg(**columns).round(2).reset_index()
