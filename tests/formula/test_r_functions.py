"""R's functions and habits in formulas, held to lm() and frozen at the fit."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.support.common import ROOT, load, quietly, simulated

pytestmark = pytest.mark.libraries

FROM_R = json.loads((ROOT / "tests" / "from_r" / "expressions.json").read_text())
GEARS = ["three", "four", "five"]
CARS = (
    load("datasets/mtcars")
    .assign(
        shift=lambda d: np.array(["auto", "manual"])[d.am],
        gears=lambda d: pd.Categorical.from_codes(d.gear - 3, GEARS),
    )
    .loc[:, ["mpg", "wt", "hp", "qsec", "cyl", "carb", "shift", "gears"]]
)
NEW = CARS.iloc[[0, 4, 19, 29]].assign(
    wt=lambda d: d.wt + np.array([0.1, -0.2, 0.05, 3]), qsec=lambda d: d.qsec - 0.3
)
DATA = simulated()


def bare(label):
    """What is left of a coefficient's label in both languages."""
    spelling = r"\[T\.|[\[\]()\s'\"]|TRUE|True|FALSE|False|splines::|as\.(?=factor)|(?<=\d)L"
    return frozenset(re.sub(r"(?<!\d)0\.", ".", re.sub(spelling, "", label)).split(":"))


@pytest.mark.parametrize("terms", FROM_R)
def test_coefficients_and_predictions_are_those_of_lm(terms):
    expected = FROM_R[terms]
    with quietly(bm.DataWarning):
        fit = bm.Model(f"mpg ~ {terms}", CARS).reml()
        predicted = fit.predict(NEW).estimate
    found = fit.coef().estimate
    assert dict(zip(map(bare, found.index), found, strict=True)) == pytest.approx(
        {bare(label): value for label, value in expected["coefficients"].items()}, rel=1e-7
    )
    if expected["predictions"]:
        np.testing.assert_allclose(predicted, expected["predictions"], rtol=1e-7)
    # Two rows would give other knots, breaks, levels and means.
    np.testing.assert_allclose(fit.predict(CARS.iloc[[7, 16]]), fit.predict().iloc[[7, 16]])


def loglik(formula, data=DATA, **options):
    with quietly(bm.FitWarning):
        return bm.Model(formula, data, **options).ml().loglik


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ 1 | h/f", "y ~ (1 | h/f)"),
        ("y ~ (1 | f %in% h)", "y ~ (1 | h:f)"),
        ("y ~ (1 | interaction(f, h))", "y ~ (1 | h:f)"),
        ("y ~ poly(x) + I(x * pi)", "y ~ x"),
        ("y ~ s(x, knots=-1:1)", "y ~ s(x, knots=[-1, 0, 1])"),
        ("y ~ s(u, k=6L, bs='cc', period=pi / 2)", "y ~ s(u, k=6, bs='cc', period=1.5707963268)"),
        ("y ~ rw(cut(x, 5, ordered_result=T))", "y ~ rw(cut(x, 5, labels=F))"),
        ("y ~ (0 + dummy(f, 'top') | g)", "y ~ (0 + I(1 * (f == 'top')) | g)"),
        (["y ~ x", "sigma ~ ordered(w)"], ["y ~ x", "sigma ~ C(w)"]),
    ],
)
def test_spellings_of_one_model(written, meant):
    with quietly(bm.DataWarning):
        assert loglik(written) == pytest.approx(loglik(meant), abs=1e-5)


def test_a_column_wins_over_a_constant():
    data = DATA.assign(pi=DATA.t, T=DATA.u)
    assert loglik("y ~ I(x * pi) + poly(T, 2, raw=T)", data) == pytest.approx(
        loglik("y ~ x:t + u + I(u^2)")
    )
    with pytest.raises(bm.DataError, match="no column 'T'"):
        bm.Model("y ~ I(x * T)", DATA)


def test_the_dot_takes_any_name_and_is_frozen():
    data = DATA[["y", "x", "g"]].assign(**{"odd `name`": DATA.t})
    fit = bm.Model("I(2 * y) ~ . - g + (1 | g)", data).reml()
    assert list(fit.coef().index) == ["Intercept", "x", "odd `name`"]
    pd.testing.assert_frame_equal(fit.predict(data.assign(more=np.nan)), fit.predict())


@pytest.mark.filterwarnings("error::bayesmixed.DataWarning")
def test_a_parameters_dot_is_the_means_terms():
    few = DATA[["y", "x", "f"]]
    assert loglik(["y ~ .", "sigma ~ . - f"], few) == loglik(["y ~ x + f", "sigma ~ x"], few)
    with pytest.warns(bm.DataWarning, match="as in glmmTMB"):
        copied = loglik(["y ~ 0 + f * log(u) + offset(o)", "sigma ~ ."])
    assert copied == loglik(["y ~ 0 + f * log(u) + offset(o)", "sigma ~ 0 + f * log(u)"])


