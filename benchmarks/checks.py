"""How often each test of check() fires on a right model, and on the fault that it is for."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayesmixed as bm
from benchmarks.replicate import replicate

TESTS = [
    "basis",
    "linearity",
    "dispersion",
    "zeros",
    "spread",
    "autocorrelation",
    "skewness",
    "tails",
]
CURVE = "arm + z + s(x, k=8)"
MIXED = f"{CURVE} + (1 | id)"


class Case(NamedTuple):
    formula: str | list[str]
    family: str
    response: object  # from the rows and a generator
    visits: int = 8
    test: str = ""  # that should find the planted fault


def rows(visits, rng, count=480):
    """A trial with a straight and a curved covariate, and normal intercepts."""
    patient, visit = np.divmod(np.arange(count), visits)
    data = pd.DataFrame({"id": patient, "t": visit, "arm": np.array(["a", "b"])[patient % 2]})
    data["x"], data["z"] = rng.uniform(size=count), rng.normal(size=count)
    data["fixed"] = 0.4 * (data.arm == "b") + 0.2 * data.z + 0.6 * np.sin(2 * np.pi * data.x)
    data["eta"] = data.fixed + rng.normal(0, 0.6, count)[patient]
    return data


def noise(data, rng):
    return rng.normal(size=len(data))


def series(data, rng, correlation=0.5):
    values = noise(data, rng)
    for row in np.flatnonzero(data.t > 0):
        values[row] = correlation * values[row - 1] + np.sqrt(1 - correlation**2) * values[row]
    return values


def counts(data, rng, level=1.0, alpha=None):
    mean = np.exp(level + data.eta)
    return rng.poisson(mean if alpha is None else rng.gamma(alpha, mean / alpha))


def inflated(data, rng):
    return counts(data, rng) * (rng.uniform(size=len(data)) > 0.2)


def successes(data, rng, spread=0.0):
    return rng.binomial(10, special.expit(data.eta + spread * noise(data, rng)))


def grades(data, rng):
    return np.digitize(2 * data.eta + rng.logistic(size=len(data)), [-1.5, 0, 1.5])


def lifetimes(data, rng):
    times, ends = rng.exponential(np.exp(-data.eta)) ** 0.7, rng.exponential(3, len(data))
    data["event"] = times < ends
    return np.minimum(times, ends)


def normal(data, rng):
    return data.eta + noise(data, rng)


def unequal(data, rng):
    return data.eta + np.exp(data.x - 0.5) * noise(data, rng)


def correlated(data, rng):
    return data.eta + series(data, rng)


def binary(data, rng):
    return rng.uniform(size=len(data)) < special.expit(2 * data.eta)


def sizes(data, rng):
    return rng.gamma(3, np.exp(data.eta) / 3)


Y, TRIALS = f"y ~ {MIXED}", f"cbind(y, 10 - y) ~ {MIXED}"
RIGHT = {
    "Gaussian, no clusters": Case(f"y ~ {CURVE}", "gaussian", lambda d, r: d.fixed + noise(d, r)),
    "Gaussian": Case(f"{Y} + t", "gaussian", normal),
    "Gaussian, 3 visits": Case(f"{Y} + t", "gaussian", normal, 3),
    "Gaussian, σ by formula": Case([Y, "sigma ~ x"], "gaussian", unequal),
    "Gaussian, ar()": Case(f"{Y} + ar(t, id)", "gaussian", correlated),
    "Poisson": Case(Y, "poisson", counts),
    "Poisson, 3 visits, many zeros": Case(Y, "poisson", lambda d, r: counts(d, r, -1), 3),
    "Poisson, very unlike clusters": Case(
        Y, "poisson", lambda d, r: counts(d, r, 2 * (d.eta - d.fixed) - 1), 4
    ),
    "Poisson, latent ar()": Case(
        f"{Y} + ar(t, id)", "poisson", lambda d, r: counts(d, r, 0.5 * series(d, r, 0.7))
    ),
    "negative binomial": Case(Y, "negbinomial", lambda d, r: counts(d, r, 1, 2)),
    "zero-inflated Poisson": Case(Y, "zero_inflated_poisson", inflated),
    "binomial": Case(TRIALS, "binomial", successes),
    "Bernoulli, 4 visits": Case(Y, "bernoulli", binary, 4),
    "gamma": Case(Y, "gamma", sizes),
    "cumulative": Case(Y, "cumulative", grades),
    "Cox": Case(f"Surv(y, event) ~ {MIXED}", "cox", lifetimes),
}
WRONG = {
    "five waves, k=8": Case(
        Y, "gaussian", lambda d, r: normal(d, r) + 0.8 * np.sin(10 * np.pi * d.x), 8, "basis"
    ),
    "five waves in counts, k=8": Case(
        Y,
        "poisson",
        lambda d, r: counts(d, r, 1 + 0.5 * np.sin(10 * np.pi * d.x)),
        test="basis",
    ),
    "a parabola as a line": Case(
        Y, "gaussian", lambda d, r: normal(d, r) + 0.25 * d.z**2, test="linearity"
    ),
    "negative binomial (α = 5) as Poisson": Case(
        Y, "poisson", lambda d, r: counts(d, r, 1, 5), test="dispersion"
    ),
    "logit noise of 0.6 in a binomial": Case(
        TRIALS, "binomial", lambda d, r: successes(d, r, 0.6), test="dispersion"
    ),
    "20% more zeros than a Poisson": Case(Y, "poisson", inflated, test="zeros"),
    "σ from 0.6 to 1.6 along x": Case(Y, "gaussian", unequal, test="spread"),
    "σ of 1 and 1.5 by arm": Case(
        Y,
        "gaussian",
        lambda d, r: d.eta + np.where(d.arm == "b", 1.5, 1) * noise(d, r),
        test="spread",
    ),
    "AR(1) of 0.5": Case(f"{Y} + t", "gaussian", correlated, test="autocorrelation"),
    "latent AR(1) of 0.7 in counts": Case(
        f"{Y} + t",
        "poisson",
        lambda d, r: counts(d, r, 2 + 0.5 * series(d, r, 0.7)),
        test="autocorrelation",
    ),
    "t errors, ν = 3": Case(
        Y, "gaussian", lambda d, r: d.eta + r.standard_t(3, len(d)), test="tails"
    ),
}


def fitted(formula, data, family, fitter, seed):
    model = bm.Model(formula, data, family)
    if fitter == "sample":
        return model.sample(300, 200, 1, seed, progress=False)
    return model.boost(progress=False) if fitter == "boost" else model.reml()


def once(name, fitter, seed):
    """Which tests fire and, for a planted fault, whether the suggested model clears it."""
    case, rng = (RIGHT | WRONG)[name], np.random.default_rng([17, seed])
    data = rows(case.visits, rng)
    data["y"] = case.response(data, rng)
    check = fitted(case.formula, data, case.family, fitter, seed).check(seed)
    found = check.table.found.to_dict()
    if cure := next((own for own in check.findings if own.test == case.test), None):
        found["cleared"] = cure.formula is not None and not (
            fitted(cure.formula, data, cure.family, fitter, seed).check(seed).table.found
        ).get(case.test, False)
    return found


def false_alarms(executor):
    few = ["Gaussian", "Poisson", "Bernoulli, 4 visits"]
    runs = [(name, "reml", 200) for name in RIGHT]
    runs += [(name, fitter, 100) for fitter in ("sample", "boost") for name in few]
    table = []
    for name, fitter, count in runs:
        rates = replicate(executor, count, once, name, fitter).astype(float).mean()
        table.append({"right model": name, "fit": fitter, "runs": count, **rates.reindex(TESTS)})
    return pd.DataFrame(table)


def planted_faults(executor):
    table = []
    for name, case in WRONG.items():
        rates = replicate(executor, 100, once, name, "reml").astype(float).mean()
        found = {"found": rates[case.test], "cleared": rates.get("cleared")}
        table.append({"fault": name, "test": case.test, **found})
    return pd.DataFrame(table)
