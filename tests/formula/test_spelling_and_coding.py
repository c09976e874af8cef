"""Formulas: spelling, coding and refusals."""

import contextlib

import formulaic
import numpy as np
import pytest

import bayesmixed as bm
from tests.support.common import quietly, simulated

pytestmark = pytest.mark.libraries

DATA = simulated()


@pytest.mark.parametrize(
    "terms",
    [
        "f * t",
        "0 + f + f:t",
        "f:h",
        "C(w) + np.log(u) + I(x**2)",
        "(f + t + u)**2 - t:u",
        "f/t - 1",
        "poly(x, 3) + scale(t):f + center(u)",
    ],
)
def test_labels_and_coefficients_are_those_of_least_squares_on_formulaic(terms):
    matrix = formulaic.model_matrix(terms, DATA)
    coef = bm.Model(f"y ~ {terms}", DATA).reml().coef().estimate
    assert list(coef.index) == list(matrix.columns)
    np.testing.assert_allclose(coef, np.linalg.lstsq(matrix, DATA.y, rcond=None)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("I(2 * x^2 + t)", "I(2 * x**2 + t)"),
        ("factor(w) + log(u)", "C(w) + np.log(u)"),
        ("as.factor(w) + I(f == 'mid')", 'C(w) + I(f != "mid")'),
        ("(t | g)", "(1 + t | g)"),
        ("(t || g)", "(1 | g) + (0 + t | g)"),
        ("(1 | h/f)", "(1 | h) + (1 | f:h)"),
    ],
)
def test_equivalent_spellings(first, second):
    with quietly(bm.FitWarning):
        fits = [bm.Model(f"y ~ {terms}", DATA).ml() for terms in (first, second)]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("x > 1 & w", (DATA.x > 1) & (DATA.w != 0)),
        ("x > 1 | t < 2 & u > 0.5", (DATA.x > 1) | ((DATA.t < 2) & (DATA.u > 0.5))),
        ("(x > 1 | t < 2) & f == 'mid'", ((DATA.x > 1) | (DATA.t < 2)) & (DATA.f == "mid")),
    ],
)
def test_logical_operators_bind_as_in_r(written, meant):
    slope = bm.Model(f"y ~ I({written})", DATA).reml().coef().estimate.iloc[1]
    assert slope == pytest.approx(DATA.y[meant].mean() - DATA.y[~meant].mean())


# The rank and the log-likelihood from R's lm(), and what the formula should be warned of.
AS_IN_R = {
    "b:x": (3, -477.2154, None),
    "0 + b": (2, -497.6667, None),
    "b/x": (4, -465.7265, None),
    "b:c": (4, -487.7147, None),
    "f:b": (6, -496.0185, None),
    "x + b:x": (3, -477.2154, None),
    "0 + x + I(t > 2):u": (3, -521.5728, None),
    "0 + b + f": (4, -497.1880, None),
    "b:x + c:x": (4, -477.0152, None),
    "0 + I(!b)": (2, -497.6667, None),
    "(t > 2):x": (3, -477.2154, None),
    "x + (t - 1)": (2, -467.4380, None),
    "(0 + x) * f + t": (7, -461.2886, None),
    "x - (t - 1) + 0 - (0 + u)": (2, -477.3366, None),
    "(x + t - 1)^2": (3, -466.8836, None),
    "(1 + x):t": (2, -483.8051, None),
    "x - -t": (2, -477.3366, None),
    "x + (t - x)": (3, -463.5075, None),
    "(x + t) / f": (6, -462.3476, None),
    "x * t - t:x": (3, -463.5075, None),
    "x + 1/t": (2, -477.3366, "other side is dropped"),
    "x + y": (2, -477.3366, "response y stands among the terms"),
    "x - offset(o)": (2, -482.1152, "despite its minus sign"),
    "x + offset(o) - offset(o)": (2, -482.1152, "despite its minus sign"),
    "offset(o) + (x + offset(o))": (2, -482.1152, None),
    "x - (t + offset(o))": (2, -482.1152, "despite its minus sign"),
    "x * offset(o)": (2, -482.1152, "interactions are dropped"),
    "(x + offset(o) + t)^2": (4, -470.3610, "interactions are dropped"),
    "I(-x^2) + I(2^-x^2)": (3, -503.5133, None),
    "I(!x > 1 & b)": (2, -503.5342, None),
    "I(x * !b + 0)": (2, -493.0514, None),
    "I((!b) + t)": (2, -495.5355, None),
    "I(x^2) + t - I(x**2)": (2, -493.6000, None),
    # From lmer(REML = FALSE).
    "x + (0 + b | g)": (2, -440.8561, None),
    "x + (1 + (t - 1) | g)": (2, -428.6613, None),
    "x + (1 + offset(o) | g)": (2, -458.5472, "added to the whole predictor"),
}
FLAGGED = DATA.assign(b=DATA.t > 2, c=DATA.u > 0.4)


