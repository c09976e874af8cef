"""Series: against nlme and glmmTMB, and against dense algebra."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import bayesmixed as bm
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.compiled import bound
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective
from bayesmixed.sampling.from_pymc.plain import pymc_point
from bayesmixed.sampling.kernels.hyper import theta_at
from bayesmixed.sampling.shaped.density import shaped_density
from bayesmixed.sampling.shaped.exact_mean import integrable_columns
from bayesmixed.sampling.shaped.shaping import make_shaping
from tests.support.common import central_differences, load, pointwise, quietly
from tests.support.densities import points, prepared
from tests.support.monte_carlo import (
    assert_agree,
    assert_mixed,
    estimated,
    means,
    spread_margin,
    spreads,
)


@functools.cache
def ovary():
    """With gaps, and out of order."""
    data = load("nlme/Ovary")
    data = data.assign(t=data.groupby("Mare").cumcount() + 1, s=np.sin(2 * np.pi * data.Time))
    kept = (np.arange(1, 309) % 5 > 0) & (np.arange(1, 309) % 7 > 0)
    return data[kept].sample(frac=1, random_state=0)


def correlations(coefficients, times):
    """Of a stationary autoregression, from its companion matrix."""
    order = len(coefficients)
    step = np.vstack([coefficients, np.eye(order)[:-1]])
    state = linalg.solve_discrete_lyapunov(step, np.diag(np.eye(order)[0]))
    lags = np.abs(np.subtract.outer(times, times)).astype(int)
    by_lag = [(np.linalg.matrix_power(step, lag) @ state)[0, 0] for lag in range(lags.max() + 1)]
    return np.array(by_lag)[lags] / state[0, 0]


def simulated(series=8, length=9, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices((series, length)).reshape(2, -1).T, columns=["id", "t"])
    data = data.assign(x=rng.uniform(-3, 3, len(data)), site=data.id // 2, n=1 + data.t % 3)
    data = data.assign(visit=data.t % 4, round=data.t // 4)
    root = np.linalg.cholesky(correlations([0.6], np.arange(length)))
    process = (rng.standard_normal((series, length)) @ root.T).ravel()
    signal = (
        np.sin(data.x) * rng.normal(1, 0.3, series)[data.id] + rng.normal(0, 0.5, series)[data.id]
    )
    data = data.assign(y=2 + signal + 0.5 * process, when=data.t + rng.uniform(0, 0.9, len(data)))
    data = data.assign(
        k=rng.poisson(np.exp(data.y - 1)),
        grade=np.digitize(data.y + rng.logistic(size=len(data)), [1, 2, 3]),
    )
    return data[rng.uniform(size=len(data)) > 0.15].reset_index(drop=True)


# nlme 3.1-162 and glmmTMB 1.1.5: log-likelihood, coefficients, standard errors and parameters.
FROM_R = {
    "corARMA(p=2)": (
        ("follicles ~ s + (1 | Mare) + ar(t, Mare, p=2)", "gaussian", "reml"),
        (-538.93121, [11.7508, -2.955844], [0.9415623, 0.5400701]),
        {"sigma": 4.100992, "ar[1]": 0.4885279, "ar[2]": 0.2864512},
    ),
    "gls": (
        ("follicles ~ s + ar(time=t, gr=Mare, p=3)", "gaussian", "ml"),
        # gls() multiplies ML's variances by N/(N - p).
        (-540.34746, [11.68961, -2.957315], np.array([0.8269041, 0.5341819]) * (209 / 211) ** 0.5),
        {"sigma": 4.576616, "ar[1]": 0.4938748, "ar[2]": 0.2734013, "ar[3]": 0.06929254},
    ),
    "corCAR1": (
        ("follicles ~ s + (1 | Mare) + ou(Time, Mare)", "gaussian", "reml"),
        (-544.04291, [11.85727, -3.043401], [0.9345358, 0.5769072]),
        {"sigma": 3.903073, "ou_range": -1 / np.log(0.0003017842)},
    ),
    "varExp": (
        (["follicles ~ s + (1 | Mare) + ar(t, Mare)", "sigma ~ Time"], "gaussian", "reml"),
        (-543.26019, [11.87476, -3.059867], [0.9452347, 0.5758109]),
        {"ar[1]": 0.6834796},
    ),
    "latent ar1": (
        ("follicles ~ s + ar(t, Mare)", "poisson", "ml"),
        (-557.38642, [2.402538, -0.2580225], [0.0765871, 0.03880505]),
        {"ar[1]": 0.9604558, "ar_sd": 0.2928573},
    ),
}


@pytest.mark.parametrize("name", FROM_R)
def test_ovaries_as_r_fits_them(name):
    (formula, family, method), (loglik, estimates, errors), parameters = FROM_R[name]
    laplace = {"points": 1} if family == "poisson" else {}  # as in glmmTMB
    fit = getattr(bm.Model(formula, ovary(), family), method)(**laplace)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(fit.coef().estimate, estimates, rtol=1e-4)
    np.testing.assert_allclose(fit.coef().se, errors, rtol=2e-3)
    found = fit.family_parameters().estimate[list(parameters)]
    np.testing.assert_allclose(found, list(parameters.values()), rtol=1e-3)


MODELS = {
    "gaps": ("y ~ s(x, k=5) + (1 + x | id) + (1 | site) + ar(t, id, p=2)", "gaussian"),
    "scaled": (["y ~ s(x, k=5) + (1 + s(x) | id) + ar(t, id)", "sigma ~ t + (1 | id)"], "gaussian"),
    "log link": (["y ~ x + (1 | id) + ar(t, id, p=2)", "sigma ~ t"], "gaussian(link=log)"),
    "student": ("y ~ s(x, k=5) + (1 | id) + ou(when, id)", "student"),
    "known": ("y | se(n / 4) ~ x + ar(t, id)", "gaussian"),
    "latent": ("k ~ s(x, k=5) + (1 + s(x) | id) + ar(t, id, p=2)", "poisson"),
    "latent zeros": (["k ~ x + (1 | site) + ou(when, id)", "hu ~ x"], "hurdle_poisson"),
    "latent stages": ("grade ~ x + ar(floor(t / 2), id)", "sequential"),
    "visits": (["y ~ x + (1 | id) + unstr(visit, id:round)", "sigma ~ t"], "gaussian"),
    "latent visits": ("k ~ x + unstr(visit, id:round)", "poisson"),
}


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_gradient_matches_differences(name):
    formula, family = MODELS[name]
    design = bm.Model(formula, simulated(), family)._design
    coordinates = Coordinates(design)
    x = coordinates.start() + 0.1
    for restricted in (True, False):
        objective, theta = make_objective(design, restricted, None), coordinates.theta(x)
        gradient = coordinates.gradient(x, theta, objective(theta)[1])
        expected = central_differences(lambda x, f=objective: f(coordinates.theta(x))[0], x, 1e-4)
        np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)


def plain_density(model, start):
    """The PyMC model's log-density of θ and the coefficients, without missing residuals."""
    design, pymc = model._design, model.to_pymc()
    logp, size = pymc.compile_fn(pymc.logp(), mode="FAST_COMPILE"), design.structure.size

    def density(position, coefficients):
        point, values = pymc_point(design, model._priors, start, position, coefficients, pymc), {}
        for variable in pymc.free_RVs:
            value, name = point[variable.name], pymc.rvs_to_values[variable].name
            value = special.logit(value) if name.endswith("_logodds__") else value
            values[name] = np.log(value) if name.endswith("_log__") else value
        root = PriorRoot.of(design.structure, theta_at(position, start.hyper)).times(np.eye(size))
        total = logp(values) - np.linalg.slogdet(root)[1]
        if not design.residuals.unobserved:
            return total
        (missing,) = design.residuals.unobserved
        # The density is exactly quadratic in them.
        units = np.eye(len(values[missing]))
        rises = np.array([[logp(values | {missing: a + b}) for a in units] for b in (0, *units)])
        rises -= logp(values)
        curvature = rises[0] + rises[0][:, None] - rises[1:]
        slope = rises[0] + curvature.diagonal() / 2
        return (
            total
            + (slope @ np.linalg.solve(curvature, slope) - np.linalg.slogdet(curvature)[1]) / 2
        )

    return density


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_shaped_density_is_the_plain_one_times_the_jacobian(name):
    formula, family = MODELS[name]
    precision = "n" if name in ("gaps", "scaled", "student") else None
    model, start = prepared(formula, {}, simulated(6, 8), family=family, precision=precision)
    design, count, plain = model._design, len(start.position), plain_density(model, start)
    for exact in (None, integrable_columns(design, model._priors))[: 1 + (name == "gaps")]:
        shaping, differences = make_shaping(design, model._priors, start, exact), []
        shaped = bound(shaped_density, shaping)
        for x in points(start, shaping.size):
            value, gradient, coefficients, _ = shaped(x)
            jacobian = central_differences(lambda x, f=shaped: f(x)[2], x)[count:]
            differences.append(
                value - plain(x[:count], coefficients) - np.linalg.slogdet(jacobian)[1]
            )
            expected = central_differences(lambda x, f=shaped: f(x)[0], x)
            np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)
        assert np.ptp(differences) < 1e-6


