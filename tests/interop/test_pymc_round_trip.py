"""One conformance test of the way to PyMC and back, for every family and kind of term.

The library's own compiled kernels and PyMC's graph are written apart, so each checks the other.
"""

import functools
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile import Mode

import bayesmixed as bm
from bayesmixed.families.table import FAMILIES
from bayesmixed.interop.versions import container, dataset
from bayesmixed.latent import markov_field
from bayesmixed.results.densities.pointwise import row_densities
from bayesmixed.results.idata import free_variables as idata_free
from tests.support.common import UNCOMPILED, tiers
from tests.support.every_term import DATA as TERMS
from tests.support.every_term import MODELS as TERM_MODELS
from tests.support.every_term import model_of
from tests.support.families import generate, response

Prior = bm.Prior
ROWS = generate("gaussian", "identity", 8, 8).assign(
    h=np.arange(64) % 3,
    f=np.array(["a", "b"])[np.arange(64) // 2 % 2],
    year=lambda d: 2000 + 3 * d.t,
    step=np.array([0, 1, 2, 4, 5, 8, 9, 11] * 8),
    status=np.array([0, 1, 0, -1] * 16),
    count=lambda d: np.random.default_rng(0).poisson(np.exp(d.y - 4)),
    grade=lambda d: pd.qcut(d.y, 4, labels=False),
    region=np.arange(64) % 13,
)
ROWS["a,b"] = ROWS.g


def of_family(name):
    link = FAMILIES[name].links[0]
    return bm.Model(f"{response(name)} ~ t + (1 | g)", generate(name, link, 8, 8), name)


def large_map(formulas=("y ~ t + mrf(region) + s(x, k=4) + (1 | g)",), cut=None):
    with mock.patch.object(markov_field, "SPARSE_REGIONS", 5):
        edges = [(k, k + 1) for k in range(12) if k != cut]
        return bm.Model(formulas, ROWS, graphs={"map": edges})


def on_rows(formula, family="gaussian", **options):
    return lambda: bm.Model(formula.split(";"), ROWS, family, **options)


UNLIKE = {"t": Prior("Laplace", b=1), "sd(t|a,b)": Prior("Exponential", lam=1)}
MODELS = {
    **{n: functools.partial(of_family, n) for n, own in FAMILIES.items() if not own.quasi_cure},
    **{f"terms: {name}": functools.partial(model_of, name, data=TERMS) for name in TERM_MODELS},
    "effects alone": on_rows("y ~ 0 + (1 | g)"),
    "slopes": on_rows("y ~ year + offset(x) + (1 + year + x | g) + (1 + t || h)", repeats="w"),
    "tied": on_rows("y ~ t + (1 + t | gr(g, cov='identity'))", precision="n"),
    "scaling": on_rows("y ~ s(x, k=5) + (1 + s(x) | g) + (0 + s(x) | h)"),
    "selection": on_rows("y ~ t + f + s(x, k=5) + (1 | g)", select=True),
    "unlike priors": on_rows("y ~ t + te(x, step, k=4) + (1 + t | `a,b`)", priors=UNLIKE),
    "spread": on_rows("y ~ s(x, k=5) + (1 | g); sigma ~ s(t, k=4) + (1 | g)"),
    "zeros": on_rows("count ~ t + (1 | g); zi ~ x", "zero_inflated_poisson"),
    "own effects": on_rows("grade ~ cs(t) + x + (1 | g); scale ~ f", "sequential"),
    "censored": on_rows("y | cens(status) ~ t + (1 | g)"),
    "known errors": on_rows("y | se(w) ~ t + (1 | g)"),
    "residual series": on_rows("y ~ t + (1 | g) + ar(step, g, p=2)"),
    "continuous time": on_rows("y ~ t + ou(step, g)", "student"),
    "latent series": on_rows("count ~ t + ar(step, g)", "poisson"),
    "map": large_map,
    "map in eigenvectors": functools.partial(large_map, cut=8),
    "map and spread": functools.partial(large_map, ["y ~ mrf(region)", "sigma ~ t"], cut=8),
    "own effects, cumulative": on_rows("grade ~ cs(t) + x + (1 | g); scale ~ f", "cumulative"),
    "mass points with slopes": on_rows("y ~ t + (1 + t | gr(g, dist='mass', points=2))"),
    "mass points": on_rows("y ~ t + (1 | gr(g, dist='mass', points=2))"),
}
SAMPLERS = {"map": "blocked", "map in eigenvectors": "collapsed"}
QUICK = ("cumulative", "unlike priors")
# Rewriting these graphs would take longer than all their evaluations.
AS_WRITTEN = Mode("py", "merge")
every_model = pytest.mark.parametrize(
    "name", tiers(MODELS, QUICK, slow={*MODELS} - {"mass points with slopes"})
)
pytestmark = [
    pytest.mark.libraries,
    pytest.mark.filterwarnings("ignore::bayesmixed.FitWarning", "ignore::bayesmixed.DataWarning"),
]


@functools.cache
def fitted(name):
    model = MODELS[name]()
    start = model.ml() if "mass points" in name else model.reml()
    options = {"sampler": SAMPLERS.get(name, "auto"), "progress": False}
    options |= {} if "mass points" in name else {"start": start}
    return model, start, model.sample(draws=4, tune=30, chains=2, seed=1, **options)


def link_draws(fit, data=None, **options):
    """Draws by rows, for the last predictor; None where the fit has no one predictor a row."""
    own = fit._structure.predictors[-1]
    if fit._design.family.is_hazard:
        return None, None
    drawn = fit.predict_draws(data, "link", parameter=own.parameter, **options)
    return f"{own.prefix}predictor", drawn.to_numpy().T


def flat(variable):
    return variable.values.reshape(8, *variable.shape[2:])


@every_model
def test_the_way_to_pymc_and_back(name, tmp_path):
    model, _, post = fitted(name)
    pymc, ours = model.to_pymc(), dataset(post.idata, "posterior")
    free = ours[[own.name for own in pymc.free_RVs]]

    # From the free variables alone, PyMC finds what the fit reports.
    options = {"model": pymc, "progressbar": False, "compile_kwargs": dict(UNCOMPILED)}
    theirs = pm.compute_deterministics(free, merge_dataset=True, **options)
    shared = [own for own in ours.data_vars if own in theirs and own not in free]
    for own in shared:
        np.testing.assert_allclose(theirs[own], ours[own], rtol=1e-6, atol=1e-8, err_msg=own)
    assert set(ours.data_vars) - set(theirs.data_vars) <= {"g_sd", "g_corr"}  # of mass points
    if (found := link_draws(post))[0]:
        np.testing.assert_allclose(flat(theirs[found[0]]), found[1], atol=1e-7)

    densities = pm.compute_log_likelihood(post.idata, extend_inferencedata=False, **options)
    (densities,) = densities.data_vars.values()
    np.testing.assert_allclose(flat(densities).reshape(8, -1).sum(1), flat(theirs.response_loglik))
    if model._design.residuals.factorises:  # whose rows are one draw in PyMC
        expected = row_densities(post._inference, post._design, 0)
        np.testing.assert_allclose(flat(densities), expected, rtol=1e-6, atol=1e-7)

    # A free variable that PyMC drew afresh would change the predictor.
    last = f"{post._structure.predictors[-1].prefix}predictor"
    wanted = [last, pymc.observed_RVs[0].name]
    drawn = pm.sample_posterior_predictive(post.idata, var_names=wanted, random_seed=1, **options)
    drawn = dataset(drawn, "posterior_predictive")
    np.testing.assert_allclose(drawn[last], theirs[last], atol=1e-7)
    assert np.isfinite(drawn[wanted[1]]).all()
    assert drawn[wanted[1]].sizes["row"] == len(model._design.response.y)

    back = model.from_idata(container({"posterior": theirs}))
    back.save(tmp_path / "fit.nc")
    for fit in (back, bm.load(tmp_path / "fit.nc")):
        assert fit.summary().tables.keys() == post.summary().tables.keys()
        for title, table in post.summary().tables.items():
            np.testing.assert_allclose(fit.summary().tables[title], table, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(fit.predict(), post.predict(), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["map", "map in eigenvectors"])
def test_a_large_map_is_shaped_in_its_own_variables_and_is_not_stored_twice(name):
    model, start, _ = fitted(name)
    shaped = model.to_pymc(start=start)
    point, key = shaped.initial_point(), "mrf(region)_z_shaped__"
    logp, move = shaped.compile_logp(**UNCOMPILED), np.random.default_rng(0).normal(size=13)
    assert logp(point) - logp(point | {key: move}) == pytest.approx(move @ move / 2, rel=0.03)

    prior = pm.sample_prior_predictive(4, shaped, random_seed=1, compile_kwargs=dict(UNCOMPILED))
    drawn, constant = dataset(prior, "prior"), dataset(prior, "constant_data")
    back = model.from_idata(container({"posterior": drawn, "constant_data": constant}))
    np.testing.assert_allclose(back.predict_draws(scale="link").T, drawn.predictor[0])
    assert len(model.on_new_rows(shaped, ROWS[:2]).coords["row"]) == 2

    with mock.patch.object(idata_free, "MAX_KEPT", 10):
        assert dataset(back.idata, "posterior")["mrf(region)_z"].shape == (1, 4, 1)
    options = {"model": model.to_pymc(), "progressbar": False, "compile_kwargs": dict(UNCOMPILED)}
    with pytest.raises(TypeError, match="shape"):
        pm.sample_posterior_predictive(back.idata, **options)


@every_model
def test_new_rows_are_encoded_as_for_a_prediction(name):
    model, _, post = fitted(name)
    pymc, new = model.to_pymc(), model._design.frame.iloc[[40, 3, 17]]
    if not model._design.residuals.are_independent:
        with pytest.raises(ValueError, match="new rows cannot take"):
            model.on_new_rows(pymc, new)
        return
    last = f"{post._structure.predictors[-1].prefix}predictor"
    wanted = [last, pymc.observed_RVs[0].name]
    options = {"var_names": wanted, "progressbar": False, "compile_kwargs": dict(UNCOMPILED)}
    copy = model.on_new_rows(pymc, new)
    drawn = dataset(
        pm.sample_posterior_predictive(post.idata, copy, **options), "posterior_predictive"
    )
    assert drawn.row.values.tolist() == [40, 3, 17]
    assert np.isfinite(drawn[wanted[1]]).all()
    expected = link_draws(post, new)[1]
    if expected is None:
        whole = pm.sample_posterior_predictive(post.idata, pymc, **options)
        expected = flat(dataset(whole, "posterior_predictive")[last].sel(row=new.index))
    np.testing.assert_allclose(flat(drawn[last]), expected, atol=1e-7)


@every_model
@pytest.mark.slow
def test_a_start_changes_the_coordinates_and_not_the_model(name):
    model, start, _ = fitted(name)
    plain, shaped = (
        model.to_pymc(),
        model.to_pymc(start=start),
    )
    names = [own.name for own in shaped.free_RVs]
    assert set(names) == {own.name for own in plain.free_RVs}

    def function(pymc, outputs):
        options = {"inputs": pymc.value_vars, "on_unused_input": "ignore", "mode": AS_WRITTEN}
        return pymc.compile_fn(outputs, **options)

    def logp(pymc, point, jacobian):
        return sum(map(np.sum, function(pymc, pymc.logp(jacobian=jacobian, sum=False))(point)))

    rng = np.random.default_rng(0)
    values = function(shaped, shaped.replace_rvs_by_values(shaped.free_RVs))
    centre = pm.initial_point.make_initial_point_fn(model=shaped, jitter_rvs=set())
    point = {
        key: own + 0.3 * rng.normal(size=own.shape) if own.dtype.kind == "f" else own
        for key, own in centre(0).items()
    }
    drawn = dict(zip(names, values(point), strict=True))
    with_jacobian, density = (logp(shaped, point, own) for own in (True, False))
    untransformed = pm.model.transform.conditioning.remove_value_transforms(plain)
    expected = logp(untransformed, drawn, False)
    assert density == pytest.approx(expected, rel=1e-9)

    # A variable follows earlier ones only, so the Jacobian is that of each by its own coordinates.
    total = 0.0
    for index, variable in enumerate(shaped.free_RVs):
        key = shaped.rvs_to_values[variable].name
        if shaped.rvs_to_transforms[variable] is None:
            continue
        size = point[key].size
        moves = 1e-5 * np.eye(size).reshape(size, *point[key].shape)
        slopes = [
            values(point | {key: point[key] + e})[index]
            - values(point | {key: point[key] - e})[index]
            for e in moves
        ]
        # A simplex has one entry more than its coordinates.
        total += np.linalg.slogdet(np.reshape(slopes, (size, -1))[:, :size] / 2e-5)[1]
    assert with_jacobian - density == pytest.approx(total, abs=1e-3)
