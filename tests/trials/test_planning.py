"""Simulated trials have the moments that were stated, and power has its closed form."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from tests.support.common import quietly
from tests.support.monte_carlo import Estimate, assert_agree, means
from tests.support.trials import COVARIANCE, MMRM, observed, plan

LAGS = np.abs(np.arange(3)[:, None] - np.arange(3))
TWO_ARMS = {"arm": ["control", "drug"] * 10}


def many(patients=6000):
    return plan(patients).assign(t=np.tile([1, 2, 3], patients), trials=4)


def assert_moments(table, centres, covariance):
    residuals = (table.y - centres).to_numpy().reshape(-1, 3)
    assert_agree(means(residuals), 0)
    assert_agree(
        means((residuals[:, :, None] * residuals[:, None]).reshape(-1, 9)), covariance.ravel()
    )


@pytest.mark.parametrize(
    ("term", "stated", "covariance"),
    [
        ("us(visit | id)", {"residual_covariance": COVARIANCE}, COVARIANCE),
        ("us(visit | id)", {"sigma": 2, "cortime": 0.5}, 2 + 2 * np.eye(3)),
        (
            "ar1h(visit | id)",
            {"sigma": [1, 2, 3], "ar": 0.6},
            0.6**LAGS * np.outer([1, 2, 3], [1, 2, 3]),
        ),
        ("toep(visit | id)", {"sigma": 1, "toep": [0.5, -0.2]}, np.array([1, 0.5, -0.2])[LAGS]),
        ("cs(visit | id)", {"residual_covariance": 4 * np.eye(3) - 1}, 4 * np.eye(3) - 1),
        ("ma(t, id)", {"sigma": 1, "ma[1]": 0.5}, np.array([1, 0.4, 0])[LAGS]),
        (
            "(t | id)",
            {"sigma": 1, "sd(Intercept|id)": 2, "sd(t|id)": 1, "cor(Intercept, t|id)": -0.5},
            np.eye(3) + np.outer([0, 1, 2], [0, 1, 2]) + 3,
        ),
    ],
)
def test_stated_parameters_give_their_moments(term, stated, covariance):
    model = bm.Model(f"y ~ arm * t + s(base) + {term}", data := many())
    terms = {"Intercept": 5, "arm:t": -1, "s(base)": lambda rows: np.sin(rows.base)}
    table = model.simulate(terms | stated, seed=1)
    assert table.drop(columns="y").equals(data)
    assert table.equals(model.simulate(terms | stated, seed=1))
    assert_moments(table, 5 - (data.arm == "drug") * data.t + np.sin(data.base), covariance)


def test_a_fit_lends_its_population_and_none_of_its_patients():
    with quietly(bm.DataWarning):
        pilot = bm.Model(MMRM, observed()).reml()
    table = bm.Model("y ~ arm * visit + base + (1 | id)", many()).simulate(pilot, seed=1)
    centres = pilot.predict(many(), groups="zero").estimate
    assert_moments(table, centres, pilot.residual_covariance().to_numpy())


@pytest.mark.parametrize(
    ("formula", "family", "stated", "mean"),
    [
        ("y ~ (1 | id)", "poisson", {"sd(Intercept|id)": 0.5}, np.exp(1.125)),
        ("y ~ ar(t, id)", "negbinomial", {"alpha": 3, "ar": 0.5, "ar_sd": 0.5}, np.exp(1.125)),
        ("y ~ 1", "bernoulli", {}, special.expit(1)),
        ("y | trials(trials) ~ 1", "binomial", {}, 4 * special.expit(1)),
        ("y ~ 1", "beta", {"phi": 5}, special.expit(1)),
        ("y ~ 1", "hurdle_gamma", {"hu": 0.25, "alpha": 2}, 0.75 * np.e),
        ("log(y) ~ 1", "gaussian", {"sigma": 0.5}, np.exp(1.125)),
        ("I(y - t) ~ 1", "student", {"sigma": 1, "nu": 8}, 3),
    ],
)
def test_other_responses_have_their_means(formula, family, stated, mean):
    table = bm.Model(formula, many(), family).simulate({"Intercept": 1} | stated, seed=1)
    assert_agree(means(table.groupby("id").y.mean().to_numpy()[:, None]), mean)


@pytest.mark.parametrize("family", ["cumulative", "sequential"])
def test_an_ordinal_response_needs_its_categories(family):
    with pytest.raises(bm.DataError, match="declare its categories"):
        bm.Model("y ~ arm", data := many(), family)
    data["y"] = pd.Categorical([None] * len(data), ["low", "mid", "high"], ordered=True)
    table = bm.Model("y ~ arm", data, family).simulate({"arm": 1, "threshold": [-0.5, 1]}, seed=1)
    first, second = special.expit([-1.5, 0])
    below = second if family == "cumulative" else first + (1 - first) * second
    drug = table.y[table.arm == "drug"]
    assert_agree(means(np.column_stack([drug == "low", drug <= "mid"]) * 1.0), [first, below])


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"sigma": 1}, "State 'cortime"),
        ({"cortime": 0.5}, "State 'sigma'"),
        ({"sigm": 1, "cortime": 0.5}, "Did you mean 'sigma'"),
        ({"sigma": 1, "cortime": 0.5, "arm[T.drugs]": 1}, r"Did you mean 'arm\[T.drug\]'"),
        ({"sigma": -1, "cortime": 0.5}, "outside its range"),
        ({"sigma": 1, "cortime": -0.9}, "cannot have the stated correlations"),
        ({"sigma": 1, "cortime": 0.5, "visit": [1, 2, 3]}, "one each for"),
        ({"sigma": "1", "cortime": 0.5}, "a number or a Prior"),
        ({"residual_covariance": np.ones((3, 3))}, "positive definite"),
    ],
)
def test_parameters_that_say_too_little_or_too_much_are_refused(stated, message):
    with pytest.raises(ValueError, match=message):
        bm.Model(MMRM, plan()).simulate(stated)


def test_a_model_without_a_response_is_never_fitted():
    model = bm.Model(MMRM, plan())
    for call in (model.reml, model.ml, model.pql, model.boost, model.sample, model.to_pymc):
        with pytest.raises(bm.DataError, match="no column 'y' with values"):
            call()
    with pytest.raises(bm.DataError, match="no column 'y' with values"):
        bm.cross_validate(model)
    with pytest.raises(bm.DataError, match="Did you mean 'Score'"):
        bm.Model("score ~ arm", plan().assign(Score=1.0))


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (bm.Prior("StudentT", nu=3, mu=1, sigma=2), stats.t(3, 1, 2)),
        (bm.Prior("Laplace", mu=1, b=2), stats.laplace(1, 2)),
        (bm.Prior("HalfNormal", sigma=2), stats.halfnorm(0, 2)),
        (bm.Prior("Gamma", alpha=3, beta=2), stats.gamma(3, 0, 0.5)),
        (bm.Prior("InverseGamma", alpha=3, beta=2), stats.invgamma(3, 0, 2)),
        (bm.Prior("LogNormal", mu=1, sigma=2), stats.lognorm(2, 0, np.e)),
        (bm.Prior("Beta", alpha=3, beta=2), stats.beta(3, 2)),
    ],
)
def test_an_uncertain_parameter_is_drawn_from_its_prior(prior, expected):
    draws = prior._draw(4000, np.random.default_rng(0))
    assert_agree(means(1.0 * (draws[:, None] < expected.ppf([0.1, 0.5, 0.9]))), [0.1, 0.5, 0.9])


def t_power(differences):
    critical, shifts = stats.t.ppf(0.975, 18), np.abs(differences) * 5**0.5
    return np.mean(stats.ncf.sf(critical**2, 1, 18, shifts**2))


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 1])
def test_power_and_assurance_of_a_t_test(spread):
    effect = bm.Prior("Normal", mu=1.5, sigma=spread) if spread else 1.5
    row = bm.power(bm.Model("y ~ arm", TWO_ARMS), {"arm": effect, "sigma": 1}, "arm", 200, 1).iloc[
        0
    ]
    expected = t_power(1.5 + spread * special.ndtri(np.arange(0.0005, 1, 0.001)))
    assert_agree(Estimate(row.estimate, row.se), expected)
    ends = stats.binomtest(round(200 * row.estimate), 200).proportion_ci(method="wilson")
    np.testing.assert_allclose(row[["lower", "upper"]], ends)


@pytest.mark.long
def test_a_seed_gives_the_same_power_on_any_executor():
    arguments = bm.Model("y ~ arm", TWO_ARMS), {"arm": 1, "sigma": 1}, lambda fit: fit.coef(), 40, 1
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert bm.power(*arguments, executor=executor).equals(bm.power(*arguments))


def test_runs_that_cannot_be_fitted_are_counted_as_failures():
    def observe(table, rng):
        return table.assign(y=table.y * (rng.random() < 0.5))

    model = bm.Model("y ~ arm", TWO_ARMS)
    with pytest.warns(bm.FitWarning, match="could not be fitted.*constant"):
        row = bm.power(model, {"sigma": 1}, lambda _: True, 10, 1, observe=observe).iloc[0]
    assert 0 < row.failed == round(10 * (1 - row.estimate))


@pytest.mark.long
def test_a_model_without_a_response_draws_from_its_priors():
    priors = {
        "Intercept": bm.Prior("Normal", mu=50, sigma=0.01),
        "arm": bm.Prior("Normal", mu=1.5, sigma=1),
    }
    priors["sigma"] = bm.Prior("LogNormal", sigma=1e-3)
    model = bm.Model("y ~ arm", TWO_ARMS, priors=priors)
    assert 48 < model.simulate(seed=1).y[::2].mean() < 52
    assert "observed_data" not in model.prior_predictive(5)
    row = bm.power(model, None, "arm", 300, 1).iloc[0]
    assert_agree(
        Estimate(row.estimate, row.se), t_power(1.5 + special.ndtri(np.arange(0.0005, 1, 0.001)))
    )
