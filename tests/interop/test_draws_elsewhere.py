"""Draws that have left their fit: in files, beside other models, and with other bases."""

import functools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesmixed as bm
from bayesmixed.interop.versions import container, dataset
from tests.storage.writers.further import rows
from tests.support.common import quietly

pytestmark = [pytest.mark.libraries, pytest.mark.filterwarnings("ignore::bayesmixed.FitWarning")]
SHORT = {"draws": 20, "tune": 50, "chains": 2, "seed": 1, "progress": False}
FORMULA = "y ~ x + s(z, k=6, bs='cr') + (1 | g)"


@functools.cache
def fitted():
    model = bm.Model(FORMULA, rows())
    return model, model.sample(**SHORT)


def test_draws_come_back_from_a_file_that_load_does_not_call_damaged(tmp_path):
    model, post = fitted()
    post.idata.to_netcdf(path := str(tmp_path / "draws.nc"), engine="h5netcdf")
    with pytest.raises(ValueError, match=r"draws for ArviZ.*from_idata"):
        bm.load(path)
    again = model.from_idata(az.from_netcdf(path, engine="h5netcdf"))
    pd.testing.assert_frame_equal(again.curve("s(z)"), post.curve("s(z)"))


@pytest.mark.parametrize(
    ("formula", "data"),
    [(FORMULA.replace("'cr'", "'tp'"), rows()), (FORMULA, rows().assign(z=rows().z ** 2))],
)
def test_draws_of_another_basis_of_the_same_size_are_refused(formula, data):
    with pytest.raises(bm.DataError, match=r"s\(z\) belong to another basis"):
        bm.Model(formula, data).from_idata(fitted()[1].idata)


def test_draws_from_before_the_bases_were_settled_are_refused():
    model, post = fitted()
    posterior = dataset(post.idata, "posterior").copy()
    posterior.attrs = {"inference_library": "bayesmixed", "likelihood": "own"}
    with pytest.raises(bm.DataError, match="another basis"):
        model.from_idata(container({"posterior": posterior}))


def test_pymcs_draws_are_checked_by_their_curves():
    model, post = fitted()
    posterior = dataset(post.idata, "posterior").copy()
    posterior.attrs = {}
    columns = model.to_pymc()["encoded_s(z)"].get_value()
    coefficients = posterior["s(z)_coef"].values
    posterior["s(z)"] = ("chain", "draw", "row"), coefficients @ columns.T
    model.from_idata(container({"posterior": posterior}))
    posterior["s(z)"] = ("chain", "draw", "row"), coefficients * [1, 1, -1, 1, 1] @ columns.T
    with pytest.raises(bm.DataError, match="another basis"):
        model.from_idata(container({"posterior": posterior}))


@pytest.mark.parametrize(
    "call",
    [
        lambda model, post: model.from_idata(post.idata),
        lambda model, post: model.on_new_rows(model.to_pymc(), rows()[:3].assign(g=99)),
        pytest.param(lambda model, post: model.prior_predictive(5), marks=pytest.mark.slow),
        pytest.param(
            lambda model, post: model.sample(**SHORT).add_groups("log_prior"),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_users_open_model_is_left_alone(call):
    with pm.Model("mine") as mine:
        pm.Normal("sigma")
        call(*fitted())
    assert (list(mine.named_vars), mine.coords) == (["mine::sigma"], {})


@pytest.mark.parametrize("term", ["u{}", pytest.param("s(u{}, k=4)", marks=pytest.mark.long)])
def test_many_terms_share_their_dimensions(term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(200, 34))).add_prefix("u").assign(y=rng.normal(size=200))
    with quietly():
        model = bm.Model(f"y ~ {' + '.join(map(term.format, range(34)))}", data, select=True)
        post = model.sample(4, 4, 1, seed=1, progress=False)
    posterior = dataset(post.idata, "posterior")
    assert len(posterior.dims) < 10
    assert az.summary(post.idata, kind="stats").index[0] == "beta[Intercept]"
    dims = model.to_pymc().named_vars_to_dims
    assert all(values.dims[2:] == tuple(dims.get(name, ())) for name, values in posterior.items())
