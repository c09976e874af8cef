"""ml() warns where Laplace's approximation has a peak that quadrature does not."""

from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmixed as bm
from bayesmixed.likelihood import search
from benchmarks.runaway import UNRELIABLE, clustered, deviation_of, once
from tests.support.common import quietly
from tests.support.partitions import in_partitions

RARE_PAIRS = (-3, 2, 2)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.slow
def test_a_deviation_of_twice_quadratures_warns(link):
    runs = pd.DataFrame([once(link, RARE_PAIRS, seed) for seed in range(3)])
    assert (runs.ratio > 2).any()
    assert runs.warned[runs.ratio > 2].all()
    assert not runs.warned[runs.ratio < 1.25].any()


def test_the_warning_names_a_cure_and_is_saved(tmp_path):
    model = bm.Model("event ~ x + (1 | g)", clustered(*RARE_PAIRS, 0), "bernoulli")
    with pytest.warns(bm.FitWarning, match=rf"{UNRELIABLE}.*ml\(points=25\)"):
        model.ml().save(tmp_path / "fit.nc")
    assert UNRELIABLE in str(bm.load(tmp_path / "fit.nc").summary())
    assert deviation_of(model.ml(points=25)) == pytest.approx(2, abs=1)


@pytest.mark.slow
def test_rows_in_partitions_warn_too():
    with dask.config.set(scheduler="synchronous"):
        data = in_partitions(clustered(*RARE_PAIRS, 0))
        with pytest.warns(bm.FitWarning, match=rf"{UNRELIABLE}.*Use sample\(\)"):
            bm.Model("event ~ x + (1 | g)", data, "bernoulli").ml()


def test_the_units_of_a_random_slope_do_not_matter():
    data = clustered(0, 1, 8, 0).assign(small=lambda d: (2 + d.x) / 1000)
    fit = bm.Model("event ~ x + (0 + small | g)", data, "bernoulli").ml()
    assert deviation_of(fit) > 100  # and no warning, which the tests take as an error


def test_counts_of_very_unlike_sizes_do_not_warn():
    fit = bm.Model("count ~ x + (1 | g)", clustered(6, 4.5, 4, 0), "poisson").ml()
    assert deviation_of(fit) == pytest.approx(4.5, abs=0.5)


@pytest.mark.long
def test_a_latent_process_warns_without_offering_quadrature():
    rng = np.random.default_rng(2)
    process = rng.normal(size=(40, 8))
    for time in range(1, 8):
        process[:, time] = 0.3 * process[:, time - 1] + np.sqrt(1 - 0.3**2) * process[:, time]
    g, t = np.divmod(np.arange(320), 8)
    x = rng.normal(size=320)
    y = rng.uniform(size=320) < special.expit(-1.5 + 0.7 * x + 1.2 * process.ravel())
    model = bm.Model("y ~ x + ar(t, g)", {"g": g, "t": t, "x": x, "y": y}, "bernoulli")
    with pytest.warns(bm.FitWarning, match=rf"{UNRELIABLE}.*Use sample\(\)"):
        assert model.ml().family_parameters().estimate["ar_sd"] > 10  # the truth is 1.2


@pytest.mark.parametrize(("design", "scans"), [(RARE_PAIRS, 0), ((0, 1, 8), 1)])
def test_no_higher_peak_is_sought_beyond_a_false_one(design, scans):
    model = bm.Model("event ~ x + (1 | g)", clustered(*design, 0), "bernoulli")
    with mock.patch.object(search, "highest_peak", wraps=search.highest_peak) as scan, quietly():
        model.ml()
    assert scan.call_count == scans
