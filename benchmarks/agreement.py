"""Small, awkward models, and how far two samplers' posteriors of them lie apart."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import bayesmixed as bm
from bayesmixed.latent import markov_field
from benchmarks.replicate import reported

CHANCES = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
DRAWS, BATCHES = 1000, 10  # in each chain
# A grid of 6 by 6 regions, a pair and an island.
GRID = np.arange(36).reshape(6, 6)
EDGES = {int(a): [] for a in range(39)}
for a, b in [
    *zip(GRID[1:].flat, GRID[:-1].flat, strict=True),
    *zip(GRID[:, 1:].flat, GRID[:, :-1].flat, strict=True),
    (36, 37),
]:
    EDGES[int(a)].append(int(b))
    EDGES[int(b)].append(int(a))


def rows(count=180):
    rng, index = np.random.default_rng(0), np.arange(count)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, count), "t": rng.normal(size=count)})
    data = data.assign(g=index // 6, a=index // 30, h=rng.integers(0, 7, count), w=1 + index % 3)
    data["region"] = rng.choice(np.delete(np.arange(39), [5, 20]), count)
    slopes = rng.normal(0, 0.4, count)[data.g] * data.t
    signal = np.sin(3 * data.x) + 0.4 * data.t + rng.normal(0, 0.7, count)[data.g] + slopes
    signal += rng.normal(0, 0.4, 7)[data.h] + 0.5 * np.sin(data.region / 6)
    return data.assign(
        y=signal + rng.normal(0, 0.6, count),
        yes=signal + rng.logistic(size=count) > 0,
        rare=signal + rng.logistic(size=count) > 2.8,
        onset=(data.x > 0.3) & (signal > 1),
        n=rng.poisson(np.exp(signal / 2) * rng.gamma(4, 0.5, count)),
        grade=np.digitize(signal + rng.logistic(size=count), [-1, 0, 1.5]),
        size=np.exp(signal / 2) * rng.gamma(3, 1, count),
    )


CURVE = "t + s(x, k=6)"
HEAVY = {"t": bm.Prior("Laplace", mu=0, b=0.1), "Intercept": bm.Prior("StudentT", nu=3, sigma=0.3)}
BOTH = "corrected", "blocked"
# By name: the samplers that cover the model, its formula, and the further arguments of `Model`
# with any other number of rows.
MODELS = {
    "Bernoulli": (BOTH, f"yes ~ {CURVE} + (1 | g)", {"family": "bernoulli"}),
    "rare events": (BOTH, f"rare ~ {CURVE} + (1 | g)", {"family": "bernoulli"}),
    "no events at first": (BOTH, f"onset ~ {CURVE} + (1 | g)", {"family": "bernoulli"}),
    "Poisson slopes": (BOTH, f"n ~ {CURVE} + (1 + t | g)", {"family": "poisson", "repeats": "w"}),
    "three effects": (BOTH, "y ~ t + x + (1 + t + x | g)", {}),
    "negative binomial": (BOTH, f"n ~ {CURVE} + (1 | g) + (1 | h)", {"family": "negbinomial"}),
    "cumulative": (BOTH, f"grade ~ {CURVE} + (1 | g)", {"family": "cumulative"}),
    "sequential": (BOTH, "grade ~ t + (1 | g)", {"family": "sequential", "link": "cloglog"}),
    "gamma, no factor": (BOTH, f"size ~ {CURVE}", {"family": "gamma"}),
    "Student": (BOTH, f"y ~ {CURVE} + (1 | g)", {"family": "student"}),
    "heavy priors": (BOTH, f"y ~ {CURVE} + (1 | g)", {"priors": HEAVY, "precision": "w"}),
    "location and scale": (BOTH, [f"y ~ {CURVE} + (1 | g)", "sigma ~ x + (1 | g)"], {}),
    "selection": (BOTH, f"yes ~ w + {CURVE} + (1 | g)", {"family": "bernoulli", "select": True}),
    "cluster scaling": (("corrected",), f"y ~ {CURVE} + (1 + s(x) | g)", {}),
    "rare events, 1,200 rows": (
        ("corrected",),
        f"rare ~ {CURVE} + (1 | g)",
        {"family": "bernoulli", "rows": 1200},
    ),
    "a rare level, 16,000 rows": (
        ("corrected",),
        f"yes ~ I(t > 2.9) + {CURVE} + (1 | g)",
        {"family": "bernoulli", "rows": 16_000},
    ),
    "nested slopes": (("blocked",), f"y ~ {CURVE} + (1 + t | a) + (1 + t | g) + (1 | h)", {}),
    "nested counts": (("blocked",), "n ~ t + (1 + t | a) + (1 | g)", {"family": "poisson"}),
    "Gaussian map": (("blocked",), f"y ~ {CURVE} + mrf(region) + (1 + t | g)", {"priors": HEAVY}),
    "Poisson map": (("blocked",), "n ~ t + mrf(region) + (1 | region)", {"family": "poisson"}),
}


def sparse_maps():
    """Within this, a small map keeps its sparse precision, as a large one would."""
    return mock.patch.object(markov_field, "SPARSE_REGIONS", 10)


def build(name):
    _, formula, options = MODELS[name]
    options = dict(options)
    data = rows(options.pop("rows", 180))
    graphs = {"graphs": {"map": EDGES}} if "mrf" in formula else {}
    with sparse_maps():
        return bm.Model(formula, data, **options, **graphs)


def quantities(fit):
    """Chains by draws by quantities: all parameters, some effects, and a field in some regions."""
    columns = []
    for name, values in sorted(reported(fit).data_vars.items()):
        values = values.values.reshape(*values.shape[:2], -1)
        if name == "mrf(region)_coef":
            values = values[:, :, [0, 5, 21, 36, 38]]
        columns.append(values[:, :, : 6 if name.endswith("effects") else None])
    return np.concatenate(columns, axis=2)


def distances(first, second):
    """Chances by quantities: how differently often the draws lie below their pooled quantile, as a
    standard normal score. The errors come from batches of draws, and so allow for their memory."""
    limits = np.quantile(np.concatenate([first, second], axis=1), CHANCES, axis=(0, 1))
    shares = [
        (draws < limits[:, None, None])
        .reshape(len(CHANCES), BATCHES * len(draws), -1, draws.shape[2])
        .mean(axis=2)
        for draws in (first, second)
    ]
    test = stats.ttest_ind(*shares, axis=1, equal_var=False)
    return stats.norm.isf(test.pvalue / 2)


def _effective_share(fit):
    statistics = fit.idata["sample_stats"]
    if "log_weight" not in statistics:
        return np.nan
    weights = np.exp(statistics["log_weight"].values)
    return weights.mean() ** 2 / np.mean(weights**2)


def compare(name):
    rows, model = [], build(name)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        shaped = quantities(model.sample(DRAWS, seed=1, sampler="shaped", progress=False))
        for sampler in MODELS[name][0]:
            fit = model.sample(DRAWS, seed=2, sampler=sampler, progress=False)
            scores, diagnosis = distances(quantities(fit), shaped), fit.diagnose()
            rows.append(
                {
                    "model": name,
                    "sampler": sampler,
                    "surrogate's share": _effective_share(fit),
                    "root mean square": np.sqrt(np.mean(scores**2)),
                    "largest": scores.max(),
                    "largest at 1% and 99%": scores[[0, -1]].max(),
                    "passes diagnose()": diagnosis.ok,
                }
            )
    return rows


def table(executor):
    return pd.DataFrame([row for rows in executor.map(compare, MODELS) for row in rows])
