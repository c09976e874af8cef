"""What must hold of every entry in the tables of blocks, correlations and predictor maps.

A new entry is fitted here through its `example`, with no change to this file.
"""

import functools
import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg

import bayesmixed as bm
from bayesmixed.interop.versions import dataset
from bayesmixed.latent.table import BLOCKS
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective
from bayesmixed.predictors.table import PREDICTOR_MAPS
from bayesmixed.residuals.table import CORRELATIONS
from tests.support.common import central_differences, quietly, tiers
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.new_block import with_the_new_block

CLUSTERS, VISITS = 12, 4
SUPPLIED = {
    "graphs": {"map": list(pairwise(range(CLUSTERS)))},
    "covariances": {"A": pd.DataFrame(linalg.toeplitz(0.6 ** np.arange(CLUSTERS)))},
}
with with_the_new_block():
    TERMS = {kind.example: kind.reads for kind in BLOCKS.values()}
CURVES = [term for term in TERMS if "|" not in term]
TERMS |= {f"{name}(t{' |' if name in ('toep', 'ar1') else ','} g)": "" for name in CORRELATIONS}
TERMS |= {kind.example: "" for kind in PREDICTOR_MAPS if kind.example}

pytestmark = pytest.mark.filterwarnings("ignore::bayesmixed.FitWarning")
every_term = pytest.mark.parametrize("term", TERMS)


@pytest.fixture(autouse=True)
def documented_block():
    with with_the_new_block():
        yield


def rows():
    """The curve rises, the clusters differ, and u has a slope of 1."""
    rng, count = np.random.default_rng(0), CLUSTERS * VISITS
    (g, t), x, u = np.divmod(range(count), VISITS), rng.uniform(0, 6, count), rng.normal(size=count)
    truth = u + 1.5 * np.tanh(x - 3) * rng.normal(1, 0.3, CLUSTERS)[g] + np.sin(g / 2)
    responses = {"y": rng.normal(truth, 0.5), "n": rng.poisson(np.exp(1.5 + truth / 2))}
    return pd.DataFrame({"g": g, "t": t, "x": x, "u": u} | responses)


DATA = rows()


def supplied_for(term):
    return {TERMS[term]: SUPPLIED[TERMS[term]]} if TERMS[term] else {}


def model_of(term, family="gaussian"):
    response = "y" if family == "gaussian" else "n"
    return bm.Model(f"{response} ~ u + {term}", DATA, family, **supplied_for(term))


@functools.cache
def fit_of(term, fitter):
    options = {"sample": {"draws": 200, "tune": 150, "chains": 2, "seed": 1, "progress": False}}
    return getattr(model_of(term), fitter)(**options.get(fitter, {}))


@every_term
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_likelihoods_gradient_is_that_of_differences(term, family):
    design = model_of(term, family)._design
    objective, coordinates = make_objective(design, True, None), Coordinates(design)
    x = coordinates.start() + np.linspace(-0.2, 0.2, len(coordinates.start()))
    gradient = coordinates.gradient(x, coordinates.theta(x), objective(coordinates.theta(x))[1])
    expected = central_differences(lambda x: objective(coordinates.theta(x))[0], x, 1e-3)
    np.testing.assert_allclose(gradient, expected, atol=1e-3, rtol=1e-3)


@every_term
@pytest.mark.parametrize("fitter", tiers(["reml", "sample"], quick=["reml"]))
def test_fitting_predicting_and_saving(term, fitter, tmp_path):
    fit = fit_of(term, fitter)
    slope = fit.coef().loc["u"]
    assert abs(slope.estimate - 1) < 3 * slope.se < 1
    some = DATA.iloc[[5, 11]]
    expected = fit.predict(DATA, "link", seed=1).iloc[[5, 11]]
    pd.testing.assert_frame_equal(fit.predict(some, "link", seed=1), expected)
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(some, seed=1), fit.predict(some, seed=1))
    assert repr(loaded.summary()) == repr(fit.summary())


@every_term
@pytest.mark.parametrize("fitter", tiers(["ml", "pql", "boost"], slow=["ml"]))
def test_a_fitter_agrees_with_reml_or_refuses_the_term_by_name(term, fitter):
    model = model_of(term, "poisson" if fitter == "pql" else "gaussian")
    try:
        slope = getattr(model, fitter)().coef().estimate["u"]
    except ValueError as refusal:
        assert any(f"{name}(" in str(refusal) for name in re.findall(r"(\w+)\(", term))
        return
    expected = model.reml().coef().loc["u"]
    assert abs(slope - expected.estimate) < expected.se


@pytest.mark.slow
@every_term
def test_pymc_has_the_samplers_density_and_takes_up_its_draws(term):
    assert_shaped_equals_plain(*prepared(f"y ~ u + {term}", {}, DATA[:32], **supplied_for(term)))
    posterior, pymc = fit_of(term, "sample"), model_of(term).to_pymc()
    free = dataset(posterior.idata, "posterior")[[variable.name for variable in pymc.free_RVs]]
    theirs = pm.compute_deterministics(
        free.isel(chain=[0], draw=range(3)), var_names=["predictor"], model=pymc, progressbar=False
    )
    ours = posterior.predict_draws(scale="link").to_numpy().T[:3]
    np.testing.assert_allclose(theirs.predictor[0], ours, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("example", CURVES)
def test_a_categorical_by_gives_each_level_its_block(example, tmp_path):
    formula, data = f"y ~ u + f + {example[:-1]}, by=f)", DATA.assign(f=[*"ab"] * (len(DATA) // 2))
    with quietly():
        fit = bm.Model(formula, data, **supplied_for(example)).reml()
    assert [smooth.label[-3:] for smooth in fit._structure.smooths] == ["[a]", "[b]"]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bm.load(tmp_path / "fit.nc").predict(), fit.predict())
