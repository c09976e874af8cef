"""mgcv's smooths, held to gam(method = "REML") and to closed forms."""

import json
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, stats

import bayesmixed as bm
from bayesmixed.terms import thin_plates
from tests.support.common import ROOT, load, quietly, simulated
from tests.support.monte_carlo import assert_share

FROM_R = json.loads((ROOT / "tests" / "from_r" / "smooths.json").read_text())
TABLES = {
    "air": load("datasets/airquality")
    .dropna()
    .assign(y=lambda d: np.log(d.Ozone), month=lambda d: d.Month.astype("category")),
    "chicks": load("datasets/ChickWeight")
    .query("Chick % 3 == 0")
    .assign(y=lambda d: np.log(d.weight), early=lambda d: d.Diet <= 2)
    .astype(dict.fromkeys(["Chick", "Diet", "early"], "category")),
    "cycle": load("MASS/mcycle").assign(y=lambda d: d.accel),
}
# In mgcv's standard errors for the fitted values, and relative for their errors and the total edf.
TOLERANCES = {"same": (0.005, 0.001, 0.001), "near": (1, 0.1, 0.2)}
DATA = simulated().assign(id=lambda d: d.g.astype("category"))


def fit_of(terms, data=DATA, **options):
    with quietly(bm.FitWarning):
        return bm.Model(f"y ~ {terms}", data, **options).reml()


@pytest.mark.filterwarnings("error::bayesmixed.DataWarning")
@pytest.mark.parametrize("terms", FROM_R)
def test_fits_are_those_of_gam(terms):
    expected = FROM_R[terms]
    data, (values, errors, freedom) = TABLES[expected["data"]], TOLERANCES[expected["kind"]]
    if re.search("'c[cp]'", terms):  # mgcv takes the range for the period
        terms = f"{terms[:-1]}, period={np.ptp(data['Solar.R'])})"
    fit = fit_of(terms, data)
    found = fit.predict(data.iloc[expected["rows"]])
    assert fit.converged
    assert np.max(np.abs(found.estimate - expected["fitted"]) / expected["se"]) < values
    np.testing.assert_allclose(found.se, expected["se"], rtol=errors)
    assert fit.edf.sum() == pytest.approx(expected["edf"], rel=freedom)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("te(x, u, bs='ps', k=c(6, 5))", "te(x, u, k=c(6, 5))"),
        ("s(x, k=6) + te(x, u, bs='ps', k=5)", "s(x, k=6) + te(x, u, k=5)"),
        ("s(x, bs='cr', k=8)", "s(x, bs='radial', k=8, knots='quantile')"),
        ("s(x, bs='ad', k=12, m=1)", "s(x, k=12, fx=FALSE)"),
        ("s(x, bs='ps', k=12, m=c(1, 3))", "s(x, k=12, degree=2, order=3)"),
        ("s(x, bs='cp', period=6)", "s(x, bs='cc', k=10, period=6)"),
        ("s(x, bs='ps', k=4, fx=TRUE)", "poly(x, 3)"),
        ("s(x, bs='cr', knots=-1:1, fx=TRUE)", "ns(x, knots=-1:1)"),
        ("s(id, bs='re') + s(id, t, bs='re')", "(t || g)"),
        ("s(x, g, bs='fs', xt='ps', k=5)", "fs(x, g, k=5)"),
    ],
)
def test_spellings_of_one_model(written, meant):
    found, expected = (fit_of(terms).predict() for terms in (written, meant))
    pd.testing.assert_frame_equal(found, expected, atol=1e-4)


def test_a_whole_thin_plate_is_scipys():
    rows = DATA.iloc[:40]
    points, new = rows[["x", "t"]].to_numpy(), DATA.iloc[40:60]
    with quietly(bm.DataWarning):
        fit = fit_of("s(x, t, k=40)", rows)
        found = fit.predict(new).estimate

    def distance(log_smoothing):
        plate = interpolate.RBFInterpolator(points, rows.y, smoothing=np.exp(log_smoothing))
        return np.sum((plate(new[["x", "t"]]) - found) ** 2)

    assert optimize.minimize_scalar(distance, (-1, 1)).fun < 1e-10


