"""R² and the intraclass correlation against their formulas, and the table for maketables."""

import numpy as np
import pytest

import bayesmixed as bm
from bayesmixed.fits.tabulated import unmarked
from tests.support.common import load, simulated, sleep_model
from tests.support.families import generate
from tests.support.saved_files import saved


def shares(fixed, random, residual):
    total = fixed + random + residual
    return [fixed / total, (fixed + random) / total, random / (random + residual)]


def found(fit):
    return [*fit.r2().estimate, fit.icc().estimate.iloc[-1]]


def test_random_slopes_are_averaged_over_the_rows():
    fit, days = sleep_model().reml(), load("lme4/sleepstudy").Days
    z = np.column_stack([np.ones(180), days])
    random = np.mean(np.sum(z @ fit.covariance("Subject").to_numpy() * z, axis=1))
    fixed, noise = np.var(fit.coef().estimate["Days"] * days, ddof=1), fit.family_parameters()
    np.testing.assert_allclose(found(fit), shares(fixed, random, noise.estimate["sigma"] ** 2))
    assert fit.r2().se.isna().all()


@pytest.mark.parametrize(
    ("family", "link", "residual"),
    [
        ("bernoulli", "logit", lambda mean, own: np.pi**2 / 3),
        ("cumulative", "probit", lambda mean, own: 1),
        ("cox", "log", lambda mean, own: np.pi**2 / 6),
        ("poisson", "log", lambda mean, own: np.log(1 + 1 / mean)),
        ("negbinomial", "log", lambda mean, own: np.log(1 + 1 / mean + 1 / own.alpha)),
        ("gamma", "log", lambda mean, own: np.log(1 + 1 / own.alpha)),
        ("lognormal", "identity", lambda mean, own: own.sigma**2),
        ("student", "identity", lambda mean, own: own.sigma**2 * own.nu / (own.nu - 2)),
    ],
)
def test_each_familys_residual_variance(family, link, residual):
    data = generate(family, link, 40, 10)
    fit = bm.Model("y ~ t + (1 | g)", data, family, link).reml()
    fixed = np.var(fit.coef().estimate["t"] * data.t, ddof=1)
    random = fit.covariance("g").iloc[0, 0]
    mean = np.exp(fit.predict(scale="link", groups="zero").estimate).mean() * np.exp(random / 2)
    expected = shares(fixed, random, residual(mean, fit.family_parameters().estimate))
    np.testing.assert_allclose(found(fit), expected)


def test_a_posterior_has_the_shares_of_each_draw():
    fit = saved("-pymc/extended")
    draws, x = fit.idata["posterior"], fit._design.frame.x
    slope, deviation, sigma = (
        np.ravel(own) for own in (draws["beta"][..., 1], draws["g_sd"], draws["sigma"])
    )
    expected = np.array(shares(slope**2 * x.var(), deviation**2, sigma**2))
    np.testing.assert_allclose(found(fit), expected.mean(axis=1))
    assert fit.icc(0.5).upper["g"] == pytest.approx(np.quantile(expected[2], 0.75))


def test_several_factors_and_a_formula_for_sigma():
    data = simulated()
    fit = bm.Model(["y ~ s(x) + (1 | g) + (1 | h)", "sigma ~ t"], data).reml()
    random = np.array([fit.covariance(name).iloc[0, 0] for name in "gh"])
    total = random.sum() + np.mean(fit.predict(parameter="sigma").estimate ** 2)
    assert list(fit.icc().index) == ["g", "h", "g + h"]
    np.testing.assert_allclose(fit.icc().estimate, np.r_[random, random.sum()] / total)
    with pytest.raises(ValueError, match="needs random effects"):
        bm.Model("y ~ x", data).reml().icc()


def test_effects_that_differ_between_thresholds_count():
    data = generate("sequential", "logit", 40, 10)
    fit = bm.Model("y ~ cs(t)", data, "sequential").reml()
    fixed = np.mean(fit.coef().estimate ** 2) * data.t.var()
    assert fit.r2().estimate["marginal"] == pytest.approx(fixed / (fixed + np.pi**2 / 3))


def test_maketables_sets_the_coefficients():
    import maketables

    fit, posterior = sleep_model().reml(), saved("-further/sigma-posterior")
    table = maketables.ETable([fit, posterior], coef_fmt="b:.1f* [ci95l:.1f, ci95u:.1f]").df
    table = table.rename(index=unmarked)
    assert table.loc["coef", "Days"].iloc[0] == "10.5*** [7.2, 13.7]"
    assert table.loc["stats", "Observations"].iloc[0] == "180"
    assert table.loc["stats", "sd(Days|Subject)"].iloc[0] == "5.922"
    cell = table.loc["coef", "sigma_Intercept"].iloc[1]
    assert cell.startswith(f"{posterior.coef(parameter='sigma').estimate.iloc[0]:.1f} [")
    chosen = maketables.ETable([fit], model_stats=["r2_conditional", "icc", "ll", "aic"]).df
    assert list(chosen.loc["stats"].iloc[:3, 0]) == ["0.799", "0.722", "-871.814"]
