"""Checks and scores of tallied rows, of transformed responses, and of rows with lone effects."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.design.responses.transformed import scored_response
from bayesmixed.families.records import all_shown
from bayesmixed.fits.posterior import PosteriorFit
from bayesmixed.interop.versions import dataset
from tests.support.common import pointwise, quietly
from tests.support.monte_carlo import draws_of


def sampled(model, draws=100):
    with quietly(bm.FitWarning):
        return model.sample(draws, chains=2, seed=1, progress=False)


def loo_of(fit, *arguments, **options):
    with quietly(bm.FitWarning):
        return pointwise(fit.loo(*arguments, **options))


def log_likelihood(fit):
    (values,) = dataset(fit.add_groups("log_likelihood"), "log_likelihood").values()
    return values.values.reshape(-1, values.shape[-1])


@functools.cache
def frequencies():
    """A table of counts with too many zeros, and its rows written out."""
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"site": rng.integers(0, 6, 400), "dose": rng.integers(0, 5, 400)})
    rows["y"] = rng.poisson(np.exp(0.6 + 0.1 * rows.dose + rows.site / 8)) * (rng.random(400) < 0.7)
    table = rows.value_counts().reset_index(name="n")
    return table, table.loc[table.index.repeat(table.n)]


def both(formula, family):
    table, rows = frequencies()
    return bm.Model(formula, table, family, repeats="n"), bm.Model(formula, rows, family)


@pytest.mark.parametrize(
    ("formula", "family", "fault"),
    [("y ~ dose + (1 | site)", "poisson", "zeros"), ("y ~ dose + C(site)", "gaussian", "skewness")],
)
def test_a_table_is_checked_as_its_rows_are(formula, family, fault):
    tallied, written = (model.reml().check() for model in both(formula, family))
    assert tallied.table.found[fault]
    expected = written.table.loc[tallied.table.index]
    np.testing.assert_allclose(tallied.table["size"], expected["size"], atol=1e-4)
    np.testing.assert_allclose(np.log(tallied.table.p_value), np.log(expected.p_value), atol=1e-2)
    pd.testing.assert_series_equal(tallied.residuals, written.residuals, atol=1e-3)


@pytest.mark.slow
def test_a_table_of_billions_is_checked_on_a_sample():
    table = pd.DataFrame({"y": range(12), "n": np.round(4e9 * stats.poisson.pmf(range(12), 1.5))})
    assert bm.Model("y ~ 1", table, "poisson", weights="n").ml().check().ok


@pytest.mark.parametrize("by", [None, "site"])
def test_a_table_is_cross_validated_as_its_rows_are(by):
    with quietly(bm.FitWarning):  # a fold's sites may not differ
        tallied, written = (
            bm.cross_validate(model, by=by, folds=3, progress=False)
            for model in both("sqrt(y + 1) ~ dose + (1 | site)", "gaussian")
        )
    pd.testing.assert_frame_equal(tallied.pointwise, written.pointwise, atol=1e-3)
    pd.testing.assert_series_equal(tallied.folds, written.folds)


@pytest.mark.libraries
def test_loo_leaves_out_one_repeat_at_a_time():
    tallied, written = both("sqrt(y + 1) ~ dose + (1 | site)", "gaussian")
    fit = sampled(tallied)
    same = PosteriorFit(written._design, fit._draws.result, fit._priors, 0)
    for by in (None, "site"):
        np.testing.assert_allclose(loo_of(fit, by), loo_of(same, by), rtol=1e-8)
    np.testing.assert_allclose(log_likelihood(fit), log_likelihood(same), rtol=1e-8)


@pytest.mark.libraries
@pytest.mark.slow
def test_a_refit_keeps_the_other_repeats_of_its_row():
    table = {"y": np.exp([0.0, 1.0, 6.0]), "n": [20, 20, 2]}
    wrapper = sampled(bm.Model("log(y) ~ 1", table, repeats="n")).sampling_wrapper()
    with quietly(bm.FitWarning):
        refit = wrapper.sample(41)
    np.testing.assert_array_equal(refit.design.weights, [20, 20, 1])
    draws = PosteriorFit(refit.design, refit.inference.result, None, 0)
    mean, sigma = draws.predict_draws().iloc[0], refit.inference.theta.family[:, 0]
    expected = stats.lognorm.logpdf(np.exp(6), sigma, scale=np.exp(mean))
    np.testing.assert_allclose(wrapper.log_likelihood__i(41, refit).values.ravel(), expected)


@functools.cache
def amounts():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"g": np.arange(60) // 5, "x": rng.uniform(1, 2, 60)})
    data["y"] = np.exp(data.x + rng.normal(0, 0.4, 12)[data.g] + rng.normal(0, 0.3, 60))
    return data.assign(seen=rng.random(60) < 0.7, area=rng.uniform(1, 3, 60))


@pytest.mark.parametrize(
    ("response", "function"),
    [
        ("y / 10", lambda y, d: y / 10),
        ("log(y + 1, 3)", lambda y, d: np.log(y + 1) / np.log(3)),
        ("I(-1 / sqrt(y))", lambda y, d: -(y**-0.5)),
        ("I((y^0.3 - 1) / 0.3)", lambda y, d: (y**0.3 - 1) / 0.3),
        ("scale(log10(y))", lambda y, d: np.log10(y) / np.log10(d.y).std(ddof=1)),
        ("qlogis(y / 100)", lambda y, d: special.logit(y / 100)),
        ("asin(sqrt(y / 100))", lambda y, d: np.arcsin(np.sqrt(y / 100))),
        ("log(y / area)", lambda y, d: np.log(y / d.area)),
        ("I(x * y)", lambda y, d: d.x * y),
        ("ifelse(y > 4, log(y / 4), y / 4 - 1)", lambda y, d: np.where(y > 4, np.log(y), y / 4)),
    ],
)
def test_the_jacobian_is_the_slope_of_the_response(response, function):
    data = amounts()
    slopes = (function(data.y + 1e-6, data) - function(data.y - 1e-6, data)) / 2e-6
    scored = scored_response(bm.Model(f"{response} ~ x", data)._design)
    np.testing.assert_allclose(scored.log_jacobian, np.log(np.abs(slopes)), atol=1e-6)


def test_responses_without_a_slope_say_how_they_are_scored():
    data = {"y": [0.0, 1, 2, 4, 9]}
    with pytest.warns(bm.FitWarning, match="halfway to the next value"):
        scored = scored_response(bm.Model("sqrt(y) ~ 1", data)._design)
    np.testing.assert_allclose(np.exp(-scored.log_jacobian), [0.5**0.5, 2, 8**0.5, 4, 6])
    for response in ("abs(y - 3)", "pmin(y, 3)"):
        with pytest.warns(bm.FitWarning, match="not one-to-one in y"):
            assert not scored_response(bm.Model(f"{response} ~ 1", data)._design).log_jacobian.any()


@pytest.mark.libraries
@pytest.mark.parametrize("addition", ["", " | cens(1 - seen)"])
def test_a_logged_response_scores_as_the_lognormal_family_does(addition):
    logged = bm.Model(f"log(y){addition} ~ x + (1 | g)", amounts())
    family = bm.Model(f"y{addition} ~ x + (1 | g)", amounts(), "lognormal")
    fit = sampled(logged, 50)
    same = PosteriorFit(family._design, fit._draws.result, fit._priors, 0)
    np.testing.assert_allclose(log_likelihood(fit), log_likelihood(same), rtol=1e-8)
    np.testing.assert_allclose(loo_of(fit, "g"), loo_of(same, "g"), atol=5e-3)


def test_cross_validation_does_not_depend_on_the_responses_unit():
    models = {own: bm.Model(f"{own} ~ x", amounts()) for own in ("y", "y / 10", "scale(y)")}
    scores = bm.cross_validate(models, progress=False).scores
    np.testing.assert_allclose(scores.elpd, scores.elpd["y"], rtol=1e-6)
    assert scores.mse.isna().tolist() == [False, True, True]


@pytest.mark.libraries
@pytest.mark.slow
def test_an_effect_of_one_row_is_integrated_out():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"g": np.r_[:20, 20 + np.arange(20) // 4]})
    data["y"] = rng.poisson(np.exp(2 + rng.normal(size=25)[data.g]))
    fit = sampled(bm.Model("y ~ 1 + (1 | g)", data, "poisson"), 50)
    (intercept, sd), grid = draws_of(fit, "beta", "g_sd").T, np.linspace(-9, 9, 3001)
    rates = np.exp(intercept[:, None] + sd[:, None] * grid)
    alone = [stats.poisson.pmf(y, rates) @ stats.norm.pdf(grid) * 0.006 for y in data.y[:20]]
    densities = log_likelihood(fit)
    np.testing.assert_allclose(densities[:, :20], np.log(alone).T, atol=0.01)
    others = stats.poisson.logpmf(data.y, fit.predict_draws().to_numpy().T)
    np.testing.assert_allclose(densities[:, 20:], others[:, 20:])
    np.testing.assert_allclose(loo_of(fit)[:20], loo_of(fit, "g")[:20], atol=0.01)


@pytest.mark.libraries
@pytest.mark.slow
def test_a_rows_own_cell_of_a_latent_process_is_integrated_out():
    rng, times = np.random.default_rng(6), np.arange(30)
    data = pd.DataFrame({"t": times, "y": rng.poisson(np.exp(2 + np.sin(times / 2)))})
    fit = sampled(bm.Model("y ~ ar(t)", data, "poisson"), 20)
    densities, result = log_likelihood(fit), fit._draws.result
    rho, sd = all_shown(fit._design.parameters, result.theta.family)[7]
    intercept, path = draws_of(fit, "beta")[7, 0], result.coefficients[7, 1:]
    precision = np.linalg.inv(sd**2 * rho ** np.abs(times[:, None] - times))
    centres, grid = path - precision @ path / np.diag(precision), np.linspace(-9, 9, 3001)
    rates = np.exp(intercept + centres + grid[:, None] / np.sqrt(np.diag(precision)))
    expected = stats.norm.pdf(grid) * 0.006 @ stats.poisson.pmf(data.y.to_numpy(), rates)
    np.testing.assert_allclose(densities[7], np.log(expected), atol=0.01)


@pytest.mark.parametrize(
    ("family", "noise", "is_skewed", "cure"),
    [
        ("gaussian", lambda r: r.gumbel(size=600), True, None),
        ("gaussian", lambda r: 9 - r.gumbel(size=600) / 2, True, None),
        ("gaussian", lambda r: r.lognormal(3, 0.3, 600), True, "lognormal"),
        ("lognormal", lambda r: 50 * r.gamma(2, size=600), True, "gamma"),
        ("gaussian", lambda r: r.standard_t(3, 600), False, None),
    ],
)
def test_skewed_residuals_are_found_and_heavy_tails_are_not_taken_for_them(
    family, noise, is_skewed, cure
):
    rng = np.random.default_rng(7)
    data = pd.DataFrame({"x": rng.uniform(size=600)}).assign(y=lambda d: d.x + noise(rng))
    check = bm.Model("y ~ x", data, family).reml().check()
    families = [own.family for own in check.findings if own.test == "skewness"]
    assert families == [cure] * is_skewed
    if cure:
        assert not bm.Model("y ~ x", data, cure).reml().check().table.found["skewness"]
