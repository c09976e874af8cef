"""Default boosting on every row of the source papers' tables."""

import functools

import numpy as np
import pandas as pd

import bayesmixed as bm
from benchmarks import pictures, published
from benchmarks.replicate import replicate

SETS, MARGIN = 100, 1.15


def error(fit, simulation, of_slopes=False):
    """The summed squared error of the predictor without cluster effects, or of the slopes."""
    if of_slopes:
        slopes = fit.coef().estimate.reindex(simulation.coefficients.index, fill_value=0.0)
        return ((slopes - simulation.coefficients) ** 2).sum()
    return ((fit.predict(scale="link", groups="zero").estimate - simulation.predictor) ** 2).sum()


def mistakes(chosen, simulation):
    true = set(simulation.components)
    return {"false": len(set(chosen) - true), "missed": len(true - set(chosen))}


def terms_of(simulation):
    """The candidates, and the bracket of the cluster effects."""
    candidates, bracket = simulation.formula.removeprefix("y ~ ").split(" + (")
    return candidates.split(" + "), f"({bracket}"


def model_of(simulation, terms):
    formula = f"y ~ {' + '.join([*terms, terms_of(simulation)[1]])}"
    return bm.Model(formula, simulation.data, simulation.family)


def boost_once(table, c, seed):
    """For each p of one data set. As in the papers, a smaller p leaves the last covariates out."""
    sizes = [row.p for row in table.rows if row.c == c]
    simulation = table.design(c, max(sizes), seed)
    candidates, outcome = terms_of(simulation)[0], {}
    told = model_of(simulation, candidates[: simulation.components.shape[1]]).reml()
    for p in sizes:
        fit = model_of(simulation, candidates[:p]).boost(progress=False)
        covariance = fit.covariance("cluster").to_numpy()
        measures = {
            "error": error(fit, simulation, table.of_slopes),
            "told": error(told, simulation, table.of_slopes),
            **mistakes(fit.selected, simulation),
            "unfinished": "max_steps" in str(fit.summary()),
            **{f"q{i}{j}": value for (i, j), value in np.ndenumerate(covariance)},
            "variance": fit.family_parameters().estimate.get("sigma", np.nan) ** 2,
        }
        outcome |= {(p, name): float(value) for name, value in measures.items()}
    return outcome


@functools.cache
def _runs(executor, name, c):
    table = next(table for table in published.TABLES if table.name == name)
    runs = replicate(executor, SETS, boost_once, table, c)
    return runs.set_axis(pd.MultiIndex.from_tuples(runs.columns), axis="columns")


def _verdict(table, row, ours, told, false):
    faults = []
    if ours > MARGIN * row.error:
        faults.append("REML misses too" if told > MARGIN * row.error else "**error**")
    if round(false, table.decimals) > row.false:
        faults.append("**false terms**")
    return ", ".join(faults)


def errors(executor):
    rows = []
    for table in published.TABLES:
        for row in table.rows:
            runs = _runs(executor, table.name, row.c)[row.p]
            assert not runs.unfinished.any(), f"{table.name}: boosting stopped at max_steps."
            middle = runs.median() if table.of_slopes else runs.mean()
            rows.append(
                {
                    "table": table.name,
                    "c": f"{row.c:g}",
                    "p": row.p,
                    "error": middle.error,
                    "se": _median_se(runs.error) if table.of_slopes else runs.error.sem(),
                    "published": float(row.error),
                    "ratio": round(middle.error / row.error, 2),
                    "REML, true terms": middle.told,
                    "false": runs.false.mean(),
                    "published false": float(row.false),
                    "missed": runs.missed.mean(),
                    "published missed": float(row.missed),
                    "falls short": _verdict(
                        table, row, middle.error, middle.told, runs.false.mean()
                    ),
                }
            )
    results = pd.DataFrame(rows)
    pictures.boosting_errors(results, MARGIN)
    pictures.boosting_terms(results)
    return results


def _median_se(values):
    """From the order statistics that lie one binomial standard error either side."""
    half = 0.5 / np.sqrt(len(values))
    return np.ptp(np.quantile(values, [0.5 - half, 0.5 + half])) / 2


def variances(executor):
    def listed(values):
        return ", ".join(f"{value:.2f}" for value in values)

    rows = []
    for (c, p), theirs in published.VARIANCES.items():
        scaled, unscaled = (
            _runs(executor, table.name, c)[p].mean()
            for table in (published.SCALED, published.UNSCALED)
        )
        rows.append(
            {
                "c": f"{c:g}",
                "p": p,
                "Q": listed(scaled[["q00", "q01", "q11"]]),
                "published Q": listed(theirs[:3]),
                "σ² with scaling, and without": listed([scaled.variance, unscaled.variance]),
                "published": listed(theirs[3:]),
            }
        )
    return pd.DataFrame(rows)
