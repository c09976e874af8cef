"""Predictions, comparisons and slopes, against `predict`, brute force and closed forms."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.answers import spread
from bayesmixed.families.table import FAMILIES
from tests.support.common import load, quietly, simulated, sleep_model
from tests.support.families import generate, response
from tests.support.monte_carlo import Estimate, assert_agree, means, spread_margin, spreads
from tests.support.saved_files import saved

FOUR = ["estimate", "se", "lower", "upper"]


def fitted_rows(fit):
    return fit._design.frame[fit._design.usable]


def averaged_draws(fit, rows, weights=None, **options):
    """By brute force: draws by categories, of which a mean has one."""
    draws = fit.predict_draws(rows, **options)
    count = draws.columns.get_level_values("draw").nunique()
    return np.average(draws, axis=0, weights=weights).reshape(-1, count).T


def assert_summarises(table, draws):
    scale, ends = draws.std(axis=0, ddof=1), np.quantile(draws, [0.025, 0.975], axis=0).T
    assert np.all(np.abs(table.estimate - draws.mean(axis=0)) <= 1e-4 * scale)
    np.testing.assert_allclose(table.se, scale, rtol=1e-4)
    assert np.all(np.abs(table[["lower", "upper"]] - ends) <= 1e-4 * scale[:, None])


@pytest.mark.parametrize("groups", ["zero", "marginal", "conditional"])
@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("/posterior", None),
        ("-further/on-demand", None),
        ("-further/mass-posterior", None),
        ("-further/sigma-posterior", "sigma"),
        ("-large/corrected", None),
        ("-large/field-blocked", None),
        ("-families/zeros", None),
    ],
)
def test_a_posteriors_averages_are_those_of_its_draws(name, parameter, groups):
    fit, options = saved(name), {"groups": groups, "parameter": parameter}
    rows, weights = fitted_rows(fit), fit._design.response.weights
    low, high = rows.x.quantile([0.2, 0.7])
    below, above = (averaged_draws(fit, rows.assign(x=x), weights, **options) for x in (low, high))
    assert_summarises(fit.predictions({"x": low}, average=True, **options), below)

    table = fit.comparisons({"x": [low, high]}, average=True, **options)
    assert_summarises(table, above - below)
    assert table.probability[0] == np.mean((above - below) * table.estimate[0] > 0)

    with quietly():
        steps = [
            averaged_draws(fit, rows.assign(x=rows.x + h), weights, **options)
            for h in (-1e-6, 1e-6)
        ]
    slopes = (steps[1] - steps[0]) / 2e-6
    table = fit.slopes("x", average=True, **options)
    np.testing.assert_allclose(
        table[["estimate", "se"]].iloc[0], [slopes.mean(), slopes.std(ddof=1)], 1e-3
    )


@pytest.mark.parametrize("family", [name for name in FAMILIES if "equidistant" not in name])
def test_every_familys_delta_method_agrees_with_draws(family):
    data = generate(family, FAMILIES[family].links[0], 40, 10)
    model = bm.Model(f"{response(family)} ~ t + x + (1 | g)", data, family)
    with quietly():
        fit = model.pql() if FAMILIES[family].quasi_cure else model.reml()
    rows = data.iloc[::80].assign(y=data.y.mean()) if family == "cox" else data.iloc[::80]
    at = {"x": rows.x.to_numpy()}
    predicted = fit.predictions({"t": 0.5} | at, groups="marginal")
    table = fit.comparisons({"t": [-0.5, 0.5]}, at, groups="marginal")
    # So near the estimate the model is linear. The family's parameters are drawn too.
    inference = fit._inference
    vars(inference)["t_draws"] = inference.as_draws  # whose spread is the standard error
    drawn = inference.with_drawn_parameters().result
    changes = (
        drawn.coefficients - inference.mean,
        np.log(drawn.theta.family / inference.theta.family),
    )
    vars(inference)["t_draws"] = inference.moved(*(own / 1000 for own in changes))
    below, above = (
        fit.predict_draws(rows.assign(t=t), groups="marginal").to_numpy().reshape(-1, 4000).T
        for t in (-0.5, 0.5)
    )
    for found, draws in ((predicted, above), (table, above - below)):
        assert_agree(spreads(1000 * draws), found.se)
        assert_agree(means(draws), found.estimate)
    assert "probability" not in table


@pytest.mark.parametrize("groups", ["zero", "marginal", "conditional"])
@pytest.mark.parametrize("name", ["/reml", "/boost", "-further/binomial", "-further/sigma-reml"])
def test_other_fits_averages_agree_with_their_draws(name, groups):
    fit = saved(name)
    rows, weights = fitted_rows(fit), fit._design.response.weights
    low, high = rows.x.quantile([0.2, 0.7])
    below, above = (
        averaged_draws(fit, rows.assign(x=x), weights, groups=groups) for x in (low, high)
    )
    table = fit.comparisons({"x": [low, high]}, average=True, groups=groups)
    # The table is linear in the coefficients, and the draws are not.
    assert_agree(means(above - below), table.estimate, allowed=0.17 * table.se)
    assert_agree(spreads(above - below), table.se, allowed=0.05 * table.se)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("/reml", {"groups": "conditional"}),
        ("-further/lognormal", {}),
        ("-further/boosted-counts", {}),
        ("-further/sigma-reml", {"parameter": "sigma"}),
        ("-further/cumulative", {"scale": "link"}),
        ("-families/residuals", {}),
    ],
)
def test_a_tables_rows_can_be_predicted(name, options):
    fit, options = saved(name), {"groups": "zero"} | options
    at = {"x": None} | ({"g": fitted_rows(fit).g[:1]} if options["groups"] != "zero" else {})
    table = fit.predictions(at, **options)
    # An end may lie next to zero, so its distance from the estimate stands for it.
    found, expected = (
        own[FOUR].assign(lower=own.estimate - own.lower, upper=own.upper - own.estimate)
        for own in (table, fit.predict(table, **options))
    )
    np.testing.assert_allclose(found, expected, rtol=5e-4)


def test_very_many_coefficients_get_simulated_errors_and_say_so(monkeypatch):
    fit = sleep_model().reml()
    exact = fit.predictions("Subject", groups="conditional")
    monkeypatch.setattr(spread, "_MOST_DIRECTIONS", 10)
    simulated_errors = fit.predictions("Subject", groups="conditional")
    np.testing.assert_allclose(
        simulated_errors[FOUR[:2]], exact[FOUR[:2]], rtol=spread_margin(4000, 18)
    )
    assert "simulated, to about 1%" in repr(simulated_errors)
    assert "simulated" not in repr(exact)


def test_batches_change_nothing(monkeypatch):
    fit = saved("-further/cumulative")
    whole = fit.slopes("x", average=True, groups="conditional")
    monkeypatch.setattr("bayesmixed.answers.means._BATCH_CELLS", 2000)
    pd.testing.assert_frame_equal(fit.slopes("x", average=True, groups="conditional"), whole)
    assert list(whole.category) == list(fit._design.family.categories)
    assert abs(whole.estimate.sum()) < 1e-8


@functools.cache
def trial():
    data = simulated().assign(treated=lambda own: 1 * (own.u > 0.3))
    return data, bm.Model(
        "y ~ relevel(f, 'mid') + treated + t + s(x) + (1 | g)", data, repeats="w"
    ).reml()


def test_the_table_says_what_is_held():
    data, fit = trial()
    table = fit.predictions("x")
    assert list(table) == ["x", *FOUR, "f", "treated", "t"]
    assert (len(table), table.x.min(), table.x.max()) == (50, data.x.min(), data.x.max())
    assert table.t[0] == pytest.approx(np.average(data.t, weights=data.w))
    assert (table.f[0], table.treated[0]) == (data.groupby("f").w.sum().idxmax(), 1)
    for text in (repr(table.round(2).head()), table._repr_html_()):
        assert "Held at the mean: t = " in " ".join(text.split())
    assert pickle.loads(pickle.dumps(table)).attrs == table.attrs
    assert list(fit.predictions("x", average=True)) == ["x", *FOUR]


def test_pairs_start_from_the_models_reference_level():
    fit = trial()[1]
    table = fit.comparisons("f")
    assert list(table.contrast) == ["low - mid", "top - mid"]
    np.testing.assert_allclose(table[[*FOUR, "df", "p"]], fit.coef().iloc[1:3])
    assert list(fit.comparisons("f", pairs="sequential").contrast) == ["low - mid", "top - low"]
    assert len(fit.comparisons("f", "treated", pairs="all")) == 6
    np.testing.assert_allclose(fit.comparisons("treated")[FOUR], fit.coef().loc[["treated"], FOUR])


def test_ratios_are_exponentiated_coefficients():
    for name, kind in (("-further/binomial", "odds_ratio"), ("-large/corrected", "ratio")):
        fit = saved(name)
        with quietly():
            table = fit.comparisons({"x": [0, 1]}, kind=kind)
        np.testing.assert_allclose(
            table[FOUR], fit.coef(exponentiate=True).loc[["x"], FOUR], rtol=1e-3
        )
        np.testing.assert_allclose(np.log(table.lower), fit.coef().lower["x"], rtol=1e-3)
    with pytest.warns(bm.DataWarning, match="is no ratio"):
        trial()[1].coef(exponentiate=True)
    with pytest.warns(bm.DataWarning, match="surely positive"):
        assert trial()[1].comparisons({"t": [-50, 2]}, kind="ratio").estimate.isna().all()


def test_simultaneous_intervals_of_separate_means_are_the_studentised_maximums():
    fit = bm.Model("weight ~ feed", load("datasets/chickwts")).reml()
    table = fit.predictions("feed", simultaneous=True)
    sigmas = np.sqrt(stats.chi2.ppf(np.arange(0.0005, 1, 0.001), 71 - 6) / (71 - 6))
    widths = np.outer(sigmas, (table.upper - table.estimate) / table.se)
    coverages = np.mean((2 * stats.norm.cdf(widths) - 1) ** 6, axis=0)
    assert_agree(Estimate(coverages, np.sqrt(0.95 * 0.05 / spread._BAND_DRAWS)), 0.95)


def test_a_posteriors_band_holds_whole_drawn_curves():
    fit = saved("-further/on-demand")
    table = fit.predictions("z", simultaneous=True, level=0.8)
    draws = fit.predict_draws(table, groups="zero").to_numpy().T
    inside = ((draws >= table.lower.to_numpy()) & (draws <= table.upper.to_numpy())).all(axis=1)
    assert 0.78 <= inside.mean() <= 0.85


def test_a_slope_is_the_curves_derivative():
    fit = trial()[1]
    table = fit.slopes("x", "x")
    expected = fit.curve("s(x)", at=table.x, derivative=1)
    np.testing.assert_allclose(table[FOUR], expected[FOUR], atol=1e-3)


@pytest.mark.parametrize(
    ("term", "x", "derivative"),
    [
        ("log(x + 1)", np.r_[0, np.geomspace(0.1, 1e7, 59)], lambda x: 1 / (x + 1)),
        ("x", 1.7e9 + np.arange(60), np.ones_like),
        ("x + I(x > 30)", np.arange(60), np.ones_like),
        ("x + I(x >= 59)", np.arange(60), np.ones_like),
        ("I(x %% 10)", np.arange(60), np.ones_like),
    ],
)
def test_slopes_at_long_tails_far_origins_and_jumps(term, x, derivative):
    y = 1e6 + np.random.default_rng(0).normal(size=60)
    fit = bm.Model(f"y ~ {term}", {"x": x, "y": y}).reml()
    with pytest.warns(bm.DataWarning, match="jumps") if "I(" in term else quietly(FutureWarning):
        table = fit.slopes("x", {"x": x})
    expected = np.outer(derivative(1.0 * x), fit.coef().iloc[1, :2])
    np.testing.assert_allclose(table.se, expected[:, 1], rtol=5e-3)
    assert np.all(np.abs(table.estimate - expected[:, 0]) < 5e-3 * table.se)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_are_held_compared_and_differentiated_by_the_day(zone):
    days = np.arange(80)
    when = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta(days, unit="D")
    data = pd.DataFrame({"when": when.as_unit("s"), "y": 2 * days + np.sin(days)})
    fit = bm.Model("y ~ when", data).reml()
    slope = np.polyfit(days, data.y, 1)[0]
    assert fit.slopes("when", average=True).estimate[0] == pytest.approx(slope)
    assert fit.comparisons({"when": when[[0, 10]]}).estimate[0] == pytest.approx(10 * slope)
    assert fit.predictions().estimate[0] == pytest.approx(data.y.mean())
    assert list(fit.predictions("when").when.iloc[[0, -1]]) == list(when[[0, -1]])


def test_an_empty_cell_has_no_average():
    data = simulated().query("not (f == 'top' and h == 'a')")
    with quietly():
        fit = bm.Model("y ~ f * h", data).reml()
    with pytest.warns(bm.DataWarning, match="cannot determine"):
        table = fit.predictions("f", average=True)
    assert list(table.estimate.isna()) == [False, False, True]


def test_a_covariate_may_be_named_like_a_result():
    names = {"f": "contrast", "t": "estimate"}
    fit = bm.Model("y ~ contrast + estimate", simulated().rename(columns=names)).reml()
    table = fit.comparisons({"estimate": [0, 1]}, "contrast")
    assert list(table) == ["contrast", "contrast_", *FOUR, "df", "p"]
    assert list(fit.predictions("estimate")) == ["estimate_", *FOUR, "contrast"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predictions("X"), "Did you mean 'x'"),
        (lambda fit: fit.predictions("g"), "groups='conditional'"),
        (lambda fit: fit.predictions("x", groups="conditional"), "Add 'g' to `at`"),
        (lambda fit: fit.predictions({"g": 99}, groups="conditional"), "not in the fit"),
        (lambda fit: fit.predictions({"f": "none"}), "never saw"),
        (lambda fit: fit.predictions({"x": []}), "empty or missing"),
        (lambda fit: fit.predictions(simulated()), "use predict"),
        (lambda fit: fit.predictions("x", "yes"), "True, False or 'equal'"),
        (lambda fit: fit.comparisons("t"), "no levels to compare"),
        (lambda fit: fit.comparisons({"t": 1}), "at least two"),
        (lambda fit: fit.comparisons(["f", "t"]), "one variable"),
        (lambda fit: fit.comparisons("f", "f"), "cannot be in `at` too"),
        (lambda fit: fit.comparisons("f", kind="odds_ratio"), "need a probability"),
        (lambda fit: fit.comparisons("f", kind="ratio", scale="link"), "no meaning"),
        (lambda fit: fit.comparisons("f", pairs="pairwise"), "Unknown choice of pairs"),
        (lambda fit: fit.slopes("f"), "no slope"),
        (lambda _: saved("-further/sigma-reml").slopes("z", parameter="sigma"), "no bearing"),
        (lambda _: saved("-families/hazard").slopes("y", scale="link"), "no slope in time"),
    ],
)
def test_a_question_without_an_answer_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(trial()[1])


def test_a_warning_points_at_the_callers_line():
    fit = bm.Model("Reaction ~ s(Days, k=5)", load("lme4/sleepstudy")).reml()
    with pytest.warns(bm.DataWarning) as caught:
        fit.comparisons({"Days": [2, 24]})
    assert {own.filename for own in caught} == {__file__}
