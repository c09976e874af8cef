"""Parameters with their own predictors, in the fitters."""

import numpy as np
import pytest
from scipy import optimize, stats

import bayesmixed as bm
from bayesmixed.families.table import FAMILIES
from bayesmixed.sampling.shaped import sampler
from bayesmixed.sampling.shaped.exact_mean import integrable_columns
from tests.support.common import load, pointwise, quietly, simulated
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.families import BRANCHES, assert_gradients, formulas, generate, location_scale
from tests.support.monte_carlo import assert_agree, assert_mixed, draws_of, estimated, means

WITH_PARAMETERS = [case for case in BRANCHES if len(formulas(case[0], "1", "1")) > 1]


def test_reml_equals_nlmes_variance_by_sex():
    fit = bm.Model(
        ["distance ~ Sex * I(age - 11) + (I(age - 11) | Subject)", "sigma ~ Sex"],
        load("nlme/Orthodont"),
    ).reml()
    assert fit.loglik == pytest.approx(-205.76124, abs=1e-4)
    sigmas = np.exp(fit.coef(parameter="sigma").estimate)
    np.testing.assert_allclose(sigmas, [0.66625, 2.44591], rtol=1e-3)
    np.testing.assert_allclose(fit.coef().se, [0.56824, 0.76122, 0.06515, 0.11864], rtol=1e-3)
    np.testing.assert_allclose(
        np.diag(fit.covariance("Subject")) ** 0.5, [1.85498, 0.15652], rtol=1e-3
    )


def test_ml_equals_nlmes_exponential_variance():
    model = bm.Model(["Reaction ~ Days + (1 | Subject)", "sigma ~ Days"], load("lme4/sleepstudy"))
    fit = model.ml()
    assert fit.loglik == pytest.approx(-891.911879, abs=1e-4)
    table = fit.coef(parameter="sigma")
    np.testing.assert_allclose(table.estimate, [3.034657, 0.083190], atol=1e-4)
    np.testing.assert_allclose(table.loc["Days", ["lower", "upper"]], [0.03325, 0.13313], atol=1e-3)


def test_ml_equals_clms_scale_effects():
    data = load("ordinal/soup").astype({"PRODID": "category"})
    fit = bm.Model(["SURENESS ~ PRODID", "scale ~ PROD"], data, "cumulative", "probit").ml()
    assert fit.loglik == pytest.approx(-2677.008646, abs=1e-4)
    assert fit.coef(parameter="scale").estimate.to_list() == pytest.approx([0.202061], abs=1e-4)
    np.testing.assert_allclose(
        fit.coef().se, [0.09107, 0.13049, 0.11511, 0.12582, 0.13451], rtol=1e-3
    )


def test_ml_equals_glmmtmbs_dispersion_model():
    data = load("datasets/ChickWeight")
    fit = bm.Model(["weight ~ Time + (1 | Chick)", "alpha ~ Time"], data, "gamma").ml(points=1)
    assert fit.loglik == pytest.approx(-2502.7958, abs=1e-3)
    table = fit.coef(parameter="alpha")
    np.testing.assert_allclose(table.estimate, [5.420265, -0.169119], rtol=1e-3)
    np.testing.assert_allclose(table.se, [0.166393, 0.014691], rtol=1e-2)


def test_reml_maximises_the_dense_restricted_likelihood():
    data = simulated(clusters=12)
    fit = bm.Model(["y ~ t + (1 | g)", "sigma ~ u + offset(o)"], data).reml()
    fixed, same = (
        np.column_stack([np.ones(len(data)), data.t]),
        np.equal.outer(*[data.g.values] * 2),
    )

    def depth(values):
        sigmas = np.exp(values[0] + values[1] * data.u + data.o)
        covariance = np.exp(2 * values[2]) * same + np.diag(sigmas**2)
        weighted = np.linalg.solve(covariance, fixed)
        beta = np.linalg.solve(fixed.T @ weighted, weighted.T @ data.y)
        loglik = stats.multivariate_normal.logpdf(data.y, fixed @ beta, covariance)
        return np.linalg.slogdet(fixed.T @ weighted / (2 * np.pi))[1] / 2 - loglik

    best = optimize.minimize(depth, np.zeros(3))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.coef(parameter="sigma").estimate, best.x[:2], atol=1e-4)


