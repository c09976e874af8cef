"""Models of a Dask DataFrame on worker processes that these tests start, on loopback."""

import os
import signal
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayesmixed as bm
from bayesmixed.partitioned import equations as partitioned
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from tests.support.partitions import (
    assert_same_fit,
    assert_same_posterior,
    both,
    in_partitions,
    registry,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesmixed.DataWarning")]
DATA = registry(300)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ f + s(x, k=8) + (1 + t | g)", "gaussian", "ml"),
        ("event ~ t + u + (1 | g)", "bernoulli", "boost"),
        ("n ~ f + s(x, k=8) + offset(log(u)) + (1 | g)", "poisson", "reml"),
    ],
)
def test_likelihood_fits_and_their_lazy_predictions(client, formula, family, method):
    ours, theirs = (getattr(model, method)() for model in both(formula, DATA, family))
    assert_same_fit(ours, theirs)
    pd.testing.assert_frame_equal(ours.predict().compute(), theirs.predict(), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "sampler"),
    [
        ("y ~ f + s(x, k=8) + (1 | g) + (1 | h)", "gaussian", "collapsed"),
        ("y ~ f + s(x, k=8) + (1 + t | g)", "gaussian", "corrected"),
        ("event ~ t + s(x, k=8) + (1 | g)", "bernoulli", "corrected"),
    ],
)
def test_posteriors(client, formula, family, sampler, tmp_path):
    cells = partitioned.POOLED_CELLS * (sampler == "collapsed")
    with mock.patch.object(partitioned, "POOLED_CELLS", cells):
        ours, theirs = (
            model.sample(seed=1, progress=False) for model in both(formula, DATA, family)
        )
    assert sampler in str(ours.summary())
    assert_same_posterior(ours, theirs)
    found = ours.random_effects("g").compute().set_index(["level", "effect"]).sort_index()
    expected = theirs.random_effects("g")
    assert np.max(np.abs(found.estimate.to_numpy() - expected.estimate) / expected.se) < 0.25
    groups = ("posterior_predictive", "log_likelihood", "prior", "log_prior")
    for call in (ours.loo, ours.effect_sizes, *(partial(ours.add_groups, own) for own in groups)):
        with pytest.raises(ValueError, match="Dask DataFrame"):
            call()
    ours.save(tmp_path / "fit.nc")
    assert "g_sd" in bm.load(tmp_path / "fit.nc").idata["posterior"]


def test_the_fit_outlives_a_worker(client):
    formula = "event ~ t + s(x, k=6) + (1 | g)"
    model, gather, passes = (
        bm.Model(formula, in_partitions(DATA), "bernoulli"),
        DaskPartitions.gather,
        [],
    )
    # The one that holds most, so that something is lost.
    victim = max(held := client.has_what(), key=lambda own: len(held[own]))
    process = client.run(os.getpid, workers=[victim])[victim]

    def with_a_death(pieces, step):
        passes.append(step)
        if len(passes) == 25:
            os.kill(process, signal.SIGKILL)
        return gather(pieces, step)

    with mock.patch.object(DaskPartitions, "gather", with_a_death):
        fit = model.reml()
    assert len(passes) > 25
    assert process not in client.run(os.getpid).values()
    assert_same_fit(fit, bm.Model(formula, DATA, "bernoulli").reml())
