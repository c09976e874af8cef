"""A saved fit of a Dask DataFrame takes back the rows that it was fitted to, and no others."""

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.storage.writers.further import rows
from tests.support.common import quietly
from tests.support.partitions import in_partitions
from tests.support.saved_files import SAVED

DATA = rows().assign(f=np.where(np.arange(60) % 5 > 1, "new", "old"))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    data = DATA.assign(f=pd.Categorical(DATA.f, ["new", "old", "Withdrawn"]))
    with quietly():
        fit = bm.Model("y ~ x + f + offset(z) + (t | g)", in_partitions(data), repeats="w").reml()
    fit.save(path := tmp_path_factory.mktemp("dask") / "fit.nc")
    return path


def test_unused_categories_are_not_in_the_file(path):
    assert b"Withdrawn" not in path.read_bytes()


def test_order_partitions_and_dtypes_may_differ(path):
    same = DATA[::-1].astype({"t": int, "g": float, "w": int})
    assert len(bm.load(path, data=in_partitions(same, (0.5,))).random_effects("g").compute()) == 12


@pytest.mark.parametrize("name", ["x", "f", "g"])
def test_two_swapped_values_are_noticed(name, path):
    swapped = DATA.copy()
    swapped.loc[[1, 2], name] = DATA.loc[[2, 1], name].to_numpy()
    with pytest.raises(bm.DataError, match="not the fitted rows"):
        bm.load(path, data=in_partitions(swapped))


def test_a_file_without_a_checksum_still_knows_its_covariates():
    old = SAVED / "version-2-dask" / "outline.nc"
    bm.load(old, data=in_partitions(DATA))
    with pytest.raises(bm.DataError, match="not the fitted rows"):
        bm.load(old, data=in_partitions(DATA.assign(x=DATA.x * 10)))
