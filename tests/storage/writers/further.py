"""Writes small fits of further kinds."""

import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import bayesmixed as bm
from bayesmixed.sampling.collapsed import sampler as collapsed
from tests.support.common import ESTIMATES

PRIORS = {
    "x": bm.Prior("Normal", mu=0.5, sigma=0.25),
    "sigma": bm.Prior("Gamma", alpha=20, beta=40),
    "sd(g)": bm.Prior("Exponential", lam=2),
    "cor(g)": bm.Prior("LKJ", eta=3),
}
NEW_ROWS = pd.DataFrame({"x": [-0.5, 0.0, 0.7], "z": [0.2, 0.5, 0.8], "g": [0, 3, 5], "t": 2.0})
NEW_ROWS["place"] = [0, 4, 11]


def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 60), "z": rng.uniform(size=60)})
    data["g"], data["t"], data["w"] = np.arange(60) % 6, 1.0 + np.arange(60) % 4, 1.0
    signal = data.x + np.sin(6 * data.z) + np.array([-1.0, -0.8, -0.9, 1.1, 0.7, 0.9])[data.g]
    data["y"] = signal + rng.normal(0, 0.5, 60)
    data["grade"] = pd.qcut(signal + rng.logistic(size=60), 4, ["a", "b", "c", "d"])
    data["n"] = rng.poisson(data.t * np.exp(signal))
    data["hits"] = rng.binomial(8, 1 / (1 + np.exp(-signal)))
    return data


def fits():
    data = rows()
    gaps = data.assign(x=data.x.mask(data.index == 3), w=np.arange(60) % 7 / 2)
    short = {"draws": 8, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    counts = "n ~ scale(x) + s(z, k=6) + offset(log(t)) + (1 | g)"
    with warnings.catch_warnings(action="ignore"):
        with mock.patch.object(collapsed, "MAX_KEPT", 0):
            slopes = bm.Model("y ~ x + s(z, k=6) + (1 + x | g)", data, priors=PRIORS)
            on_demand = slopes.sample(**short)
        boosted = bm.Model(counts, data, "negbinomial").boost(max_steps=6, progress=False)
        return {
            "cumulative": bm.Model("grade ~ x + (1 | g)", data, "cumulative", "probit").ml(),
            "binomial": bm.Model(
                "cbind(hits, 8 - hits) ~ x + (1 | g)", gaps, "binomial", repeats="w"
            ).ml(),
            "quasipoisson": bm.Model(counts, data, "quasipoisson").pql(),
            "boosted-counts": boosted.at_step(boosted.steps - 1),
            "on-demand": on_demand,
            "mass-posterior": bm.Model("y ~ x + (1 | gr(g, dist='mass', points=2))", data).sample(
                **short
            ),
            "cluster-weights": bm.Model("y ~ x + (1 | g)", data, "cluster_t").reml(),
        }


def later_fits():
    """What the first release could not fit."""
    data, short = rows(), {"draws": 8, "tune": 60, "chains": 2, "seed": 1, "progress": False}
    written = ["y ~ x + s(z, k=6) + (1 | g)", "sigma ~ s(x, k=4) + (1 | g)"]
    priors = {"sigma_Intercept": bm.Prior("Normal"), "sigma_sd(g)": bm.Prior("HalfNormal")}
    with warnings.catch_warnings(action="ignore"):
        spread = bm.Model(written, data, priors=priors, precision="t")
        positive = data.assign(y=np.exp(data.y))
        return {
            "sigma-reml": spread.reml(),
            "sigma-posterior": spread.sample(**short),
            "sigma-boosted": spread.boost(keep="sigma_s(x)", progress=False),
            "scale": bm.Model(["grade ~ x + (1 | g)", "scale ~ z"], data, "sequential").ml(3),
            "lognormal": bm.Model(written[0], positive, "lognormal", precision=data.t).reml(),
        }


def kinds_from_r():
    """Terms as R and mgcv spell them."""
    data = rows()
    frozen = "y ~ ns(x, 2) + cut(z, 2):ordered(t %in% 1:2) + I(z - mean(z)) + (1 | g)"
    bases = [
        "y ~ s(z, bs='ad', k=8, m=2) + ti(x, t, z, d=c(2, 1), k=c(5, 3)) + s(g, bs='re')",
        "sigma ~ s(x, k=3, by=ordered(t > 2), fx=TRUE)",
    ]
    with warnings.catch_warnings(action="ignore"):
        return {"frozen": bm.Model(frozen, data).reml(), "bases": bm.Model(bases, data).reml()}


def tables(fit):
    """By name, the numbers of all that the fit offers without simulating."""
    found = {
        "coef": fit.coef()[ESTIMATES],
        "family": fit.family_parameters(),
        "edf": fit.edf,
        "fitted": fit.predict(scale="link"),
        "new rows": fit.predict(NEW_ROWS, scale="link"),
    }
    if fit._structure.groups:
        found |= {"effects": fit.random_effects("g"), "covariance": fit.covariance("g")}
    if "s(z)" in fit.edf:
        found["curve"] = fit.curve("s(z)", at=NEW_ROWS.z)
    for parameter in re.findall(r"; (\w+) ~", repr(fit)):
        found[f"{parameter} coef"] = fit.coef(parameter=parameter)[ESTIMATES]
        found[f"{parameter} new rows"] = fit.predict(NEW_ROWS, scale="link", parameter=parameter)
    if "dist='mass'" in repr(fit):
        found |= {"points": fit.mass_points(), "classes": fit.class_probabilities()}
    elif "nu" in found["family"].index:
        found["weights"] = fit.cluster_weights()
    if not found["family"].index.str.startswith("threshold").any():
        found["residuals"] = fit.residuals()
    if hasattr(fit, "loglik"):
        found |= {"loglik": fit.loglik, "converged": fit.converged, "means": fit.predict()}
    if hasattr(fit, "at_step"):
        found |= {
            "path": fit.path.drop(columns="term"),
            "step 1": fit.at_step(1).coef().filter(ESTIMATES),
        }
    if hasattr(fit, "idata"):
        for group in ("posterior", "sample_stats", "observed_data"):
            found |= {f"{group} {name}": own for name, own in fit.idata[group].data_vars.items()}
    return {name: np.asarray(table, dtype=float) for name, table in found.items()}


def write(folder, made):
    folder.mkdir()
    expected = {}
    for name, fit in made.items():
        fit.save(folder / f"{name}.nc")
        for key, values in tables(fit).items():
            # The file has no dropped rows to predict.
            is_by_row = key in ("fitted", "means")
            expected[f"{name}: {key}"] = values[fit._design.usable] if is_by_row else values
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    write(Path(sys.argv[1]), fits() | later_fits())
