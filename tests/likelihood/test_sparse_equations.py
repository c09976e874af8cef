"""Sparse and iterative equations, sparse fields and banded rows give the dense algebra's fits."""

import functools
from dataclasses import replace
from operator import methodcaller
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.algebra import choice
from bayesmixed.algebra.sparse.covariance import SparseCovariance
from bayesmixed.algebra.sparse.iterative import FINAL_PROBES
from bayesmixed.design import rows as design_rows
from bayesmixed.design.banded import Banded
from bayesmixed.latent import markov_field
from bayesmixed.likelihood.integrals import fit as integrated
from benchmarks.agreement import CURVE, EDGES, rows
from tests.support.common import ESTIMATES, quietly
from tests.support.monte_carlo import Estimate, assert_agree, margin

pytestmark = pytest.mark.libraries

DATA = rows()
NEW = DATA.head(8).assign(x=np.linspace(-0.9, 0.9, 8), region=[0, 5, 20, 36, 37, 38, 7, 8])
NEW.loc[:1, "g"] = 99
NESTED = "(1 + t | a) + (1 | g) + (1 | h)"


def with_equations(form, *arguments, **options):
    model = bm.Model(*arguments, **options)
    model._design = replace(model._design, equations=form)
    return model


def with_map(is_sparse, formula, family="gaussian"):
    with mock.patch.object(markov_field, "SPARSE_REGIONS", 10 if is_sparse else 100):
        model = bm.Model(formula, DATA, family, graphs={"map": EDGES})
    assert bool(model._design.structure.sparse_blocks) == is_sparse
    return model


def assert_same_fit(found, expected):
    """Up to where the optimiser stops."""
    assert found.converged
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-4, nan_ok=True)
    for table in (
        lambda fit: fit.coef(),
        lambda fit: fit.predict(scale="link"),
        lambda fit: fit.predict(NEW, scale="link"),
        lambda fit: fit.random_effects("g"),
    ):
        first, second = table(found), table(expected)
        assert np.abs((first.estimate - second.estimate) / second.se).max() < 0.01
        np.testing.assert_allclose(first.se, second.se, rtol=0.01)
    np.testing.assert_allclose(found.edf, expected.edf, atol=0.05)


@pytest.mark.parametrize(
    ("formula", "options", "method"),
    [
        (f"y ~ {CURVE} + {NESTED}", {"repeats": "w"}, "reml"),
        (f"y ~ {CURVE} + {NESTED}", {"precision": "w"}, "ml"),
        (f"n ~ {CURVE} + (1 | g) + (1 | h)", {"family": "poisson"}, "reml"),
        ("n ~ t + (1 | g) + (1 | h)", {"family": "poisson"}, "ml"),
        ("n ~ t + (1 | g) + (1 | h)", {"family": "poisson"}, "laplace"),
        ("n ~ t + (1 | g) + (1 | h)", {"family": "poisson"}, "pql"),
    ],
)
def test_sparse_equations_give_the_dense_fit(formula, options, method):
    # Quadrature's equations are always dense, so expectation propagation takes its place.
    fit = methodcaller("ml", points=1) if method == "laplace" else methodcaller(method)
    with quietly(), mock.patch.object(integrated, "FEW_EFFECTS", 0):
        found, expected = (
            fit(with_equations(form, formula, DATA, **options)) for form in ("sparse", "dense")
        )
        assert isinstance(found._estimate.covariance, SparseCovariance)
        assert_same_fit(found, expected)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        (f"y ~ {CURVE} + mrf(region) + (1 | g)", "gaussian", "reml"),
        ("y ~ t + mrf(region) + (1 | g)", "gaussian", "ml"),
        ("n ~ t + mrf(region) + (1 | g)", "poisson", "reml"),
    ],
)
def test_a_sparse_field_gives_the_fit_of_its_eigenvectors(formula, family, method):
    """The map has a large component, a pair, an island, and regions without data."""
    with quietly():
        found, expected = (
            getattr(with_map(own, formula, family), method)() for own in (True, False)
        )
        assert_same_fit(found, expected)


