"""Every kind of term goes through every fitter, prediction, LOO, plots and saving.

A few models hold them all, each term on covariates of its own.
"""

import functools
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from saved_files import SAVED
from saved_fits import tables
from support import pointwise, quietly
from test_densities import assert_shaped_equals_plain, prepared

import bayesmixed as bm
from bayesmixed.design import rows
from bayesmixed.formula.bases import BASES
from bayesmixed.formula.smooths import SMOOTH_KINDS

MODELS = {
    "own": "s(a, k=5) + s(b, k=5, bs='os') + s(c, k=6, bs='trunc') + s(d, k=4, bs='radial') "
    "+ s(e, k=4, bs='cc') + te(u, v, k=4) + mrf(place) + rw(day) + fs(a, g, k=4)",
    "curves": "s(a, k=5, bs='tp') + s(b, k=4, bs='ts') + s(c, k=3, bs='cr') + s(d, k=4, bs='cs') "
    "+ s(e, k=4, bs='cp') + s(u, k=7, m=2, bs='ad') + s(v, k=4, fx=TRUE) + s(g, bs='re')",
    "surfaces": "s(a, b, k=6) + te(c, d, e, d=c(1, 2), k=c(3, 4)) + ti(u, v, k=3) "
    "+ te(a, day, k=4, bs=c('ps', 'bs')) + s(a, g, by=f, bs='fs', m=1, k=3)",
    "calls": "ns(a, 2) + bs(b) + poly(c, 2, raw=TRUE) + cut(d, c(-1, 0, 1)):scale(e, scale=F) "
    "+ ordered(day) + relevel(f, 'b') + I(u - mean(u)) + ifelse(v > 0, log(v + 1, 2), 0) "
    "+ as.numeric(g) + s(a, by=ordered(f), k=3) + (dummy(f) || interaction(place %in% 0:2, g))",
}
SHORT = {"draws": 100, "tune": 100, "chains": 2, "seed": 1, "progress": False}


def made(count=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (count, 7)), columns=list("abcdeuv")).assign(
        f=rng.choice(["a", "b"], count),
        g=pd.Categorical(np.arange(count) % 6),
        place=rng.integers(0, 5, count),
        day=rng.integers(0, 5, count),
    )
    truth = 2 * data.a + data.b**2 - data.c + 0.2 * data.g.cat.codes
    return data.assign(truth=truth, y=truth + rng.normal(0, 0.3, count))


DATA = made()


def model_of(name, formula="y ~ {}", data=DATA, **options):
    graphs = {"map": [(k, k + 1) for k in range(4)]} if "mrf" in MODELS[name] else None
    formulas = formula.format(MODELS[name]).split(";")
    return bm.Model(formulas, data, graphs=graphs, **options)


@functools.cache
def fit_of(name, method):
    with quietly(bm.FitWarning):
        options = {"sample": SHORT, "boost": {"progress": False}}.get(method, {})
        return getattr(model_of(name), method)(**options)


def assert_survives_saving(fit, path):
    fit.save(path / "fit.nc")
    found = bm.load(path / "fit.nc").predict(DATA.iloc[[5, 11]])
    pd.testing.assert_frame_equal(found, fit.predict().iloc[[5, 11]], atol=1e-10)


def test_the_models_hold_every_kind_and_basis():
    text = " ".join(MODELS.values())
    assert set(re.findall(r"(\w+)\(", text)) >= SMOOTH_KINDS.keys()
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
