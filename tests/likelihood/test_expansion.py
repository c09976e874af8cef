"""The expansion of the integrated likelihood, and the fits of many rows that rest on it."""

import functools
import gc
import weakref

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.design import rows as design_rows
from bayesmixed.likelihood.expansion import peak
from bayesmixed.likelihood.expansion.excerpt import pilot_excerpt
from bayesmixed.likelihood.expansion.parts import Clusters
from bayesmixed.likelihood.expansion.quadratic import all_clusters, expand, total_sums
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.likelihood.quadrature.likelihood import Quadrature
from bayesmixed.likelihood.search.coordinates import Coordinates
from tests.support.common import quietly


@functools.cache
def rows(count, size=6):
    rng = np.random.default_rng(count)
    data = pd.DataFrame(rng.uniform(-1, 1, (count, 2)), columns=["x", "t"])
    data["g"], data["h"] = rng.integers(count // size, size=count), rng.integers(8, size=count)
    fixed = np.sin(2 * data.x) + data.t / 2 + rng.normal(0, 0.3, 8)[data.h]
    eta = fixed + rng.normal(0, 0.7, count)[data.g] + rng.normal(0, 0.5, count)[data.g] * data.t
    return data.assign(
        yes=eta + rng.logistic(size=count) > 0,
        alike=fixed + np.resize([-1.0, 1.0], count)[data.groupby("g").cumcount()] > 0,
        n=rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        grade=np.digitize(eta + rng.logistic(size=count), [-1, 0, 1.5]),
        y=eta + np.exp(data.x / 2) * rng.normal(size=count),
        time=rng.exponential(np.exp(-eta)).round(1) + 0.1,
        status=rng.uniform(size=count) < 0.7,
        w=rng.integers(1, 4, count),
    )


MODELS = {
    "binary": ("yes ~ s(x, k=5) + (1 | g)", "bernoulli", {}),
    "no factor": ("n ~ s(x, k=5)", "negbinomial", {}),
    "slopes": ("yes ~ x + (1 + t | g)", "bernoulli", {"link": "probit"}),
    "two factors": ("n ~ x + (1 | g) + (1 | h)", "negbinomial", {"repeats": "w"}),
    "ordinal": ("grade ~ x + (1 | g)", "cumulative", {}),
    "sigma": (["y ~ x + (1 | g)", "sigma ~ x + (1 | g)"], "gaussian", {}),
    "shape": (["n ~ x + (1 | g)", "alpha ~ t"], "negbinomial", {}),
    "scaled": ("y ~ s(x, k=5) + (1 + s(x) | g)", "gaussian", {}),
    "hazard": ("Surv(time, status) ~ x + (1 | g)", "cox", {}),
}


def model_of(name, count=240):
    formula, family, options = MODELS[name]
    with quietly():
        return bm.Model(formula, rows(count), family, **options)


def somewhere(design):
    """Coefficients and variances that are no maximum, and have correlations."""
    rng, coordinates, size = (
        np.random.default_rng(0),
        Coordinates(design),
        design.structure.uneliminated_size,
    )
    theta = coordinates.theta(coordinates.start() + rng.normal(0, 0.2, len(coordinates.start())))
    return rng.normal(0, 0.2, size), theta


@pytest.mark.parametrize("name", MODELS)
def test_the_expansion_has_the_likelihoods_own_derivatives(name):
    design = model_of(name)._draft
    (uneliminated, theta), clusters = somewhere(design), all_clusters(design)
    rule, size = peak.rule_of(design, 21), len(uneliminated)
    expansion = expand(design, clusters, rule, Values.of(design.structure, uneliminated, theta))

    def value(step):
        family, root = expansion.chart.parameters((expansion.centre + step)[size:])
        point = Values(uneliminated + step[:size], family, np.ascontiguousarray(root))
        return total_sums(clusters, rule, point, with_curvature=False).value

    for step in np.random.default_rng(1).normal(0, 5e-4, (4, len(expansion.centre))):
        above, below = value(step), value(-step)
        assert (above - below) / 2 == pytest.approx(expansion.slope @ step, rel=1e-3)
        bend = 2 * expansion.value - above - below
        assert bend == pytest.approx(step @ expansion.curvature @ step, rel=2e-3)
    if design.structure.groups:
        other = Quadrature(design, rule)(uneliminated, theta)
        assert expansion.value == pytest.approx(other.logs.sum(), abs=1e-5)


def assert_same_maximum(found, expected):
    for table in ("coef", "family_parameters"):
        ours, theirs = getattr(found, table)(), getattr(expected, table)()
        np.testing.assert_allclose((ours.estimate - theirs.estimate) / theirs.se, 0, atol=0.02)
        np.testing.assert_allclose(ours.se, theirs.se, rtol=0.005)
    np.testing.assert_allclose(found.covariance("g"), expected.covariance("g"), atol=0.002)
    np.testing.assert_allclose(found.edf, expected.edf, rtol=0.01, atol=0.05)
    np.testing.assert_allclose(found.random_effects("g"), expected.random_effects("g"), atol=0.005)
    assert found.loglik == pytest.approx(expected.loglik, abs=0.02)
    assert found.converged
    assert found.integration_error.estimates <= 0.01


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ["binary", "slopes", "two factors", "ordinal", "shape", "hazard"])
@pytest.mark.slow
def test_a_fit_by_expansions_is_that_by_quadrature(name, method, monkeypatch):
    with quietly():
        expected = getattr(model_of(name, 4000), method)(points=11)
        monkeypatch.setattr(peak, "MANY_ROWS", 0)
        monkeypatch.setattr(peak, "_PILOT_ROWS", -1500)
        monkeypatch.setattr("bayesmixed.likelihood.integrals.fit._by_laplace", None)
        assert_same_maximum(getattr(model_of(name, 4000), method)(), expected)


