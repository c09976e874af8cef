"""How often intervals hold when the model leaves a serial correlation out."""

import numpy as np
import pandas as pd

import bayesmixed as bm
from benchmarks.replicate import replicate

VISITS, CORRELATION = 12, 0.8
# The family, the patients, and the fitter.
DESIGNS = [
    ("gaussian", 20, "reml"),
    ("gaussian", 60, "reml"),
    ("poisson", 60, "reml"),
    ("bernoulli", 60, "ml"),
]


def trial(family, patients, seed):
    """Two arms of patients, each with an intercept and an AR(1) process. The process would flatten
    a logistic model's effects by an unknown factor, so those are zero."""
    rng, size = np.random.default_rng([3, seed]), float(family != "bernoulli")
    process = rng.normal(size=(patients, VISITS))
    for visit in range(1, VISITS):
        process[:, visit] *= np.sqrt(1 - CORRELATION**2)
        process[:, visit] += CORRELATION * process[:, visit - 1]
    patient, visit = np.divmod(np.arange(patients * VISITS), VISITS)
    time, arm = visit + rng.uniform(size=len(visit)), patient % 2
    predictor = (
        size * (np.sin(time / 2) + 0.05 * arm * time) + rng.normal(0, 0.5, patients)[patient]
    )
    noise = process.ravel()
    y = {
        "gaussian": predictor + noise,
        "poisson": rng.poisson(np.exp(1 + predictor + noise / 2)),
        "bernoulli": rng.logistic(size=len(noise)) < predictor + 2 * noise,
    }[family]
    return pd.DataFrame({"y": y, "time": time, "arm": arm, "id": patient}), size


def covered_once(family, patients, method, seed):
    data, size = trial(family, patients, seed)
    model = bm.Model("y ~ arm + arm:time + s(time, k=10) + (1 | id)", data, family)
    fit, found = getattr(model, method)(), {}
    kinds = ("CR3", "CR1", "tutz")
    for errors, own in {"model": fit, **{kind: fit.robust(kind) for kind in kinds}}.items():
        curve, band = (own.curve("s(time)", simultaneous=whole) for whole in (False, True))
        true_curve = size * (np.sin(curve.time / 2) - np.sin(data.time / 2).mean())
        gap = own.comparisons({"arm": [0, 1]}, "time", scale="link", simultaneous=True)
        found |= {
            (errors, "slope"): holds(own.coef().loc["arm:time"], 0.05 * size),
            (errors, "curve, pointwise"): holds(curve, true_curve).mean(),
            (errors, "curve, whole"): holds(band, true_curve).all(),
            (errors, "difference, whole"): holds(gap, 0.05 * size * gap.time).all(),
        }
    return found


def holds(table, truth):
    return (table.lower <= truth) & (truth <= table.upper)


def table(executor):
    rows = []
    for family, patients, method in DESIGNS:
        means = (
            replicate(executor, 400, covered_once, family, patients, method).astype(float).mean()
        )
        means.index = pd.MultiIndex.from_tuples(means.index)
        rows += [
            {
                "design": f"{family}, {patients} patients, {method}()",
                "errors": errors,
                **means[errors],
            }
            for errors in means.index.unique(0)
        ]
    return pd.DataFrame(rows)
