"""A saved fit's data and index come back as they were."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bayesmixed as bm
from bayesmixed.storage.frames import table_from, table_record
from bayesmixed.storage.manifest import pack, unpack
from bayesmixed.storage.plain import Record
from tests.support.indexes import FLAT, INDEXES, NUMBERS, ROWS, ZONES, Arm, arrow, hours, objects
from tests.support.saved_files import SAVED, SavedFile

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("error::bayesmixed.DataWarning")]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)), columns=["x", "y"])


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return bm.load(folder / "fit.nc")


def assert_same_labels(found, expected):
    assert type(found) is type(expected)
    assert repr(found.names) == repr(expected.names)
    if isinstance(expected, pd.MultiIndex):
        np.testing.assert_array_equal(found.codes, expected.codes)
        for levels in zip(found.levels, expected.levels, strict=True):
            assert_same_labels(*levels)
        return
    assert found.dtype == expected.dtype
    assert repr(found.dtype) == repr(expected.dtype)
    assert getattr(found, "freq", None) == getattr(expected, "freq", None)
    # Equality would take 1 for 1.0, and one zone for another.
    assert [repr(label) for label in found] == [repr(label) for label in expected]


@pytest.mark.parametrize("kind", INDEXES)
def test_the_index_comes_back_as_it_was(kind, tmp_path):
    fit = bm.Model("y ~ x", DATA.set_axis(INDEXES[kind])).reml()
    found = reloaded(fit, tmp_path).predict()
    expected = INDEXES[kind].remove_unused_levels() if kind == "unused levels" else INDEXES[kind]
    assert_same_labels(found.index, expected)
    np.testing.assert_allclose(found, fit.predict(), rtol=1e-12)


def test_columns_come_back_as_they_were():
    columns = {kind: pd.Series(index.array, dtype=index.dtype) for kind, index in FLAT.items()}
    frame = table_from(Record(unpack(*pack(table_record(DATA.assign(**columns))))))
    for kind, column in columns.items():
        assert frame[kind].dtype == column.dtype, kind
        assert list(map(repr, frame[kind])) == list(map(repr, column)), kind


@pytest.mark.parametrize("kind", ["categories of dates", "periods", "UUIDs", "bytes"])
def test_groups_of_any_type_are_recognised_after_loading(kind, tmp_path):
    data = DATA.assign(g=FLAT[kind][np.arange(ROWS) // 12], y=DATA.y + np.arange(ROWS) // 12)
    if kind.startswith("categories"):
        data["g"] = data.g.cat.remove_unused_categories()
    fit = bm.Model("y ~ x + (1 | g)", data).reml()
    loaded = reloaded(fit, tmp_path)
    for rows in (None, data):
        pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(), rtol=1e-12)


class Shifted(datetime.tzinfo):
    def utcoffset(self, moment):
        return datetime.timedelta(hours=2)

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
        (arrow([{"a": 1}] * ROWS, pa.struct({"a": pa.int8()}))[::-1], "{'a': 1}", "struct"),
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
    found = bm.load(tmp_path / "fit.nc").predict(scale="link").index
    assert list(map(str, found)) == list(map(str, index))


@pytest.mark.parametrize("text", ["Ship's time", "Mars/Olympus", "tzfile('/home/me/my.zone')"])
def test_an_unknown_zone_keeps_its_instants(text, tmp_path):
    save_with_zone_as_text(hours("Asia/Tokyo")[:60], text, tmp_path / "fit.nc")
    with pytest.warns(bm.DataWarning, match="not known here"):
        found = bm.load(tmp_path / "fit.nc").predict(scale="link").index
    assert (found == hours("Asia/Tokyo")[:60]).all()


def test_an_exact_index_of_version_1_opens():
    """Its levels are the first six labels of each kind of index that needs no pytz."""
    found = bm.load(SAVED / "version-1-exact" / "levels.nc").predict().index
    assert found.nlevels > 50
    for level in found.levels:
        expected = FLAT[level.name][:6]
        assert type(level) is type(expected)
        assert getattr(level, "freq", None) == getattr(expected, "freq", None)
        # The file's writer, pandas 3, had NaN for a gap in text, where pandas 2 has None.
        written = [
            "nan" if label is None and level.name == "text with a gap" else label
            for label in expected
        ]
        assert list(map(str, level)) == list(map(str, written)), level.name
        if "datetime64" not in repr(expected.dtype):  # whose unit depends on pandas' version
            assert level.dtype.kind == expected.dtype.kind, level.name
