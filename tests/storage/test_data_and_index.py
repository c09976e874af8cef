"""A saved fit's data and index come back with their values, if not always in their types."""

import contextlib
import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayesmixed as bm
from bayesmixed.storage.frames import table_from, table_record
from bayesmixed.storage.labels import zone_from
from bayesmixed.storage.manifest import pack, unpack
from bayesmixed.storage.plain import Record
from bayesmixed.storage.version_4 import migrate_version_4
from tests.support.common import quietly
from tests.support.indexes import FLAT, INDEXES, NUMBERS, ROWS, ZONES, Arm, arrow, hours, objects
from tests.support.saved_files import SAVED, SavedFile

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("error::bayesmixed.DataWarning")]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)), columns=["x", "y"])


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return bm.load(folder / "fit.nc")


# These come back with equal labels, in another library's zone or without Arrow.
EQUAL = ["tzutc", "tzfile", "tzoffset", "tzlocal", "labelled offset", "pytz", "pytz offset"]
EQUAL += ["named zone", "zoneinfo", "zoned intervals", "string", "string in Arrow", "gaps"]
EQUAL += [kind for kind in FLAT if kind.startswith("Arrow")]
AS_TEXT = ["complex", "equal but different", "mixed", "times as objects"]
UNNAMED_FREQUENCIES = ["working days", "working hours", "second Mondays"]
CHANGED = [*EQUAL, *AS_TEXT, *UNNAMED_FREQUENCIES]
EXACT = {kind: index for kind, index in INDEXES.items() if kind not in CHANGED}
EXACT["every level"] = pd.MultiIndex.from_arrays([FLAT[kind] for kind in EXACT if kind in FLAT])


def texts(labels):
    return [None if pd.isna(label) is True else str(label) for label in labels]


def index_after_saving(index, folder):
    fit = bm.Model("y ~ x", DATA.set_axis(index)).reml()
    predicted = reloaded(fit, folder).predict()
    np.testing.assert_allclose(predicted, fit.predict(), rtol=1e-12)
    return predicted.index


def assert_same_labels(index, expected):
    assert type(index) is type(expected)
    assert repr(index.names) == repr(expected.names)
    if isinstance(expected, pd.MultiIndex):
        np.testing.assert_array_equal(index.codes, expected.codes)
        for levels in zip(index.levels, expected.levels, strict=True):
            assert_same_labels(*levels)
        return
    assert index.dtype == expected.dtype
    assert getattr(index, "freq", None) == getattr(expected, "freq", None)
    # Equality would take 1 for 1.0, and one zone for another.
    assert [repr(label) for label in index] == [repr(label) for label in expected]


@pytest.mark.parametrize("kind", EXACT)
def test_the_index_comes_back_as_it_was(kind, tmp_path):
    expected = EXACT[kind].remove_unused_levels() if kind == "unused levels" else EXACT[kind]
    assert_same_labels(index_after_saving(EXACT[kind], tmp_path), expected)


@pytest.mark.parametrize("kind", [kind for kind in EQUAL if kind in FLAT])
def test_zones_and_backends_keep_the_labels(kind, tmp_path):
    # The local zone has no name, which matters only where it has summer time.
    with quietly(bm.DataWarning) if kind == "tzlocal" else contextlib.nullcontext():
        index, expected = index_after_saving(FLAT[kind], tmp_path), FLAT[kind]
    assert list(index.dropna()) == list(expected.dropna())
    assert texts(index) == texts(expected) or kind == "tzlocal"


@pytest.mark.parametrize("kind", [*AS_TEXT, *UNNAMED_FREQUENCIES])
def test_other_labels_become_text_and_other_frequencies_are_lost(kind, tmp_path):
    with pytest.warns(bm.DataWarning, match="became text" if kind in AS_TEXT else "frequency"):
        index = index_after_saving(FLAT[kind], tmp_path)
    assert texts(index) == texts(FLAT[kind])


