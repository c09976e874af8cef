"""The quick ways for many rows give what evaluating each row gives."""

import functools

import arviz
import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.answers import additive
from bayesmixed.answers import means as means_module
from bayesmixed.evaluation import loo as loo_module
from bayesmixed.numerics import order_statistics
from bayesmixed.results.densities import integrals
from bayesmixed.results.prediction import lattice
from tests.likelihood.test_expansion import rows
from tests.support.common import quietly

pytestmark = pytest.mark.slow
MODELS = {
    "binary": ("yes ~ arm + s(x, k=5) + t + (1 | g)", "bernoulli"),
    "interaction": ("yes ~ arm * x + t + (1 | g)", "bernoulli"),
    "counts": ("n ~ arm + x + offset(t) + (1 | g)", "negbinomial"),
    "ordinal": ("grade ~ arm + x + t + (1 | g)", "cumulative"),
    "hazard": ("Surv(time, status) ~ arm + x + t + (1 | g)", "cox"),
    "changing hazard": ("Surv(time, status) ~ arm + arm:time + x + t + (1 | g)", "cox"),
    "slopes": ("yes ~ arm + x + (1 + t | g)", "bernoulli"),
}
OTHERS = {
    "Gaussian": ("log(time) ~ arm + x + (1 + t | g)", "gaussian"),
    "sigma": (["log(time) ~ arm + x + (1 | g)", "sigma ~ x"], "gaussian"),
    "zeros": ("n ~ arm + x + (1 | g)", "zero_inflated_poisson"),
    "crossed": ("log(time) ~ x + (1 | g) + (1 | h)", "gaussian"),
    "series": ("log(time) ~ x + (1 | g) + ou(t, g)", "gaussian"),
    "hazard by x": ("Surv(time, status) ~ arm + x:log(time) + x + (1 | g)", "cox"),
    "changing frailty": ("Surv(time, status) ~ arm + x + (1 + time | h)", "cox"),
}


@functools.cache
def fit_of(name, method="sample", sampler="auto"):
    data = rows(300).assign(arm=lambda data: np.where(data.h % 2, "b", "a"))
    with quietly():
        formula, family = (MODELS | OTHERS)[name]
        model = bm.Model(formula, data, family)
        return (
            model.sample(100, 100, 2, seed=1, sampler=sampler, progress=False)
            if method == "sample"
            else model.reml()
        )


def answers(fit, groups):
    options = {"average": True, "groups": groups}
    with quietly():
        tables = [
            fit.predictions({"x": [-0.9, 0, 0.4]}, **options),
            fit.comparisons("arm", at={"x": [0.5]}, **options),
            fit.slopes("x", at={"x": [-0.5, 0.3]}, **options),
            fit.slopes("x", at="arm", **options),
        ]
        if fit._design.family.is_hazard:
            tables.append(fit.predictions({"time": [0.3, 1, 2]}, **options))
    return np.vstack([each[["estimate", "se", "lower", "upper"]] for each in tables])


@pytest.mark.parametrize("method", ["sample", "reml"])
@pytest.mark.parametrize("groups", ["zero", "marginal", "conditional"])
@pytest.mark.parametrize("name", MODELS)
def test_binned_rows_give_the_average_over_each_row(name, groups, method, monkeypatch):
    fit, used, sums = fit_of(name, method), [], lattice.MeanFunction.sums
    expected = answers(fit, groups)
    monkeypatch.setattr(means_module, "_MANY_CELLS", 0)
    monkeypatch.setattr(additive, "_LEAST_ROWS", 20)
    monkeypatch.setattr(lattice.MeanFunction, "sums", lambda *given: used.append(1) or sums(*given))
    np.testing.assert_allclose(answers(fit, groups), expected, rtol=1e-5, atol=1e-7)
    # Under random slopes, the rows differ in the variance that is left out.
    assert bool(used) == ((name, groups) != ("slopes", "marginal"))


@pytest.mark.parametrize("name", ["binary", "counts", "ordinal", "hazard", "slopes"])
def test_tabulated_marginal_means_are_each_rows_own(name, monkeypatch):
    monkeypatch.setattr(lattice, "MANY_ROWS", np.inf)
    expected = fit_of(name).predict(groups="marginal")
    monkeypatch.setattr(lattice, "MANY_ROWS", 0)
    monkeypatch.setattr("bayesmixed.results.prediction.targets._CHUNK_CELLS", 400_000)
    found = fit_of(name).predict(groups="marginal")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    assert np.allclose(found, expected, rtol=1e-13, atol=0) == (name == "slopes")