@pytest.mark.parametrize(
    ("family", "parameter"),
    [("gaussian", "sigma"), ("student", "sigma"), ("student", "nu"), ("negbinomial", "alpha")],
)
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.slow
def test_an_intercept_alone_is_the_constant_parameter(family, parameter, method):
    data, mean = generate(family, FAMILIES[family].links[0], 30, 10), "y ~ t + s(x, k=6) + (1 | g)"
    constant = getattr(bm.Model(mean, data, family), method)()
    fit = getattr(bm.Model([mean, f"{parameter} ~ 1"], data, family), method)()
    assert fit.loglik == pytest.approx(constant.loglik, abs=1e-4)
    assert np.exp(fit.coef(parameter=parameter).estimate.item()) == pytest.approx(
        constant.family_parameters().estimate[parameter], rel=2e-3
    )
    np.testing.assert_allclose(fit.predict().estimate, constant.predict().estimate, rtol=1e-4)
    np.testing.assert_allclose(fit.coef().se, constant.coef().se, rtol=2e-3)


@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), *WITH_PARAMETERS])
@pytest.mark.slow
def test_laplace_and_quadrature_gradients_match_differences(family, link):
    mean, other = formulas(family, "t + s(x, k=5) + (1 + s(x) | g)", "s(t, k=4) + (1 | g)")[:2]
    data = generate(family, link, 12, 15)
    assert_gradients(bm.Model([mean, other], data, family, link, repeats="w")._design, 1e-3)


def test_quadrature_over_the_effects_of_two_predictors_equals_a_fine_grid():
    data = location_scale(25, 12)
    fit = bm.Model(["y ~ x + (1 | g)", "sigma ~ (1 | g)"], data).ml(21)
    axis = np.linspace(-6, 6, 121)
    means = fit.predict(groups="zero").estimate.to_numpy()
    means = means + fit.covariance("g").iloc[0, 0] ** 0.5 * axis[:, None, None]
    spread = fit.covariance("g", parameter="sigma").iloc[0, 0] ** 0.5
    sigmas = np.exp(fit.coef(parameter="sigma").estimate.item() + spread * axis[:, None])
    logs = stats.norm.logpdf(data.y.to_numpy(), means, sigmas).reshape(121, 121, 25, 12).sum(axis=3)
    weights = 0.1 * stats.norm.pdf(axis)
    expected = np.log(np.einsum("a,b,abi->i", weights, weights, np.exp(logs))).sum()
    assert fit.loglik == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("mean", "sigma"),
    [
        ("t + s(x, k=5) + offset(o)", "s(u, k=4)"),
        ("f + s(x, k=5) + (1 + t | g) + (1 | h)", "t + offset(o) + (1 | g) + (1 | h)"),
        ("s(x, k=5) + (1 + s(x) | g)", "s(u, k=4) + (0 + s(u) | g)"),
        ("s(x, k=5) + (1 | h)", "(1 | g)"),
        ("t + (1 | g)", "u"),
    ],
)
@pytest.mark.slow
def test_shaped_density_with_an_exact_mean_is_the_plain_one(mean, sigma):
    priors = {"Intercept": bm.Prior("Normal", mu=3, sigma=0.5)}
    data = simulated(clusters=10, size=14, scaling=0.3)
    written = [f"y ~ {mean}", f"sigma ~ {sigma}"]
    model, start = prepared(written, priors, data, repeats="w", precision="u")
    exact = integrable_columns(model._design, model._priors)
    assert exact.any() == ("+ s(x) |" not in mean)
    for columns in [None, exact][: 1 + exact.any()]:
        assert_shaped_equals_plain(model, start, columns)


@pytest.mark.parametrize(("family", "link"), WITH_PARAMETERS)
@pytest.mark.slow
def test_shaped_density_is_the_plain_one_in_every_family(family, link):
    written = formulas(family, "t + s(x, k=5) + (1 | g)", "s(t, k=4) + (1 | g)")
    data = generate(family, link, 6, 60)  # with fewer rows, PyMC's chances underflow
    assert_shaped_equals_plain(*prepared(written, {}, data, family=family, link=link, repeats="w"))