def covariance_in_pymc(is_sparse):
    """For τ = 1. The field is linear in its noise, whose log-density is quadratic."""
    model = with_map(is_sparse, "y ~ mrf(region)")
    pymc, (field,) = model.to_pymc(), model._design.structure.smooths
    noise, options = pymc["mrf(region)_z"], {"point_fn": False, "mode": "FAST_COMPILE"}
    coefficients = pymc.compile_fn(
        pymc["mrf(region)_coef"], inputs=[noise, pymc["mrf(region)_sd"]], **options
    )
    logp = pymc.compile_fn(pymc.logp([noise]), inputs=[pymc.rvs_to_values[noise]], **options)

    units = np.eye(field.basis.size)
    top, singles = logp(0 * units[0]), np.array([logp(unit) for unit in units])
    pairs = np.array([[logp(first + second) for first in units] for second in units])
    normal = stats.multivariate_normal(cov=np.linalg.inv(singles + singles[:, None] - pairs - top))
    assert top == pytest.approx(normal.logpdf(0 * units[0]))
    root = np.transpose([coefficients(unit, 1.0) for unit in units])
    root = field.basis.columns(np.arange(39)[:, None]) @ root
    return root @ normal.cov @ root.T


def test_a_sparse_field_has_the_same_prior_in_pymc():
    np.testing.assert_allclose(covariance_in_pymc(True), covariance_in_pymc(False), atol=1e-8)


def test_banded_rows_give_the_dense_fit(monkeypatch):
    formula = "y ~ t + s(x, k=8, by=C(w)) + te(t, size, k=4) + (1 | g)"
    with quietly():
        expected = bm.Model(formula, DATA).reml()
        monkeypatch.setattr(design_rows, "BANDED_CELLS", -np.inf)
        found = bm.Model(formula, DATA).reml()
        assert isinstance(found._design.rows.matrix, Banded)
        assert_same_fit(found, expected)


@functools.cache
def crossed():
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(0, 600, 6000), rng.integers(0, 300, 6000), rng.normal(size=6000)
    y = 0.5 * x + rng.normal(0, 0.7, 600)[a] + rng.normal(0, 0.5, 300)[b] + rng.normal(size=6000)
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": y, "n": rng.poisson(np.exp(y / 3))})


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("n", "poisson")])
def test_iterative_equations_are_near_the_exact_ones_and_say_what_they_are(
    response, family, monkeypatch
):
    model = bm.Model(f"{response} ~ x + (1 | a) + (1 | b)", crossed(), family)
    exact = model.reml()
    monkeypatch.setattr(choice, "_EXACT", 0)
    found = model.reml()
    assert "stochastic" in str(found.summary())
    assert "stochastic" not in str(exact.summary())
    assert (
        0
        < abs(found.loglik - exact.loglik)
        < margin(freedom=FINAL_PROBES - 1) * found._estimate.loglik_error
    )
    assert found.loglik == model.reml().loglik
    for name in "ab":
        np.testing.assert_allclose(found.covariance(name), exact.covariance(name), rtol=0.01)
        np.testing.assert_allclose(
            found.random_effects(name).se, exact.random_effects(name).se, rtol=0.02
        )
    np.testing.assert_allclose(found.coef()[ESTIMATES], exact.coef()[ESTIMATES], atol=1e-3)
    # A prediction joins two factors' effects, whose covariance comes from random probes alone.
    assert np.sqrt(np.mean((found.predict().se / exact.predict().se - 1) ** 2)) < 0.01


@pytest.mark.long
def test_the_evidence_for_a_sparse_field_is_the_dense_one(monkeypatch):
    # The usual 100 draws leave a Monte Carlo error of 0.04 in the difference, and these 0.013.
    monkeypatch.setattr("bayesmixed.results.tables.evidence._ENOUGH_DRAWS", 1000)
    model = with_map(True, "n ~ t + s(x, k=6) + mrf(region) + (1 | g)", "poisson")
    with quietly():
        found, expected = (
            model.sample(seed=1, sampler=own, progress=False).effect_sizes()
            for own in ("blocked", "shaped")
        )
    assert 0.02 < expected.probability.min() < 0.98
    assert_agree(Estimate(found.probability, 0.013), expected.probability)
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=0.1)
