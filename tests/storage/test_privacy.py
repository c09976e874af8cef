"""A file holds nothing of the rows that were not fitted, and the fit is none the worse for it."""

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.interop.versions import dataset
from tests.support.common import quietly

pytestmark = pytest.mark.libraries
LEFT = "Withdrawn"


def patients():
    """Every fifth has left the study."""
    rng, person = np.random.default_rng(0), np.arange(80) // 4
    has_left = person % 5 == 2
    names = np.where(has_left, LEFT, "Stayed").astype(object) + person.astype(str).astype(object)
    x, stays = rng.normal(size=80), 1 * ~has_left
    y = x + rng.normal(size=20)[person] + rng.normal(size=80)
    return pd.DataFrame({"name": names, "visit": np.arange(80) % 4, "x": x, "y": y, "stays": stays})


INDEXES = {
    "range": lambda data: data,
    "names": lambda data: data.set_index("name", drop=False),
    "categories": lambda data: data.astype({"name": "category"}).set_index("name", drop=False),
    "ordered": lambda data: data.assign(name=pd.Categorical(data.name, ordered=True)),
    "levels": lambda data: data.set_index(["name", "visit"], drop=False),
    "levels of categories": lambda data: data.astype({"name": "category"}).set_index(
        ["visit", "name"], drop=False
    ),
}
WAYS = {
    "filtered": lambda data: {"data": data[data.stays == 1]},
    "no response": lambda data: {"data": data.assign(y=data.y.where(data.stays == 1))},
    "no repeats": lambda data: {"data": data, "repeats": "stays"},
    "no precision": lambda data: {"data": data, "precision": "stays"},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("index", INDEXES)
def test_those_who_left_are_not_in_the_file(index, way, tmp_path):
    data = INDEXES[index](patients())
    with quietly():
        fit = bm.Model("y ~ x + (1 | name)", **WAYS[way](data)).reml()
    fit.save(path := tmp_path / "fit.nc")
    content, stays = path.read_bytes(), data.stays.to_numpy() == 1
    assert b"Stayed" in content
    assert LEFT.encode() not in content
    for value in np.ravel(data[["x", "y"]][~stays]).tolist():
        assert repr(value).encode() not in content
        assert np.float64(value).tobytes() not in content

    loaded = bm.load(path)
    assert loaded.predict().index.tolist() == data.index[stays].tolist()
    np.testing.assert_allclose(loaded.predict(), fit.predict(data[stays]), rtol=1e-12)


def test_the_loaded_fit_knows_where_rows_were_dropped(tmp_path):
    data = patients().set_index("name", drop=False).assign(site=np.arange(80) // 8)
    data["y"] = data.y.where(np.arange(80) % 7 > 0)
    with quietly():
        fit = bm.Model("y ~ x + ar(gr=name)", data).reml()
        post = bm.Model("y ~ x", data).sample(20, 50, 2, seed=1, progress=False)
    loaded = []
    for one in (fit, post):
        one.save(tmp_path / "fit.nc")
        bm.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
        loaded.append(bm.load(tmp_path / "fit.nc"))
    assert str(loaded[0].summary()) == str(fit.summary())
    used = data.y.notna().to_numpy()
    np.testing.assert_allclose(loaded[0].predict(data)[used], fit.predict(data)[used])
    pd.testing.assert_frame_equal(
        loaded[0].robust(by=data.site).coef(), fit.robust(by=data.site).coef()
    )
    assert dataset(loaded[1].idata, "observed_data").equals(dataset(post.idata, "observed_data"))
