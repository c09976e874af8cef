"""Saved fits of censored, zero-inflated, categorical, survival and serial models open whole."""

import numpy as np
import pytest

import bayesmixed as bm
from tests.storage.writers.families import numbers
from tests.support.saved_files import SAVED


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("version-*-families/*.nc")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_file_gives_its_writers_numbers(path):
    expected = np.load(path.with_name("expected.npz"))[path.stem]
    np.testing.assert_allclose(numbers(bm.load(path)), expected, rtol=1e-7, atol=1e-7)
