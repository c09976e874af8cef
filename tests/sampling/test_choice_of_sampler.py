"""Which sampler "auto" takes, when it goes on to another, and what the chosen one reports."""

import functools

import arviz
import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from bayesmixed.sampling.choice import SAMPLERS, choose_samplers
from bayesmixed.sampling.corrected import weights
from bayesmixed.sampling.importance import pareto_k
from bayesmixed.sampling.protocol import Problem
from bayesmixed.sampling.record import Settings
from benchmarks.agreement import build, rows
from tests.support.common import ROOT, by_independent_proposals, quietly, sleep_model
from tests.support.monte_carlo import assert_agree, assert_same_moments, means

SETTINGS = Settings(1000, 0, 4, False, np.random.default_rng(0))


@functools.cache
def binary(count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=count), "g": np.arange(count) // 10})
    data["h"] = rng.integers(0, count // 20, count)
    data["y"] = data.x + rng.normal(size=count)[data.g] + rng.logistic(size=count)
    return data.assign(yes=data.y > 0)


def sampler_of(fit):
    return fit.idata["posterior"].attrs["sampler"]


@pytest.mark.parametrize(
    ("formula", "family", "count", "expected"),
    [
        ("y ~ s(x) + (1 | g)", "gaussian", 20_000, "collapsed"),
        ("y ~ x + (1 | g) + (1 | h)", "gaussian", 20_000, "blocked"),
        ("yes ~ s(x) + (1 | g)", "bernoulli", 200, "shaped"),
        ("yes ~ s(x) + (1 | g)", "bernoulli", 20_000, "corrected"),
        ("yes ~ x + (1 | g) + (1 | h)", "bernoulli", 20_000, "blocked"),
    ],
)
def test_the_sizes_decide(formula, family, count, expected):
    model = bm.Model(formula, binary(count), family)
    assert choose_samplers(Problem(model._design, model._priors, SETTINGS))[0].name == expected


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x) + (s(x) | g)", {"sampler": "blocked"}, "cluster scaling"),
        ("y ~ (1 | g)", {"sampler": "blocked", "target_accept": 0.9}, "target_accept"),
        ("y ~ (1 + x + t + w | g)", {"sampler": "corrected"}, "more than 3 effects"),
        ("y ~ (1 | g) + (1 + t | h)", {"sampler": "corrected"}, "correlated effects"),
    ],
)
def test_a_sampler_refuses_what_it_cannot_honour(formula, options, message):
    with pytest.raises(ValueError, match=f"cannot handle {message}"):
        bm.Model(formula, rows()).sample(**options)


def test_the_manual_has_the_table_of_obstacles():
    obstacles = dict.fromkeys(each for sampler in SAMPLERS.values() for each in sampler.obstacles)
    expected = [["The model has", *SAMPLERS]] + [
        [
            each.__doc__,
            *("no" if each in sampler.obstacles else "" for sampler in SAMPLERS.values()),
        ]
        for each in obstacles
    ]
    page = (ROOT / "docs" / "explanation" / "samplers.md").read_text()
    header, _, *lines = page[page.index("| The model has") :].partition("\n\n")[0].splitlines()
    table = [[cell.strip() for cell in line.split("|")[1:-1]] for line in (header, *lines)]
    assert table == expected


@functools.cache
def large_fit(sampler, seed=1):
    model = bm.Model("yes ~ x + (1 | g)", binary(2000), "bernoulli")
    with quietly(bm.FitWarning):
        return model.sample(300, 200, 2, seed, sampler=sampler, progress=False)


@pytest.mark.slow
def test_the_two_samplers_for_large_data_agree():
    fits = large_fit("corrected"), large_fit("blocked")
    first, second = (fit.predict_draws(scale="link").to_numpy().T for fit in fits)
    assert_same_moments(first, second)
    # Averaged over the rows, a far smaller difference in the spread would show.
    assert_agree(*(means(((own - own.mean(axis=0)) ** 2).mean(axis=1)) for own in (first, second)))


@pytest.mark.parametrize("sampler", ["corrected", "blocked"])
@pytest.mark.slow
def test_a_fit_repeats_saves_and_goes_into_arviz(sampler, tmp_path):
    fit = large_fit(sampler)
    fit.save(tmp_path / "fit.nc")
    effects = fit.random_effects("g")
    for same in (large_fit.__wrapped__(sampler), bm.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(same.random_effects("g"), effects)
        assert repr(same.diagnose()) == repr(fit.diagnose())
    assert not np.allclose(large_fit(sampler, 2).coef(), fit.coef())
    assert len(arviz.summary(fit.idata, var_names=["beta", "g_sd"])) == 3
    assert fit.idata["posterior"]["g_effects"].shape == (2, 300, 200, 1)
    fit.idata.to_netcdf(tmp_path / "idata.nc")


@pytest.mark.slow
def test_each_sampler_reports_its_own_checks():
    weighed, swept = (large_fit(own).diagnose() for own in ("corrected", "blocked"))
    assert 0.7 < weighed.acceptance < 1
    logs = large_fit("corrected").idata["sample_stats"]["log_weight"].values.ravel()
    assert weighed.pareto_k == pytest.approx(pareto_k(logs))
    assert 0 < weighed.quadrature_error < 0.02
    assert 0.3 < swept.acceptance < 1
    assert swept.pareto_k is swept.quadrature_error is None


@pytest.mark.slow
def test_only_nuts_has_the_statistics_of_nuts():
    by_nuts = sleep_model().sample(100, seed=1, progress=False, target_accept=0.9)
    proposed = by_independent_proposals(sleep_model(), 100)
    names = {"diverging", "energy", "step_size", "n_steps", "tree_depth", "reached_max_treedepth"}
    assert names <= set(by_nuts.idata["sample_stats"].data_vars)
    assert "divergences" in repr(by_nuts.diagnose())
    for fit in (proposed, large_fit("blocked")):
        assert not names & set(fit.idata["sample_stats"].data_vars)
        assert "divergences" not in repr(fit.diagnose())


def test_a_coarse_quadrature_fails_the_diagnosis(monkeypatch):
    monkeypatch.setitem(weights._COARSE_POINTS, 1, (1, 2))
    monkeypatch.setitem(weights.POINTS, 1, (3,))
    pairs = binary(2000).assign(g=np.arange(2000) // 2)
    model = bm.Model("yes ~ x + (1 | g)", pairs, "bernoulli")
    with pytest.warns(bm.FitWarning, match="finest quadrature"):
        model.sample(100, 100, 2, seed=1, sampler="corrected", progress=False)


@pytest.mark.slow
def test_a_poor_surrogate_hands_over(monkeypatch):
    order = [SAMPLERS["corrected"], SAMPLERS["shaped"]]
    monkeypatch.setattr(weights, "_EVEN", np.inf)  # so that one expansion must do
    monkeypatch.setattr("bayesmixed.model.choose_samplers", lambda *_: order)
    monkeypatch.setattr("bayesmixed.sampling.posterior.cheapest_first", lambda *_: order)
    with quietly(bm.FitWarning):
        for model, expected in (
            (build("no events at first"), "shaped"),
            (bm.Model("yes ~ x + (1 | g)", binary(2000), "bernoulli"), "corrected"),
        ):
            assert sampler_of(model.sample(200, 200, 2, seed=1, progress=False)) == expected
