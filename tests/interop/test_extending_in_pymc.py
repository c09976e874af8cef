"""Extending the PyMC model: interventions, new rows, starts, and the draws that come back."""

import functools
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray
from scipy import stats

import bayesmixed as bm
from bayesmixed.interop.versions import container, dataset
from bayesmixed.results.idata import free_variables as idata_free
from bayesmixed.sampling.collapsed import sampler as collapsed
from tests.support.common import UNCOMPILED, load, quietly, simulated
from tests.support.monte_carlo import (
    assert_agree,
    assert_mixed,
    assert_same_moments,
    draws_of,
    means,
)

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("ignore::bayesmixed.FitWarning")]

DATA = simulated(clusters=8, size=8)
FORMULA = "y ~ t + s(x, k=6) + (1 + t | g)"
MODEL = bm.Model(FORMULA, DATA)
SHORT = {"draws": 20, "tune": 50, "chains": 2, "seed": 1, "progress": False}


@functools.cache
def sampled():
    return MODEL.sample(**SHORT)


def quickly(function, *arguments, **options):
    return function(*arguments, progressbar=False, compile_kwargs=dict(UNCOMPILED), **options)


def predicted(pymc, *names, idata=None):
    idata = sampled().idata if idata is None else idata
    drawn = quickly(pm.sample_posterior_predictive, idata, pymc, var_names=names, random_seed=1)
    return dataset(drawn, "posterior_predictive")


def drawn_from(pymc, *names, draws=1):
    return pm.draw([pymc[name] for name in names], draws, random_seed=1, **UNCOMPILED)


@functools.cache
def every_variable():
    """As if PyMC had sampled the model."""
    pymc = MODEL.to_pymc()
    free = dataset(sampled().idata, "posterior")[[own.name for own in pymc.free_RVs]]
    return quickly(pm.compute_deterministics, free, model=pymc, merge_dataset=True).drop_attrs()


def test_the_predictor_is_the_sum_of_what_the_tables_report():
    effects, rng = np.random.default_rng(0).normal(size=(8, 2)), np.random.default_rng(1)
    curve = rng.normal(size=len(DATA))
    fixed = {"beta": np.array([100.0, -3]), "g_effects": effects, "s(x)": curve, "sigma": 1e-9}
    (y,) = drawn_from(pm.do(MODEL.to_pymc(), fixed), "y")
    expected = 100 - 3 * DATA.t + curve + effects[DATA.g, 0] + effects[DATA.g, 1] * DATA.t
    np.testing.assert_allclose(y, expected, atol=1e-6)


@pytest.mark.parametrize("form", ["mixed", "random_walk"])
def test_a_curve_follows_its_coefficients_in_either_form(form):
    pymc = MODEL.to_pymc(form)
    (curve,) = drawn_from(pm.do(pymc, {"s(x)_coef": np.eye(5)[0]}), "s(x)")
    np.testing.assert_allclose(curve, stats.zscore(DATA.x), atol=1e-8)
    found = quickly(
        pm.compute_log_likelihood, sampled().idata, model=pymc, extend_inferencedata=False
    )
    np.testing.assert_allclose(found.y.sum("row"), every_variable().response_loglik)


def test_the_walk_has_independent_steps_and_gives_the_curve():
    pymc = pm.do(MODEL.to_pymc("random_walk"), {"s(x)_sd": 1.0, "s(x)_trend": np.zeros(1)})
    walks, curves = drawn_from(pymc, "s(x)_walk", "s(x)", draws=2000)
    basis = MODEL._design.structure.smooths[0].basis
    steps = np.diff(walks, 2) / basis.walk.step_size
    assert_agree(means(steps[:, None] * steps[:, :, None]), np.eye(4))
    columns = basis.raw(DATA.x.to_numpy()) @ basis.walk.detrending[1:] + basis.walk.detrending[0]
    np.testing.assert_allclose(curves, walks @ columns.T, atol=1e-8)


