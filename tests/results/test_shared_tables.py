"""The interface that all fits share."""

import functools

import arviz
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import bayesmixed as bm
from bayesmixed import progress
from bayesmixed.interop.versions import dataset
from tests.support.common import simulated
from tests.support.monte_carlo import Estimate, assert_agree, estimated, spread_margin

pytestmark = pytest.mark.libraries

DATA = simulated(clusters=60, scaling=0.3)
COLUMNS = ["estimate", "se", "lower", "upper"]


@functools.cache
def fitted(method):
    model = bm.Model("y ~ t + f + s(x, k=10) + s(u, k=6) + offset(o) + (1 + t + s(x) | g)", DATA)
    return model.sample(seed=1, progress=False) if method == "sample" else getattr(model, method)()


@pytest.fixture(params=["reml", "ml", "sample"])
def fit(request):
    return fitted(request.param)


def test_tables(fit):
    tests = [] if fit is fitted("sample") else ["df", "p"]
    assert list(fit.coef().columns) == COLUMNS + tests
    for table in (
        fit.coef()[COLUMNS],
        fit.family_parameters(),
        fit.random_effects("g"),
        fit.predict(),
    ):
        assert list(table.columns) == COLUMNS
        assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert list(fit.curve("s(x)").columns) == ["x", *COLUMNS]
    assert len(fit.random_effects("g")) == 60 * 3
    assert (fit.coef(level=0.5).upper < fit.coef().upper).all()
    assert list(fit.edf.index) == ["Intercept", "t", "f", "s(x)", "s(u)", "(1 + t + s(x) | g)"]


def test_posterior_and_reml_agree_with_ample_data():
    posterior, reml = fitted("sample"), fitted("reml")

    def tables(fit):
        curve = fit.curve("s(x)", at=np.linspace(-2.9, 2.9, 15))
        return pd.concat([fit.coef(), fit.predict(DATA[::10]), curve])[["estimate", "se"]]

    allowed = np.outer(tables(reml).se, [0.4, 0.15])
    assert_agree(estimated(tables, posterior), tables(reml), allowed)
    # A mean over the variances lies above the value at their mode, for a weakly determined τ.
    # It is a mean of 100 draws, among which a curve's edf has a standard deviation of about 1.
    assert_agree(Estimate(posterior.edf, 0.1), reml.edf, allowed=0.5 + 0.05 * reml.edf)


def test_a_prediction_is_the_sum_of_its_reported_parts():
    fit, row = fitted("reml"), DATA.iloc[5]
    coef, effects = fit.coef().estimate, fit.random_effects("g").estimate[row.g]
    curves = [fit.curve(f"s({name})", at=row[name]).estimate[0] for name in "xu"]
    population = (
        row.o + coef["Intercept"] + coef["t"] * row.t + coef.get(f"f[T.{row.f}]", 0) + sum(curves)
    )
    assert fit.predict(groups="zero").estimate[5] == pytest.approx(population)
    assert fit.predict().estimate[5] == pytest.approx(population + effects @ [1, row.t, curves[0]])


@pytest.mark.parametrize("options", [{}, {"groups": "marginal", "interval": "observation"}])
def test_a_row_alone_equals_the_row_in_a_batch(fit, options):
    batch = fit.predict(DATA, **options)
    pd.testing.assert_frame_equal(
        fit.predict(DATA.iloc[[17]], **options), batch.iloc[[17]], atol=1e-10
    )


def test_a_new_group_carries_the_populations_variance(fit):
    rows = DATA.iloc[:3].assign(g="new")
    with pytest.warns(bm.DataWarning, match=r"1 level\(s\) of g were not in the fit"):
        new = fit.predict(rows)
    zero = fit.predict(rows.drop(columns="g"), groups="zero")
    covariates = np.array([np.ones(3), rows.t, fit.curve("s(x)", at=rows.x).estimate])
    population = np.diag(covariates.T @ fit.covariance("g").to_numpy() @ covariates)
    assert_agree(Estimate(new.estimate, np.sqrt(population / 4000)), zero.estimate)
    np.testing.assert_allclose(new.se**2, zero.se**2 + population, 2 * spread_margin(4000, 3))


