"""Compile every kernel now, so that no later fit has to wait for that.

Run it as ``python -m bayesmixed.precompile``, after installing or upgrading.
"""

import argparse
import logging
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmixed._numba.cache import writable_folder
from bayesmixed.algebra.sparse.iterative import Iterative
from bayesmixed.families.table import FAMILIES
from bayesmixed.formula.serial import SERIAL_ARGUMENTS
from bayesmixed.latent.markov_field import SPARSE_REGIONS
from bayesmixed.latent.table import BLOCKS
from bayesmixed.likelihood.expansion.peak import MANY_ROWS
from bayesmixed.model import Model
from bayesmixed.numerics.cholesky import Triangle
from bayesmixed.numerics.order_statistics import quantiles_by_row
from bayesmixed.predictors.table import PREDICTOR_MAPS
from bayesmixed.priors.distribution import Prior
from bayesmixed.progress import ticker
from bayesmixed.residuals.table import CORRELATIONS
from bayesmixed.threads import core_count

# By a family's support.
_RESPONSES = {
    "real": "amount",
    "nonnegative": "count",
    "positive": "amount",
    "count": "count",
    "unit": "proportion",
    "binary": "count | trials(count + 2)",
    "ordinal": "grade",
    "nominal": "grade",
    "survival": "Surv(amount, 1 - lost)",
}
_MOST_WORKERS = 4  # the blocked sampler alone takes a fifth of the time


def _rows(count: int = 120) -> pd.DataFrame:
    rng, row = np.random.default_rng(0), np.arange(count)
    x, (g, t) = rng.uniform(-1, 1, count), np.divmod(row, 6)
    y = np.sin(2 * x) + rng.normal(0, 0.7, count)[g] + rng.normal(0, 0.7, count)
    responses = {
        "y": y,
        "amount": np.exp(y),
        "count": rng.poisson(np.exp(1 + y / 2)) * (row % 5 > 0),
        "proportion": 1 / (1 + np.exp(-y)),
        "grade": np.digitize(y + rng.logistic(size=count), [-1, 0, 1]),
    }
    return pd.DataFrame({"x": x, "g": g, "t": t, "row": row, "lost": row % 7 == 0} | responses)


def _sample(sampler: str, formulas: str, family: str = "gaussian", **options: Any) -> None:
    model = Model(formulas.split(";"), _rows(), family, **options)
    # Given a target, the samplers that could do without NUTS use it.
    for target in (None, 0.9) if sampler in ("collapsed", "corrected") else (None,):
        model.sample(20, 20, 2, 0, sampler=sampler, progress=False, target_accept=target).predict()


def _fit(formulas: str, family: str) -> None:
    model = Model(formulas.split(";"), _rows(), family)
    (model.pql() if FAMILIES[family].quasi_cure else model.ml()).check()


def _further_likelihoods() -> None:
    """Both integrals, and the sums for clusters that differ far more than their rows do."""
    Model("count ~ s(x) + (1 + x | g)", _rows(), "poisson").reml()
    Model("count ~ s(x) + (1 | g) + (1 | t)", _rows(), "poisson").boost(progress=False)
    Model("I(g + y / 10000) ~ x + (1 | g)", _rows()).reml()


def _series() -> None:
    """Each kind of correlation, and the sums over the patterns of many series' visits."""
    for name in CORRELATIONS:
        _sample("shaped", f"y ~ x + {name}(t{',' if name in SERIAL_ARGUMENTS else ' |'} g)")
    Model("y ~ x * C(t) + us(t | g)", _rows(3000)).sample(20, 20, 2, 0, progress=False)


def _large_equations() -> None:
    """Banded rows, a sparse factor, and the iterations that only far larger models reach."""
    Model("y ~ s(x) + (1 | g)", _rows(40_000)).reml().predict()
    edges = [(region, region + 1) for region in range(SPARSE_REGIONS)]
    fit = Model("y ~ x + mrf(row)", _rows(), graphs={"map": edges}).reml()
    fit.predict_draws()
    Iterative(Triangle.of(sparse.triu(np.eye(4) + 1))).inverse.sum()


