"""What ArviZ needs beyond the draws: log priors, means, covariates and refits."""

import functools

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.interop.versions import dataset, groups_of
from tests.support.common import pointwise, quietly, simulated
from tests.support.monte_carlo import assert_agree, log_mean, mean_normal_density
from tests.support.saved_files import SAVED

pytestmark = pytest.mark.libraries

IS_OLD = arviz.__version__.startswith("0.")
DATA = simulated(clusters=8, size=8)
OPTIONS = {"seed": 1, "progress": False}


@functools.cache
def sampled():
    priors = {
        "t": bm.Prior("Normal", mu=-1, sigma=0.1),
        "sigma": bm.Prior("Gamma", alpha=2, beta=1),
        "sd(g)": bm.Prior("Exponential", lam=0.5),
    }
    with quietly():
        return bm.Model("y ~ t + f + s(x, k=6) + (1 | g)", DATA, priors=priors).sample(
            500, **OPTIONS
        )


def test_the_log_prior_has_the_priors_that_can_be_chosen():
    idata = sampled().add_groups("log_prior")
    found, posterior = dataset(idata, "log_prior"), dataset(idata, "posterior")
    assert set(found.data_vars) == {"beta_raw", "sigma", "g_sd", "s(x)_sd", "s(x)_trend"}
    slopes = posterior.beta.sel(coefficient="t")
    np.testing.assert_allclose(
        found.beta_raw.sel(beta_raw_column="t"), stats.norm(-1, 0.1).logpdf(slopes)
    )
    np.testing.assert_allclose(found.sigma, stats.gamma(2).logpdf(posterior.sigma))
    np.testing.assert_allclose(found.g_sd, stats.expon(scale=2).logpdf(posterior.g_sd))


def test_a_selection_prior_is_relative_to_the_drawn_noise():
    model = bm.Model("y ~ t", DATA, select=True)
    with quietly():
        idata = model.sample(20, **OPTIONS).add_groups("log_prior")
    posterior, prior = dataset(idata, "posterior"), model._priors.smooth[0].parameters
    expected = stats.lognorm(prior["sigma"], scale=np.exp(prior["mu"]) * posterior.sigma)
    np.testing.assert_allclose(dataset(idata, "log_prior").t_sd, expected.logpdf(posterior.t_sd))


def test_prior_sensitivity_finds_the_prior_that_the_data_contradict():
    idata = sampled().add_groups("log_likelihood", "log_prior")
    found = (arviz.psens if IS_OLD else arviz.psense)(idata, var_names=["beta", "sigma"]).beta
    assert found.sel(coefficient="t") > 0.2 > found.sel(coefficient="f[T.mid]")


def test_the_mean_and_the_covariates_serve_r2_and_regression_plots(tmp_path):
    fit = sampled()
    idata = fit.add_groups("mean", "posterior_predictive")
    means = dataset(idata, "posterior").mu.values.reshape(-1, len(DATA))
    np.testing.assert_allclose(means.mean(axis=0), fit.predict().estimate)
    covariates = dataset(idata, "constant_data").to_dataframe()
    pd.testing.assert_frame_equal(
        covariates, DATA[covariates.columns], check_dtype=False, check_names=False
    )
    assert set(covariates) == {"t", "f", "x", "g"}

    explained, left = means.var(axis=1), (DATA.y.to_numpy() - means).var(axis=1)
    if IS_OLD:
        found = arviz.r2_score(DATA.y.to_numpy(), means).r2
        assert arviz.plot_lm("y", idata, x="x", y_model="mu").item().has_data()
    else:
        found = arviz.residual_r2(idata, "mu", summary=False).mean()
        assert arviz.plot_lm(idata, x="x", y="mu", y_obs="y", group="posterior") is not None
    assert found == pytest.approx(np.mean(explained / (explained + left)), rel=1e-6)
    idata.to_netcdf(str(tmp_path / "idata.nc"))
    del fit.idata
    assert {"mu", "beta"} <= set(dataset(fit.idata, "posterior").data_vars)


def test_the_mean_is_in_the_responses_units_and_joins_thinned_draws():
    data = DATA.assign(n=10 * DATA.w, k=lambda d: np.random.default_rng(0).binomial(d.n, 0.3))
    with quietly():
        fit = bm.Model("k | trials(n) ~ t", data, "binomial").sample(20, **OPTIONS)
        fit.idata = fit.idata.sel(draw=slice(10, None))
        mean = dataset(fit.add_groups("mean"), "posterior").mu
    assert mean.shape == (4, 10, len(data))
    with quietly():
        chances = fit.predict_draws().to_numpy().T.reshape(4, 20, -1)[:, 10:]
    np.testing.assert_allclose(mean, chances * data.n.to_numpy())
    assert "log_likelihood" not in groups_of(fit.idata)


