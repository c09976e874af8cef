"""Answers that must not mislead: probabilities, standard errors, and the fitters' warnings."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmixed as bm
from bayesmixed.algebra.prior_root import spaced_draws
from bayesmixed.results.tables import evidence
from tests.support.common import load, quietly


def arms(seed, difference):
    rng, g, t = np.random.default_rng(seed), np.repeat(np.arange(60), 10), np.tile(range(10), 60)
    y = np.sin(t / 2) + rng.normal(size=60)[g] + rng.normal(size=600)
    y += difference * (g % 2) * np.cos(t)
    data = {"y": y, "t": t, "g": g, "arm": np.array(["a", "b"])[g % 2]}
    model = bm.Model("y ~ arm + s(t, k=8) + s(t, by=arm, k=8) + (1 | g)", data)
    with quietly(bm.FitWarning):  # the chains are short
        return model.sample(150, 150, 2, seed=1, progress=False)


@pytest.mark.long
def test_an_absent_interaction_is_seldom_reported_and_a_clear_one_is():
    absent = pd.DataFrame([arms(seed, 0).effect_sizes().probability for seed in range(10)])
    assert (absent["s(t, by=arm)", "any effect"] > 0.5).mean() <= 0.1
    assert (absent["s(t)", "nonlinear"] > 0.95).all()
    assert arms(0, 1).effect_sizes().probability["s(t, by=arm)", "any effect"] > 0.95


@functools.cache
def twins():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    data = {"x": x, "z": x + 1e-3 * rng.normal(size=300), "y": rng.normal(np.cos(6 * x))}
    with quietly():
        return bm.Model("y ~ s(x, k=8) + s(z, k=8)", data).sample(seed=1, progress=False)


def test_twin_covariates_share_their_curves_probability():
    chances = twins().effect_sizes().probability.xs("nonlinear", level="question")
    assert chances.sum() > 0.95  # one of them is certainly there
    assert chances.between(0.25, 0.75).all()


def test_a_large_models_few_draws_do_not_settle_an_open_question(monkeypatch):
    expected = twins().effect_sizes().probability
    monkeypatch.setattr(evidence, "some_draws", lambda _, draws: spaced_draws(draws, 4))
    np.testing.assert_allclose(twins().effect_sizes().probability, expected, atol=1e-6)


def test_a_threshold_asks_for_the_size_instead():
    fit = arms(0, 0)
    size = fit.effect_sizes().loc[("s(t)", "any effect")]
    for limit, chance in (("lower", 0.975), ("upper", 0.025)):
        found = fit.effect_sizes(size[limit]).probability["s(t)", "any effect"]
        assert found == pytest.approx(chance, abs=0.005)


def test_laplace_standard_errors_are_glmmtmbs():
    formula = "immun ~ kid2p + mom25p + rural + (1 | mom)"
    fit = bm.Model(formula, load("mlmRev/guImmun"), "bernoulli").ml(points=1)
    # glmmTMB 1.1.5
    np.testing.assert_allclose(fit.coef().se, [0.181043, 0.154752, 0.121397, 0.150290], rtol=1e-3)


@pytest.mark.slow
def test_laplace_standard_errors_with_nested_factors_are_glmmtmbs():
    terms = "kid2p + mom25p + ord + ethn + momEd + husEd + momWork + rural + pcInd81"
    formula = f"immun ~ {terms} + (1 | mom) + (1 | comm)"
    errors = bm.Model(formula, load("mlmRev/guImmun"), "bernoulli").ml(points=1).coef().se
    np.testing.assert_allclose(errors.iloc[[0, 2, -1]], [0.338855, 0.165478, 0.346020], rtol=1e-3)


@pytest.mark.parametrize("variance", ["reml", "em"])
def test_boosting_flags_a_variance_of_zero(variance):
    noise = np.random.default_rng(0).normal(size=(12, 10))
    y = (noise - noise.mean(axis=1, keepdims=True)).ravel()  # the groups' means are all equal
    model = bm.Model("y ~ 1 + (1 | g)", {"y": y, "g": np.arange(120) // 10})
    with pytest.warns(bm.FitWarning, match="Boundary fit"):
        assert model.boost(variance=variance).boundary == ("g",)


def waves(cycles, family="gaussian"):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=500)
    wave = 2 * np.sin(2 * np.pi * cycles * x)
    y = rng.normal(wave) if family == "gaussian" else rng.binomial(1, special.expit(wave))
    return pd.DataFrame({"x": x, "y": y}), wave


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
@pytest.mark.parametrize("method", ["reml", "pql", "boost", "sample"])
def test_a_small_basis_is_flagged_with_a_size_that_works(method, family):
    data, wave = waves(12, family)
    options = {"seed": 1, "progress": False} if method == "sample" else {}
    with pytest.warns(bm.FitWarning, match=r"basis of s\(x\) is too small") as caught:
        getattr(bm.Model("y ~ s(x, k=10)", data, family), method)(**options)
    size = re.search(r"to about (\d+)", " ".join(str(w.message) for w in caught))[1]
    cured = bm.Model(f"y ~ s(x, k={size})", data, family).reml()
    assert np.std(cured.predict(scale="link").estimate - wave) < 0.5 * np.std(wave)


def test_a_pattern_that_the_clusters_took_up_is_flagged():
    data = waves(12)[0].rename_axis("g").reset_index().iloc[np.repeat(np.arange(200), 3)]
    data = data.assign(y=data.y + np.random.default_rng(1).normal(size=600))
    with pytest.warns(bm.FitWarning, match="too small"):
        bm.Model("y ~ s(x, k=10) + (1 | g)", data).reml()


def test_groups_coded_as_numbers_in_a_by_are_pointed_to_their_cure():
    data, wave = waves(12)
    arm = np.arange(len(data)) % 3 + 1
    data = data.assign(arm=arm, y=data.y - wave * (arm < 3))
    with pytest.warns(bm.FitWarning, match=r"write by=C\(arm\)"):
        bm.Model("y ~ s(x, by=arm, k=10)", data).reml()
    with pytest.warns(bm.FitWarning, match="too small") as caught:
        bm.Model("y ~ C(arm) + s(x, by=C(arm), k=10)", data).reml()
    assert not any("As a number" in str(warning.message) for warning in caught)


def test_a_chessboard_is_flagged_on_a_surface():
    x, z, noise = np.random.default_rng(0).uniform(size=(3, 1500))
    data = {"x": x, "z": z, "y": np.sin(20 * x) * np.sin(20 * z) + noise}
    with pytest.warns(bm.FitWarning, match=r"te\(x, z\) is too small"):
        bm.Model("y ~ te(x, z, k=5)", data).reml()


def test_repeated_rows_are_no_pattern():
    data, wave = waves(1)
    fit = bm.Model("y ~ s(x, k=10)", pd.concat([data] * 4)).reml()  # a warning would be an error
    assert np.std(fit.predict(data).estimate - wave) < 0.2