@pytest.mark.filterwarnings("error::bayesmixed.DataWarning")
@pytest.mark.parametrize("terms", AS_IN_R)
def test_formulas_mean_what_they_mean_in_r(terms):
    rank, loglik, warning = AS_IN_R[terms]
    with pytest.warns(bm.DataWarning, match=warning) if warning else contextlib.nullcontext():
        fit = bm.Model(f"y ~ {terms}", FLAGGED).ml()
    assert len(fit.coef()) == rank
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)


def test_a_subtracted_random_effect_is_flagged():
    with pytest.warns(bm.DataWarning, match="lme4 would fit it"):
        assert bm.Model("y ~ x - (1 | g)", DATA).ml().loglik == pytest.approx(AS_IN_R["x + y"][1])


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("b * x", ["Intercept", "b", "x", "b:x"]),
        ("0 + b + h", ["b", *(f"h[{level}]" for level in "abcdef")]),
        ("b/x", ["Intercept", "b", "b[False]:x", "b[True]:x"]),
        ("0 + I(!b)", ["I(!b)[False]", "I(!b)[True]"]),
    ],
)
def test_a_boolean_is_named_by_level_only_where_both_have_a_column(terms, labels, tmp_path):
    bm.Model(f"y ~ {terms}", FLAGGED).reml().save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    assert list(fit.coef().index) == labels
    np.testing.assert_allclose(fit.predict(FLAGGED.astype({"b": int})), fit.predict())


@pytest.mark.filterwarnings("error::bayesmixed.DataWarning")
@pytest.mark.parametrize(
    "terms",
    [
        "t + b:I(t - 2)",
        "b + b:dose",
        "0 + b + other",
        "s(x, k=6) + b:x",
        "t + (1 + b:dose | g)",
    ],
)
def test_a_boolean_stays_a_number_where_that_fits_as_much(terms):
    data = FLAGGED.assign(dose=FLAGGED.b * FLAGGED.u, other=~FLAGGED.b)
    numbers = data.astype({"b": float, "other": float})
    with quietly(bm.FitWarning):
        fit, expected = (bm.Model(f"y ~ {terms}", rows).reml() for rows in (data, numbers))
    assert fit.coef().equals(expected.coef())
    assert fit.predict(data).equals(expected.predict(numbers))


def test_a_prior_for_a_booleans_term_holds_for_both_levels():
    model = bm.Model("y ~ b:x", FLAGGED, priors={"b:x": bm.Prior("Normal", sigma=0.125)})
    assert repr(model).count("0.125") == 2


def test_a_boolean_factor_takes_zeros_and_ones():
    fit = bm.Model("y ~ C(b)", FLAGGED).reml()
    np.testing.assert_allclose(
        fit.predict({"b": [0, 1]}).estimate, DATA.y.groupby(FLAGGED.b).mean()
    )


def test_effects_are_labelled():
    with quietly(bm.FitWarning):
        fit = bm.Model("y ~ s(x, k=8) + (t + s(x) | g) + (1 | h/f)", DATA).reml()
    assert list(fit.covariance("g").columns) == ["Intercept", "t", "s(x)"]
    assert fit.random_effects("h:f").index[0] == ("a:low", "Intercept")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + x", "response ~ terms"),
        ("y ~ x +", "both sides"),
        ("y ~ (x", "brackets do not match"),
        ("y ~ x + 1 | g", "in brackets"),
        ("y ~ 2:x", "inside I"),
        ("y ~ s(x, kk=4)", "Did you mean 'k'"),
        ("y ~ s(x, k=n)", "cannot see Python variables"),
        ("y ~ s(x, k=3, bs='ps')", "k must be a whole number of at least 4"),
        ("y ~ s(x, k=100000)", "limit of 1000"),
        ("y ~ s(x) + s(x, k=5)", "twice"),
        ("y ~ s(x):f", r"term of its own.*s\(x, by=g\)"),
        ("ordered(w) ~ x", "is a factor, but a number is needed"),
        ("y ~ (s(x) | g)", r"Add '\+ s\(x\)'"),
        ("y ~ s(x) + (s(x, k=5) | g)", "without options"),
        ("y ~ (1 | g) + (t | g)", "'Intercept' twice"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ open('notes.txt')", "not allowed"),
        ("y ~ x.mean()", "not allowed"),
        ("y ~ I([x])", "not allowed"),
        ("y ~ " + "(" * 1000 + "x" + ")" * 1000, "limit of 30"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "limit of 2000"),
        ("y ~ 0", "no terms"),
    ],
)
def test_refusals_name_the_cure(formula, message):
    with pytest.raises(bm.FormulaError, match=message):
        bm.Model(formula, DATA)