@pytest.mark.parametrize("covariate", ["t", "I(t - mean(t))"])
def test_the_effects_follow_the_reported_deviations_and_correlation(covariate):
    pymc = bm.Model(f"y ~ t + (1 + {covariate} | g)", DATA).to_pymc()
    fixed = {"g_sd": np.array([2.0, 0.5]), "g_corr": np.array([0.6])}
    root, effects, noise = drawn_from(pm.do(pymc, fixed), "g_root", "g_effects", "g_z")
    np.testing.assert_allclose(root @ root.T, [[4, 0.6], [0.6, 0.25]], atol=1e-8)
    np.testing.assert_allclose(effects, noise @ root.T, atol=1e-8)
    (effects,) = drawn_from(pm.do(pymc, {"g_sd": np.zeros(2)}), "g_effects")
    np.testing.assert_allclose(effects, 0, atol=1e-6)


def test_thresholds_and_modelled_parameters_reach_the_response():
    data = DATA.assign(grade=pd.qcut(DATA.y, 3, labels=False), count=DATA.w + (DATA.t > 2) - 1)
    ordinal = bm.Model("grade ~ t", data, "cumulative").to_pymc()
    fixed = {"threshold": np.array([-50.0, 50]), "beta": np.zeros(1)}
    assert (drawn_from(pm.do(ordinal, fixed), "grade")[0] == 1).all()

    spread = bm.Model(["y ~ t", "sigma ~ x"], data).to_pymc()
    for fixed in ({"sigma": np.full(len(data), 1e-9)}, {"sigma_beta": np.array([-20.0, 0])}):
        np.testing.assert_allclose(*drawn_from(pm.do(spread, fixed), "y", "predictor"), atol=1e-6)

    zeros = bm.Model(["count ~ t", "zi ~ x"], data, "zero_inflated_poisson").to_pymc()
    fixed = {"zi": 1.0 * (data.x > 0).to_numpy(), "predictor": np.full(len(data), 5.0)}
    np.testing.assert_array_equal(drawn_from(pm.do(zeros, fixed), "count")[0] == 0, data.x > 0)


def test_observing_a_parameter_or_another_response():
    pymc, other = MODEL.to_pymc(), DATA.y.to_numpy() + 1
    seen = pm.observe(pymc, {"sigma": 2.0, "y": other})
    assert "sigma" not in [own.name for own in seen.free_RVs]
    point = seen.initial_point()
    outputs = [seen.logp([seen["y"]]), *seen.replace_rvs_by_values([seen["predictor"]])]
    options = {"inputs": seen.value_vars, "on_unused_input": "ignore"} | UNCOMPILED
    density, predictor = seen.compile_fn(outputs, **options)(point)
    assert density == pytest.approx(stats.norm(predictor, 2).logpdf(other).sum())


def test_observed_coefficients_have_their_prior_density_and_reach_the_response():
    priors = {"Intercept": bm.Prior("Normal", sigma=5), "t": bm.Prior("Laplace", b=2)}
    seen = pm.observe(
        bm.Model("y ~ t", DATA, priors=priors).to_pymc(), {"beta": np.array([1.0, 0.5])}
    )
    options = {"inputs": seen.value_vars, "on_unused_input": "ignore"} | UNCOMPILED
    densities = seen.compile_fn(seen.logp([seen["beta"], seen["y"]], sum=False), **options)
    of_beta, of_y = densities(seen.initial_point() | {"sigma_log__": 0.0})
    assert of_beta.sum() == pytest.approx(
        stats.norm(0, 5).logpdf(1) + stats.laplace(0, 2).logpdf(0.5)
    )
    np.testing.assert_allclose(of_y, stats.norm(1 + 0.5 * DATA.t).logpdf(DATA.y))


def test_without_its_likelihood_the_model_has_all_else():
    whole, bare = MODEL.to_pymc(), MODEL.to_pymc(likelihood=False)
    assert not bare.observed_RVs
    assert set(whole.named_vars) - set(bare.named_vars) == {
        "y",
        "encoded_response",
        "response_loglik",
    }


def test_effects_that_are_too_many_to_store_are_an_error_and_no_prior_draw():
    with (
        mock.patch.object(collapsed, "MAX_KEPT", 10),
        mock.patch("bayesmixed.results.inference.MAX_KEPT", 10),
    ):
        idata = MODEL.sample(**SHORT).idata
    assert "g_effects" not in dataset(idata, "posterior")
    with pytest.raises(ValueError, match="effects of g, which were too many to store"):
        predicted(MODEL.to_pymc(), "y", idata=idata)
    with pytest.raises(ValueError, match="too many to store"):
        quickly(pm.compute_log_likelihood, idata, model=MODEL.to_pymc())


