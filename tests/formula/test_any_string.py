"""Seeded random strings give a model or the library's own error."""

from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmixed as bm
from bayesmixed.formula.functions import FUNCTIONS
from tests.support.common import quietly, simulated

DATA = simulated(clusters=20, size=6)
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
