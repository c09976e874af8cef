"""Writes a fit of each fitter, with every kind of term."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmixed as bm
from tests.support.common import ESTIMATES, quietly
from tests.support.terms import EDGES, covariates, wave

EVERY_TERM = (
    "y ~ f * poly(v, 2) + s(x, k=5, bs='radial') + s(z, k=4, bs='cc', by=f, period=2) + "
    "te(x, z, k=4) + rw(grade) + mrf(region) + s(when, k=4) + offset(noise) + (1 + s(x) | g) + "
    "fs(z, f, k=4)"
)


def fits():
    data = covariates().iloc[:240:2].set_index("day", drop=False, append=True)
    rng = np.random.default_rng(0)
    y = wave(data) + rng.normal(size=12)[data.g] + rng.normal(0, 0.5, 120)
    when = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 90, 120), unit="D")
    data = data.assign(
        y=y, when=when, level=pd.qcut(y, 3, ["lo", "mid", "hi"]), n=np.exp(y / 2).round()
    )
    every = bm.Model(
        EVERY_TERM, data, graphs={"map": EDGES}, priors={"sigma": bm.Prior("HalfNormal")}
    )
    with quietly():
        return {
            "reml": every.reml(),
            "boost": every.boost(),
            "posterior": every.sample(10, 60, 2, seed=1, progress=False),
            "ordinal": bm.Model("level ~ cs(x) + (1 | g)", data, "sequential").ml(5),
            "mixture": bm.Model("n ~ x + (1 | gr(g, dist='mass', points=2))", data, "poisson").ml(),
            "robust": bm.Model("y ~ x + (1 | g)", data, "cluster_t", select=True).sample(
                10, 60, 2, seed=1, progress=False
            ),
        }


def numbers(fit):
    tables = [fit.predict(), fit.predict(groups="marginal"), fit.coef()[ESTIMATES]]
    tables += [fit.family_parameters(), fit.random_effects("g"), fit.covariance("g"), fit.edf]
    assert "Coefficients" in str(fit.summary())
    return np.concatenate([np.ravel(table) for table in tables])


def write(folder):
    made = fits()
    for name, fit in made.items():
        fit.save(folder / f"{name}.nc")
    np.savez_compressed(
        folder / "expected.npz", **{name: numbers(fit) for name, fit in made.items()}
    )


def check(folder, tolerance):
    expected = np.load(folder / "expected.npz")
    assert len(expected) == 6
    for name, values in expected.items():
        np.testing.assert_allclose(
            numbers(bm.load(folder / f"{name}.nc")), values, atol=tolerance, rtol=tolerance
        )
    assert bm.load(folder / "boost.nc").at_step(1).steps == 1
    assert bm.load(folder / "posterior.nc").predict().index.names == [None, "day"]


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()  # refuses to write a version's files again
    write(Path(sys.argv[1]))
