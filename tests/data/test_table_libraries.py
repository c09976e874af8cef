"""The same table gives the same fit, whichever library holds it."""

import datetime
import functools
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayesmixed as bm
from tests.support.common import ROOT, quietly

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("error::bayesmixed.DataWarning")]

ROWS = 90
RNG = np.random.default_rng(0)
CODES = np.arange(ROWS) % 9
Y = RNG.normal(size=9)[CODES] * 2 + RNG.normal(size=ROWS)


def with_gap(values, gap=None):
    return [gap, *values[1:]]


def arrow_forms(values, kind):
    array = pa.array(values, kind)
    chunked = pa.chunked_array([array[:7], array[7:]])
    return [array, chunked, pd.Series(chunked, dtype=pd.ArrowDtype(array.type))]


def masked(values, dtype):
    return np.ma.masked_array(np.array([values[1], *values[1:]], dtype), np.arange(ROWS) == 0)


NUMBERS = with_gap((CODES**2 / 4).tolist())
WHOLE = with_gap((CODES**2).tolist())
FLAGS = with_gap((CODES > 3).tolist())
TEXT = with_gap(["top", "mid", "low"] * 30)
DATES = with_gap([datetime.date(1500 + 60 * k, 3, 1) for k in CODES.tolist()])
SPANS = with_gap([datetime.timedelta(hours=k**2) for k in CODES.tolist()])
DECIMALS = with_gap([Decimal(k**2) / 4 for k in CODES.tolist()])