def test_an_ordinal_response_may_be_made_in_the_formula():
    data = DATA.assign(grade=np.select([DATA.y < 1, DATA.y < 3], [1, 2], 5))
    responses = "ordered(grade)", "cut(y, c(-Inf, 1, 3, Inf), ordered_result=TRUE)"
    found = [loglik(f"{response} ~ x", data, family="cumulative") for response in responses]
    expected = loglik("grade ~ x", data.replace({"grade": {5: 3}}), family="cumulative")
    assert found == pytest.approx([expected] * 2)
    specific = [
        loglik(f"ordered(grade) ~ cs({own}(w))", data, family="sequential")
        for own in ("ordered", "factor")
    ]
    assert specific[0] == pytest.approx(specific[1])


def test_as_numeric_reads_text_and_dates():
    days = pd.Timestamp("1970-01-01") + pd.to_timedelta(DATA.g + 18_000, unit="D")
    data = DATA.assign(text=(DATA.g + 18_000).astype(str), day=days)
    expected = bm.Model("y ~ I(g + 18000)", data).reml().coef().to_numpy()
    for name in ("text", "day"):
        np.testing.assert_allclose(
            bm.Model(f"y ~ as.numeric({name})", data).reml().coef(), expected
        )


def test_new_rows_that_the_fit_cannot_place_get_no_number():
    rows = pd.DataFrame({"x": [0.0, 9.0], "f": ["mid", "new"], "u": [0.5, -1]})
    for terms in ("as.numeric(f)", "dummy(f)", "cut(x, 3, labels=F)", "ifelse(log(u) > -1, 1, 2)"):
        with pytest.warns(bm.DataWarning, match="undefined"):
            found = bm.Model(f"y ~ {terms}", DATA).reml().predict(rows).estimate
        assert list(found.isna()) == [False, True]
    for terms in ("cut(x, 3)", "relevel(f, 'top')", "ordered(f)", "C(log(u) > -1)"):
        with pytest.raises(bm.DataError, match="never saw"):
            bm.Model(f"y ~ {terms}", DATA).reml().predict(rows)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("bs(x, Boundary.knots=c(-2, 2))", "outside the range of bs"),
        ("ns(pmax(x, 0), 4)", r"1 knot\(s\) at or beyond the ends"),
        ("I(f %in% c('mid', 'Top'))", "never equals 'Top'"),
    ],
)
def test_doubtful_calls_are_flagged(terms, message):
    with pytest.warns(bm.DataWarning, match=message):
        bm.Model(f"y ~ {terms}", DATA)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x | g", "in brackets.*'zi ~ z'"),
        (". - xx", "no column 'xx' to take from '.'. Did you mean 'x'"),
        ("log(.)", "not allowed there"),
        ("ns(x, df=k)", "cannot see Python variables"),
        ("ns(x, dg=3)", "Unknown argument"),
        ("ns(x, df=5, knots=0)", "the knots give df=2"),
        ("bs(x, 2)", "df must be a whole number of at least 3"),
        ("s(ns(x, 3))", "several columns"),
        ("I(max(x, 0))", "too many or too few arguments"),
        ("I(x - range(x))", "several values"),
        ("poly(x, 2, raw=1)", "TRUE or FALSE"),
        ("(f %in% c('mid', 'top'))", r"write I\(x %in% c"),
        ("I(f %in% h)", "written out"),
        ("ifelse(x > 0, x, NA)", "Drop those rows"),
        ("ifelse(x > -1, log(x), 0)", "undefined"),
        ("cut(w, 1:3)", "gives no level to.*include.lowest"),
        ("cut(w, quantile(w))", "not distinct"),
        ("cut(x, 3, c('a', 'b'))", "give 3 labels"),
        ("factor(f, levels=c('low', 'mid'))", "Name all the levels"),
        ("relevel(f, 'Top')", "ref must be one of"),
        ("relevel(factor(g), 30 + 1)", "position"),
        ("C(f, contr.SAS)", "Unknown contrasts"),
        ("dummy(f, 'Top')", "never equals"),
        ("as.numeric(as.character(f))", "undefined"),
        ("I(1 < x < 2)", "Cannot read"),
        ("cut(x, seq(0, 1, 1e-9))", "under 10000 steps"),
    ],
)
def test_refusals_name_the_cure(terms, message):
    with pytest.raises((bm.FormulaError, bm.DataError), match=message):
        bm.Model(f"y ~ {terms}", DATA)


@pytest.mark.parametrize(
    "term",
    [
        "I(as.numeric(day) - as.numeric(min(day)))",
        "I(as.numeric(pmax(day, first)) - as.numeric(first))",
        "I(as.numeric(day + 2) - as.numeric(first) - 2)",
        "as.numeric(day - first)",
    ],
)
def test_computed_dates_count_from_1970_too(term):
    days, first = np.arange(len(CARS)), pd.Timestamp("2020-03-01")
    data = CARS.assign(days=days, first=first, day=first + pd.to_timedelta(days, "D"))
    found, expected = (bm.Model(f"mpg ~ {own}", data).reml().coef() for own in (term, "days"))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_median_of_undefined_values_is_refused():
    with pytest.raises(bm.DataError, match="undefined"):
        bm.Model("mpg ~ ifelse(carb > 1, wt - median(log(carb - 1)), 0)", CARS)