@functools.cache
def fitted(method):
    model = bm.Model(["y ~ x + (1 | id) + ar(t, id, p=2)", "sigma ~ x"], simulated(20, 12))
    return model.sample(seed=1, progress=False) if method == "sample" else model.reml()


@pytest.mark.slow
def test_a_forecast_is_the_regression_on_its_series():
    fit, data = fitted("reml"), simulated(20, 12)
    own = data[data.id == 3]
    times = [*sorted(set(range(12)) - set(own.t)), -1, 12, 13, 60]
    new = pd.DataFrame({"id": 3, "t": times, "x": np.linspace(-2, 2, len(times))})
    both = pd.concat([own, new])
    sigmas = fit.predict(both, parameter="sigma").estimate.to_numpy()
    coefficients = fit.family_parameters().estimate[["ar[1]", "ar[2]"]]
    covariance = correlations(coefficients, both.t.to_numpy()) * np.outer(sigmas, sigmas)
    centres, seen = fit.predict(both, scale="link").estimate.to_numpy(), len(own)
    slopes = np.linalg.solve(covariance[:seen, :seen], covariance[:seen, seen:]).T
    table = fit.predict(new)
    np.testing.assert_allclose(table.estimate, centres[seen:] + slopes @ (own.y - centres[:seen]))
    left = np.diag(covariance[seen:, seen:] - slopes @ covariance[:seen, seen:])
    observed = fit.predict(new, interval="observation")
    np.testing.assert_allclose(
        observed.se**2, left + table.se**2, 2 * spread_margin(4000, len(new))
    )
    # At the fitted times, it is the mean without any residual.
    np.testing.assert_allclose(fit.predict(own).estimate, centres[:seen])
    drawn = fitted("sample").predict_draws(new).T
    assert_agree(means(drawn), table.estimate, allowed=0.4 * table.se)


