"""Every basis and function goes through every fitter, prediction, LOO, plots and saving.

A few models hold them all, each term on covariates of its own.
"""

import functools
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bayesmixed as bm
from bayesmixed.design import rows
from bayesmixed.formula.bases import BASES
from tests.storage.writers.further import tables
from tests.support.common import pointwise, quietly
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.every_term import DATA, MODELS, model_of
from tests.support.saved_files import SAVED

SHORT = {"draws": 100, "tune": 100, "chains": 2, "seed": 1, "progress": False}


@functools.cache
def fit_of(name, method):
    with quietly(bm.FitWarning):
        options = {"sample": SHORT, "boost": {"progress": False}}.get(method, {})
        return getattr(model_of(name), method)(**options)


def assert_survives_saving(fit, path):
    fit.save(path / "fit.nc")
    found = bm.load(path / "fit.nc").predict(DATA.iloc[[5, 11]])
    pd.testing.assert_frame_equal(found, fit.predict().iloc[[5, 11]], atol=1e-10)


def test_the_models_hold_every_basis():
    text = " ".join(MODELS.values())
    assert set(re.findall(r"'(\w+)'", text)) >= {*BASES, "re", "fs"}


@pytest.mark.parametrize("method", ["reml", "ml", "boost", "sample"])
@pytest.mark.parametrize("name", MODELS)
def test_fitting_predicting_and_saving(name, method, tmp_path):
    fit = fit_of(name, method)
    assert np.std(fit.predict().estimate - DATA.truth) < 0.2
    assert set(fit._structure.smooth_terms) <= set(fit.edf.index)
    assert_survives_saving(fit, tmp_path)


@pytest.mark.parametrize("name", MODELS)
def test_tables_loo_and_plots(name):
    posterior, likelihood = fit_of(name, "sample"), fit_of(name, "reml")
    with quietly(UserWarning):
        # A fit that knew the truth and the noise would score this.
        best = -np.log(0.3 * np.sqrt(2 * np.pi)) - np.mean((DATA.y - DATA.truth) ** 2) / 0.18
        assert best - 0.3 < pointwise(posterior.loo()).mean() < best
    tests = likelihood.test(draws=100)
    for term in posterior._structure.smooth_terms:
        assert np.isfinite(posterior.curve(term).se).all()
        assert 0 < tests.p_value[term, "any effect"] <= 1
    assert all(ax.has_data() for ax in posterior.plot(residuals=True))
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curves", "surfaces", "calls"])
def test_the_pymc_models_density_is_the_samplers(name):
    assert_shaped_equals_plain(*prepared(f"y ~ {MODELS[name]}", {}, DATA.iloc[:100]))


@pytest.mark.parametrize("name", MODELS)
def test_banded_rows_are_the_dense_ones(name):
    with mock.patch.object(rows, "BANDED_CELLS", -np.inf):
        banded = model_of(name)._design.rows.matrix
    assert isinstance(banded, rows.Banded)
    np.testing.assert_allclose(banded, model_of(name)._design.rows.matrix, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["curves", "surfaces", "calls"])
def test_selection_counts_and_a_predictor_of_sigma(name, tmp_path):
    counts = DATA.assign(y=np.random.default_rng(1).poisson(np.exp(1 + DATA.truth / 2)))
    spread = DATA.assign(y=(DATA.y - DATA.truth) * np.exp(DATA.truth / 2))
    with quietly(bm.FitWarning):
        selected = model_of(name, select=True).sample(**SHORT)
        poisson = model_of(name, data=counts, family="poisson").reml()
        sigma = model_of(name, "y ~ 1; sigma ~ {}", spread).reml()
    assert selected.inclusion().filter(regex=r"^n?s\(a(, [b2])?\)").item() > 0.9
    assert selected.effect_sizes().probability.between(0, 1 + 1e-9).all()
    for fit, parameter in ((poisson, None), (sigma, "sigma")):
        found = fit.predict(scale="link", parameter=parameter).estimate
        assert np.corrcoef(found, DATA.truth)[0, 1] > 0.85
    for fit in (selected, poisson, sigma):
        assert_survives_saving(fit, tmp_path)


@pytest.mark.parametrize("name", ["frozen", "bases"])
def test_a_saved_file_gives_its_writers_numbers(name):
    folder = SAVED / "version-2-terms"
    expected = np.load(folder / "expected.npz")
    for key, values in tables(bm.load(folder / f"{name}.nc")).items():
        np.testing.assert_allclose(values, expected[f"{name}: {key}"], atol=1e-7, err_msg=key)