def _many_rows() -> None:
    """Expansions, a sample of the clusters, and the answers' quick ways."""
    model = Model("I(y > 0) ~ s(x) + t + (1 | g)", _rows(MANY_ROWS), "bernoulli")
    model.reml()
    fit = model.sample(20, 20, 2, 0, progress=False)
    fit.predictions("t", average=True, groups="marginal")
    fit.predictions("x", average=True)
    fit.loo()
    quantiles_by_row(np.ones((1000, 2000)), [0.5])


def _jobs() -> list[Callable[[], None]]:
    """Kernels serve all formulas and sizes, so tiny fits reach them. The longest come first."""
    heavy = {"x": Prior("Laplace", b=1)}
    jobs: list[Callable[[], None]] = [
        partial(_sample, "blocked", "count ~ x + (1 | g)", "poisson", priors=heavy),
        partial(_sample, "shaped", "y ~ s(x, k=5) + (1 | g); sigma ~ x"),
        partial(_sample, "collapsed", "y ~ s(x, k=5) + (1 | g)"),
        partial(_sample, "corrected", "I(y > 0) ~ x + (1 | g)", "bernoulli", priors=heavy),
        partial(_sample, "auto", "y ~ s(x, k=5) + (1 | g)", select=True),
        partial(_sample, "shaped", "y ~ x + (1 | g) + ar(t, g)", "student"),
        partial(_sample, "shaped", "count ~ x + (1 | g) + ar(t, g)", "poisson"),
        partial(_sample, "shaped", "Surv(amount, 1 - lost) ~ x", "cox"),
        partial(_fit, "count ~ x + ar(t, g)", "poisson"),
        _series,
        _large_equations,
        _many_rows,
        _further_likelihoods,
    ]
    jobs += [partial(_sample, "shaped", f"y ~ {kind.example}") for kind in PREDICTOR_MAPS]
    with_kernels = [kind for kind in BLOCKS.values() if kind.relative_sd]
    jobs += [partial(_sample, "shaped", f"y ~ {kind.example}") for kind in with_kernels]
    # Some families share their kernels.
    for kind in {(kind.kernel, kind.tail): kind for kind in FAMILIES.values()}.values():
        family = kind(kind.links[0], categories=(0, 1, 2, 3))
        response = "count" if family.has_atom else _RESPONSES[family.support]
        free = [
            parameter.name
            for parameter in family.declared
            if not (parameter.obstacle or parameter.is_location)
        ]
        formulas = [f"{response} ~ x + (1 | g)", *(f"{response} ~ x; {name} ~ x" for name in free)]
        formulas += [f"{response} | cens(lost) ~ x"] if family.tail else []
        jobs += [partial(_fit, formula, family.name) for formula in formulas]
    return jobs


def _quieten() -> None:
    """In the workers, whose fits are too small to be sound."""
    warnings.simplefilter("ignore")
    logging.getLogger("bayesmixed").disabled = True


def main() -> None:
    argparse.ArgumentParser("python -m bayesmixed.precompile", description=__doc__).parse_args()
    if (folder := writable_folder()) is None:
        raise SystemExit(
            "There is no folder in which to keep the kernels. Set NUMBA_CACHE_DIR to one that can "
            "be written, now and when you fit."
        )
    print(f"Compiling into {folder}, which takes about a minute.", flush=True)
    jobs, workers = _jobs(), min(core_count(), _MOST_WORKERS)
    with (
        ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _quieten) as pool,
        ticker("Compiling", len(jobs)) as tick,
    ):
        try:
            for done in as_completed(map(pool.submit, jobs)):
                done.result()
                tick()
        finally:
            pool.shutdown(cancel_futures=True)
    print("All kernels are compiled.")


if __name__ == "__main__":
    main()