def test_replicates_and_new_series_are_drawn_with_their_correlation():
    fit = fitted("reml")
    rows = pd.DataFrame({"id": 3, "t": simulated(20, 12).query("id == 3").t[:4], "x": 0})
    expected = correlations(fit.family_parameters().estimate[["ar[1]", "ar[2]"]], rows.t.to_numpy())
    for groups in ("conditional", "zero"):
        drawn, centres = (
            fit.predict_draws(rows, groups=groups, interval=own) for own in ("observation", "mean")
        )
        assert_agree(
            estimated(lambda own: np.corrcoef(own.T), (drawn - centres).T), expected, 1e-12
        )


def test_given_rows_inform_a_forecast():
    data = simulated(20, 12)
    fit = bm.Model("y ~ x + ar(t, id)", data[data.id < 19]).reml()
    given, slope = data[data.id == 19], fit.family_parameters().estimate["ar[1]"]
    last = given.iloc[[-1]]
    level = fit.predict(last, groups="zero").estimate.iloc[0]
    drawn = fit.predict_draws(last.assign(t=last.t + 2), given=given).T
    assert_agree(means(drawn), level + slope**2 * (last.y.iloc[0] - level))


@pytest.mark.slow
def test_leaving_out_a_row_or_a_series_equals_dense_algebra():
    posterior, data = fitted("sample"), simulated(20, 12)
    draw = posterior.idata["posterior"].isel(chain=0, draw=0)
    own, marks = data[data.id == 3], (data.id == 3).to_numpy()
    sigmas = posterior.predict_draws(own, parameter="sigma")[0].to_numpy()
    covariance = correlations([draw["ar[1]"], draw["ar[2]"]], own.t.to_numpy()) * np.outer(
        sigmas, sigmas
    )
    precision = np.linalg.inv(covariance)
    pulls, variances = (
        precision @ (own.y - posterior.predict_draws(own)[0]),
        1 / precision.diagonal(),
    )
    found = posterior.add_groups("log_likelihood")["log_likelihood"]["y"].values[0, 0, marks]
    np.testing.assert_allclose(found, stats.norm.logpdf(pulls * variances, 0, variances**0.5))

    with quietly(bm.FitWarning):
        by_series = pointwise(posterior.loo(by="id"))
        model = bm.Model(["y ~ x + (1 | id) + ar(t, id, p=2)", "sigma ~ x"], data)
        refitted = bm.cross_validate(model, by="id", folds=4, progress=False).pointwise
    assert np.corrcoef(by_series, refitted["reml", "log_density"])[0, 1] > 0.97
    assert by_series.sum() == pytest.approx(refitted["reml", "log_density"].sum(), abs=6)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ s(x, k=8) + (1 + s(x) | id) + ar(t, id)", "gaussian"),
        ("y ~ s(x, k=8) + (1 | id) + ar(t, id)", "student"),
        ("k ~ s(x, k=8) + (1 | id) + ar(t, id)", "poisson"),
    ],
)
@pytest.mark.long
def test_every_fitter_recovers_the_process_and_forecasts_by_it(formula, family, tmp_path):
    data = simulated(40, 16)
    past, future = data[data.t < 15], data[data.t == 15]
    model, response = bm.Model(formula, past, family), formula[0]
    posterior = model.sample(seed=1, progress=False)
    assert_mixed(posterior)
    for fit in (model.reml(), model.boost(progress=False), posterior):
        found = fit.family_parameters().loc["ar[1]"]
        # Without the scalings, the curves' differences count as independent noise.
        assert -4 - (family != "gaussian") * 2 < (found.estimate - 0.6) / found.se < 3
        table = fit.predict(future, interval="observation", level=0.9)
        assert ((table.lower <= future[response]) & (future[response] <= table.upper)).mean() > 0.75
        # The counts' own noise would hide the gain, so they are judged by their true log mean.
        scale, truth = ("link", future.y - 1) if response == "k" else ("response", future.y)
        errors = [
            np.mean((fit.predict(future.assign(t=t), scale).estimate - truth) ** 2)
            for t in (15, 99)
        ]
        assert errors[0] < errors[1]
        fit.save(tmp_path / "fit.nc")
        assert (
            bm.load(tmp_path / "fit.nc")
            .predict(future, interval="observation", level=0.9)
            .equals(table)
        )
        assert "ar(t, id)" in str(fit.summary())
        bm.plots.residuals(fit), bm.plots.clusters(fit, "x"), fit.plot(residuals=True)
    groups = posterior.add_groups()
    assert set(groups["posterior"].data_vars) <= set(groups["prior"].data_vars)
    assert posterior.effect_sizes().probability.min() > 0.99


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ ar(when, id)", {}, "whole steps.*use ou"),
        ("y ~ ar(t, site)", {}, "repeat a time"),
        ("y ~ ar(id, when)", {}, "time comes first"),
        ("y ~ ar(t^6, id, p=2)", {}, "nearly all of them missing"),
        ("y ~ ar(t, id) + (1 | n)", {}, "within one level of n"),
        ("y ~ ar(t, id) + ou(when, id)", {}, "one serial process"),
        ("y ~ x:ar(t, id)", {}, "term of its own"),
        ("y ~ ou(gr=id)", {}, "needs the rows' times"),
        ("y ~ ar(t, id, cov=FALSE)", {}, "always stationary"),
        ("y ~ ar(t, id, q=1)", {}, "Unknown option"),
        (["y ~ x", "sigma ~ ar(t, id)"], {}, "first formula"),
        ("y ~ ar(t, id)", {"repeats": "n"}, "precision="),
        ("y ~ ar(t, id, p=2)", {"family": "student"}, "over the gaps"),
        (["y ~ ar(t, id)", "nu ~ x"], {"family": "student"}, "only sigma"),
        ("y ~ ar(t, id) + (1 | id)", {"family": "cluster_t"}, "cannot have"),
        ("y ~ ar(t, id) + (1 | gr(id, dist='mass'))", {}, "mass points"),
    ],
)
def test_models_that_cannot_be_fitted_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        bm.Model(formula, simulated(), **options)