def test_a_thin_plate_does_not_mind_rotation_shifts_or_the_rows_order():
    data = simulated(clusters=60)  # enough rows for the iterative eigenvectors
    turned = data.assign(x=1e4 + 0.6 * data.x - 0.8 * data.t, t=0.8 * data.x + 0.6 * data.t)
    found, expected = (fit_of("s(x, t)", own).predict() for own in (turned.iloc[::-1], data))
    pd.testing.assert_frame_equal(found.sort_index(), expected, atol=1e-5)


@pytest.mark.parametrize("terms", ["s(x, k=6, bs='tp')", "s(x, t, k=6)"])
def test_a_sample_of_the_knots_gives_nearly_the_same_fit(terms):
    whole = fit_of(terms).predict()
    with mock.patch.object(thin_plates, "MAX_KNOTS", 200):
        sampled = fit_of(terms).predict()
    assert 0 < np.max(np.abs(sampled.estimate - whole.estimate) / whole.se) < 1


@pytest.mark.parametrize("order", [1, 3])
def test_a_thin_plates_derivative(order):
    fit, at = fit_of(f"s(x, m={order})"), np.linspace(-2.5, 2.5, 7)
    above, below = (fit.curve("s(x)", at=at + step).estimate for step in (1e-5, -1e-5))
    slopes = fit.curve("s(x)", at=at, derivative=1).estimate
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("basis", ["ts", "cs"])
def test_shrinkage_can_remove_a_whole_term(basis):
    edf = fit_of(f"s(Wind, bs='{basis}') + s(Day, bs='{basis}')", TABLES["air"]).edf
    assert edf["s(Day)"] < 0.01 < 2 < edf["s(Wind)"]


def test_one_margin_can_switch_a_whole_shrunk_interaction_off():
    assert fit_of("ti(w, x, k=3, bs='cs')", simulated(12, 6)).edf["ti(w, x)"] < 0.01


def test_the_test_of_a_fixed_curve_is_the_f_test():
    fit = fit_of("s(u, k=5, fx=TRUE)")
    (question,), outcome = (table := fit.test(draws=100_000)).index, table.iloc[0]
    left = np.sum((DATA.y - fit.predict().estimate) ** 2) / (len(DATA) - 5)
    expected = stats.f.sf(np.var(fit.predict().estimate) * len(DATA) / 4 / left, 4, len(DATA) - 5)
    assert question == ("s(u)", "any effect")
    assert_share(outcome.p_value, expected, 100_000)


@pytest.mark.parametrize("by", ["Plant", "interaction(Plant, Type)"])
def test_the_levels_means_belong_to_their_random_intercept(by):
    data = load("datasets/co2").assign(y=lambda d: np.log(d.uptake), x=lambda d: np.log(d.conc))
    fit = fit_of(f"s(x, k=5) + s(x, by={by}, k=5, order=1) + (1 | Plant)", data)
    # Each plant has the same doses, so its mean is its effect plus the mean of seven errors.
    noise = fit.family_parameters().estimate["sigma"] ** 2 / 7
    expected = data.groupby("Plant").y.mean().var() - noise
    assert fit.covariance("Plant").iloc[0, 0] == pytest.approx(expected, rel=1e-4)


def test_only_an_order_in_the_formula_makes_curves_of_differences():
    data = DATA.assign(f=pd.Categorical(DATA.f, ["top", "mid", "low"], ordered=True))
    with pytest.warns(bm.DataWarning, match=r"write by=ordered\(f\)"):
        each = fit_of("f + s(x, k=6) + s(x, by=f, k=6)", data)
    assert list(each.curve("s(x, by=f)").f.unique()) == ["top", "mid", "low"]
    fit = fit_of("f + s(x, k=6) + s(x, by=ordered(f), k=6)", data)
    curves = fit.curve("s(x, by=ordered(f))", at=[-1, 2])
    assert list(curves["ordered(f)"]) == ["mid", "mid", "low", "low"]
    low, top = (fit.predict({"x": [-1, 2], "f": level}).estimate for level in ("low", "top"))
    np.testing.assert_allclose(low - top - fit.coef().estimate["f[T.low]"], curves.estimate[2:])