def test_effects_that_are_stored_but_not_twice_still_predict():
    with mock.patch.object(idata_free, "MAX_KEPT", 10):
        idata = MODEL.sample(**SHORT).idata
    assert dataset(idata, "posterior").g_z.shape[2] == 1
    found = predicted(MODEL.to_pymc(), "predictor", idata=idata)
    np.testing.assert_allclose(found.predictor, every_variable().predictor)


@pytest.mark.parametrize(
    "sampler", ["collapsed", pytest.param("blocked", marks=pytest.mark.slow), "shaped", "corrected"]
)
def test_every_samplers_draws_suit_the_pymc_model(sampler):
    counts = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(DATA.y / 2)))
    model = MODEL if sampler == "collapsed" else bm.Model("y ~ t + (1 | g)", counts, "poisson")
    post = model.sample(sampler=sampler, **SHORT)
    found = quickly(
        pm.compute_log_likelihood, post.idata, model=model.to_pymc(), extend_inferencedata=False
    )
    np.testing.assert_allclose(
        found.y, dataset(post.add_groups("log_likelihood"), "log_likelihood").y
    )


def test_the_summary_of_idata_starts_with_what_the_tables_report():
    posterior = dataset(sampled().idata, "posterior")
    reported = ["beta", "sigma", "g_sd", "g_corr", "s(x)_sd", "s(x)_coef", "g_effects"]
    assert list(posterior.data_vars)[: len(reported)] == reported
    assert "row" not in posterior.dims


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (FORMULA, "gaussian"),
        ("y ~ t + (1 | g)", "cluster_t"),
        ("y ~ (1 | gr(g, dist='mass'))", "gaussian"),
    ],
)
@pytest.mark.slow
def test_new_groups_are_drawn_from_the_population(formula, family):
    model = bm.Model(formula, DATA, family)
    new = pd.DataFrame({"t": 3.0, "x": 0.0, "g": [0, 98, 98, 99]})
    with pytest.warns(bm.DataWarning, match="drawn from the population"):
        copy = model.on_new_rows(model.to_pymc(), new)
    typical = model.on_new_rows(model.to_pymc(), new.drop(columns="g"), groups="zero")
    fixed = {"g_location": np.array([-1.0, 0, 1]), "g_mass": np.array([0.25, 0.5, 0.25])}
    variance = 0.5
    if family == "cluster_t":
        fixed, variance = {"g_sd": np.ones(1), "nu": 10.0}, 10 / 8
    elif "mass" not in formula:
        fixed, variance = {"g_root": np.array([[1.0, 0], [0.5, 0.2]])}, 2.5**2 + 0.6**2
    (drawn,) = drawn_from(pm.do(copy, fixed), "predictor", draws=3000)
    np.testing.assert_array_equal(drawn[:, 1], drawn[:, 2])
    assert_agree(means((drawn[:, 1] - drawn[:, 3]) ** 2), 2 * variance)
    assert np.ptp(drawn_from(typical, "predictor")[0]) == 0


def test_new_rows_leave_the_model_alone_and_keep_its_extension():
    with MODEL.to_pymc(start=MODEL.reml()) as mine:
        pm.Deterministic("doubled", 2 * mine["predictor"], dims="row")
        pm.Normal("mine", initval=1.0)
    new = DATA.iloc[:3].assign(x=[-1, 0, 1]).drop(columns="y")
    found = predicted(MODEL.on_new_rows(mine, new), "doubled").doubled.values.reshape(40, 3)
    np.testing.assert_allclose(found, 2 * sampled().predict_draws(new).T)
    assert len(mine["encoded_beta"].get_value()) == len(mine.coords["row"]) == len(DATA)
    assert mine.rvs_to_initial_values[mine["mine"]] == 1