def test_observation_intervals_add_the_noise(fit):
    sigma = fit.family_parameters().estimate["sigma"]
    mean, observation = fit.predict(), fit.predict(interval="observation")
    np.testing.assert_allclose(
        observation.se**2, mean.se**2 + sigma**2, 2 * spread_margin(4000, len(DATA))
    )


def test_simultaneous_bands_are_wider(fit):
    pointwise, whole = fit.curve("s(x)"), fit.curve("s(x)", simultaneous=True)
    assert (whole.upper > pointwise.upper).all()


def test_summary_and_plot(fit):
    for text in (str(fit.summary()), fit.summary()._repr_html_()):
        assert all(
            word in text for word in ("f[T.mid]", "sd(s(x)|g)", "cor(Intercept, t|g)", "sigma")
        )
    axes = fit.plot()
    assert [ax.get_ylabel() for ax in axes] == ["s(x)", "s(u)"]
    np.testing.assert_allclose(axes[0].lines[-1].get_ydata(), fit.curve("s(x)").estimate)
    pyplot.close("all")


def test_arviz_takes_idata_as_it_is():
    fit = fitted("sample")
    summary = arviz.summary(fit.idata, var_names=["beta", "g_sd"], round_to="none")
    assert summary.loc["beta[t]", "mean"] == pytest.approx(fit.coef().estimate["t"])
    effect = dataset(fit.idata, "posterior").g_effects.sel(g_level=3, g_effect="Intercept").mean()
    assert float(effect) == pytest.approx(fit.random_effects("g").estimate[3, "Intercept"])
    np.testing.assert_array_equal(dataset(fit.idata, "observed_data").y, DATA.y)


def test_unknown_names_suggest_the_nearest(fit):
    with pytest.raises(ValueError, match=r"Did you mean 's\(x\)'"):
        fit.curve("s(xx)")
    with pytest.raises(ValueError, match="Did you mean 'g'"):
        fit.covariance("G")
    with pytest.raises(ValueError, match="Did you mean 'marginal'"):
        fit.predict(groups="marginl")


def test_long_work_shows_one_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    model = bm.Model("y ~ t + (1 | g)", DATA)
    bm.cross_validate(model, folds=2, progress=False)
    assert not capsys.readouterr().err
    bm.cross_validate(model, folds=2)
    shown = capsys.readouterr().err
    assert "Cross-validating" in shown and "Maximising" not in shown


@pytest.mark.parametrize("family", ["Gamma", "gamma", "beta", "weibull"])
def test_pearson_residuals_are_the_distance_from_the_mean_in_deviations(family):
    y = np.random.default_rng(0).beta(2, 3, 200)
    fit = bm.Model("y ~ 1", {"y": y}, family).ml()
    mean, (shape,) = fit.predict().estimate[0], fit.family_parameters().estimate
    deviation = mean / shape**0.5
    if family == "beta":
        deviation = stats.beta(mean * shape, (1 - mean) * shape).std()
    elif family == "weibull":
        deviation = mean * stats.weibull_min(shape).std() / stats.weibull_min(shape).mean()
    np.testing.assert_allclose(fit.residuals(), (y - mean) / deviation, atol=1e-8)


def test_squared_errors_of_counts_and_of_shares_are_not_compared_in_silence():
    data = {"k": np.random.default_rng(0).binomial(20, 0.3, 60), "n": np.full(60, 20)}
    models = {"share": bm.Model("k | trials(n) ~ 1", data, "binomial")}
    with pytest.warns(bm.DataWarning, match="different units"):
        bm.cross_validate(models | {"count": bm.Model("k ~ 1", data, "poisson")}, folds=2)
