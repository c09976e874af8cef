"""A saved fit's data and index come back as they were."""

import datetime
import functools
import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from indexes import FLAT, INDEXES, NUMBERS, ROWS, ZONES, Arm, arrow, hours, objects

import bayesmixed as bm
from bayesmixed.storage import frames as saved_frames
from bayesmixed.storage.container import read_fit, write_fit
from bayesmixed.storage.encoding import Decoder, Encoder

pytestmark = pytest.mark.filterwarnings("error::bayesmixed.DataWarning")
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)), columns=["x", "y"])


@functools.cache
def plain_fit():
    return bm.Model("y ~ x", DATA).reml()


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
    assert_same_labels(found.index, INDEXES[kind])
    np.testing.assert_allclose(found, fit.predict(), rtol=1e-12)


def test_columns_come_back_as_they_were(tmp_path):
    design = plain_fit()._design
    columns = {kind: pd.Series(index.array, dtype=index.dtype) for kind, index in FLAT.items()}
    write_fit(tmp_path / "fit.nc", replace(design, frame=design.frame.assign(**columns)), {})
    frame = read_fit(tmp_path / "fit.nc")[0].frame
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


def save_with_zone_as_text(index, text, path, monkeypatch):
    """As the first release did."""
    times = saved_frames.FrameEncoder._times
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(
            saved_frames.FrameEncoder,
            "_times",
            lambda *arguments: times(*arguments) | {"zone": text, "exact_zone": None},
        )
        bm.Model("y ~ x", DATA.set_axis(index)).reml().save(path)


@pytest.mark.parametrize("kind", [kind for kind in ZONES if kind != "labelled offset"])
def test_zones_that_the_first_release_saved_as_text(kind, tmp_path, monkeypatch):
    index = FLAT[kind]
    save_with_zone_as_text(index, str(index.tz), tmp_path / "fit.nc", monkeypatch)
    found = bm.load(tmp_path / "fit.nc").predict().index
    assert list(map(str, found)) == list(map(str, index))


@pytest.mark.parametrize("text", ["Ship's time", "Mars/Olympus", "tzfile('/home/me/my.zone')"])
def test_an_unknown_zone_keeps_its_instants(text, tmp_path, monkeypatch):
    save_with_zone_as_text(hours("Asia/Tokyo"), text, tmp_path / "fit.nc", monkeypatch)
    with pytest.warns(bm.DataWarning, match="not known here"):
        found = bm.load(tmp_path / "fit.nc").predict().index
    assert (found == hours("Asia/Tokyo")).all()


def test_the_first_releases_keys_still_describe_the_index():
    def only_old_keys(node):
        old = ("codes", "labels", "ordered", "ticks", "unit", "zone", "numbers", "missing")
        return {key: node[key] for key in old if key in node}

    for kind in ("range", "Int64", "tzfile", "fixed offset", "categories", "periods", "UUIDs"):
        encode = Encoder()
        node = json.loads(json.dumps(encode(DATA.set_axis(FLAT[kind]))))
        node["index"] = [only_old_keys(level) for level in node["index"]]
        found = Decoder([], encode.arrays)(node).index
        assert list(map(str, found)) == list(map(str, FLAT[kind])), kind