def test_free_curves_by_level_add_up_to_the_prediction():
    fit, row = fit_of("s(x, id, by=f, bs='fs', k=3)"), DATA.iloc[45]
    curves = fit.curve("s(x, id, by=f)", at=row.x).set_index(["id", "f"]).estimate
    found = curves[row.id, row.f] + fit.coef().estimate["Intercept"]
    assert found == pytest.approx(fit.predict().estimate[45])
    with pytest.raises(ValueError, match="free curves alone"):
        bm.plots.caterpillar(fit)


def test_each_variance_has_a_prior_by_name():
    keys = ["sd(s(u)[2])", "sd(te(x, t, o)[x, t])", "sd(ti(u, o))", "trend(s(w))", "sd(id)"]
    priors = {key: bm.Prior("HalfNormal", sigma=0.125) for key in keys}
    priors["trend(s(w))"] = bm.Prior("Normal", sigma=0.125)
    terms = "s(u, bs='ad', m=3) + te(x, t, o, d=2:1) + ti(u, o) + s(w, k=3, fx=T) + s(id, bs='re')"
    assert repr(bm.Model(f"y ~ {terms}", DATA, priors=priors)).count("0.125") == 6


@pytest.mark.parametrize("terms", ["s(x, z, k=8)", "te(x, z, v, k=3)", "s(x, bs='cr', k=4)"])
def test_too_small_a_basis_is_flagged(terms):
    x, z, v, noise = np.random.default_rng(0).uniform(-3, 3, (4, 500))
    data = {"x": x, "z": z, "v": v}
    assert bm.Model(f"y ~ {terms}", data | {"y": x * x + z + noise}).reml().converged
    with pytest.warns(bm.FitWarning, match="too small"):
        bm.Model(f"y ~ {terms}", data | {"y": 2 * np.sin(5 * x) + noise}).reml()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(g, bs='re')", "count as labels"),
        ("s(x, I(1000 * t))", "Unless they share a unit"),
        ("s(x, bs='cr', m=1)", "mgcv ignores m"),
        ("te(u, x, t, k=c(8, 4, 4), d=1:2)", r"gives way to the defaults \[5, 25\]"),
        ("s(w, bs='tp')", "k=10 became k=3"),
    ],
)
def test_doubtful_terms_are_flagged(terms, message):
    with pytest.warns(bm.DataWarning, match=message):
        bm.Model(f"y ~ {terms}", DATA)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, t, bs='cr')", "for one covariate"),
        ("s(x, t, bs='ad')", "for one covariate"),
        ("s(x, t, m=1)", "m of at least 2"),
        ("s(x, t, k=3)", "at least 4"),
        ("s(x, I(2 * x))", "repeat each other"),
        ("s(x, m=2, order=2)", "one or the other"),
        ("s(x, bs='ts', fx=TRUE)", "fx must be"),
        ("s(x, bs='ad', k=6)", "m must be below"),
        ("s(x, bs='gp')", "thin plate"),
        ("s(x, by=f, id=1)", "own variance"),
        ("s(x, bs='tp', sp=0.1)", "effective degrees of freedom"),
        ("t2(x, t)", r"write te\(\)"),
        ("s(x, g, bs='re')", "needs a factor"),
        ("s(x, t, g, bs='fs')", "one covariate and one factor"),
        ("s(x, g, bs='fs', xt='ad')", "cannot adapt"),
        ("te(x, f, bs=c('cr', 're'))", "term of its own"),
        ("te(x, t, u, d=c(2, 2))", "add up"),
        ("te(x, t, u, k=c(4, 4))", "each of the 3 margins"),
        ("te(x, t, u, k=11)", "limit of 1000"),
        ("te(x, t, bs='cr', neighbours=8)", "neighbours"),
        ("te(x, t, period=2)", "cyclic margin"),
        ("te(x, t, u, o, w)", "1 to 4"),
        ("s(x, by=C(g), fx=TRUE)", "under fx=TRUE, its k"),
    ],
)
def test_refusals_name_the_cure(terms, message):
    with pytest.raises((bm.FormulaError, bm.DataError), match=message):
        bm.Model(f"y ~ {terms}", DATA)