def test_columns_come_back_with_the_same_text():
    columns = {kind: pd.Series(index.array, dtype=index.dtype) for kind, index in FLAT.items()}
    del columns["tzlocal"]
    with quietly(bm.DataWarning):
        frame = table_from(Record(unpack(*pack(table_record(DATA.assign(**columns))))))
    for kind, column in columns.items():
        assert texts(frame[kind]) == texts(column), kind
        assert kind not in EXACT or frame[kind].dtype == column.dtype, kind


@pytest.mark.parametrize(
    "kind", ["categories of dates", "categories of intervals", "periods", "UUIDs", "bytes"]
)
def test_groups_of_any_type_are_recognised_after_loading(kind, tmp_path):
    data = DATA.assign(g=FLAT[kind][np.arange(ROWS) // 12], y=DATA.y + np.arange(ROWS) // 12)
    if kind.startswith("categories"):
        data["g"] = data.g.cat.remove_unused_categories()
    fit = bm.Model("y ~ x + (1 | g)", data).reml()
    loaded = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.random_effects("g"), fit.random_effects("g"))
    for rows in (None, data):
        pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(), rtol=1e-12)


@pytest.mark.parametrize("kind", ["decimals", "UUIDs", "days", "bytes"])
def test_factors_of_any_type_give_the_same_answers_after_loading(kind, tmp_path):
    data = DATA.assign(f=pd.Categorical(FLAT[kind][np.arange(ROWS) % 3]))
    fit = bm.Model("y ~ x * f", data).reml()
    loaded = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(), rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.comparisons("f"), fit.comparisons("f"))
    pd.testing.assert_frame_equal(loaded.slopes("x", at="f"), fit.slopes("x", at="f"))


def test_labels_that_became_text_still_match_new_rows(tmp_path):
    data = DATA.assign(
        f=pd.Categorical(objects(*Arm)), g=pd.Categorical(objects(*map(Path, "abc")))
    )
    with quietly():
        fit = bm.Model("y ~ x + f + (1 | g)", data).reml()
    with pytest.warns(bm.DataWarning, match="type Arm became text"):
        loaded = reloaded(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(), rtol=1e-12)


@pytest.mark.parametrize("times", [FLAT["periods"], pd.Categorical(FLAT["days"])])
def test_a_series_keeps_times_that_are_held_as_labels(times, tmp_path):
    fit = bm.Model("y ~ x + ou(t)", DATA.assign(t=times, y=DATA.y.cumsum())).reml()
    pd.testing.assert_frame_equal(reloaded(fit, tmp_path).predict(), fit.predict(), rtol=1e-12)


class Shifted(datetime.tzinfo):
    def utcoffset(self, moment):
        return moment and datetime.timedelta(hours=2)

    def dst(self, moment):
        return datetime.timedelta(0)


@pytest.mark.parametrize(
    ("index", "nearest", "cause"),
    [
        (objects(Arm.CONTROL), "Arm.CONTROL", "type Arm"),
        (pd.CategoricalIndex(objects("Arm.CONTROL", Arm.CONTROL)), "Arm.CONTROL", "type Arm"),
        (pd.MultiIndex.from_arrays([NUMBERS, objects(*Arm)]), (0, "Arm.CONTROL"), "type Arm"),
        (
            objects(datetime.datetime(2020, 1, 1, 2, tzinfo=Shifted())),
            datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC),
            "time zone",
        ),
        (arrow([{"a": 1}] * ROWS, pa.struct({"a": pa.int8()}))[::-1], "{'a': 1}", "type dict"),
    ],
)
def test_what_cannot_be_kept_is_named_once_and_the_fit_loads(index, nearest, cause, tmp_path):
    fit = bm.Model("y ~ x", DATA.set_axis(index)).reml()
    with pytest.warns(bm.DataWarning, match=f"was saved, but .*{cause}") as caught:
        fit.save(tmp_path / "fit.nc")
    assert len(caught) == 1
    assert bm.load(tmp_path / "fit.nc").predict().index[0] == nearest