# For each kind of column: its plain meaning, and its spellings. The first row is missing.
KINDS = {
    "numbers": (
        CODES**2 / 4,
        [
            *(with_gap(NUMBERS, gap) for gap in (None, np.nan, pd.NA, pd.NaT, np.ma.masked)),
            *(pd.Series(NUMBERS, dtype=own) for own in ("Float32", "float16", "Sparse[float]")),
            *arrow_forms(NUMBERS, pa.float32()),
            *arrow_forms(with_gap(NUMBERS, np.nan), pa.float64()),
            *arrow_forms(DECIMALS, pa.decimal128(9, 2)),
            with_gap(DECIMALS, Decimal("NaN")),
            pl.Series(NUMBERS),
            pl.Series(with_gap(NUMBERS, np.nan)),
            pl.Series(DECIMALS, dtype=pl.Decimal(9, 2)),
            masked(NUMBERS, float),
        ],
    ),
    "whole": (
        CODES**2.0,
        [
            with_gap(WHOLE, np.nan),
            pd.array(WHOLE, "UInt8"),
            *arrow_forms(WHOLE, pa.int8()),
            *(pl.Series(WHOLE, dtype=own) for own in (pl.Int8, pl.UInt64, pl.Int128)),
            masked(WHOLE, int),
        ],
    ),
    "flags": (
        CODES > 3,
        [
            with_gap(FLAGS, np.nan),
            pd.array(FLAGS, "boolean"),
            *arrow_forms(FLAGS, pa.bool_()),
            pl.Series(FLAGS),
            masked(FLAGS, bool),
        ],
    ),
    "text": (
        np.array(["top", "mid", "low"] * 30),
        [
            *(with_gap(TEXT, gap) for gap in (None, np.nan, pd.NA)),
            *(pd.Series(TEXT, dtype=own) for own in ("string", "string[pyarrow]", "category")),
            *arrow_forms(TEXT, pa.large_string()),
            *arrow_forms(TEXT, pa.dictionary(pa.int8(), pa.string())),
            pa.array(TEXT).dictionary_encode(null_encoding="encode"),
            pa.chunked_array([pa.array(part).dictionary_encode() for part in (TEXT[:2], TEXT[2:])]),
            pl.Series(TEXT),
            pl.Series(TEXT, dtype=pl.Categorical),
            masked(TEXT, str),
        ],
    ),
    "dates": (
        np.array([(date - DATES[9]).days for date in with_gap(DATES, DATES[9])], float),
        [
            with_gap(DATES, pd.NaT),
            np.array(DATES, "datetime64[D]"),
            *arrow_forms(DATES, pa.date32()),
            *arrow_forms(DATES, pa.date64()),
            *arrow_forms(np.array(DATES, "datetime64[s]"), pa.timestamp("s")),
            pl.Series(DATES),
            pl.Series(DATES).cast(pl.Datetime("ms")),
            masked(DATES, "datetime64[D]"),
        ],
    ),
    "durations": (
        CODES**2 / 24,
        [SPANS, pd.Series(SPANS), *arrow_forms(SPANS, pa.duration("s")), pl.Series(SPANS)],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_spelling_of_a_column_fits_and_predicts_alike(kind):
    meaning, spellings = KINDS[kind]
    expected = bm.Model("y ~ 0 + z + v:z", {"y": Y[1:], "v": meaning[1:], "z": 1}).ml()
    first = None
    for values in spellings:
        with pytest.warns(bm.DataWarning, match="Dropped 1 of 90 rows: v is missing in 1"):
            fit = bm.Model("y ~ 0 + z + v:z", {"y": Y, "v": values, "z": 1}).ml()
        pd.testing.assert_frame_equal(fit.coef(), expected.coef(), rtol=1e-6)
        first = first or fit
        predicted = first.predict({"v": values, "z": 1}).estimate
        np.testing.assert_allclose(predicted, [np.nan, *expected.predict().estimate], atol=1e-8)


def tables(columns):
    table = pa.table(columns)
    return [
        columns,
        table,
        table.to_batches()[0],
        table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_arrow(table),
    ]


@functools.cache
def small_identifiers():
    return bm.Model("y ~ (1 | id)", {"y": Y[1:], "id": CODES[1:]}).reml()


@pytest.mark.parametrize(
    ("first", "kind"),
    [(9 * 10**17, pa.int64()), (2**64 - 20, pa.uint64()), (10**30, pa.decimal128(38, 0))],
)
def test_long_identifiers_stay_apart(first, kind, tmp_path):
    ids = with_gap([first + code for code in CODES.tolist()])
    given = [
        *tables({"y": Y, "id": pa.array(ids, kind)}),
        {"y": Y, "id": with_gap(ids, np.nan)},
        pl.DataFrame({"y": Y, "id": pl.Series(ids, dtype=pl.Int128)}),
    ]
    expected = [np.nan, *small_identifiers().predict().estimate]
    for table, other in zip(given, reversed(given), strict=True):
        with pytest.warns(bm.DataWarning, match="id is missing in 1"):
            fit = bm.Model("y ~ (1 | id)", table).reml()
        assert list(fit.random_effects("id").index.levels[0]) == list(range(first, first + 9))
        np.testing.assert_allclose(fit.predict(other).estimate, expected)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(bm.load(tmp_path / "fit.nc").predict(other).estimate, expected)
    with quietly(bm.DataWarning):
        picked = bm.Model(f"y ~ 0 + I(id == {first + 1})", table).reml().coef().estimate.iloc[1]
    assert picked == pytest.approx(Y[CODES == 1].mean())


def test_very_large_whole_numbers_are_still_numbers():
    fit = bm.Model("y ~ v", {"y": Y, "v": [10**20 * code for code in CODES.tolist()]}).reml()
    assert fit.coef().estimate["v"] * 1e20 == pytest.approx(np.polyfit(CODES, Y, 1)[0])


@pytest.mark.parametrize("ids", [9e17 + 100 * CODES, np.float32(2e7 + CODES)])
def test_identifiers_that_floats_have_rounded(ids):
    with pytest.warns(bm.DataWarning, match="id holds identifiers as floats"):
        fit = bm.Model("y ~ (1 | id)", {"y": Y, "id": ids}).reml()
    with pytest.warns(bm.DataWarning, match="id holds identifiers as floats"):
        fit.predict({"id": ids})


def test_declared_orders_are_kept():
    order, labels = ["top", "low", "mid"], ["low", "mid", "top"] * 30
    declared = pd.DataFrame({"y": Y, "f": pd.Categorical(labels, order)})
    ordered = pa.DictionaryArray.from_arrays(declared.f.cat.codes.to_numpy(), order, ordered=True)
    enum = pl.DataFrame({"y": Y, "f": pl.Series(labels, dtype=pl.Enum(order))})
    for table in (pa.Table.from_pandas(declared), enum, *tables({"y": Y, "f": ordered})[:4]):
        assert list(bm.Model("y ~ f", table).reml().coef().index[1:]) == ["f[T.low]", "f[T.mid]"]
    assert list(bm.Model("f ~ y", enum, "cumulative").ml().predict().columns) == order
    with pytest.raises(bm.DataError, match="have no order"):
        bm.Model("f ~ y", enum.cast({"f": pl.String}).cast({"f": pl.Categorical}), "cumulative")


def test_arrow_keeps_the_bins_of_pandas():
    frame = pd.DataFrame({"y": Y, "f": pd.cut(CODES, [-1, 1, 2, 10])})
    expected, coef = (bm.Model("y ~ f", t).reml().coef() for t in (frame, pa.table(frame)))
    pd.testing.assert_frame_equal(coef, expected)


@pytest.mark.long
def test_polars_needs_no_pyarrow():
    code = """
import datetime, sys
sys.modules["pyarrow"] = None
import polars as pl
from bayesmixed.design.frame import read_columns
table = pl.DataFrame({
    "id": [2**62 + 1, None],
    "f": pl.Series(["a", None], dtype=pl.Enum(["b", "a"])),
    "t": pl.Series([datetime.datetime(2020, 1, 1), None]).dt.replace_time_zone("Asia/Tokyo"),
})
frame = read_columns(table, table.columns)
assert list(map(str, frame.iloc[0])) == [str(2**62 + 1), "a", "2020-01-01 00:00:00+09:00"]
assert list(frame.f.cat.categories) == ["b", "a"] and frame.iloc[1].isna().all()
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(5, 5 + ROWS), pd.Index(np.arange(ROWS)[::-1] ** 2)]
)
def test_an_arrow_table_remembers_its_pandas_index(index):
    table = pa.Table.from_pandas(pd.DataFrame({"y": Y, "x": CODES}, index))
    assert bm.Model("y ~ x", table).reml().predict().index.equals(index)


def test_unused_columns_may_hold_anything_and_empty_ones_give_no_prediction():
    table = pl.DataFrame({"y": Y, "x": CODES, "lists": [[1, 2]] * ROWS, "none": None})
    fit = bm.Model("y ~ x", table).reml()
    for nothing in (pa.nulls(2), pl.Series([None, None]), [None, np.nan]):
        assert fit.predict({"x": nothing}).isna().all(axis=None)
    with pytest.raises(bm.DataError, match="one real number or label a row"):
        bm.Model("y ~ lists", table)


def test_series_in_a_dict_are_matched_by_label():
    y, ids = pd.Series(Y), pd.Series(9 * 10**17 + CODES)
    whole = bm.Model("y ~ (1 | id)", {"y": y, "id": ids[::-1]}).reml()
    assert whole.loglik == pytest.approx(
        bm.Model("y ~ (1 | id)", {"y": Y, "id": CODES}).reml().loglik
    )
    with pytest.warns(bm.DataWarning, match="matched by label|id is missing in 1") as caught:
        fit = bm.Model("y ~ (1 | id)", {"y": y, "id": ids[1:]}).reml()
    assert len(caught) == 2
    assert fit.loglik == pytest.approx(small_identifiers().loglik)
    with pytest.warns(bm.DataWarning, match="other arrays to the sorted labels"):
        bm.Model("y ~ x", {"y": y[::-1], "id": ids, "x": CODES})
    with pytest.raises(bm.DataError, match="same length, not of 89 and 90"):
        bm.Model("y ~ x", {"y": Y, "x": CODES[1:]})


@pytest.mark.slow
def test_weights_given_rows_and_curve_values_from_any_library():
    columns = {"y": Y, "x": np.linspace(0, 1, ROWS), "id": CODES}
    model = functools.partial(bm.Model, "y ~ s(x, k=5) + (1 | id)", columns)
    given = {"y": [1.0, 2.0], "x": [0.25, 0.5], "id": [77, 77]}
    with quietly():
        fit = model(repeats=np.append(0, CODES[1:] ** 2.0)).reml()
        for weights in KINDS["whole"][1]:
            assert model(repeats=weights).reml().loglik == pytest.approx(fit.loglik)
    expected, *others = (fit.predict(table, given=table) for table in tables(given))
    for found in others:
        pd.testing.assert_frame_equal(found, expected)
    for at in (*tables(given), *arrow_forms(given["x"], pa.float32()), pl.Series(given["x"])):
        pd.testing.assert_frame_equal(fit.curve("s(x)", at=at), fit.curve("s(x)", at=given["x"]))


@pytest.mark.parametrize("labels", [["1", "2", "3"], ["1", "2", "3+"], ["0.5", "1.5", "none"]])
def test_a_few_numbered_labels_are_a_factor(labels):
    data = {"y": Y, "f": labels * 30}
    coef = bm.Model("y ~ 0 + f", data).reml().coef().estimate
    assert list(coef.index) == [f"f[{label}]" for label in labels]
    np.testing.assert_allclose(coef, Y.reshape(30, 3).mean(axis=0))
    first = bm.Model(f"y ~ 0 + I(f == {labels[0]})", data).reml().coef().estimate.iloc[1]
    assert first == pytest.approx(coef.iloc[0])


@pytest.mark.parametrize("slip", ["1,5", " 3", "n/a", "", "x"])
def test_a_slip_among_numbered_labels_is_shown(slip):
    with pytest.raises(bm.DataError, match=f"such as '{slip}'"):
        bm.Model("y ~ f", {"y": Y, "f": [*["1", "2", "3"] * 29, "1", slip, "2"]})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.MultiIndex.from_arrays([CODES, CODES]), "v must hold one real number or label"),
        (np.zeros(ROWS, [("a", int), ("b", int)]), "v must hold one real number or label"),
        ((CODES * 10**13).astype("datetime64[s]"), "v holds times beyond"),
        ([10**400 * code for code in CODES.tolist()], "v holds numbers of over"),
    ],
)
def test_columns_that_cannot_be_read_are_named(values, message):
    with pytest.raises(bm.DataError, match=message):
        bm.Model("y ~ v", {"y": Y, "v": values})


@pytest.mark.parametrize("labels", [np.array(list("abcdefghi")), 9 * 10**17 + np.arange(9)])
def test_two_columns_of_labels_are_compared_as_labels(labels):
    other = np.arange(ROWS) % 4
    for table in tables({"y": Y, "a": labels[CODES], "b": labels[other]}):
        coef = bm.Model("y ~ I(a != b)", table).reml().coef().estimate
        assert coef["Intercept"] == pytest.approx(Y[other == CODES].mean())


def test_a_graphs_edges_from_any_library():
    def loglik(first, edges):
        data = {"y": Y, "r": first + CODES}
        return bm.Model("y ~ mrf(r)", data, graphs={"chain": edges}).reml().loglik

    expected, ids = loglik(0, [(k, k + 1) for k in range(8)]), 9 * 10**17 + np.arange(9)
    for edges in tables({"from": ids[:-1], "to": ids[1:]})[1:]:
        assert loglik(ids[0], edges) == pytest.approx(expected)
