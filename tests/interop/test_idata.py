"""`idata` is the user's own copy of the draws, and it writes to netCDF whatever the index."""

import copy
import functools
import itertools
import pickle
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray

import bayesmixed as bm
from bayesmixed.fits.posterior import PosteriorFit
from bayesmixed.interop.versions import container, dataset, groups_of
from tests.support.common import quietly
from tests.support.indexes import INDEXES, ROWS, hours

pytestmark = pytest.mark.libraries

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(size=ROWS), "g": np.arange(ROWS) % 6})
DATA["y"] = np.sin(4 * DATA.x) + RNG.normal(size=6)[DATA.g] + RNG.normal(0, 0.3, ROWS)
SECOND_HALF = {"draw": slice(50, None)}


@functools.cache
def sampled():
    with quietly():
        return bm.Model("y ~ s(x, k=5) + (1 | g)", DATA).sample(100, 100, 2, seed=1, progress=False)


def fresh(index=DATA.index):
    """The shared draws as a fit of their own, on any index."""
    fit = sampled()
    design = replace(fit._design, frame=fit._design.frame.set_axis(index))
    found = PosteriorFit(copy.deepcopy(design), seconds=0, **copy.deepcopy(fit._contents()))
    found._diagnosis = fit.diagnose()
    return found


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_writes_to_netcdf(kind, tmp_path):
    fit = fresh(INDEXES[kind])
    groups = groups_of(fit.add_groups("log_likelihood"))
    with_rows = {name: group for name, group in groups.items() if "row" in group.coords}
    container(with_rows).to_netcdf(str(tmp_path / "idata.nc"))
    rows = dataset(fit.idata, "observed_data").row
    times = xarray.coders.CFDatetimeCoder(time_unit="s")  # nanoseconds end in 1677
    with xarray.open_dataset(
        tmp_path / "idata.nc", group="observed_data", decode_times=times
    ) as read:
        np.testing.assert_array_equal(read.y, DATA.y)
        assert read.indexes["row"].is_unique
        if rows.dtype.kind != "m":  # xarray's versions differ on reading durations
            np.testing.assert_array_equal(read.row, rows)
    with quietly():
        assert len(fit.loo().pareto_k) == ROWS


@pytest.mark.parametrize(
    ("kind", "third"),
    [
        ("range", 296),
        ("text", "row 2"),
        ("one level", "row 2"),
        ("UInt8", 2),
        ("categories", "row 2"),
        ("seconds", np.datetime64("2020-01-03")),
        ("tzfile", np.datetime64("2020-10-24T00:00")),  # 02:00 in Paris
        ("periods", "2021Q2"),
        ("huge numbers", str(10**30 + 2)),
        ("mixed", 2),  # -1 and "-1" would be the same text
    ],
)
def test_rows_are_found_by_their_labels(kind, third):
    assert dataset(fresh(INDEXES[kind]).idata, "observed_data").y.sel(row=third) == DATA.y[2]


def test_loo_keeps_the_callers_index():
    with quietly():
        rows = fresh(hours("Asia/Tokyo")).loo().pareto_k.indexes["row"]
    assert list(map(str, rows)) == list(map(str, hours("Asia/Tokyo")))


def test_editing_idata_leaves_the_fit_alone(tmp_path):
    fit = fresh()
    fit.add_groups("log_likelihood", "posterior_predictive")
    before = pickle.dumps((fit._contents(), fit._design.response.y))
    for group in groups_of(fit.idata).values():
        for variable in group.data_vars.values():
            variable.values[...] = 1
    assert pickle.dumps((fit._contents(), fit._design.response.y)) == before
    del fit.idata
    assert dataset(fit.idata, "posterior").equals(dataset(fresh().idata, "posterior"))


def test_assigning_other_draws_warns_that_the_tables_do_not_follow():
    fit = fresh()
    fit.idata = fit.idata.copy()
    fit.idata["posterior"]["sigma"] *= 10
    expected = fit.coef()  # neither of these warns
    with pytest.warns(bm.FitWarning, match="do not follow"):
        fit.idata = fit.idata.isel(**SECOND_HALF)
    assert dataset(fit.idata, "posterior").sizes["draw"] == 50
    pd.testing.assert_frame_equal(fit.coef(), expected)


@pytest.mark.parametrize("change", [lambda draws: draws.isel(SECOND_HALF), lambda draws: draws + 1])
@pytest.mark.parametrize("table", ["coef", "predict", "diagnose", "effect_sizes", "loo"])
def test_replacing_the_posterior_warns_at_the_next_table(table, change):
    fit = fresh()
    fit.idata["posterior"] = change(dataset(fit.idata, "posterior"))
    with quietly(), pytest.warns(bm.FitWarning, match="do not follow"):
        getattr(fit, table)()


def test_add_groups_keeps_what_the_user_added():
    fit = fresh()
    idata = fit.add_groups("log_likelihood")
    idata["posterior"]["variance"] = idata["posterior"]["sigma"] ** 2
    idata["log_likelihood"]["total"] = idata["log_likelihood"]["y"].sum("row")
    idata["notes"] = xarray.Dataset({"dose": 5})
    idata.attrs["study"] = "pilot"
    found = fit.add_groups("log_likelihood", "posterior_predictive")
    assert found is fit.idata
    assert found.attrs["study"] == "pilot"
    for group in ("posterior", "log_likelihood", "notes"):
        assert dataset(found, group).equals(dataset(idata, group))


def test_add_groups_leaves_its_earlier_results_alone():
    fit = fresh()
    results = [fit.add_groups("posterior_predictive", seed=seed) for seed in (1, 2)]
    first, second = (dataset(idata, "posterior_predictive").y for idata in results)
    assert (first != second).all()


def test_groups_added_to_thinned_draws_are_thinned_alike():
    whole, fit = fresh().add_groups("log_likelihood"), fresh()
    with quietly():
        fit.idata = fit.idata.isel(**SECOND_HALF)
    found = dataset(fit.add_groups("log_likelihood"), "log_likelihood")
    assert found.equals(dataset(whole, "log_likelihood").isel(SECOND_HALF))

    fit.idata["posterior"] = dataset(fit.idata, "posterior") + 1
    with pytest.warns(bm.FitWarning, match="belongs to the fit's own draws"):
        fit.add_groups("log_likelihood")


def test_loo_uses_arvizs_limit_for_few_draws(monkeypatch):
    real_loo, shapes = arviz.loo, itertools.chain([0.5, 0.6], itertools.repeat(0.0))

    def with_known_shapes(*arguments, **options):
        result = real_loo(*arguments, **options)
        result.pareto_k[:] = np.fromiter(shapes, float, ROWS)
        return result

    monkeypatch.setattr(arviz, "loo", with_known_shapes)
    with pytest.warns(bm.FitWarning, match=r"above 0\.57 for row '1', so .* Draw more"):
        assert sampled().loo().good_k == pytest.approx(1 - 1 / np.log10(200))
