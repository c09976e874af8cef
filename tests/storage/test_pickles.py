"""Models and fits can be sent to other processes, before and after they have been used."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.storage.writers.further import rows
from tests.support.common import quietly
from tests.support.saved_files import SAVED

pytestmark = pytest.mark.libraries


def copied(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.long
@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("version-[2-9]*/*.nc")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_every_kind_of_fit_pickles(path):
    with quietly():
        fit = bm.load(path)
        if not fit._design.rows_elsewhere:
            fit.predict()
        getattr(fit, "idata", None)
        pd.testing.assert_frame_equal(copied(fit).family_parameters(), fit.family_parameters())


def test_a_large_map_pickles_after_it_has_been_fitted():
    region = np.arange(900) % 450
    data = {"region": region, "y": np.sin(region / 20) + np.random.default_rng(0).normal(size=900)}
    model = bm.Model("y ~ mrf(region)", data, graphs={"line": [(k, k + 1) for k in range(449)]})
    fit = model.reml()
    expected = fit.predict()
    other_model, other_fit = copied((model, fit))
    pd.testing.assert_frame_equal(other_fit.predict(), expected)
    pd.testing.assert_frame_equal(other_model.reml().predict(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("fitter", ["reml", "ml", "pql", "boost", "sample"])
def test_a_fresh_fit_and_its_model_pickle(fitter):
    model = bm.Model("n ~ x + s(z, k=5) + (1 | g)", rows(), "poisson")
    with quietly():
        fit = model.sample(20, 50, 2, seed=1) if fitter == "sample" else getattr(model, fitter)()
        summary = str(fit.summary())
        other_model, other_fit = copied((model, fit))
        assert (repr(other_model), str(other_fit.summary())) == (repr(model), summary)