def known_noise(y, **columns):
    """With σ all but known and a normal prior, leave-one-out densities have a closed form."""
    priors = {"sigma": bm.Prior("LogNormal", sigma=1e-3), "Intercept": bm.Prior("Normal", sigma=3)}
    priors |= {"x": bm.Prior("Normal", sigma=3)} if "x" in columns else {}
    priors |= {"sd(g)": bm.Prior("LogNormal", sigma=1e-3)} if "g" in columns else {}
    formula = "y ~ x" + " + (1 | g)" * ("g" in columns)
    with quietly():
        return bm.Model(formula, {"y": y} | columns, priors=priors).sample(**OPTIONS)


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.slow
def test_refits_give_the_exact_score_where_importance_sampling_fails(by, monkeypatch):
    real_loo = arviz.loo

    def with_a_heavy_last_tail(*arguments, **options):
        result = real_loo(*arguments, **options)
        result.pareto_k[-1] = 1.0  # its estimate falls below the limit in some runs
        return result

    monkeypatch.setattr(arviz, "loo", with_a_heavy_last_tail)
    rng, g = np.random.default_rng(0), np.arange(24) // 3
    x = rng.normal(0, 0.3, 24)
    x[-1] = 6
    y = x + rng.normal(size=8)[g] + rng.normal(size=24) + 4 * (x > 5)
    fit = known_noise(y, x=x, g=g)
    with pytest.warns(bm.FitWarning, match="reloo=True"):
        rough = fit.loo(by)
    with quietly(bm.FitWarning):
        refitted = fit.loo(by, reloo=True)
    covariance = 9 + 9 * np.outer(x, x) + (g[:, None] == g) + np.eye(24)
    kept, left = slice(23 if by is None else 21), slice(23 if by is None else 21, 24)
    slopes = np.linalg.solve(covariance[kept, kept], covariance[kept, left]).T
    given = covariance[left, left] - slopes @ covariance[kept, left]
    own = np.eye(len(given)) + (by is not None)  # a cluster's effect is integrated out
    exact = mean_normal_density(y[left] - slopes @ y[kept], own, given - own, 4000)
    assert_agree(pointwise(refitted)[-1], exact)
    assert pointwise(rough)[-1] != pointwise(refitted)[-1]
    assert np.max(np.asarray(refitted.pareto_k)) <= 0.7
    assert not refitted.warning
    sound = np.asarray(rough.pareto_k) <= 0.7
    np.testing.assert_array_equal(pointwise(refitted)[sound], pointwise(rough)[sound])


@pytest.mark.parametrize(
    ("formula", "family", "by"),
    [
        ("count ~ t + (1 + t | g)", "poisson", "g"),
        ("count ~ t + (1 | g) + (1 | h)", "poisson", "h"),
        ("y ~ t + (1 | g)", "cluster_t", "g"),
        ("y ~ t + ar(step, g)", "gaussian", None),
        ("y ~ t + ar(step, g)", "gaussian", "g"),
    ],
)
@pytest.mark.long
def test_a_refit_agrees_with_importance_sampling_where_that_is_sound(formula, family, by):
    data = simulated(clusters=12, size=6).assign(step=lambda d: d.groupby("g").cumcount())
    data["count"] = np.random.default_rng(0).poisson(np.exp(data.y / 3))
    with quietly(bm.FitWarning):
        fit = bm.Model(formula, data, family).sample(500, **OPTIONS)
        rough, wrapper = fit.loo(by), fit.sampling_wrapper(by)
        unit = int(np.argmin(np.asarray(rough.pareto_k)))
        kept, left = wrapper.sel_observations(unit)
        densities = wrapper.log_likelihood__i(
            left, wrapper.get_inference_data(wrapper.sample(kept))
        )
    assert isinstance(wrapper, arviz.SamplingWrapper)
    refitted = log_mean(np.exp(np.ravel(densities)))
    # With so light a tail, importance sampling is about as precise as the refit.
    assert_agree(refitted, refitted._replace(value=pointwise(rough)[unit]))


def test_a_series_without_times_cannot_lose_a_row():
    with quietly():
        fit = bm.Model("y ~ t + ar(gr=g)", DATA).sample(10, 20, **OPTIONS)
    with pytest.raises(ValueError, match="would be another process"):
        fit.loo(reloo=True)


def test_a_mean_that_is_refused_leaves_no_trace():
    fit = bm.load(SAVED / "version-2-further" / "on-demand.nc")
    with pytest.warns(bm.FitWarning, match="other draws"):
        fit.idata = bm.load(SAVED / "version-2-pymc" / "extended.nc").idata
    with pytest.raises(ValueError, match="do not belong"):
        fit.add_groups("mean")
    del fit.idata
    assert "mu" not in dataset(fit.idata, "posterior")
