"""Formulas: spelling, coding and refusals."""

import formulaic
import numpy as np
import pytest
from support import quietly, simulated

import bayesmixed as bm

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
        ("y ~ s(x, k=3)", "k must be a whole number of at least 4"),
        ("y ~ s(x, k=100000)", "limit of 1000"),
        ("y ~ s(x) + s(x, k=5)", "twice"),
        ("y ~ s(x):f", r"term of its own.*s\(x, by=g\)"),
        ("y ~ s(g, bs='re')", r"\(1 \| group\)"),
        ("y ~ s(x, g, bs='fs')", r"fs\(x, g\)"),
        ("ordered(w) ~ x", "without ordered"),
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
