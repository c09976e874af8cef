"""Writes censored, zero-inflated, categorical, survival and serial fits."""

import sys
from pathlib import Path

import numpy as np

import bayesmixed as bm
from tests.storage.writers.further import rows
from tests.support.common import ESTIMATES, quietly


def table():
    data, rng = rows()[["x", "z", "g"]], np.random.default_rng(1)
    data = data.assign(step=data.groupby("g").cumcount() * 3 // 2, n=rng.integers(1, 5, 60))
    data = data.assign(y=rng.gamma(3, np.exp(data.x) / 3), status=rng.integers(-1, 3, 60))
    return data.assign(k=rng.poisson(3 * data.y) * (data.n > 1), upper=data.y + 1)


MODELS = {
    "censored": ("y | cens(status, upper) ~ x + (1 | g)", "weibull", "ml"),
    "known": ("y | se(z + 0.2) ~ x + ou(z, g)", "gaussian", "reml"),
    "zeros": (["k ~ x", "alpha ~ 1"], "zero_inflated_negbinomial", "sample"),
    "categories": ("n ~ x", "categorical", "boost"),
    "equidistant": ("n ~ cs(x)", "sratio(threshold='equidistant')", "ml"),
    "hazard": ("Surv(y / 2, n > 1) ~ x", "cox", "reml"),
    "residuals": ("y ~ x + ar(step, g, p=2)", "gaussian", "sample"),
    "latent": ("k ~ x + ar(step, g)", "poisson", "sample"),
}


def numbers(fit):
    new = table()[:5].assign(step=30, z=1.2)
    parts = [fit.coef()[ESTIMATES], fit.family_parameters(), fit.residuals()]
    parts.append(fit.predict(new).iloc[:, 0])
    # The latent process's forecast is drawn, and NumPy does not promise the same draws for ever.
    return np.concatenate([np.ravel(own) for own in parts[: 3 if "ar_sd" in parts[1].index else 4]])


if __name__ == "__main__":
    folder, found = Path(sys.argv[1]), {}
    folder.mkdir()
    for name, (formula, family, method) in MODELS.items():
        options = {"draws": 10, "chains": 2, "seed": 1} if method == "sample" else {}
        with quietly():
            fit = getattr(bm.Model(formula, table(), family), method)(**options)
        fit.save(folder / f"{name}.nc")
        found[name] = numbers(fit)
    np.savez_compressed(folder / "expected.npz", **found)
