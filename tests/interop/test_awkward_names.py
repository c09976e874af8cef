"""Any term and any label pass through `idata`, netCDF, PyMC and nutpie."""

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest

import bayesmixed as bm
from bayesmixed.interop.versions import dataset
from tests.support.common import quietly
from tests.support.indexes import FLAT, ROWS

pytestmark = pytest.mark.libraries

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(size=(ROWS, 3)), columns=["x", "z", "v"])
DATA = DATA.assign(g=np.arange(ROWS) % 6, f=np.repeat(["a,b", "a;b", "c/[d]\0"], ROWS // 3))
DATA["y"] = DATA.x + RNG.normal(size=6)[DATA.g] + RNG.normal(0, 0.3, ROWS)


def sample(model, **options):
    with quietly():
        return model.sample(20, 40, 2, seed=1, progress=False, **options)


def renamed(formula, *arguments, index=DATA.index, columns, **options):
    data = DATA.assign(**{name: DATA[source] for name, source in columns.items()})
    with quietly():
        return bm.Model(formula, data.set_axis(index), *arguments, **options)


def assert_writes(idata, folder):
    idata.to_netcdf(str(folder / "idata.nc"))
    assert (folder / "idata.nc").stat().st_size > 0


def assert_prior_is_named_like_the_rest(idata, derived=()):
    posterior, prior = dataset(idata, "posterior").drop_vars(derived), dataset(idata, "prior")
    for name, variable in posterior.data_vars.items():
        for dim in variable.dims[2:]:
            np.testing.assert_array_equal(prior[name][dim], variable[dim])
    observed, predicted = dataset(idata, "observed_data"), dataset(idata, "prior_predictive")
    assert list(predicted.data_vars) == list(observed.data_vars)
    np.testing.assert_array_equal(predicted.row, observed.row)


def test_no_dimension_that_nutpie_sees_has_a_comma():
    formula = "y ~ s(x, by=f, k=4) + te(x, z, k=4) + (1 + z | `a,b`)"
    pymc = renamed(formula, "cluster_t", columns={"a,b": "g"}).to_pymc()
    assert {"te(x, z)_coef", "a,b_sd", "a,b_weight"} <= set(pymc.named_vars)
    for variable in [*pymc.value_vars, *pymc.deterministics]:
        # nutpie names the dimensions after the variable where PyMC gives it none.
        dims = pymc.named_vars_to_dims.get(variable.name, [variable.name] * variable.ndim)
        assert not any("," in dim for dim in dims), variable.name


def test_each_thing_has_one_name_in_pymc_and_in_idata():
    formula = "y ~ te(x, z, k=4) + (1 + z | `a,b`) + (1 | `a;b`)"
    model = renamed(formula, columns={"a,b": "g", "a;b": "f"})
    pymc, posterior = model.to_pymc(), dataset(sample(model).idata, "posterior")
    assert {own.name for own in pymc.free_RVs} >= {"a,b_sd_raw", "a,b_partial", "a;b_sd"}
    assert not [name for name in [*pymc.coords, *posterior.coords] if "," in name]
    for name, variable in posterior.data_vars.items():
        assert variable.dims[2:] == tuple(pymc.named_vars_to_dims.get(name, ())), name
    assert (posterior.sizes["a;b_level"], posterior.sizes["a;;b_level"]) == (6, 3)


@pytest.mark.long
def test_commas_and_clashes_under_the_plain_sampler(tmp_path):
    model = renamed(
        "beta_raw ~ Intercept + column + s(x, by=f, k=4) + (1 + z | `site, ward`)",
        index=FLAT["periods"],
        columns={"beta_raw": "y", "Intercept": "z", "column": "v", "site, ward": "g"},
        priors={"column": bm.Prior("Laplace", b=1)},
    )
    idata = sample(model, sampler="plain").add_groups()
    posterior = dataset(idata, "posterior")
    assert posterior["s(x, by=f)[a,b]_coef"].dims[2] == "s(x; by=f)[a;b]_basis"
    assert posterior["site, ward_sd"].dims[2] == "site; ward_effect"
    assert_prior_is_named_like_the_rest(idata)
    assert_writes(idata, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ te(x, z, k=4) + fs(v, `a,b`, k=4)", "gaussian"),
        ("y ~ x + (1 | gr(`a,b`, dist='mass', points=2))", "gaussian"),
        ("y ~ x + (1 | `a,b`)", "cluster_t"),
    ],
)
def test_the_plain_sampler_takes_other_terms_with_commas(formula, family, tmp_path):
    model = renamed(formula, family, columns={"a,b": "g"})
    fit = sample(model, sampler="plain")
    assert np.corrcoef(fit.predict().estimate, DATA.y)[0, 1] > 0.5
    # These follow from the mass points, and the PyMC model does not restate them.
    derived = ["a,b_sd", "a,b_effects"] if "mass" in formula else []
    assert_prior_is_named_like_the_rest(fit.add_groups(), derived)
    assert_writes(fit.idata, tmp_path)


@pytest.mark.long
def test_pymc_samples_a_model_with_commas_by_nutpie():
    model = renamed("y ~ te(x, z, k=4) + (1 | `a,b`)", index=FLAT["UUIDs"], columns={"a,b": "g"})
    with quietly():
        pymc = model.to_pymc(start=model.reml())
    trace = pm.sample(10, tune=10, chains=1, nuts_sampler="nutpie", model=pymc, progressbar=False)
    drawn, own = dataset(trace, "posterior"), dataset(sample(model).idata, "posterior")
    for name in ("te(x, z)_coef", "a,b_sd", "a,b_effects"):
        assert drawn[name].shape[2:] == own[name].shape[2:]
    assert len(pymc.coords["te(x; z)_basis"]) == own.sizes["te(x; z)_basis"]


LEVELS = {
    "boolean": ([False, True], [False, True]),
    "mixed": ([1, 2.5, "a"], ["1", "2.5", "a"]),
    "unsigned": (np.array([2**63, 2**63 + 1], np.uint64), [2**63, 2**63 + 1]),
    "huge": (pd.Categorical([10**30, 10**30 + 1]), [str(10**30), str(10**30 + 1)]),
    "wide": (pd.Categorical([-1, 2**63, 2**63 + 1]), ["-1", str(2**63), str(2**63 + 1)]),
}


@pytest.mark.parametrize("kind", LEVELS)
def test_levels_of_any_type_stay_apart_and_write(kind, tmp_path):
    levels, expected = LEVELS[kind]
    groups = pd.Series(levels).iloc[np.arange(ROWS) % len(levels)].array
    idata = sample(bm.Model("y ~ x + (1 | g)", DATA.assign(g=groups))).idata
    assert dataset(idata, "posterior").g_level.values.tolist() == expected
    assert_writes(idata, tmp_path)


@pytest.mark.slow
def test_nutpie_takes_the_labels_of_every_index_and_level():
    rows = {
        f"rows {kind}": bm.Model("y ~ x", DATA.set_axis(index)).to_pymc().coords["row"]
        for kind, index in FLAT.items()
    }
    with pm.Model(coords=rows) as merged:
        for kind, (levels, _) in LEVELS.items():
            bm.blocks.random_effects(kind, levels, sd=bm.Prior("HalfNormal"))
    compiled = nutpie.compile_pymc_model(merged)
    trace = nutpie.sample(compiled, draws=5, tune=5, chains=1, progress_bar=False)
    for kind, (_, expected) in LEVELS.items():
        assert dataset(trace, "posterior")[f"{kind}_level"].values.tolist() == expected


@pytest.mark.parametrize("response", ["g_sd", "g_level", "sigma_log__", "score:", "a/b", "."])
def test_a_response_may_have_one_of_our_names(response, tmp_path):
    model = renamed(f"`{response}` ~ x + (1 | g)", columns={response: "y"})
    fit = sample(model)
    assert np.isfinite(model.to_pymc().observed_RVs[0].tag.observations.get_value()).all()
    with quietly():
        assert len(fit.loo(by="g").pareto_k) == 6
    assert_writes(fit.add_groups("log_likelihood"), tmp_path)


def test_a_selected_term_does_not_take_its_groups_name():
    model = bm.Model("y ~ g + (1 | g)", DATA, select=True)
    fit = sample(model)
    posterior = dataset(fit.idata, "posterior")
    np.testing.assert_allclose((posterior.g_sd**2).mean(), fit.covariance("g").iloc[0, 0])
    assert posterior.g_2_sd.dims == ("chain", "draw")
    assert {"g_sd", "g_2_sd"} <= set(model.to_pymc().named_vars)


def test_a_selected_covariate_called_sigma_is_not_the_noise():
    def log_density(name):
        pymc = renamed(f"y ~ {name} + z", columns={name: "x"}, select=True).to_pymc()
        return pymc.compile_logp(mode="FAST_COMPILE")(pymc.initial_point())

    assert log_density("sigma") == pytest.approx(log_density("other"))