@pytest.mark.libraries
@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("name", ["binary", "hazard"])
def test_scores_in_chunks_are_arvizs(name, by, monkeypatch):
    # ArviZ's versions differ over draws that tie, which NUTS's seldom do.
    fit = fit_of(name, "sample", "shaped")
    with quietly():
        expected = fit.loo(by)
        monkeypatch.setattr(loo_module, "_FEW_CELLS", 0)
        monkeypatch.setattr(order_statistics, "_MANY_CELLS", 0)
        monkeypatch.setattr(loo_module, "_CHUNK_CELLS", 200 * 500 if name == "hazard" else 200 * 20)
        found = fit.loo(by)
        ranks = arviz.compare({"ours": found, "theirs": expected})
    assert type(found) is type(expected)
    pointwise = "loo_i" if arviz.__version__ < "1" else "elpd_i"
    for part in (pointwise, "pareto_k"):
        ours, theirs = getattr(found, part), getattr(expected, part)
        assert ours.coords.equals(theirs.coords)
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert str(found) == str(expected)
    np.testing.assert_allclose(ranks.elpd_diff, 0, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["binary", "counts", "hazard", "slopes", "Gaussian", "sigma", "zeros"]
)
def test_compiled_cluster_densities_are_those_at_each_draws_modes(name, monkeypatch):
    inference, design = fit_of(name)._draws, fit_of(name)._design
    units = design.rows.codes[0][design.leading]
    expected = integrals.unit_densities(inference, design, units, [0], 0)
    monkeypatch.setattr(integrals, "unit_densities", None)
    found = integrals.fitted_cluster_densities(inference, design, units)
    np.testing.assert_allclose(found, expected, atol=1e-8 if design.is_normal else 0.01)


@pytest.mark.parametrize("name, factor", [("crossed", 0), ("crossed", 1), ("series", 0)])
def test_cluster_densities_do_not_depend_on_their_batches(name, factor, monkeypatch):
    inference, design = fit_of(name)._draws.thinned(10), fit_of(name)._design
    units = design.rows.codes[factor][design.leading]
    expected = integrals.unit_densities(inference, design, units, design.structure.order, 0)
    monkeypatch.setattr(integrals, "has_quadrature", lambda design: False)
    monkeypatch.setattr(integrals, "_BATCH_CELLS", 10 * 12)
    np.testing.assert_allclose(
        integrals.fitted_cluster_densities(inference, design, units), expected
    )


@pytest.mark.parametrize("name", ["hazard", "changing hazard", "hazard by x", "changing frailty"])
def test_survival_sums_each_rows_own_hazards_over_the_intervals(name):
    fit = fit_of(name)
    timeline, new = fit._design.family.timeline, fit._design.frame.head(30)
    logs = [fit.predict_draws(new.assign(time=at), scale="link") for at in timeline.moments]
    spent = timeline.times_at_risk(new.time.to_numpy())
    expected = np.exp(-np.einsum("knd,nk->nd", np.exp(logs), spent))
    np.testing.assert_allclose(fit.predict_draws(new), expected)
    # A drawn time lies beyond the row's own with the chance of surviving that.
    beyond = fit.predict_draws(new, interval="observation", seed=1).gt(new.time, axis=0)
    errors = np.sqrt(np.sum(expected * (1 - expected), axis=1))
    assert (np.abs(np.sum(beyond - expected, axis=1)) < 4 * errors + 1).all()


@pytest.mark.parametrize(
    "kind", ["normal", "skewed", "ties", "constant", "tiny", "infinite", "missing"]
)
def test_order_statistics_are_numpys(kind, monkeypatch):
    monkeypatch.setattr(order_statistics, "_MANY_CELLS", 0)
    draws = np.random.default_rng(0).normal(size=(3, 40, 2001))
    draws = {
        "normal": draws,
        "skewed": np.exp(40 * draws),
        "ties": draws.round(),
        "constant": 0 * draws + 3,
        "tiny": 1e-322 * draws,
        "infinite": np.where(draws > 3.5, np.inf, draws),
        "missing": np.where(draws > 3.5, np.nan, draws),
    }[kind]
    chances = [0, 0.0123, 0.5, 0.975]
    found = order_statistics.quantiles_by_row(draws, chances)
    np.testing.assert_allclose(found, np.quantile(draws, chances, axis=-1), 1e-12, 1e-323)
    draws = draws.reshape(-1, 2001)
    np.testing.assert_array_equal(
        order_statistics.smallest_by_row(draws, 90), np.sort(draws)[:, :90]
    )