@pytest.mark.slow
def test_expansions_reach_a_variance_of_zero(monkeypatch):
    with quietly():
        expected = bm.Model("alike ~ x + (1 | g)", rows(4000), "bernoulli").reml(points=11)
        monkeypatch.setattr(peak, "MANY_ROWS", 0)
        found = bm.Model("alike ~ x + (1 | g)", rows(4000), "bernoulli").reml()
    assert found.boundary == expected.boundary != ()
    assert_same_maximum(found, expected)


def test_a_pilot_has_a_rare_levels_rows():
    data = rows(20_000).assign(f=np.where(np.arange(20_000) % 1000, "usual", "rare"))
    excerpt = pilot_excerpt(bm.Model("yes ~ f + (1 | g)", data, "bernoulli")._draft, 1000)
    assert (excerpt.frame.f == "rare").sum() == 20
    assert 1000 <= len(excerpt.frame) < 1050
    assert len(excerpt.frame) == data.g.isin(data.g[excerpt.frame.index]).sum()  # whole clusters


def test_a_design_is_freed_as_soon_as_a_pass_has_done_with_it():
    design = model_of("binary")._draft.of_rows(np.arange(240) > 5)
    Clusters.of(design).part(0)
    alive = weakref.ref(design)
    gc.disable()
    try:
        del design
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("name", ["sigma", "shape"])
@pytest.mark.slow
def test_banded_rows_of_several_predictors_give_the_dense_fit(name, monkeypatch):
    formula, family, _ = MODELS[name]
    formula = [
        f"{each} + s({x}, k=5)".replace(f" {x} +", "")
        for each, x in zip(formula, "tx", strict=True)
    ]

    def answers():
        with quietly():
            model = bm.Model(formula, rows(600), family)
            fits = model.reml(), model.boost(max_steps=20)
            model.sample(20, 20, 2, seed=1, progress=False).predict(parameter=family_parameter)
        return model, [fit.predict(parameter=p) for fit in fits for p in (None, family_parameter)]

    family_parameter = formula[1].split()[0]
    expected = answers()[1]
    monkeypatch.setattr(design_rows, "BANDED_CELLS", -np.inf)
    model, found = answers()
    assert isinstance(model._design.rows.matrix, design_rows.Banded)
    np.testing.assert_allclose(found, expected, atol=1e-4)
