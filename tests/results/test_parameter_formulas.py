"""What fits with several predictors answer."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from tests.support.common import pointwise, quietly
from tests.support.families import generate, location_scale
from tests.support.monte_carlo import assert_agree, log_mean, means

DATA = location_scale()
NEW = pd.DataFrame({"x": [-2.0, 0.0, 2.5], "g": [0, 1, 2]})
KINDS = ("reml", "boost", "sample")


@functools.cache
def model():
    return bm.Model(["y ~ s(x, k=8) + (1 | g)", "sigma ~ s(x, k=6) + (1 | g)"], DATA)


@functools.cache
def fitted(kind):
    options = {"sample": {"seed": 1, "progress": False}, "boost": {"progress": False}}
    return getattr(model(), kind)(**options.get(kind, {}))


@pytest.mark.parametrize("kind", KINDS)
def test_a_parameters_prediction_is_the_sum_of_its_tables(kind):
    fit = fitted(kind)
    curve = fit.curve("s(x)", at=NEW.x, parameter="sigma")
    truth = 0.5 * (np.cos(NEW.x) - np.cos(DATA.x).mean())
    assert (abs(curve.estimate - truth) < 3 * curve.se).all()
    effects = fit.random_effects("g", parameter="sigma").estimate.to_numpy()[:3]
    total = fit.coef(parameter="sigma").estimate.item() + curve.estimate + effects
    np.testing.assert_allclose(fit.predict(NEW, "link", parameter="sigma").estimate, total)
    assert fit.covariance("g", parameter="sigma").iloc[0, 0] ** 0.5 == pytest.approx(0.3, abs=0.12)
    assert "Coefficients of log(sigma)" in str(fit.summary())
    assert fit.family_parameters().empty
    with pytest.raises(ValueError, match="sigma"):
        fit.coef(parameter="nu")


def test_sigmas_mean_over_groups_is_that_of_a_lognormal():
    fit = fitted("reml")
    typical = fit.predict(NEW, groups="zero", parameter="sigma").estimate
    variance = fit.covariance("g", parameter="sigma").iloc[0, 0]
    averaged = fit.predict(NEW, groups="marginal", parameter="sigma").estimate
    np.testing.assert_allclose(averaged, typical * np.exp(variance / 2))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("groups", ["conditional", "marginal"])
def test_observation_intervals_follow_sigma(kind, groups):
    table = fitted(kind).predict(groups=groups, interval="observation", level=0.8)
    inside = (table.lower < DATA.y) & (DATA.y < table.upper)
    by_noise = inside.groupby(np.cos(DATA.x) > 0).mean()
    assert by_noise.between(0.72, 0.92).all()


def test_row_densities_use_each_rows_sigma():
    fit = fitted("sample")
    found = fit.add_groups("log_likelihood")["log_likelihood"]["y"].values.reshape(4000, -1)
    centres, sigmas = (fit.predict_draws(parameter=name).to_numpy().T for name in (None, "sigma"))
    np.testing.assert_allclose(found, stats.norm.logpdf(DATA.y, centres, sigmas), atol=1e-9)


def cluster_density(fit, rows, draw):
    """On a grid over both of a new cluster's effects: their weights, and the rows' density."""
    posterior, axis = fit.idata["posterior"], np.linspace(-5, 5, 61)
    spreads = [posterior[name].values.ravel()[draw] for name in ("g_sd", "sigma_g_sd")]
    means, logs = (rows[name][:, draw] for name in ("means", "logs"))
    means = means + spreads[0] * axis[:, None, None]
    sigmas = np.exp(logs + spreads[1] * axis[:, None])
    weights = np.outer(*[stats.norm.pdf(axis) / 6] * 2)
    return weights * stats.norm.pdf(rows["y"], means, sigmas).prod(axis=2), sigmas


def without_effects(fit, rows):
    means, logs = (
        fit.predict_draws(rows, "link", "zero", parameter=name).to_numpy()
        for name in (None, "sigma")
    )
    return {"y": rows.y.to_numpy(), "means": means, "logs": logs}


@pytest.mark.slow
def test_leaving_a_cluster_out_integrates_both_of_its_effects():
    fit = fitted("sample")
    with quietly(bm.FitWarning):
        found = pointwise(fit.loo(by="g"))
    for cluster in range(3):
        rows = without_effects(fit, DATA[DATA.g == cluster])
        logs = np.log([cluster_density(fit, rows, draw)[0].sum() for draw in range(0, 4000, 4)])
        # The grid takes a quarter of the same draws, so its error bounds that of the difference.
        assert_agree(log_mean(np.exp(-logs)), -found[cluster])


@pytest.mark.slow
def test_a_new_clusters_rows_inform_its_sigma():
    fit, given = fitted("sample"), DATA[:8].assign(g=99)
    given["y"] = np.sin(given.x) + 1.2 * np.cos(np.arange(8) * 2)
    rows, expected = without_effects(fit, given), []
    for draw in range(0, 4000, 4):
        weights, sigmas = cluster_density(fit, rows, draw)
        expected.append(weights.sum(axis=0) @ sigmas / weights.sum())
    found = fit.predict_draws(given, given=given, parameter="sigma")
    assert_agree(means(found.T), means(expected))


@pytest.mark.long
def test_cross_validation_and_comparison_see_every_predictor():
    models = {"varying": model(), "constant": bm.Model("y ~ s(x, k=8) + (1 | g)", DATA)}
    for by in (None, "g"):
        scores = bm.cross_validate(models, by=by, folds=4, seed=1, progress=False).scores
        assert scores.elpd.iloc[0] > scores.elpd.iloc[1] + 15
        assert "varying" in str(scores.index[0])
    comparison = bm.compare({kind: fitted(kind) for kind in KINDS})
    assert {"s(x)", "sigma_s(x)"} <= set(comparison.distances.index)
    assert "sigma_Intercept" in comparison.coefficients.index


def test_plots_draw_a_parameters_numbers():
    fit = fitted("reml")
    (ax,) = fit.plot(parameter="sigma")
    curve = next(line for line in ax.lines if len(line.get_ydata()) == 100)
    np.testing.assert_allclose(curve.get_ydata(), fit.curve("s(x)", parameter="sigma").estimate)
    (ax,) = bm.plots.clusters(fit, "x", levels=[0], parameter="sigma")
    ends = DATA[DATA.g == 0].sort_values("x").iloc[[0, -1]]
    np.testing.assert_allclose(
        ax.lines[0].get_ydata()[[0, -1]], fit.predict(ends, parameter="sigma").estimate
    )
    points = bm.plots.residuals(fit, parameter="sigma")[0].collections[0].get_offsets()
    logs = fit.predict(scale="link", parameter="sigma").estimate
    pearson = (DATA.y - fit.predict().estimate) / np.exp(logs)
    np.testing.assert_allclose(points[:, 1], pearson[logs.sort_values().index])


def test_an_ordinal_scale_divides_the_distance_to_each_threshold():
    data = generate("cumulative", "logit", 40, 10)
    fit = bm.Model(["y ~ x + (1 | g)", "scale ~ t"], data, "cumulative").ml()
    distances = fit.family_parameters().estimate.to_numpy() - np.outer(data.x, fit.coef().estimate)
    scales = np.exp(np.outer(data.t, fit.coef(parameter="scale").estimate))
    below = fit.predict(groups="zero").cumsum(axis=1).iloc[:, :3]
    np.testing.assert_allclose(below, special.expit(distances / scales))
