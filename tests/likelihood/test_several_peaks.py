"""A seasonal curve's likelihood peaks at the straight line too. Every fitter must pass that by."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.latent.theta import Theta
from tests.support.common import quietly, tiers
from tests.support.dense import gaussian_loglik
from tests.support.monte_carlo import assert_agree, draws_of, means


def seasons(months, amplitude=10.0, seed=0):
    t, noise = np.arange(months), np.random.default_rng(seed).normal(size=months)
    return pd.DataFrame({"t": t, "y": amplitude * np.sin(2 * np.pi * t / 12) + 2 * noise})


def sigma(fit):
    return fit.family_parameters().estimate["sigma"]


@pytest.mark.parametrize(
    ("months", "k", "edf", "noise"), [(60, 20, 17.28, 1.555), (120, 40, 35.08, 1.858)]
)
def test_reml_is_mgcvs_on_a_seasonal_curve(months, k, edf, noise):
    fit = bm.Model(f"y ~ s(t, k={k})", seasons(months)).reml()
    assert fit.edf["s(t)"] == pytest.approx(edf, abs=0.1)
    assert sigma(fit) == pytest.approx(noise, abs=0.01)


def seasonal_case(family, terms):
    rng = np.random.default_rng(1)
    rows = 720 if family in ("bernoulli", "cumulative") else 240
    t, g = np.arange(rows) % 120, rng.integers(12, size=rows)
    data = pd.DataFrame({"t": t, "g": g, "x": rng.uniform(size=rows)})
    wave = 2 * np.sin(2 * np.pi * t / 12)
    predictor = wave + ("(1 | g)" in terms) * 0.5 * rng.normal(size=12)[g]
    predictor += ("s(x" in terms) * np.sin(5 * data.x)
    draw = {
        "gaussian": lambda: rng.normal(predictor, 0.7),
        "student": lambda: predictor + 0.5 * rng.standard_t(4, rows),
        "cluster_t": lambda: rng.normal(predictor, 0.7),
        "poisson": lambda: rng.poisson(np.exp(predictor)),
        "negbinomial": lambda: rng.poisson(np.exp(1 + predictor) * rng.gamma(5, 0.2, rows)),
        "gamma": lambda: np.exp(predictor) * rng.gamma(3, 1 / 3, rows),
        "bernoulli": lambda: rng.binomial(1, special.expit(predictor)),
        "cumulative": lambda: np.digitize(predictor + rng.logistic(size=rows), [-1, 1]),
    }
    return bm.Model(f"y ~ s(t, k=40){terms}", data.assign(y=draw[family]()), family)


def likeness_to_the_wave(fit):
    """A correlation, which is next to zero for a straight line."""
    t = np.arange(120)
    return np.corrcoef(fit.curve("s(t)", at=t).estimate, np.sin(2 * np.pi * t / 12))[0, 1]


def test_reml_is_mgcvs_on_seasonal_counts():
    fit = seasonal_case("poisson", " + (1 | g)").reml(points=1)
    np.testing.assert_allclose(fit.edf.iloc[1:], [32.018683, 9.301969], atol=1e-3)


CASES = [("gaussian", " + s(x, k=6) + (1 | g)"), ("poisson", " + (1 | g)"), ("negbinomial", "")]
CASES += [("gamma", " + s(x, k=6)"), ("student", ""), ("bernoulli", ""), ("cumulative", "")]


@pytest.mark.parametrize("method", ["reml", "ml", "pql", "boost"])
@pytest.mark.parametrize(("family", "terms"), CASES)
@pytest.mark.slow
def test_the_curve_is_found_in_every_family_and_beside_other_terms(family, terms, method):
    assert likeness_to_the_wave(getattr(seasonal_case(family, terms), method)()) > 0.85


@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [("poisson", " + (1 | g)", {"points": 3}), ("cluster_t", " + (1 | g)", {})],
)
def test_the_curve_is_found_by_quadrature_and_em(family, terms, options):
    assert likeness_to_the_wave(seasonal_case(family, terms).ml(**options)) > 0.85


@pytest.mark.parametrize(("family", "terms"), CASES[:3])
def test_the_posterior_finds_the_curve(family, terms):
    with quietly(bm.FitWarning):  # the chains are short
        fit = seasonal_case(family, terms).sample(200, 200, 2, seed=1, progress=False)
    assert likeness_to_the_wave(fit) > 0.85


def test_a_start_at_the_line_does_not_keep_the_posterior_there():
    model = bm.Model("y ~ s(t, k=40)", seasons(120))
    with quietly(bm.FitWarning):
        line = model.boost().at_step(0)
    assert sigma(line) > 7
    # On a grid, the exact posterior has the mean 1.89.
    drawn = draws_of(model.sample(seed=1, start=line, progress=False), "sigma")
    assert_agree(means(drawn), 1.89, allowed=0.005)


def test_selection_keeps_a_seasonal_curve():
    model = bm.Model("y ~ s(t, k=40)", seasons(120), select=True)
    assert sigma(model.reml()) < 2
    assert sigma(model.sample(seed=1, progress=False)) < 2


def chance_of_wiggles(model, limit):
    """The posterior probability that τ is above the limit, by dense algebra on a grid."""
    design, scale = model._design, model._design.spread
    taus, sigmas = np.geomspace(1e-3, 1e3, 100), np.geomspace(1, 6, 24)
    logs = np.array(
        [
            [
                gaussian_loglik(
                    design, Theta.joined(*np.array([[s], [t]]), np.empty((0, 0, 0))), True
                )
                for s in sigmas
            ]
            for t in taus
        ]
    )
    logs += (stats.t.logpdf(taus / scale, 3) + np.log(taus))[:, None]
    logs += stats.t.logpdf(sigmas / scale, 3) + np.log(sigmas)
    return special.softmax(logs)[taus > limit].sum()


@pytest.mark.parametrize("sampler", tiers(["collapsed", "shaped"], slow=["collapsed"]))
def test_two_modes_get_their_exact_masses(sampler):
    model = bm.Model("y ~ s(t)", seasons(60, 3.3))
    expected = chance_of_wiggles(model, 6)
    assert 0.2 < expected < 0.8
    with quietly(bm.FitWarning):
        fit = model.sample(seed=1, sampler=sampler, progress=False)
    above = fit.idata["posterior"]["s(t)_sd"].values > 6
    assert_agree(means(above.T), expected)  # in each chain
    assert_agree(means(above.ravel()), expected)


@pytest.mark.long
def test_the_plain_sampler_says_that_it_cannot_cross():
    with pytest.warns(bm.FitWarning, match="several modes"):
        bm.Model("y ~ s(t)", seasons(60, 3.3)).sample(200, 200, 2, 1, None, "plain", False)


def test_boosting_leaps_only_where_the_criterion_falls():
    fit = bm.Model("y ~ s(t)", seasons(60)).boost()
    assert fit.path.df.diff().max() > 5
    assert fit.path.criterion.is_monotonic_decreasing
    assert sigma(fit) == pytest.approx(1.555, abs=0.2)
    on_noise = [bm.Model("y ~ s(t)", seasons(60, 0, seed)).boost().path.df for seed in range(40)]
    assert np.mean([df.diff().max() > 1.001 for df in on_noise]) <= 0.05
