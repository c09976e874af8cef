"""Zero inflation, hurdles, proportions, categories and known errors, against R and closed forms."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesmixed as bm
from tests.support.common import load, pointwise, quietly
from tests.support.families import generate
from tests.support.monte_carlo import assert_agree, assert_mixed, draws_of, means, spreads


@functools.cache
def ticks():
    data = load("lme4/grouseticks")
    return data.assign(h=data.cHEIGHT / 100, p=(data.TICKS + 1) / (data.TICKS + 10))


# glmmTMB 1.1.5: the log-likelihood, the mean's coefficients, their standard errors, and the zeros'.
GLMMTMB = {
    "zero_inflated_poisson": (
        ["TICKS ~ h + (1 | BROOD)", "zi ~ h"],
        (-1011.5607, [0.619557, -2.47915], [0.139021, 0.387897], [-3.27225, 1.04636]),
    ),
    "hurdle_poisson": (
        ["TICKS ~ h + (1 | BROOD)", "hu ~ h"],
        (-1044.7373, [1.06007, -1.93906], [0.128734, 0.364353], [-0.938873, 2.64395]),
    ),
    "hurdle_negbinomial": (
        ["TICKS ~ h + (1 | BROOD)", "hu ~ ."],
        (-942.2056, [1.0549, -2.02114], [0.137343, 0.386893], [-1.22551, 3.33477]),
    ),
    "hurdle_gamma": (
        ["TICKS ~ h + (1 | BROOD)", "hu ~ h"],
        (-971.4995, [1.37817, -1.39412], [0.0952755, 0.267275], [-0.938874, 2.64394]),
    ),
    "beta_family()": (
        "p ~ h + (1 | BROOD)",
        (269.8248, [-0.981696, -1.32636], [0.075937, 0.218122], None),
    ),
    "betabinomial": (
        "TICKS | trials(TICKS + 10) ~ h + (1 | LOCATION)",
        (-854.9695, [-1.43293, -2.17827], [0.133084, 0.375605], None),
    ),
}


@pytest.mark.parametrize("family", GLMMTMB)
def test_ticks_as_glmmtmb_fits_them(family):
    formula, (loglik, estimates, errors, of_zeros) = GLMMTMB[family]
    with quietly(bm.DataWarning):
        fit = bm.Model(formula, ticks(), family).ml(points=1)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    np.testing.assert_allclose(fit.coef().estimate, estimates, rtol=1e-3)
    np.testing.assert_allclose(fit.coef().se, errors, rtol=5e-3)
    if of_zeros:
        np.testing.assert_allclose(fit.coef(parameter=formula[1][:2]).estimate, of_zeros, rtol=1e-3)


def test_zi_is_a_probability_in_tables_priors_and_predictions():
    model = bm.Model("TICKS ~ h + (1 | LOCATION)", ticks(), "zero_inflated_poisson")
    fit = model.ml(points=1)
    zi = fit.family_parameters().loc["zi"]
    assert zi.estimate == pytest.approx(special.expit(-1.76219), rel=1e-3)  # glmmTMB
    assert 0 < zi.lower < zi.estimate < zi.upper < 1
    counts = np.exp(fit.predict(scale="link").estimate)
    np.testing.assert_allclose(fit.predict().estimate, (1 - zi.estimate) * counts)
    own = bm.Model(["TICKS ~ h", "zi ~ h"], ticks(), "zero_inflated_poisson").ml()
    chances, logits = (own.predict(parameter="zi", scale=scale) for scale in ("response", "link"))
    np.testing.assert_allclose(chances.drop(columns="se"), special.expit(logits.drop(columns="se")))


def test_a_hurdles_posterior_is_the_conjugate_one():
    data = generate("hurdle_lognormal", "identity", 8, 5)
    model = bm.Model(
        "y ~ t", data, "hurdle_lognormal", priors={"hu": bm.Prior("Beta", alpha=6, beta=2)}
    )
    posterior, zeros = model.sample(seed=1, progress=False), (data.y == 0).sum()
    exact, found = stats.beta(6 + zeros, 2 + 40 - zeros), posterior.family_parameters().loc["hu"]
    drawn = draws_of(posterior, "hu")
    assert_agree(means(drawn), exact.mean())
    assert_agree(spreads(drawn), exact.std())
    assert_agree(means(drawn < exact.ppf([0.1, 0.5, 0.9])), [0.1, 0.5, 0.9])
    ends = np.quantile(drawn, [0.025, 0.975])
    np.testing.assert_allclose(found, [drawn.mean(), drawn.std(ddof=1), *ends])
    with pytest.raises(ValueError, match="Use one of: Beta"):
        bm.Model("y ~ t", data, "hurdle_lognormal", priors={"hu": bm.Prior("HalfNormal")})


def test_a_proportion_takes_its_weights_for_trials():
    data = load("lme4/cbpp").assign(share=lambda data: data.incidence / data["size"])
    counted = bm.Model("cbind(incidence, size - incidence) ~ period + (1 | herd)", data, "binomial")
    rows, scores = {"period": [1], "size": [30]}, bm.cross_validate(counted, progress=False).scores
    for weights in ("size", data["size"].to_numpy()):
        model = bm.Model("share ~ period + (1 | herd)", data, "binomial", weights=weights)
        assert model.ml().loglik == pytest.approx(counted.ml().loglik)
        np.testing.assert_allclose(bm.cross_validate(model, progress=False).scores, scores)
    fits = (
        counted.ml(),
        bm.Model("share ~ period + (1 | herd)", data, "binomial", weights="size").ml(),
    )
    np.testing.assert_allclose(
        *(own.predict(rows, groups="zero", interval="observation") for own in fits)
    )
    with pytest.raises(bm.DataError, match="family='beta'"):
        bm.Model("share ~ period", data, "binomial", weights="period")


def test_known_errors_give_the_textbook_meta_analysis():
    data = load("HSAUR/BCG")
    ratios = np.log(data.BCGTB / data.BCGVacc / (data.NoVaccTB / data.NoVacc))
    variances = 1 / data.BCGTB - 1 / data.BCGVacc + 1 / data.NoVaccTB - 1 / data.NoVacc
    model = bm.Model("y | se(s) ~ 1 + (1 | Study)", data.assign(y=ratios, s=variances**0.5))

    def restricted(between):
        weights = 1 / (variances + between)
        squares = weights @ (ratios - np.average(ratios, weights=weights)) ** 2
        return squares - np.log(weights).sum() + np.log(weights.sum())

    between = optimize.minimize_scalar(restricted, bounds=(0, 2), options={"xatol": 1e-9}).x
    fit, weights = model.reml(), 1 / (variances + between)
    assert fit.covariance("Study").iloc[0, 0] == pytest.approx(between, rel=1e-4)
    pooled = np.average(ratios, weights=weights), weights.sum() ** -0.5
    np.testing.assert_allclose(fit.coef().iloc[0, :2], pooled, rtol=1e-4)
    assert fit.family_parameters().empty
    new = fit.predict({"s": [0.3]}, groups="marginal", interval="observation")
    assert new.se[0] ** 2 == pytest.approx(0.09 + between + pooled[1] ** 2, rel=1e-3)
    assert model.boost(progress=False).coef().estimate.iloc[0] == pytest.approx(pooled[0], abs=1e-3)
    posterior = model.sample(seed=1, progress=False)
    assert_mixed(posterior)
    assert_agree(means(draws_of(posterior, "beta")), pooled[0], allowed=0.015)
    with quietly(bm.FitWarning):
        scores = pointwise(posterior.loo(by="Study"))
    plugged = stats.norm.logpdf(ratios, pooled[0], weights**-0.5)
    assert (scores < plugged + 0.1).all() and scores.sum() > plugged.sum() - 3


def test_two_categories_are_a_logistic_regression():
    data = generate("bernoulli", "logit", 30, 10)
    nominal, binary = (
        bm.Model("y ~ t + s(x, k=6) + (1 | g)", data, own).reml()
        for own in ("categorical", "bernoulli")
    )
    assert nominal.loglik == pytest.approx(binary.loglik, abs=1e-5)
    np.testing.assert_allclose(nominal.coef(parameter=1), binary.coef(), rtol=1e-3)
    for groups in ("conditional", "marginal"):
        np.testing.assert_allclose(
            nominal.predict(groups=groups)[1], binary.predict(groups=groups).estimate, atol=1e-4
        )


def test_each_category_has_its_own_predictor():
    data = generate("categorical", "logit", 60, 12)
    model = bm.Model(["y ~ t + s(x, k=6) + (1 | g)", "muc ~ t + s(x, k=6)"], data, "multinom")
    for fit in (model.reml(), model.boost(keep=["b_t", "c_t"], progress=False)):
        slopes = fit.coef().loc[["b_t", "c_t"]]
        assert (np.abs(slopes.estimate - [0.4, -0.4]) < 3 * slopes.se).all()
        chances = fit.predict(data[:5])
        assert list(chances) == ["a", "b", "c"]
        logs = fit.predict(data[:5], scale="link", parameter="c").estimate
        np.testing.assert_allclose(np.log(chances.c / chances.a), logs)
        assert len(fit.plot()) == 2
    assert "log(b / a)" in str(fit.summary())
    bm.plots.category_probabilities(fit, "x"), bm.plots.residuals(fit)
    with pytest.raises(ValueError, match="parameter='b'"):
        fit.predict(scale="link")


@pytest.mark.parametrize("family", ["cumulative", "sratio"])
def test_equidistant_thresholds_maximise_the_likelihood_among_such(family):
    data = generate("cumulative", "logit", 30, 10)
    fit = bm.Model("y ~ t", data, f'{family}("probit", threshold="equidistant")').ml()

    def negative(values):
        below = special.ndtr(
            values[0] + values[1] * np.arange(3) - values[2] * data.t.to_numpy()[:, None]
        )
        beyond = 1 - below if family == "cumulative" else np.cumprod(1 - below, axis=1)
        chances = -np.diff(beyond, prepend=1, append=0)
        return -np.log(chances[np.arange(300), data.y - 1]).sum()

    best = optimize.minimize(negative, [-0.5, 0.5, 0], method="Nelder-Mead", tol=1e-9)
    assert fit.loglik == pytest.approx(-best.fun)
    np.testing.assert_allclose(
        fit.family_parameters().estimate, best.x[0] + best.x[1] * np.arange(3), atol=1e-4
    )
    chances = fit.predict().to_numpy()[np.arange(300), data.y - 1]
    assert np.log(chances).sum() == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("written", "name", "link"),
    [
        ("Gamma", "gamma", "inverse"),
        ("gamma", "gamma", "log"),
        ("Gamma(link=log)", "gamma", "log"),
        ('nbinom2(link = "sqrt")', "negbinomial", "sqrt"),
        ("poisson()", "poisson", "log"),
    ],
)
def test_a_family_may_be_written_as_in_r(written, name, link):
    assert f"{name} ({link} link)" in repr(
        bm.Model("w ~ t", generate("poisson", "log", 5, 5), written)
    )


@pytest.mark.parametrize(
    ("written", "link", "message"),
    [
        ("Gamma(link=log)", "inverse", "disagree"),
        ("poisson(threshold='equidistant')", None, "Unknown option"),
        ("cumulative(threshold='symmetric')", None, "kind of threshold"),
        ("poisson(link=__import__('os'))", None, "Unknown link"),
        ("poisson(log", None, "Cannot read"),
        ("beta", None, "strictly between"),
        ("beta_binomial", None, r"trials\(n\)"),
    ],
)
def test_a_family_that_cannot_be_honoured_is_refused(written, link, message):
    with pytest.raises(ValueError, match=message):
        bm.Model("w ~ t", generate("poisson", "log", 5, 5), written, link)


@pytest.mark.parametrize("terms", ["s(x, k=8) + z", "s(x, k=8) + z + (1 | g)"])
def test_boosting_two_categories_is_boosting_a_binary_response(terms):
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 200), "z": rng.normal(size=200), "g": g})
    data["y"] = 1 * (3 * np.sin(2 * data.x) + rng.normal(size=20)[g] + rng.logistic(size=200) > 0)
    chances = bm.Model(f"y ~ {terms}", data, "categorical").boost(progress=False).predict()
    binary = bm.Model(f"y ~ {terms}", data, "bernoulli").boost(progress=False).predict()
    np.testing.assert_allclose(chances[1], binary.estimate, atol=2e-3)
