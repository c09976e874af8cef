"""Seeded properties: what must change no conclusion, and what any formula must give."""

import functools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quietly, simulated

import bayesmixed as bm
from bayesmixed.formula.functions import FUNCTIONS

DATA = simulated(clusters=20, size=6)
FORMULA = "y ~ t + f + s(x, k=8) + s(u, k=6) + (1 + t | g)"
SIZES = st.floats(-5, 5).map(lambda exponent: 10**exponent)


@functools.cache
def expected(method):
    return getattr(bm.Model(FORMULA, DATA), method)()


@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["reml", "boost"]), st.integers(0, 2**32), SIZES, SIZES, st.floats(-1e3, 1e3)
)
def test_order_labels_and_units_change_nothing(method, seed, response_unit, unit, origin):
    rng = np.random.default_rng(seed)
    changed = DATA.iloc[rng.permutation(len(DATA))].assign(
        y=lambda d: (d.y + origin) * response_unit,
        t=lambda d: (d.t + origin) * unit,
        x=lambda d: (d.x - origin) / unit,
        g=lambda d: d.g.map({g: f"id {label}" for g, label in enumerate(rng.permutation(20))}),
        f=lambda d: d.f.map(
            dict(zip(["low", "mid", "top"], rng.permutation(list("abc")), strict=True))
        ),
    )
    fit = getattr(bm.Model(FORMULA, changed), method)()
    found, original = fit.predict().sort_index() / response_unit, expected(method).predict()
    np.testing.assert_allclose(found.estimate - origin, original.estimate, atol=1e-3)
    np.testing.assert_allclose(found.se, original.se, rtol=1e-3)
    np.testing.assert_allclose(fit.edf, expected(method).edf, atol=1e-2)


PIECES = [
    *(
        "y",
        "x",
        "t",
        "g",
        "f",
        "nope",
        "1",
        "0",
        "2",
        "1.5",
        "'a'",
        "`x`",
        "`",
        "'",
        "é",
        "_c0",
        "True",
    ),
    *(
        "s(",
        "te(",
        "fs(",
        "rw(",
        "mrf(",
        "gr(",
        "cs(",
        "C(",
        "I(",
        "poly(",
        "log(",
        "offset(",
        "cbind(",
    ),
    *(
        "(",
        ")",
        ")",
        ")",
        "[",
        "]",
        ",",
        "+",
        "+",
        "-",
        "*",
        "/",
        ":",
        "^",
        "**",
        "|",
        "||",
        "~",
        " ",
        ".",
    ),
    *(
        "k=",
        "by=",
        "bs=",
        "order=",
        "knots=",
        "cov=",
        "dist=",
        "points=",
        "==",
        "<",
        "!",
        "&",
        "lambda",
    ),
]
ATOMS = st.sampled_from(
    ["x", "t", "g", "f", "1", "0", "2", "'a'", "[1, 2]", "-1", ".", "T", "'re'", "'tp'"]
)
NAMES = st.sampled_from(
    [*("s", "te", "ti", "fs", "rw", "mrf", "gr", "offset", "c", ""), *FUNCTIONS]
)
JOINS = st.sampled_from(
    [
        " + ",
        " - ",
        "*",
        ":",
        "/",
        "^",
        " | ",
        " || ",
        ", ",
        ", k=",
        ", by=",
        ", knots=",
        "==",
        " %in% ",
        ", m=",
        ", d=",
        ", bs=",
        ", fx=",
    ]
)
TREES = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{}({})".format, NAMES, inner) | st.builds("{}{}{}".format, inner, JOINS, inner)
    ),
    max_leaves=6,
)
SOUPS = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(
    st.text(max_size=20) | SOUPS | (SOUPS | TREES).map("y ~ {}".format) | TREES.map("{} ~ x".format)
)
def test_any_string_gives_a_model_or_the_librarys_own_error(formula):
    try:
        with quietly():
            model = bm.Model(formula, DATA)
    except (bm.FormulaError, bm.DataError) as error:
        assert len(str(error)) > 20
    else:
        assert formula in repr(model)