def test_rows_and_models_that_do_not_suit_are_refused():
    pymc = MODEL.to_pymc()
    with pytest.raises(bm.DataError, match=r"unlike '1'\. They have missing"):
        MODEL.on_new_rows(pymc, {"t": [1, np.nan], "x": [0, 0], "g": [0, 0]})
    with pytest.raises(bm.DataError, match="groups='zero'"):
        MODEL.on_new_rows(pymc, {"t": [1], "x": [0]})
    for other in (bm.Model("y ~ t", DATA).to_pymc(), DATA):
        with pytest.raises(TypeError, match="from this model's to_pymc"):
            MODEL.on_new_rows(other, DATA)
    with pytest.raises(TypeError, match="start must be a fit from"):
        MODEL.to_pymc(start=sampled())
    with pytest.raises(ValueError, match="Pass a fit of the same model"):
        MODEL.to_pymc(start=bm.Model("y ~ t", DATA).reml())


def by_blocks(start):
    with pm.Model() as model:
        wide = bm.Prior("Normal", sigma=10)
        line = bm.blocks.linear(
            "line", {"one": np.ones(len(DATA)), "t": DATA.t}, prior=wide, start=start
        )
        curve = bm.blocks.spline("f", DATA.x, k=6, trend=wide, start=start)
        effects = bm.blocks.random_effects("g", DATA.g, {"one": 1, "t": DATA.t}, start=start)
        pm.Deterministic("predictor", line + curve + effects)
        sigma = start.family_parameters().estimate["sigma"]
        pm.Normal("y", model["predictor"], sigma, observed=DATA.y)
    return model


@pytest.mark.parametrize("maker", ["to_pymc", "boosting", "blocks"])
@pytest.mark.slow
def test_a_shaped_model_starts_at_the_fit_and_is_nearly_standard_normal(maker):
    start = MODEL.boost(progress=False) if maker == "boosting" else MODEL.reml()
    pymc = by_blocks(start) if maker == "blocks" else MODEL.to_pymc(start=start)
    point, options = pymc.initial_point(), {"inputs": pymc.value_vars, "on_unused_input": "ignore"}
    predictor = pymc.compile_fn(
        pymc.replace_rvs_by_values([pymc["predictor"]]), **options, **UNCOMPILED
    )
    if maker == "boosting":  # it gives the variances, and its own coefficients are shrunk further
        sigma = start.family_parameters().estimate["sigma"]
        assert np.exp(point["sigma_log__"]) == pytest.approx(sigma)
    else:
        expected = start.predict()
        assert np.abs((predictor(point)[0] - expected.estimate) / expected.se).max() < 1

    keys = [key for key in point if key.endswith("_shaped__")]
    logp, rng = pymc.compile_fn(pymc.logp(), **options, **UNCOMPILED), np.random.default_rng(0)
    assert len(keys) == 4
    for _ in range(3):
        moves = {key: rng.normal(size=point[key].shape) for key in keys}
        fall = logp(point) - logp(point | moves)
        assert fall == pytest.approx(sum(np.sum(own**2) for own in moves.values()) / 2, rel=0.03)


@pytest.mark.slow
def test_every_block_takes_a_start():
    graph, data = [(k, k + 1) for k in range(7)], DATA.assign(visit=np.arange(len(DATA)) % 4)
    data["place"] = np.arange(len(DATA)) % 8
    formula = (
        "y ~ te(x, u, k=4) + mrf(place) + rw(visit) + s(t, k=5) + (1 + s(t) | h) + fs(o, g, k=4)"
    )
    start = bm.Model(formula, data, graphs={"map": graph}).reml()
    with pm.Model() as model:
        bm.blocks.surface("surface", data.x, data.u, k=4, start=start)
        bm.blocks.markov_field("field", data.place, graph, start=start)
        bm.blocks.random_walk("walk", data.visit, start=start)
        curve = bm.blocks.penalised(
            "curve", bm.blocks.spline_basis(data.t, k=5), data.t, start=start
        )
        bm.blocks.random_effects("scaling", data.h, {"curve": curve, "one": 1}, start=start)
        bm.blocks.free_curves("free", data.o, data.g, k=4, start=start)
        with pytest.raises(ValueError, match=r"other cannot start from .* no smooth with these"):
            bm.blocks.spline("other", data.t, k=7, start=start)
        with pytest.raises(ValueError, match="to an earlier block"):
            bm.blocks.random_walk("again", data.visit, start=start)
        with pytest.raises(ValueError, match="no random effects for these groups"):
            bm.blocks.random_effects("f", data.f, start=start)
        with pytest.raises(ValueError, match="span just these columns"):
            bm.blocks.linear("w", data[["w"]], prior=bm.Prior("Normal"), start=start)
    shaped = [own for own in model.value_vars if own.name.endswith("_z_shaped__")]
    assert len(shaped) == 6
    assert np.isfinite(model.compile_logp(**UNCOMPILED)(model.initial_point()))


