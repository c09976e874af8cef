"""Likelihood fits' t intervals, against exact tests, dense algebra and R."""

import functools
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesmixed as bm
from tests.support.common import load, quietly
from tests.support.monte_carlo import Estimate, assert_agree
from tests.support.partitions import both

ENDS = ["lower", "upper"]


@pytest.fixture(autouse=True)
def few_clusters_may_warn():
    with quietly():
        yield


def trial(sizes=(8,) * 6, deviation=1.0, seed=0):
    """Clusters g in two arms, with visits t and a covariate x that varies within them."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"g": g, "arm": g % 2, "x": rng.normal(size=len(g))})
    eta = 0.5 * data.arm + deviation * rng.normal(size=len(sizes))[g]
    return data.assign(
        t=data.groupby("g").cumcount(),
        y=eta + rng.normal(size=len(g)),
        event=1 * (rng.random(len(g)) < special.expit(eta)),
        n=rng.poisson(np.exp(eta + 1)),
    )


@functools.cache
def balanced(method="reml"):
    return getattr(bm.Model("y ~ arm + (1 | g)", trial()), method)()


def arms_means():
    return trial().groupby("g").y.mean().to_numpy().reshape(-1, 2).T


def critical(table):
    return np.asarray((table.upper - table.estimate) / table.se)


def t(df):
    return stats.t.ppf(0.975, df)


def satterthwaite(x, covariance, slopes, y=None, bends=None):
    """Each coefficient's df, from the rows' covariance and its derivatives in the variances.
    With responses, the information is the observed one."""
    inverse = np.linalg.inv(covariance)
    estimator = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    projection = inverse - inverse @ x @ estimator
    information = [[np.trace(projection @ a @ projection @ b) / 2 for a in slopes] for b in slopes]
    if y is not None:
        r = projection @ y
        shifted = np.array([a @ r for a in slopes])
        information = shifted @ projection @ shifted.T - information
        for place, bend in (bends or {}).items():
            information[place] += (np.trace(projection @ bend) - r @ bend @ r) / 2
    variances, *moves = (np.diag(estimator @ own @ estimator.T) for own in (covariance, *slopes))
    return 2 * variances**2 / np.sum(moves * np.linalg.solve(information, moves), axis=0)


@pytest.mark.parametrize("method", ["reml", "ml", "pql"])
def test_least_squares_has_its_exact_t(method):
    data = trial()[:7]
    fit, line = getattr(bm.Model("y ~ x", data), method)(), stats.linregress(data.x, data.y)
    margin = t(5) * line.stderr * np.array([-1, 1])
    np.testing.assert_allclose(fit.coef().loc["x", ENDS], line.slope + margin, rtol=1e-4)
    assert fit.__maketables_coef_table__.p["x"] == pytest.approx(line.pvalue, rel=1e-4)
    noise = line.stderr**2 * data.x.var() * 6
    new = fit.predict({"x": [0.0]}, interval="observation").iloc[0]
    expected = t(5) * np.sqrt(line.intercept_stderr**2 + noise)
    assert new.upper - new.estimate == pytest.approx(expected, rel=1e-4)
    draws = fit.predict_draws({"x": [0.0]}, interval="observation", seed=1).to_numpy()
    inside = np.mean(np.abs(draws - line.intercept) < expected)
    assert_agree(Estimate(inside, np.sqrt(0.95 * 0.05 / draws.size)), 0.95)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_six_equal_clusters_have_the_t_test_of_their_means_in_every_table(method):
    fit, (control, treated) = balanced(method), arms_means()
    exact = stats.ttest_ind(treated, control)
    for row in (fit.coef().loc["arm"], fit.comparisons("arm").iloc[0], fit.slopes("arm").iloc[0]):
        np.testing.assert_allclose(row[ENDS].astype(float), exact.confidence_interval(), rtol=1e-3)
    assert fit.__maketables_coef_table__.p["arm"] == pytest.approx(exact.pvalue, rel=1e-3)

    margin = t(4) * np.sqrt((control.var(ddof=1) + treated.var(ddof=1)) / 6)
    for table in (fit.predict({"arm": [0, 1]}, groups="zero"), fit.predictions("arm")):
        np.testing.assert_allclose(table.upper - table.estimate, margin, rtol=1e-3)
    draws = fit.predict_draws({"arm": [0]}, groups="zero").to_numpy()
    inside = np.mean(np.abs(draws - control.mean()) < margin)
    assert_agree(Estimate(inside, np.sqrt(0.95 * 0.05 / draws.size)), 0.95)


def test_ml_keeps_its_own_standard_errors():
    ratio = balanced("ml").coef().se / balanced().coef().se
    np.testing.assert_allclose(ratio, np.sqrt(4 / 6), rtol=1e-3)


def test_a_variance_of_zero_still_rests_on_six_clusters():
    data = trial(deviation=0)
    data["y"] -= 0.9 * data.groupby("g").y.transform("mean")
    fit = bm.Model("y ~ arm + (1 | g)", data).reml()
    assert fit.boundary
    np.testing.assert_allclose(critical(fit.coef()), t(4), rtol=1e-3)


def test_a_band_is_that_of_the_multivariate_t():
    chis = np.sqrt(stats.chi2.ppf(np.arange(0.0005, 1, 0.001), 4) / 4)
    width = critical(balanced().predictions("arm", simultaneous=True))[0]
    coverage = np.mean((2 * special.ndtr(width * chis) - 1) ** 2)
    assert_agree(Estimate(coverage, np.sqrt(0.95 * 0.05 / 10_000)), 0.95)


def test_a_clusters_own_mean_rests_mostly_on_its_own_rows():
    widths = critical(balanced().predict(trial()[:1]))
    assert t(48) < widths[0] < t(30)


@pytest.mark.parametrize("equations", ["dense", "sparse"])
def test_unequal_clusters_with_slopes_and_a_crossed_factor_against_dense_algebra(equations):
    data, rng = trial((9, 14, 20, 7, 12, 25, 10, 16)), np.random.default_rng(1)
    data["h"] = rng.integers(4, size=len(data))
    data["y"] += rng.normal(size=8)[data.g] * data.x + rng.normal(size=4)[data.h] * 2
    model = bm.Model("y ~ arm + x + (x | g) + (1 | h)", data)
    model._design = replace(model._design, equations=equations)
    fit, (g, h, x) = model.reml(), data[["g", "h", "x"]].to_numpy().T
    own, crossed = (fit.covariance(name).to_numpy() for name in "gh")
    same = g[:, None] == g
    slopes = [
        same,
        same * np.outer(x, x),
        same * np.add.outer(x, x),
        h[:, None] == h,
        np.eye(len(x)),
    ]
    sigma = fit.family_parameters().estimate["sigma"]
    variances = own[0, 0], own[1, 1], own[0, 1], crossed.item(), sigma**2
    matrix = np.column_stack([np.ones(len(x)), data.arm, x])
    df = satterthwaite(matrix, np.tensordot(variances, slopes, 1), slopes, data.y.to_numpy())
    np.testing.assert_allclose(critical(fit.coef()), t(df), rtol=1e-4)


def test_an_unbalanced_split_plot_has_lmertests_degrees_of_freedom():
    oats = load("nlme/Oats").drop([0, 5, 6, 7, 30, 41, 42])
    table = bm.Model("yield ~ Variety + nitro + (1 | Block/Variety)", oats).reml().coef()
    np.testing.assert_allclose(table.df, [9.676, 10.744, 10.834, 47.295], rtol=1e-3)


def test_correlated_residuals_against_dense_algebra():
    data = trial((5,) * 10)
    fit = bm.Model("y ~ arm + t + ar(t, g)", data).reml()
    rho, (g, time) = fit.family_parameters().estimate.iloc[1], data[["g", "t"]].to_numpy().T
    lags = np.abs(time[:, None] - time)
    correlations = (g[:, None] == g) * rho**lags
    matrix = np.column_stack([np.ones(len(g)), data.arm, time])
    covariance = correlations * fit.family_parameters().estimate["sigma"] ** 2
    slopes = [covariance, covariance * lags]  # in the logarithms of σ² and ρ
    bends = {(i, j): covariance * lags ** (i + j) for i in (0, 1) for j in (0, 1)}
    df = satterthwaite(matrix, covariance, slopes, data.y.to_numpy(), bends)
    np.testing.assert_allclose(fit.coef().df, df, rtol=1e-3)
    assert df[1] < 20


def test_a_sigma_for_each_arm_gives_welchs_interval():
    data = trial((4, 9))
    data["y"] *= 3 - 2 * data.arm
    row = bm.Model(["y ~ arm", "sigma ~ arm"], data).reml().coef().loc["arm"]
    exact = stats.ttest_ind(data.y[4:], data.y[:4], equal_var=False).confidence_interval()
    np.testing.assert_allclose(row[ENDS], exact, rtol=5e-3)


def test_a_curve_of_set_smoothness_has_the_residual_degrees_of_freedom():
    data = trial()[:20]
    fit = bm.Model("y ~ s(x, k=8, df=4)", data.assign(y=data.y + 3 * np.sin(2 * data.x))).reml()
    np.testing.assert_allclose(critical(fit.curve("s(x)")), t(20 - fit.edf.sum()), rtol=1e-6)


@pytest.mark.parametrize("bend", [0, 3])
def test_a_band_is_widened_to_the_mean_square_error_over_the_smooths_variance(bend):
    data = trial(deviation=0)[:30]
    data["y"] += bend * np.sin(2 * data.x)
    fit = bm.Model("y ~ s(x, k=8)", data).reml()
    columns, is_free = fit._design.rows.matrix, fit._structure.unpenalised
    free, bent = (
        columns[:, is_free],
        columns[:, ~is_free] / np.sqrt(fit._structure.penalties[0, ~is_free]),
    )
    (sigma,), (estimate,) = fit._estimate.theta.family, fit._estimate.theta.penalty

    def at(deviation):
        """The restricted log-likelihood, and the fitted values with their variances."""
        inverse = np.linalg.inv(deviation**2 * bent @ bent.T + sigma**2 * np.eye(30))
        information = free.T @ inverse @ free
        projection = inverse - inverse @ free @ np.linalg.solve(information, free.T @ inverse)
        logs = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
        hat = np.eye(30) - sigma**2 * projection
        return (logs - data.y @ projection @ data.y) / 2, hat @ data.y, sigma**2 * hat.diagonal()

    left = bent - free @ np.linalg.lstsq(free, bent, rcond=None)[0]
    unit = sigma / np.linalg.norm(left, axis=0).max()
    grid = unit * np.sinh(np.arcsinh(estimate / unit) + np.linspace(-3.9, 3.9, 201))
    logs, means, variances = map(np.array, zip(*map(at, grid), strict=True))
    table = fit.predict()
    squares = special.softmax(logs) @ (variances + (means - table.estimate.to_numpy()) ** 2)
    widening = np.sqrt(np.maximum(squares / table.se**2, 1))
    assert widening.max() > 1.03
    np.testing.assert_allclose(critical(table), t(30 - fit.edf.sum()) * widening, rtol=5e-3)


def test_pqls_intervals_allow_for_its_distance_from_reml():
    model = bm.Model("event ~ x + (1 | g)", trial((2,) * 300, deviation=2), "bernoulli")
    rough, accurate = model.pql().coef(), model.reml().coef()
    errors = np.hypot(accurate.se, accurate.estimate - rough.estimate)
    assert (errors > 1.1 * rough.se).all()
    np.testing.assert_allclose(rough.upper - rough.estimate, 1.96 * errors, rtol=0.02)


def test_counts_have_the_degrees_of_freedom_of_their_working_model():
    data = trial((9, 14, 20, 7, 12, 25))
    fit = bm.Model("n ~ arm + x + (1 | g)", data, "poisson").reml()
    same = np.equal.outer(*[data.g.to_numpy()] * 2)
    covariance = np.diag(1 / fit.predict().estimate)
    covariance += same * fit.covariance("g").iloc[0, 0]
    df = satterthwaite(np.column_stack([np.ones(len(data)), data.arm, data.x]), covariance, [same])
    np.testing.assert_allclose(critical(fit.coef()), t(df), rtol=1e-4)


def test_thresholds_rest_on_the_clusters_too():
    data = trial((20,) * 6)
    fit = bm.Model("o ~ arm + (1 | g)", data.assign(o=np.digitize(data.y, [0, 1])), "cumulative")
    widths = critical(fit.reml().family_parameters())
    assert np.all((t(6) < widths) & (widths < t(3.5)))


def test_known_variances_leave_normal_intervals():
    fit = bm.Model("n ~ arm", trial(), "poisson").ml()
    np.testing.assert_allclose(critical(fit.coef()), t(np.inf))


def studies(y, errors, method="reml"):
    data = {"y": y, "s": errors, "study": range(len(y))}
    return getattr(bm.Model("y | se(s) ~ 1 + (1 | study)", data), method)().coef().iloc[0]


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_studies_have_hartung_and_knapps_interval(method):
    y, errors = np.array([0.1, 0.5, -0.3, 0.25, 0.9]), np.array([0.05, 0.2, 0.1, 0.3, 0.15])

    def deviance(variance):
        weights = 1 / (errors**2 + variance)
        squares = weights @ (y - np.average(y, weights=weights)) ** 2
        return squares - np.log(weights).sum() + (method == "reml") * np.log(weights.sum())

    weights = 1 / (errors**2 + optimize.minimize_scalar(deviance, bounds=(0, 2)).x)
    mean = np.average(y, weights=weights)
    margin = t(4) * np.sqrt(np.average((y - mean) ** 2, weights=weights) / 4)
    row = studies(y, errors, method)
    np.testing.assert_allclose(row[ENDS], [mean - margin, mean + margin], rtol=1e-3)
    assert row.se == pytest.approx(weights.sum() ** -0.5, rel=1e-3)
    of_metafor = {"reml": [-0.294175, 0.848963], "ml": [-0.300095, 0.848237]}  # test="knha"
    np.testing.assert_allclose(row[ENDS], of_metafor[method], atol=1e-5)


def test_studies_that_agree_are_no_surer_than_their_errors():
    row = studies([0.3, 0.301, 0.299, 0.3], [0.2] * 4)
    assert row.upper - row.estimate == pytest.approx(t(np.inf) * 0.1)


def test_one_study_with_nearly_all_the_weight_counts_as_one():
    row = studies([0.0, 0.2, -0.25, 0.3, -0.2], [0.02, 0.25, 0.25, 0.3, 0.3])
    assert critical(row) > t(2)


def test_robust_errors_have_the_degrees_of_freedom_of_the_clusters_behind_them():
    np.testing.assert_allclose(critical(balanced().robust().coef()), t([2, 4]), rtol=1e-6)
    data = trial((1,) * 400).assign(arm=np.arange(400) < 5)
    assert critical(bm.Model("y ~ arm", data).reml().robust().coef())[1] == pytest.approx(
        t(4), rel=0.02
    )


def test_a_saved_fit_keeps_its_intervals(tmp_path):
    for index, fit in enumerate([balanced("ml"), bm.Model("y ~ x", trial()).reml()]):
        fit.save(path := tmp_path / f"{index}.nc")
        pd.testing.assert_frame_equal(bm.load(path).predict(), fit.predict())


@pytest.mark.slow
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("n", "poisson")])
def test_a_dask_frames_intervals_are_those_in_memory(response, family):
    with dask.config.set(scheduler="synchronous"):
        models = both(f"{response} ~ arm + x + (1 | g)", trial((9, 14, 20, 7, 12, 25)), family)
        widths = [critical(model.reml().coef()) for model in models]
    np.testing.assert_allclose(*widths, rtol=1e-3)
    assert widths[0][1] > t(6)


@pytest.mark.long
@pytest.mark.parametrize("method", ["reml", "ml", "pql"])
@pytest.mark.parametrize(("response", "family"), [("event", "bernoulli"), ("n", "poisson")])
def test_six_clusters_cover(response, family, method):
    covered = []
    for seed in range(150):
        model = bm.Model(f"{response} ~ arm + (1 | g)", trial((20,) * 6, 0.7, seed), family)
        row = getattr(model, method)().coef().loc["arm"]
        covered.append(row.lower < 0.5 < row.upper)
    assert_agree(Estimate(np.mean(covered), np.sqrt(0.95 * 0.05 / 150)), 0.95)
