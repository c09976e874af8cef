"""How often simultaneous bands hold a true difference, and the test rejects a true null."""

import functools

import numpy as np
import pandas as pd

import bayesmixed as bm
from benchmarks.replicate import replicate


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
        holds = ((band.lower <= truth) & (truth <= band.upper)).all()
        # Boosting gives no band if it has left the arms out.
        found[fitter] = float(holds) if band.se.notna().any() else np.nan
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