def replaced():
    """Draws as from ``likelihood=False``, with variables of the user's."""
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=30)
    posterior = (
        every_variable()
        .drop_vars("response_loglik")
        .assign(
            tail=(("chain", "draw"), rng.normal(size=(2, 20))),
            daily=(("chain", "draw", "day"), rng.normal(size=(2, 20, 30))),
            arm=(("chain", "draw", "kind"), rng.integers(3, size=(2, 20, 2))),
        )
        .assign_coords(day=days, kind=["a", "b"])
    )
    statistics = xarray.Dataset({"diverging": (("chain", "draw"), np.eye(2, 20, dtype=bool))})
    return container({"posterior": posterior, "sample_stats": statistics})


def test_the_users_variables_are_kept_shown_checked_and_saved(tmp_path):
    trace = replaced()
    with pytest.warns(bm.FitWarning, match="2 of 40 transitions diverged"):
        fit = MODEL.from_idata(trace)
    fit.save(tmp_path / "fit.nc")
    for own in (fit, bm.load(tmp_path / "fit.nc")):
        for name in ("tail", "daily", "arm"):
            found, given = (dataset(idata, "posterior")[name] for idata in (own.idata, trace))
            xarray.testing.assert_equal(found, given)
        assert list(own.summary().tables["Your variables"].index) == ["tail", "arm[a]", "arm[b]"]
        assert "your own" in own.summary().facts["Family"]
        assert {"tail", "arm[b]"} <= set(own.diagnose().table.index)
        pd.testing.assert_frame_equal(own.curve("s(x)"), sampled().curve("s(x)"))
        pd.testing.assert_frame_equal(own.predict(scale="link"), sampled().predict(scale="link"))
        assert own.plot()[0].has_data()
        comparison = bm.compare({"mine": own, "reml": MODEL.reml()})
        assert list(comparison.edf) == ["reml"]
        assert "mine" in comparison.coefficients
    assert "log_prior" in fit.add_groups()


NEED_THE_LIKELIHOOD = {
    r"loo\(\)": lambda fit: fit.loo(),
    "sampling_wrapper": lambda fit: fit.sampling_wrapper(),
    "prediction of the response": lambda fit: fit.predict(),
    "prediction of the resp": lambda fit: fit.predict_draws(interval="observation"),
    "given": lambda fit: fit.predict(DATA, "link", given=DATA.assign(g=99)),
    r"residuals\(\)": lambda fit: fit.residuals(),
    "edf": lambda fit: fit.edf,
    "survival": lambda fit: fit.survival(),
    "effect_sizes": lambda fit: fit.effect_sizes(),
    "'log_likelihood'": lambda fit: fit.add_groups("log_likelihood"),
    "'posterior_predictive'": lambda fit: fit.add_groups("posterior_predictive"),
    "'mean'": lambda fit: fit.add_groups("mean"),
    "plot of residuals": bm.plots.residuals,
    "residuals=True": lambda fit: fit.plot(residuals=True),
}


def test_what_needs_a_replaced_likelihood_is_refused_by_name():
    fit = MODEL.from_idata(replaced())
    for name, call in NEED_THE_LIKELIHOOD.items():
        with pytest.raises(ValueError, match=f"{name}.* needs the gaussian likelihood"):
            call(fit)
    assert len(fit.effect_sizes(threshold=0.1)) == 2
    vouched = MODEL.from_idata(replaced(), likelihood=True)
    pd.testing.assert_series_equal(vouched.residuals(), sampled().residuals())
    with pytest.raises(ValueError, match="only PyMC can sample their model again"):
        vouched.loo(reloo=True)


