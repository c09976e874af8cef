"""The source papers' simulations of likelihood fits, regenerated."""

from functools import partial

import numpy as np
import pandas as pd

import bayesmixed as bm
from bayesmixed import simulate
from benchmarks import pictures
from benchmarks.boosting import error
from benchmarks.replicate import replicate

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


# Tutz's table 2: the mean, the empirical standard error and the mean estimated one.
TUTZ = {
    "8 points": {
        "γ₀": (-0.016, 0.145, 0.141),
        "γ₁": (0.971, 0.240, 0.245),
        "σ_b": (1.088, 0.246, 0.471),
    },
    "3 mass points": {
        "γ₀": (-0.015, 0.172, np.nan),
        "γ₁": (0.988, 0.241, 0.246),
        "σ_b": (0.897, 0.330, np.nan),
    },
}
ALONG = np.linspace(0.5, 2 * np.pi - 0.5, 15)


def quadrature_once(seed):
    simulation = simulate.bernoulli_additive(seed)
    massive = simulation.formula.replace("cluster", "gr(cluster, dist='mass', points=3)")
    outcome = {}
    for name, formula, points in zip(TUTZ, (simulation.formula, massive), (8, 1), strict=True):
        fit = bm.Model(formula, simulation.data, "bernoulli").ml(points)
        table, curve = fit.coef().set_axis(["γ₀", "γ₁"]), fit.curve("s(w)", at=ALONG)
        # The curve is centred on its rows, and the intercept has the rest.
        level = simulation.components["s(w)"].mean()
        outcome[name] = {
            "estimates": {
                **table.estimate - [level, 0],
                "σ_b": fit.covariance("cluster").iloc[0, 0] ** 0.5,
            },
            "errors": table.se,
            "sandwiches": _sandwich(fit),
            "curve": curve.estimate.to_numpy() + level,
            "bands": curve.se.to_numpy(),
            "boundary": bool(fit.boundary),
        }
    return outcome


def _sandwich(fit):
    """Tutz's own errors, by his equation 15, where the fit has any."""
    try:
        return dict(fit.robust("tutz").coef().se.set_axis(["γ₀", "γ₁"]))
    except (ValueError, np.linalg.LinAlgError):
        return {}


def quadrature(executor):
    runs, rows, curves = replicate(executor, 100, quadrature_once), [], {}
    for name, theirs in TUTZ.items():
        parts = pd.DataFrame(runs[name].tolist())
        estimates, errors, sandwiches = (
            pd.DataFrame(map(dict, parts[part])) for part in ("estimates", "errors", "sandwiches")
        )
        for parameter, (mean, empirical, estimated) in theirs.items():
            rows.append(
                {
                    "fit": f"{name}, {parts.boundary.sum()} on the boundary" * (parameter == "γ₀"),
                    "parameter": parameter,
                    "mean": estimates[parameter].mean(),
                    "median": estimates[parameter].median(),
                    "published mean": mean,
                    "empirical se": estimates[parameter].std(),
                    "published empirical se": empirical,
                    "median se": errors.median().get(parameter, np.nan),
                    "median se by equation 15": sandwiches.median().get(parameter, np.nan),
                    "published se": estimated,
                }
            )
        fitted, bands = np.stack(parts.curve), np.stack(parts.bands)
        columns = {"truth": np.sin(ALONG), "mean": fitted.mean(axis=0)}
        columns |= {"empirical": fitted.std(axis=0), "estimated": np.median(bands, axis=0)}
        curves[name] = pd.DataFrame(columns, ALONG)
    pictures.standard_errors(curves)
    return pd.DataFrame(rows)
