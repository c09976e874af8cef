"""The fitters and forward selection, on the same data from published designs."""

from functools import partial

import pandas as pd

import bayesmixed as bm
from bayesmixed import simulate
from benchmarks.boosting import mistakes
from benchmarks.forward import forward_selection
from benchmarks.replicate import replicate

DESIGNS = {
    "Gaussian, 3 curves of 15": partial(simulate.additive, 1, 15),
    "Poisson, 5 curves of 10": partial(simulate.poisson_additive, 1, 10),
    "binary, 3 slopes of 20": partial(simulate.bernoulli_linear, 20),
}


def compared_once(design, seed):
    simulation = design(seed=seed)
    given = simulation.formula, simulation.data, simulation.family
    whole, selecting = bm.Model(*given), bm.Model(*given, select=True)
    forward = forward_selection(simulation)
    fits = {
        "boosting": (boosted := whole.boost(progress=False)),
        "boosting, refit": boosted.refit(),
        "forward selection": forward.fit,
        "REML, all terms": whole.reml(),
        "REML, select=True": selecting.reml(),
        "selection posterior": selecting.sample(seed=seed, progress=False),
    }
    selection, found = bm.compare(fits).selection, {}
    for name, fit in fits.items():
        predicted, truth = fit.predict(scale="link", groups="zero"), simulation.predictor
        chosen = (
            selection.index[selection[name] > 0.5] if name in selection else fit.edf.index[1:-1]
        )
        measures = {
            "error": ((predicted.estimate - truth) ** 2).sum(),
            **mistakes(chosen, simulation),
            "coverage": truth.between(predicted.lower, predicted.upper).mean(),
            "seconds": forward.seconds if fit is forward.fit else fit.seconds,
            "warned": bool(fit._problems),
        }
        found |= {(name, measure): value for measure, value in measures.items()}
    return found


def table(executor):
    rows = []
    for name, design in DESIGNS.items():
        runs = replicate(executor, 20, compared_once, design).astype(float)
        runs.columns = pd.MultiIndex.from_tuples(runs.columns)
        fastest = runs.xs("seconds", axis=1, level=1).median().min()
        for fitter in runs.columns.unique(0):
            own = runs[fitter]
            rows.append(
                {
                    "design": name,
                    "fit": fitter,
                    "error": f"{own.error.mean():.1f} ± {own.error.sem():.1f}",
                    "false terms": own.false.mean(),
                    "missed terms": own.missed.mean(),
                    "coverage": own.coverage.mean(),
                    "time, against the fastest": own.seconds.median() / fastest,
                    "seconds": own.seconds.median(),
                    "warned": own.warned.mean(),
                }
            )
    return pd.DataFrame(rows)