def test_a_fits_own_thinned_idata_comes_back_with_its_likelihood():
    fit = bm.Model("y ~ sigma + (1 + sigma | g)", DATA.assign(sigma=DATA.t))
    idata = fit.sample(**SHORT).add_groups("constant_data").isel(draw=slice(5, None, 2))
    back, posterior = fit.from_idata(idata), dataset(idata, "posterior")
    assert back.family_parameters().estimate["sigma"] == pytest.approx(posterior.sigma.mean())
    np.testing.assert_allclose(
        np.diag(back.covariance("g")), (posterior.g_sd**2).mean(("chain", "draw"))
    )
    np.testing.assert_allclose(dataset(back.idata, "posterior").g_z, posterior.g_z, atol=1e-8)
    assert np.isfinite(back.residuals()).all()
    assert "Your variables" not in back.summary().tables


@pytest.mark.slow
def test_the_draws_of_other_samplers_than_nuts_come_back():
    model = bm.Model("y ~ t", DATA)
    with model.to_pymc(start=model.reml()):
        step = pm.Slice(compile_kwargs=dict(UNCOMPILED))
        trace = pm.sample(
            100, tune=20, chains=2, cores=1, step=step, random_seed=1, progressbar=False
        )
    fit, expected = model.from_idata(trace), model.reml().coef()
    assert_agree(means(draws_of(fit, "beta")), expected.estimate)
    assert "divergences" not in repr(fit.diagnose())
    assert np.isfinite(fit.residuals()).all()


def test_another_response_counts_as_another_likelihood():
    observed = xarray.Dataset({"y": ("row", DATA.y.to_numpy() + 1)})
    trace = container({"posterior": every_variable(), "observed_data": observed})
    with pytest.raises(ValueError, match="needs the gaussian likelihood"):
        MODEL.from_idata(trace).loo()
    with pytest.raises(bm.DataError, match="other values of y"):
        MODEL.from_idata(trace, likelihood=True)


def test_what_an_intervention_has_fixed_is_read_from_the_constant_data():
    constant = xarray.Dataset({"beta": ("coefficient", [5.0, 1.0]), "sigma": 0.5})
    trace = container(
        {"posterior": every_variable().drop_vars(constant), "constant_data": constant}
    )
    fit = MODEL.from_idata(trace)
    np.testing.assert_allclose(fit.coef()[["estimate", "se"]], [[5, 0], [1, 0]], atol=1e-10)
    assert fit.family_parameters().estimate["sigma"] == 0.5
    assert fit.diagnose().table.r_hat.notna().all()


def test_draws_of_another_model_are_refused():
    posterior = every_variable()
    shifted = xarray.Dataset({"encoded_beta": (("row", "axis"), np.ones((len(DATA), 2)))})
    for groups, message in (
        ({"posterior": posterior.drop_vars("beta")}, "lack 'beta'"),
        ({"posterior": posterior.isel(g_level=slice(3))}, "'g_effects' have the shape"),
        ({"posterior": posterior.assign_coords(coefficient=["Intercept", "u"])}, "'beta' are for"),
        ({"posterior": posterior.assign(sigma=posterior.sigma * np.nan)}, "not finite"),
        ({"posterior": posterior, "constant_data": shifted}, "on other rows"),
    ):
        with pytest.raises(bm.DataError, match=message):
            MODEL.from_idata(container(groups))
    with pytest.raises(TypeError, match=r"what pm\.sample"):
        MODEL.from_idata(DATA)


@pytest.mark.long
def test_pymcs_own_sampler_on_a_shaped_model_finds_the_posterior():
    model = bm.Model("Reaction ~ s(Days, k=5) + (1 + Days | Subject)", load("lme4/sleepstudy"))
    with model.to_pymc(start=model.reml()) as mine:
        pm.Deterministic("ratio", mine["Subject_sd"][1] / mine["sigma"])
        with pytensor.config.change_flags(mode="FAST_RUN"):
            trace = pm.sample(tune=400, chains=4, cores=1, random_seed=1, progressbar=False)
    with quietly():
        fit, own = model.from_idata(trace), model.sample(seed=1, progress=False)
    assert_mixed(fit, 1000)
    assert "ratio" in fit.diagnose().table.index
    assert fit.seconds > 0
    names = "beta", "sigma", "Subject_sd", "Subject_corr"
    assert_same_moments(draws_of(fit, *names), draws_of(own, *names))
    assert_agree(means(fit.predict_draws().T), means(own.predict_draws().T))
