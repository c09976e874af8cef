"""The source papers' simulation tables, regenerated."""

from functools import partial

import numpy as np
import pandas as pd

import bayesmixed as bm
from bayesmixed import simulate
from benchmarks.replicate import replicate

# Reithinger's boosting figures are those of third differences.
BOOSTING = [
    ("Reithinger 3.1, p = 3", partial(simulate.additive, 1, 3, order=3), 41.9, 0.0),
    ("Reithinger 3.1, p = 15", partial(simulate.additive, 1, 15, order=3), 46.7, 0.2),
    ("Reithinger 3.1, p = 25", partial(simulate.additive, 1, 25, order=3), 50.4, 0.3),
    ("Reithinger 3.1, c = 5, p = 3", partial(simulate.additive, 5, 3, order=3), 53.4, 0.0),
    ("Reithinger 4.2, p = 3", partial(simulate.scaled, 1, 3, order=3), 173.4, 0.0),
    ("Reithinger 6.1, p = 5", partial(simulate.poisson_additive, 1, 5, order=3), 14.1, 0.0),
    ("Reithinger 6.1, p = 20", partial(simulate.poisson_additive, 1, 20, order=3), 22.1, 2.9),
    ("Tutz and Groll 1, p = 3", partial(simulate.poisson_linear, 3), 0.100, 0.0),
    ("Tutz and Groll 1, p = 20", partial(simulate.poisson_linear, 20), 0.108, 0.1),
    ("Tutz and Groll 1, p = 50", partial(simulate.poisson_linear, 50), 0.124, 0.3),
    ("Tutz and Groll 2, p = 50", partial(simulate.bernoulli_linear, 50), 45.1, 0.46),
]


def error(fit, simulation):
    """The summed squared error of the slopes or, where there are none, of the predictor."""
    if len(simulation.coefficients):
        return ((fit.coef().estimate - simulation.coefficients) ** 2).sum()
    return ((fit.predict(scale="link", groups="zero").estimate - simulation.predictor) ** 2).sum()


def mistakes(chosen, simulation):
    true = set(simulation.components)
    return {"false": len(set(chosen) - true), "missed": len(true - set(chosen))}


def boost_once(design, seed):
    simulation = design(seed=seed)
    model = bm.Model(simulation.formula, simulation.data, simulation.family)
    fit = model.boost(progress=False)
    found = {"error": error(fit, simulation), "unfinished": "max_steps" in str(fit.summary())}
    if len(simulation.coefficients):
        found["baseline"] = error(model.pql(), simulation)
    elif simulation.data.shape[1] <= 7:
        found["baseline"] = error(model.reml(), simulation)
    if len(simulation.covariance) > 1:
        found |= dict(
            zip(
                ("q00", "q01", "_", "q11"),
                fit.covariance("cluster").to_numpy().ravel(),
                strict=True,
            )
        )
        unscaled = bm.Model(simulation.formula.replace("1 + s(u1)", "1"), simulation.data)
        for name, own in (("variance", fit), ("unscaled", unscaled.boost(progress=False))):
            found[name] = own.family_parameters().estimate["sigma"] ** 2
    return found | mistakes(fit.selected, simulation)


def boosting(executor):
    rows = []
    for name, design, published, false in BOOSTING:
        runs = replicate(executor, 100, boost_once, design)
        middle = runs.median() if "Groll 1" in name else runs.mean()
        if "q00" in runs:
            name += " (mean Q {q00:.2f}, {q01:.2f}, {q11:.2f};".format(**middle)
            name += " σ² {variance:.2f}, or {unscaled:.2f} without scaling)".format(**middle)
        rows.append(
            {
                "design": name,
                "error": middle.error,
                "published": published,
                "ratio": middle.error / published,
                "REML or PQL": middle.get("baseline", np.nan),
                "false terms": runs.false.mean(),
                "published false": false,
                "missed terms": runs.missed.mean(),
                "unfinished": runs.unfinished.sum(),
            }
        )
    return pd.DataFrame(rows)


# Reithinger's mixed-model figures are those of second differences.
MIXED = [
    ("Reithinger 3.1, p = 3", partial(simulate.additive, 1, 3), 50.4),
    ("Reithinger 3.1, p = 15", partial(simulate.additive, 1, 15), 92.7),
    ("Reithinger 3.1, p = 25", partial(simulate.additive, 1, 25), np.nan),
    ("Reithinger 3.1, c = 5, p = 3", partial(simulate.additive, 5, 3), 71.2),
    ("Reithinger 6.1, p = 5", partial(simulate.poisson_additive, 1, 5), 15.7),
    ("Reithinger 6.1, p = 10", partial(simulate.poisson_additive, 1, 10), 18.1),
]


def reml_once(design, seed):
    simulation = design(seed=seed)
    fit = bm.Model(simulation.formula, simulation.data, simulation.family).reml()
    return {"error": error(fit, simulation), "failed": not fit.converged}


def mixed_models(executor):
    rows = []
    for name, design, published in MIXED:
        runs = replicate(executor, 100, reml_once, design)
        rows.append(
            {
                "design": name,
                "error": runs.error.mean(),
                "se": runs.error.sem(),
                "published": published,
                "not converged": runs.failed.sum(),
            }
        )
    return pd.DataFrame(rows)


def select_once(seed):
    simulation = simulate.additive(1, 25, seed, order=3)
    model = bm.Model(simulation.formula, simulation.data, select=True)
    posterior, boosted = model.sample(seed=seed, progress=False), model.boost(progress=False)
    included = posterior.inclusion()
    return {
        "posterior error": error(posterior, simulation),
        "boosting error": error(boosted, simulation),
        **mistakes(included.index[included > 0.5], simulation),
        "passes diagnose()": posterior.diagnose().ok,
    }


def selection(executor):
    runs = replicate(executor, 20, select_once)
    difference = runs["posterior error"] - runs["boosting error"]
    return runs.mean().to_frame().T.assign(**{"se of the errors' difference": difference.sem()})


def quadrature_once(seed):
    simulation = simulate.bernoulli_additive(seed)
    massive = simulation.formula.replace("cluster", "gr(cluster, dist='mass', points=3)")
    found = {}
    for name, formula, points in (("8 points", simulation.formula, 8), ("3 masses", massive, 1)):
        fit = bm.Model(formula, simulation.data, "bernoulli").ml(points)
        found[name, "slope"] = fit.coef().estimate["x"]
        found[name, "deviation"] = fit.covariance("cluster").iloc[0, 0] ** 0.5
        found[name, "boundary"] = bool(fit.boundary)
    return found


def quadrature(executor):
    runs = replicate(executor, 100, quadrature_once)
    return pd.DataFrame(
        {
            "fit": name,
            "mean slope": runs[name, "slope"].mean(),
            "mean σ_b": runs[name, "deviation"].mean(),
            "median σ_b": runs[name, "deviation"].median(),
            "published slope, σ_b": published,
            "boundary fits": runs[name, "boundary"].sum(),
        }
        for name, published in (("8 points", "0.97, 1.09"), ("3 masses", "0.99, 0.90"))
    )