@pytest.mark.slow
def test_motorcycle_samples_cleanly_and_beats_a_constant_sigma():
    data = load("MASS/mcycle")
    varying = bm.Model(["accel ~ s(times)", "sigma ~ s(times)"], data).sample(
        seed=1, progress=False
    )
    constant = bm.Model("accel ~ s(times)", data).sample(seed=1, progress=False)
    assert_mixed(varying, 1000)
    with quietly(bm.FitWarning):
        scores = [pointwise(fit.loo()) for fit in (varying, constant)]
    gains = scores[0] - scores[1]
    assert gains.sum() > 3 * gains.std() * len(gains) ** 0.5


@pytest.mark.long
def test_plain_and_shaped_samplers_agree():
    model = bm.Model(["y ~ s(x, k=6) + (1 | g)", "sigma ~ s(x, k=5) + (1 | g)"], location_scale(15))
    with quietly(bm.FitWarning):
        plain = model.sample(seed=1, sampler="plain", progress=False)
    assert_agree(means(draws_of(model.sample(seed=1, progress=False))), means(draws_of(plain)))


@pytest.mark.long
def test_selection_finds_each_predictors_terms_with_either_shaping(monkeypatch):
    terms = "s(x, k=6) + s(u, k=6) + v + (1 | g)"
    model = bm.Model([f"y ~ {terms}", f"sigma ~ {terms}"], location_scale(), select=True)
    inclusions = []
    for limit in (np.inf, 0):
        monkeypatch.setattr(sampler, "_CHEAP_INTEGRAL", limit)
        monkeypatch.setattr(sampler, "_AFFORDABLE_INTEGRAL", limit)
        fit = model.sample(seed=1, progress=False)
        inclusions.append(estimated(lambda own: own.inclusion(), fit))
        assert fit.coef().se["Intercept"] == pytest.approx(0.7 / 40**0.5, rel=0.3)
    assert_agree(*inclusions)
    found = fit.inclusion()
    assert set(found.index[found > 0.5]) == {"s(x)", "sigma_s(x)"}
    assert model.reml().edf["sigma_s(x)"] > 2


def test_boosting_chooses_among_the_terms_of_all_predictors():
    terms = "s(x, k=6) + s(u, k=6) + v + (1 | g)"
    model = bm.Model([f"y ~ {terms}", f"sigma ~ {terms}"], location_scale())
    fit = model.boost(progress=False)
    assert set(fit.selected) == {"s(x)", "sigma_s(x)"}
    curve = fit.curve("s(x)", parameter="sigma")
    assert np.corrcoef(curve.estimate, np.cos(curve.x))[0, 1] > 0.95
    assert "sigma_v" in model.boost(keep="sigma_v", progress=False).selected


@pytest.mark.parametrize(
    ("written", "family", "message"),
    [
        (["y ~ x", "sgima ~ x"], "gaussian", "no parameter 'sgima'.*sigma"),
        (["y ~ x", "sigma ~ x", "sigma ~ u"], "gaussian", "two formulas"),
        (["y ~ x", "log(sigma) ~ x"], "gaussian", "name alone"),
        (["y ~ x", "~ x"], "gaussian", "Name the parameter"),
        (["y ~ x", "sigma ~ y"], "gaussian", "uses the response"),
        (["g ~ x", "sigma ~ x"], "poisson", "one formula only"),
        (["y ~ (1 | g)", "sigma ~ x"], "cluster_t", "family='student'"),
        ([], "gaussian", "empty"),
    ],
)
def test_formulas_that_cannot_be_honoured_are_errors(written, family, message):
    with pytest.raises(bm.FormulaError, match=message):
        bm.Model(written, location_scale(5), family)


def test_fitters_that_take_one_predictor_say_so():
    model = bm.Model(["y ~ x", "sigma ~ x"], location_scale(5))
    with pytest.raises(ValueError, match="reml"):
        model.pql()
    with pytest.raises(ValueError, match="a predictor for sigma"):
        model.sample(sampler="collapsed")
