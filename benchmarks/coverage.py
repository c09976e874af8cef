"""How often bands hold the true curve, and how often the test rejects a true null."""

import functools

import numpy as np
import pandas as pd

import bayesmixed as bm
from benchmarks.replicate import replicate

CURVES = {"s(u1)": np.sin, "s(u2)": np.cos, "s(u3)": np.square}


def bands_once(seed):
    simulation = bm.simulate.additive(1, 3, seed)
    model, found = bm.Model(simulation.formula, simulation.data), {}
    fits = {
        "posterior": model.sample(500, 200, 2, seed, progress=False),
        "REML": model.reml(),
        "boosting": (boosted := model.boost(progress=False)),
        "boosting, refit": boosted.refit(),
        "boosting, bootstrap": boosted.bootstrap(50, seed, progress=False),
    }
    for name, fit in fits.items():
        for term, function in CURVES.items():
            for simultaneous in (False, True):
                curve = fit.curve(term, simultaneous=simultaneous)
                truth = function(curve.iloc[:, 0]) - simulation.components[term].mean()
                inside = (curve.lower <= truth) & (truth <= curve.upper)
                found[name, term, simultaneous] = inside.all() if simultaneous else inside.mean()
                found[name, f"width of {term}", simultaneous] = np.mean(curve.upper - curve.lower)
    return found


def bands(executor):
    runs = replicate(executor, 200, bands_once).astype(float)
    means = runs.set_axis(pd.MultiIndex.from_tuples(runs.columns), axis=1).mean()
    rows = []
    for name in means.index.unique(0):
        for simultaneous in (False, True):
            own = means.xs((name, simultaneous), level=(0, 2))
            shares = own[list(CURVES)]
            rows.append(
                {
                    "fit": name,
                    "band": "simultaneous" if simultaneous else "pointwise",
                    **shares,
                    "mean": shares.mean(),
                    "width": own.filter(like="width").mean(),
                }
            )
    return pd.DataFrame(rows)


def size_once(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.uniform(size=200), "z": rng.uniform(size=200), "g": np.arange(200) // 5}
    )
    noise, effects = rng.normal(size=200), rng.normal(size=40)[data.g]
    alone = bm.Model("y ~ s(x)", data.assign(y=data.x + noise)).reml().test(2000, seed).p_value
    mixed = (
        bm.Model("y ~ s(x) + s(z) + (1 | g)", data.assign(y=data.x + effects + noise))
        .reml()
        .test(2000, seed)
        .p_value
    )
    return {
        "a straight line, the only variance (exact)": alone["s(x)", "nonlinear"],
        "a straight line, beside other variances": mixed["s(x)", "nonlinear"],
        "no effect, beside other variances": mixed["s(z)", "any effect"],
    }


def test_size(executor):
    rejected = replicate(executor, 1000, size_once) <= 0.05
    table = {"size at 5%": rejected.mean(), "Monte Carlo se": np.sqrt(0.05 * 0.95 / len(rejected))}
    return pd.DataFrame(table).rename_axis("true null").reset_index()


def _late_benefit(time):
    return 1 / (1 + np.exp(6 - time))


DIFFERENCES = {
    "none": np.zeros_like,
    "a late benefit": _late_benefit,
    "a passing one": lambda time: np.exp(-((time - 4) ** 2) / 6),
    "a slight bend": lambda time: 0.15 * np.sqrt(time),
}


def difference_once(name, family, fitters, seed):
    """A trial of 60 patients, each seen 8 times in a year. The band is on the predictor's scale."""
    rng = np.random.default_rng([1, seed])
    patient, time = np.arange(480) // 8, rng.uniform(0, 12, 480)
    predictor = np.sin(time / 2) + DIFFERENCES[name](time) * (patient % 2)
    predictor += rng.normal(0, 0.5, 60)[patient]
    y = rng.poisson(np.exp(predictor)) if family == "poisson" else rng.normal(predictor, 0.6)
    data = {"y": y, "time": time, "arm": np.array(["a", "b"])[patient % 2], "id": patient}
    model, found = bm.Model("y ~ arm + s(time, by=arm) + (1 | id)", data, family), {}
    fits = {
        "REML": model.reml,
        "posterior": lambda: model.sample(500, 200, 2, seed, progress=False),
        "boosting": (boosted := functools.cache(lambda: model.boost(progress=False))),
        "refit": lambda: boosted().refit(),
        "bootstrap": lambda: boosted().bootstrap(25, seed, progress=False),
    }
    for fitter in fitters:
        band = fits[fitter]().comparisons("arm", "time", scale="link", simultaneous=True)
        truth = DIFFERENCES[name](band.time.to_numpy())
        found[fitter] = ((band.lower <= truth) & (truth <= band.upper)).all()
    return found


def differences(executor):
    cases = [(name, "gaussian", ("REML", "posterior", "boosting")) for name in DIFFERENCES]
    cases += [("a late benefit", "poisson", ("REML", "posterior"))]
    return pd.DataFrame(
        {"difference": case[0], "family": case[1]}
        | replicate(executor, 300, difference_once, *case).mean().to_dict()
        for case in cases
    )


def boosted_differences(executor):
    fitters = "boosting", "refit", "bootstrap"
    return pd.DataFrame(
        {"difference": name}
        | replicate(executor, 100, difference_once, name, "gaussian", fitters).mean().to_dict()
        for name in ("a passing one", "a slight bend")
    )
