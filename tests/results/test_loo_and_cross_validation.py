"""Forecasts, predictive checks, leave-one-out and cross-validation."""

import functools
import importlib
from concurrent.futures import ThreadPoolExecutor

import arviz
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from matplotlib import pyplot
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.interop.versions import dataset
from tests.support.common import ROOT, load, pointwise, quietly, simulated
from tests.support.families import generate
from tests.support.monte_carlo import assert_agree, log_mean, mean_normal_density, means, spreads


@functools.cache
def small(family):
    data = generate(family, "logit" if family == "bernoulli" else "identity", 12, 8)
    priors = {
        key: bm.Prior("Normal", mu=5 * (family == "gaussian" and key != "t"), sigma=2)
        for key in ("Intercept", "t")
    }
    priors |= dict.fromkeys(["sd(g)"] + ["sigma"] * (family == "gaussian"), bm.Prior("HalfNormal"))
    make = functools.partial(bm.Model, "y ~ t + (1 | g)", family=family, priors=priors)
    return data, make, make(data).sample(seed=1, progress=False)


def held_out_densities(posterior, rows, family):
    """Each draw's density of one new cluster, on a fine grid of its intercept."""
    draws = dataset(posterior.idata, "posterior").stack(sample=("chain", "draw"))
    grid = np.linspace(-5, 5, 101)
    predictor = (draws.beta.values.T @ [np.ones(len(rows)), rows.t])[:, None] + (
        draws.g_sd.values.T * grid
    )[:, :, None]
    if family == "gaussian":
        logs = stats.norm.logpdf(rows.y, predictor, draws.sigma.values[:, None, None])
    else:
        logs = special.log_expit(predictor * (2 * rows.y.to_numpy() - 1))
    return np.exp(logs.sum(axis=2)) @ stats.norm.pdf(grid) * 0.1


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
@pytest.mark.slow
def test_loo_by_cluster_agrees_with_refits(family):
    data, make, posterior = small(family)
    with quietly(bm.FitWarning):
        result = posterior.loo(by="g")
    found = pointwise(result)
    for cluster in range(0, 12, 3):
        rows = data[data.g == cluster]
        with quietly(bm.FitWarning):
            refit = make(data[data.g != cluster]).sample(seed=2, progress=False)
        densities = held_out_densities(refit, rows, family)
        ratios = 1 / held_out_densities(posterior, rows, family)
        assert_agree(log_mean(densities), log_mean(ratios)._replace(value=found[cluster]))


def test_loo_names_a_cluster_with_a_bad_pareto_k():
    data, make, _ = small("gaussian")
    with quietly(bm.FitWarning):
        posterior = make(data.assign(y=data.y + 12 * (data.g == 4) * data.t)).sample(
            seed=1, progress=False
        )
    with pytest.warns(bm.FitWarning, match="Pareto k is above 0.7 for g .*'4'"):
        posterior.loo(by="g")


def test_arviz_checks_work_on_the_added_groups():
    data, _, posterior = small("gaussian")
    idata = posterior.add_groups(seed=1)
    draws, logs = dataset(idata, "posterior"), dataset(idata, "log_likelihood").y
    centres = posterior.predict_draws().to_numpy().T.reshape(logs.shape)
    np.testing.assert_allclose(
        logs, stats.norm.logpdf(data.y, centres, draws.sigma.values[:, :, None])
    )
    noise = (dataset(idata, "posterior_predictive").y.values - centres) / draws.sigma.values[
        :, :, None
    ]
    assert_agree(spreads(noise.ravel()), 1)
    assert_agree(spreads(noise.mean(axis=2).ravel()), 96**-0.5)
    assert dataset(idata, "prior_predictive").y.shape == (1, 500, 96)
    pooled = bm.Model("y ~ t", data).sample(seed=1, sampler="shaped", progress=False)
    assert (
        arviz.compare({"mixed": idata, "pooled": pooled.add_groups("log_likelihood")}).index[0]
        == "mixed"
    )
    np.testing.assert_allclose(
        posterior.loo().pareto_k, arviz.loo(idata, pointwise=True).pareto_k, atol=0.15
    )
    (getattr(arviz, "plot_ppc_dist", None) or functools.partial(arviz.plot_ppc, num_pp_samples=20))(
        idata
    )
    pyplot.close("all")


@pytest.mark.slow
def test_a_gaussian_forecast_is_the_conditional_normal():
    data = simulated(clusters=60, scaling=0.4)
    fit = bm.Model("y ~ t + s(x, k=10) + (1 + t + s(x) | g)", data[data.g > 0]).reml()
    rows = data[data.g == 0]
    seen, later = rows.iloc[:4], rows.iloc[4:]
    z = np.column_stack([np.ones(len(rows)), rows.t, fit.curve("s(x)", at=rows.x).estimate])
    covariance = z @ fit.covariance("g").to_numpy() @ z.T
    mean = fit.predict(rows, groups="zero").estimate
    gain = covariance[4:, :4] @ np.linalg.inv(
        covariance[:4, :4] + fit.family_parameters().estimate["sigma"] ** 2 * np.eye(4)
    )
    forecast = fit.predict_draws(later, given=seen).T
    # The forecast also has the coefficients' uncertainty.
    deviations = np.diag(covariance[4:, 4:] - gain @ covariance[:4, 4:]) ** 0.5
    assert_agree(means(forecast), mean[4:] + gain @ (seen.y - mean[:4]), allowed=0.01)
    assert_agree(spreads(forecast), deviations, allowed=0.03 * deviations)
    with pytest.raises(bm.DataError, match="never saw"):
        fit.predict(later, given=data.iloc[-3:])