def test_a_warning_made_an_error_does_not_cost_the_file(tmp_path):
    with pytest.raises(bm.DataWarning):
        bm.Model("y ~ x", DATA.set_axis(objects(*Arm))).reml().save(tmp_path / "fit.nc")
    assert len(bm.load(tmp_path / "fit.nc").predict()) == ROWS


def save_with_zone_as_text(index, text, path):
    """Give a file of the first release this index, as that release would have saved it."""
    file = SavedFile(SAVED / "version-1-further" / "cumulative.nc")
    times = index.tz_convert(None).to_numpy()
    ticks = {"values": times.view(np.int64).tolist(), "dtype": "<i8", "shape": [len(times)]}
    level = {"ticks": ticks, "unit": times.dtype.str, "zone": text}
    file.manifest["root"]["dict"]["frame"]["index"] = [level]
    file.write(path)


@pytest.mark.parametrize("kind", [kind for kind in ZONES if kind != "labelled offset"])
def test_zones_that_the_first_release_saved_as_text(kind, tmp_path):
    index = FLAT[kind][:60]
    save_with_zone_as_text(index, str(index.tz), tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc").predict(scale="link").index
    assert list(map(str, loaded)) == list(map(str, index))


@pytest.mark.parametrize("text", ["Ship's time", "Mars/Olympus", "tzfile('/home/me/my.zone')"])
def test_an_unknown_zone_keeps_its_instants(text, tmp_path):
    save_with_zone_as_text(hours("Asia/Tokyo")[:60], text, tmp_path / "fit.nc")
    with pytest.warns(bm.DataWarning, match="not known here"):
        index = bm.load(tmp_path / "fit.nc").predict(scale="link").index
    assert (index == hours("Asia/Tokyo")[:60]).all()


@pytest.mark.parametrize(
    ("zone", "shown"),
    [
        ({"kind": "named", "library": "pytz", "name": "Asia/Tokyo"}, "09:00:00+09:00"),
        ({"kind": "fixed", "library": "dateutil", "seconds": -12600.0, "name": "N"}, "-03:30"),
        ({"kind": "dateutil_utc"}, "00:00:00+00:00"),
    ],
)
def test_the_zones_of_version_4_become_names(zone, shown):
    instant = ["Timestamp", ["numpy", "<M8[s]", "00" * 8], zone]
    times = {"kind": "times", "ticks": np.array([0]), "unit": "datetime64[s]", "zone": zone}
    labels = {"kind": "labels", "codes": np.array([0]), "labels": [instant], "dtype": None}
    index = {"kind": "flat", "name": None, "values": labels, "frequency": None}
    old = {"data": {"table": {"columns": [{"name": "t", "values": times}], "index": index}}}
    frame = table_from(Record(migrate_version_4(old)["data"]["table"]))
    for time in (frame.index[0], frame.t.iloc[0]):
        assert time.timestamp() == 0
        assert str(time).endswith(shown)


@pytest.mark.parametrize("name", ["dateutil/Asia/Tokyo", "../Asia/Tokyo", "/etc/localtime", ""])
def test_a_zone_is_a_name_and_never_a_path(name):
    with pytest.warns(bm.DataWarning, match="not known here"):
        assert zone_from(name) is datetime.UTC


def test_an_exact_index_of_version_1_opens():
    """Its levels are the first six labels of each kind of index that needs no pytz."""
    index = bm.load(SAVED / "version-1-exact" / "levels.nc").predict().index
    assert index.nlevels > 50
    for level in index.levels:
        expected = FLAT[level.name][:6]
        assert texts(level) == texts(expected), level.name
        if level.name.startswith("Arrow"):
            continue
        assert type(level) is type(expected)
        assert getattr(level, "freq", None) == getattr(expected, "freq", None)
        if expected.dtype == object and "time" not in level.name and "gap" not in level.name:
            assert list(level) == list(expected), level.name
        if "datetime64" not in repr(expected.dtype):  # whose unit depends on pandas' version
            assert level.dtype.kind == expected.dtype.kind, level.name