def test_calls_that_cannot_be_honoured_are_refused():
    latent, plain = (
        bm.Model(f"{y} ~ x + ar(t, id)", simulated(), own)
        for y, own in (("k", "poisson"), ("y", "gaussian"))
    )
    for call, message in (
        (latent.pql, "independent rows"),
        (lambda: latent.ml(5), "quadrature, which cannot"),
        (lambda: bm.cross_validate(latent, by="id"), "latent process"),
        (lambda: bm.cross_validate(plain), "whole series"),
        (lambda: plain.sample(sampler="collapsed"), r"cannot handle ar\(t, id\)"),
        (lambda: plain.reml().test(), r"ar\(\)"),
        (lambda: plain.reml().predict({"x": [0]}), "no series in particular"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_latent_process_and_a_parameter_that_moves_the_mean_can_be_predicted():
    data = load("nlme/Ovary").assign(day=lambda own: own.groupby("Mare").cumcount())
    data["excess"] = (data.follicles - 9).clip(0)
    with quietly():
        fit = bm.Model("excess ~ Time + ar(day, Mare)", data, "hurdle_poisson").reml()
    vars(fit._inference)["t_draws"] = fit._inference.as_draws  # whose spread is the standard error
    table, draws = fit.predict(groups="zero"), fit.predict_draws(groups="zero")
    # The draws hold the chance of zero fixed, and the table adds its uncertainty.
    zero = fit.family_parameters().loc["hu"]
    added = table.estimate * zero.se / (1 - zero.estimate)
    assert_agree(spreads(draws.T), np.sqrt(table.se**2 - added**2), allowed=0.03 * table.se)
