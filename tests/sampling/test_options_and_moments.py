"""All samplers and both spline forms draw from one posterior."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.sampling.chains import nuts
from bayesmixed.sampling.collapsed import sampler as collapsed
from bayesmixed.sampling.record import Settings
from benchmarks.replicate import reported
from tests.support.common import quietly, simulated, sleep_model, tiers
from tests.support.monte_carlo import Estimate, assert_agree, assert_same_moments, draws_of, means

FORMULA = "y ~ t + s(x, k=8) + s(u, k=6) + (1 + t | g)"


@functools.cache
def model():
    return bm.Model(FORMULA, simulated(clusters=25, size=6))


@functools.cache
def draws(sampler):
    with quietly(bm.FitWarning):  # the plain sampler may diverge now and then
        return reported(model().sample(seed=1, sampler=sampler, progress=False))


@pytest.mark.parametrize("other", tiers(["shaped", "plain"], quick=["shaped"], slow=[]))
def test_same_posterior_within_monte_carlo_error(other):
    exact = draws("collapsed")
    tested = draws(other)[list(exact.data_vars)]
    assert all(tested[name].dims == exact[name].dims for name in exact.data_vars)
    first, second = (
        np.hstack([own.values.reshape(4000, -1) for own in found.data_vars.values()])
        for found in (exact, tested)
    )
    assert first.shape == (4000, 70)
    assert_same_moments(first, second)


@pytest.mark.parametrize("sampler", ["collapsed", "shaped"])
def test_a_seed_repeats_the_draws(sampler):
    with quietly():
        fits = [
            sleep_model().sample(50, 50, 2, seed, sampler=sampler, progress=False)
            for seed in (7, 7, 8)
        ]
    first, again, other = (fit.random_effects("Subject").to_numpy() for fit in fits)
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_short_chains_warn_in_words():
    with pytest.warns(bm.FitWarning, match="worth only .* Draw more"):
        fit = sleep_model().sample(draws=30, seed=1, progress=False)
    assert not fit.diagnose().ok


def test_a_poor_start_changes_nothing():
    data = simulated(clusters=25, size=6)
    start = bm.Model(FORMULA, data.assign(y=data.y * 1.5)).ml()
    with quietly(bm.FitWarning):
        fit = model().sample(seed=2, start=start, sampler="shaped", progress=False)
    assert_agree(means(draws_of(fit, "sigma")), means(np.ravel(draws("collapsed").sigma)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "colapsed"}, "Did you mean 'collapsed'"),
        ({"draws": 0}, "draws must be"),
        ({"chains": 1.5}, "chains must be"),
        ({"target_accept": 1}, "target_accept must lie between"),
        ({"target_accept": "high"}, "target_accept must lie between"),
        ({"draws": 10**8}, "above the limit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sleep_model().sample(**options)


def test_target_accept_sets_the_acceptance_rate():
    for target in (0.6, 0.98):
        fit = sleep_model().sample(100, None, 16, seed=1, progress=False, target_accept=target)
        # Each chain tunes its own step, and NUTS ends up a little above its target.
        rates = fit.idata["sample_stats"]["acceptance_rate"].mean("draw").values
        found = Estimate(rates.mean(), stats.sem(rates), len(rates) - 1)
        assert_agree(found, target, allowed=(1 - target) / 4)


@pytest.mark.parametrize(
    ("select", "cure", "expected"),
    [
        (False, 0.8, [0.88]),
        (False, 1, [0.88, 0.99]),
        (True, 0.99, [0.93, 0.99]),
        (True, 1, [0.93, 0.99, 0.999]),
    ],
)
def test_a_run_that_diverges_is_repeated_with_shorter_steps(select, cure, expected, monkeypatch):
    tried = []

    def sample(settings):
        tried.append(rate := settings.target_accept)
        statistics = {"diverging": np.arange(100) < (rate < cure), "n_steps": np.full(100, 15)}
        return nuts.Chains(rate, None, statistics)

    settings, start = Settings(**dict.fromkeys(Settings._fields)), SimpleNamespace(select=select)
    run = nuts.nuts_plan(sample, lambda chains: chains.points, start, settings).run()
    while run.retry:
        run = run.retry.run()
    assert (tried, run.finish()) == (expected, expected[-1])


def test_impossible_requests():
    with pytest.raises(ValueError, match="cannot handle cluster scaling"):
        bm.Model("y ~ s(x) + (s(x) | g)", simulated()).sample(sampler="collapsed")
    with pytest.raises(ValueError, match="fit of the same model"):
        model().sample(start=sleep_model().reml())


@pytest.mark.parametrize("sampler", ["collapsed", "shaped"])
def test_c_callbacks_run_and_give_the_python_callbacks_draws(sampler, monkeypatch):
    def sample():
        with quietly():
            return sleep_model().sample(10, 10, 2, seed=1, sampler=sampler, progress=False).coef()

    with monkeypatch.context() as patch:
        patch.setattr(nuts, "sample_function", None)
        fast = sample()
    monkeypatch.setattr(nuts, "callback_model", lambda *arguments: None)
    np.testing.assert_allclose(sample(), fast, rtol=1e-6)


def test_effects_drawn_on_demand_are_the_stored_ones(monkeypatch, tmp_path):
    stored = sleep_model().sample(seed=1, progress=False)
    monkeypatch.setattr(collapsed, "MAX_KEPT", 0)
    monkeypatch.setattr("bayesmixed.results.inference.MAX_KEPT", 0)
    sleep_model().sample(seed=1, progress=False).save(tmp_path / "fit.nc")
    lazy = bm.load(tmp_path / "fit.nc")
    assert "Subject_effects" not in lazy.idata["posterior"]
    for table in (
        lambda f: f.predict(),
        lambda f: f.random_effects("Subject"),
        lambda f: f.residuals(),
    ):
        np.testing.assert_allclose(table(lazy), table(stored), atol=1e-9)


def test_collapsed_sampler_beyond_its_kernel():
    crossed = bm.Model("y ~ (1 | g) + (1 + t | h)", simulated(clusters=20, size=6))
    with quietly(bm.FitWarning):
        first, second = (
            crossed.sample(1000, 200, 2, seed=1, sampler=s, progress=False).predict_draws()
            for s in ("collapsed", "shaped")
        )
    assert_same_moments(first.T, second.T)