@pytest.mark.parametrize("family", ["poisson", "cluster_t"])
@pytest.mark.slow
def test_other_forecasts_are_near_the_refit(family):
    data = generate(family, "log" if family == "poisson" else "identity", 80, 8)
    old, new = (bm.Model("y ~ t + (1 | g)", d, family).reml() for d in (data[data.g > 1], data))
    rows = data[data.g <= 1]
    forecast, refit = old.predict_draws(rows, "link", given=rows).T, new.predict(rows, "link")
    assert_agree(means(forecast), refit.estimate, allowed=0.2 * refit.se)
    assert_agree(spreads(forecast), refit.se, allowed=0.13 * refit.se)


@pytest.mark.slow
def test_cross_validation_scores_are_those_of_refits_by_hand():
    data = simulated(clusters=20, size=6)
    result = bm.cross_validate(
        bm.Model("y ~ t + (1 | g)", data), ["reml", "boost"], by="g", folds=4, seed=1
    )
    held = result.folds.index[result.folds == 2]
    fit = bm.Model("y ~ t + (1 | g)", data[~data.g.isin(held)]).reml()
    for cluster in held:
        rows = data[data.g == cluster]
        mean = fit.predict(rows, groups="zero").estimate
        draws = fit.predict_draws(rows, groups="zero")
        noise = fit.family_parameters().estimate["sigma"] ** 2 * np.eye(len(rows))
        own, scores = fit.covariance("g").iloc[0, 0] + noise, result.pointwise.reml.loc[cluster]
        assert_agree(
            scores.log_density, mean_normal_density(rows.y - mean, own, np.cov(draws), 1000)
        )
        assert scores.squared_error == pytest.approx(((rows.y - mean) ** 2).sum())
    logs, scores = result.pointwise.xs("log_density", axis=1, level=1), result.scores
    assert scores.elpd_diff.max() == 0
    assert scores.elpd_diff_se.max() == pytest.approx((logs.reml - logs.boost).sem() * 20)
    assert "elpd_diff" in str(bm.compare({"reml": fit}, scores=result))


def test_models_share_folds_and_get_paired_differences():
    data = simulated(clusters=15)
    models = {"flat": bm.Model("y ~ t", data), "curve": bm.Model("y ~ t + s(x) + (1 | g)", data)}
    both = bm.cross_validate(models, by="g", folds=3)
    alone = bm.cross_validate(models["curve"], by="g", folds=3)
    pd.testing.assert_frame_equal(both.pointwise["curve"], alone.pointwise["reml"])
    gaps = both.pointwise["flat"].log_density - both.pointwise["curve"].log_density
    assert both.scores.elpd_diff["flat"] == pytest.approx(gaps.sum())
    assert both.scores.elpd_diff_se["flat"] == pytest.approx(gaps.std() * 15**0.5)
    labels = bm.cross_validate(models, ["reml", "ml"], folds=2).scores.index
    assert list(labels) == ["flat, reml", "flat, ml", "curve, reml", "curve, ml"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x ~ t", {}, "responses differ"),
        ("w ~ gappy", {}, "different rows"),
        ("w ~ t", {"repeats": "w"}, "weights differ"),
        ("w ~ t", {"family": "poisson"}, "density"),
    ],
)
def test_models_whose_scores_differ_in_kind_are_refused(formula, options, message):
    data = simulated().assign(gappy=lambda d: d.x.where(d.x > -2))
    with quietly():
        models = {"a": bm.Model("w ~ t", data), "b": bm.Model(formula, data, **options)}
    with pytest.raises(ValueError, match=message):
        bm.cross_validate(models)


@pytest.mark.slow
def test_cross_validation_on_executors():
    model = bm.Model(
        "y ~ cs(t) + s(x, k=6) + (1 | g)", generate("sequential", "logit", 30, 8), "sequential"
    )
    run = functools.partial(
        bm.cross_validate, model, ["pql", "ml"], "g", 2, 5, options={"ml": {"points": 3}}
    )
    with quietly(bm.FitWarning):
        expected = run().pointwise
        with ThreadPoolExecutor(2) as executor:
            pd.testing.assert_frame_equal(run(executor=executor).pointwise, expected)
        cluster = LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
        with cluster, Client(cluster) as client:
            pd.testing.assert_frame_equal(run(executor=client.get_executor()).pointwise, expected)


@pytest.mark.long
def test_cluster_scaling_forecasts_auctions_best(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "models")
    errors = importlib.import_module("auctions").forecast_errors(load("auctions.csv"))
    assert errors.mean().idxmin() == errors.median().idxmin() == "cluster scaling"


@pytest.mark.slow
def test_a_held_out_outer_cluster_has_its_inner_effects_integrated_out():
    data = simulated(clusters=48, size=8).assign(outer=lambda d: d.g // 6)
    data["y"] += np.random.default_rng(0).normal(size=8)[data.outer]
    formula = "y ~ t + s(x) + s(u) + (1 | outer/g)"
    with quietly():
        result = bm.cross_validate(bm.Model(formula, data), by="outer", folds=8)
        fit, rows = bm.Model(formula, data[data.outer > 0]).reml(), data[data.outer == 0]
        mean = fit.predict(rows, groups="zero").estimate
        covariance = np.cov(fit.predict_draws(rows, groups="zero"))
    own = fit.covariance("outer:g").iloc[0, 0] * np.equal.outer(*[rows.g.to_numpy()] * 2)
    own += fit.family_parameters().estimate["sigma"] ** 2 * np.eye(len(rows))
    shared = covariance + fit.covariance("outer").iloc[0, 0]
    expected = mean_normal_density(rows.y - mean, own, shared, 1000)
    assert_agree(result.pointwise.reml.log_density[0], expected)
