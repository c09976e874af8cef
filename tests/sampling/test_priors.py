"""Default and given priors, the PyMC model and the public blocks."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.interop.versions import dataset
from tests.support.common import quietly, simulated, sleep_model
from tests.support.monte_carlo import (
    FALSE_ALARMS,
    assert_agree,
    draws_of,
    means,
    spreads,
)

DATA = simulated()


def test_repr_prints_each_prior_under_its_key():
    text = repr(
        bm.Model("y ~ t + s(x) + (t | g)", DATA, priors={"s(x)": bm.Prior("HalfNormal", sigma=2)})
    )
    lines = {line.split()[0]: line for line in text.split("Priors")[1].strip().splitlines()}
    keys = [
        "Intercept",
        "t",
        "trend(s(x))",
        "sd(s(x))",
        "sd(Intercept|g)",
        "sd(t|g)",
        "cor(g)",
        "sigma",
    ]
    assert list(lines) == keys
    assert "HalfNormal(sigma=2)" in lines["sd(s(x))"]
    assert f"HalfStudentT(nu=3, sigma={DATA.y.std(ddof=0):.4g})" in lines["sigma"]


@pytest.mark.slow
def test_given_priors_hold_for_the_reported_numbers():
    priors = {
        "Intercept": bm.Prior("Normal", mu=5, sigma=2),
        "t": bm.Prior("StudentT", nu=5, sigma=0.1),
        "sd(Intercept|g)": bm.Prior("Exponential", lam=4),
        "cor(g)": bm.Prior("LKJ", eta=3),
    }
    drawn = bm.Model("y ~ t * f + (t + u | g)", DATA, priors=priors).prior_predictive(3500, seed=1)
    prior = dataset(drawn, "prior").squeeze("chain")
    checks = [
        (prior.beta.sel(coefficient="Intercept"), stats.norm(5, 2)),
        (prior.beta.sel(coefficient="t"), stats.t(5, scale=0.1)),
        (prior.g_sd.sel(g_effect="Intercept"), stats.expon(scale=0.25)),
        *((prior.g_corr[:, pair], stats.beta(3.5, 3.5, -1, 2)) for pair in range(3)),
    ]
    for values, distribution in checks:
        assert stats.kstest(values, distribution.cdf).pvalue > FALSE_ALARMS / len(checks)
    assert dataset(drawn, "prior_predictive").y.shape == (1, 3500, len(DATA))


def test_weighted_model_still_generates_single_rows():
    priors = {
        "Intercept": bm.Prior("Normal", sigma=1e-6),
        "sigma": bm.Prior("LogNormal", sigma=1e-6),
    }
    drawn = bm.Model("y ~ 1", DATA, priors=priors, repeats="w").prior_predictive(100, seed=1)
    assert_agree(spreads(np.ravel(dataset(drawn, "prior_predictive").y)), 1)


def test_cell_means_are_not_pulled_to_zero():
    data = DATA.assign(y=DATA.y + 1e4, t=DATA.t + 2000)
    model = bm.Model("y ~ 0 + f + t", data)
    posterior, reml = model.sample(seed=1, progress=False), model.reml().coef()
    assert_agree(means(draws_of(posterior, "beta")), reml.estimate, allowed=0.02 * reml.se)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.Prior("Halfnormal"), "Did you mean 'HalfNormal'"),
        (lambda: bm.Prior("Normal", sd=1), "parameter of Normal"),
        (lambda: bm.Prior("Gamma", alpha=1), "positive number for beta"),
        (lambda: bm.Model("y ~ t", DATA, priors={"sigm": bm.Prior("HalfNormal")}), "mean 'sigma'"),
        (lambda: bm.Model("y ~ t", DATA, priors={"sigma": bm.Prior("Normal")}), "does not suit"),
    ],
)
def test_bad_priors(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_pymc_model_has_named_dimensions():
    model = sleep_model().to_pymc()
    assert tuple(model.named_vars_to_dims["Subject_effects"]) == ("Subject_level", "Subject_effect")
    assert model.coords["coefficient"] == ("Intercept", "Days")
    assert [variable.name for variable in model.observed_RVs] == ["Reaction"]


def test_blocks_in_a_model_of_ones_own_give_the_formulas_density():
    sd, wide = bm.Prior("HalfNormal"), bm.Prior("Normal", sigma=3)
    with pm.Model() as own:
        curve = bm.blocks.spline("s(x)", DATA.x, sd=sd, trend=wide)
        effects = bm.blocks.random_effects("g", DATA.g, {"Intercept": 1, "s(x)": curve}, sd=sd)
        line = bm.blocks.linear(
            "beta_raw", {"Intercept": np.ones(len(DATA)), "t": DATA.t}, prior=wide
        )
        pm.Normal("y", line + curve + effects, pm.HalfNormal("sigma"), observed=DATA.y)
    priors = dict.fromkeys(["s(x)", "sd(g)", "sigma"], sd)
    priors |= dict.fromkeys(["Intercept", "t", "trend(s(x))"], wide)
    with quietly():
        built = bm.Model("y ~ t + s(x) + (s(x) | g)", DATA, priors=priors).to_pymc()
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=value.shape) for name, value in own.initial_point().items()}
    values = [model.compile_fn(model.logp(), mode="FAST_COMPILE")(point) for model in (own, built)]
    assert values[0] == pytest.approx(values[1], rel=1e-10)


@pytest.mark.parametrize(("term", "key"), [("x", "x"), ("s(x, k=5)", "trend(s(x))")])
def test_a_default_prior_that_holds_a_coefficient_back_is_named(term, key):
    x = np.linspace(-1, 1, 200)
    data, formula = {"x": x, "z": np.cos(40 * x), "y": x > 0}, f"y ~ z + {term}"
    tame = {"sd(s(x))": bm.Prior("HalfNormal", sigma=0.1)} if term != "x" else {}

    def sampled(priors):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = bm.Model(formula, data, "bernoulli", priors=tame | priors).sample(seed=1)
        return fit, " ".join(str(own.message) for own in caught)

    held, said = sampled({})
    assert f"prior holds back {key!r}, by" in said
    assert "holds back" in str(held.summary())

    # The warning is right, and a prior that was given gets none.
    free, said = sampled({key: bm.Prior("Normal", sigma=20)})
    assert "holds back" not in said
    before, after = (fit.slopes("x", {"x": [0]}, scale="link").iloc[0] for fit in (held, free))
    assert after.estimate - before.estimate > before.se
