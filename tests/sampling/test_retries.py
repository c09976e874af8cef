"""The policy for retries, on samplers that do as they are told, and a σ that may vanish."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.interop.imports import import_quietly
from bayesmixed.latent.theta import Theta
from bayesmixed.sampling.protocol import Cost, Plan, Run, Sampler, Unsuitable
from bayesmixed.sampling.record import Draws
from tests.support.common import quietly
from tests.support.monte_carlo import assert_agree, assert_mixed, means

SECONDS = 1e9 / 4000  # the cost of a draw, if all take one second


class Scripted(Sampler):
    """Each of its runs takes twice as long as the last, and has so many divergences."""

    obstacles = ()
    is_rescue = True

    def __init__(self, name, seconds, *divergences):
        self.name, self.seconds, self.divergences = name, seconds, divergences

    def cost(self, design):
        return Cost(self.seconds * SECONDS, 1)

    def plan(self, problem, starts, index=0):
        def finish():
            noise = problem.settings.rng.normal(size=(4000, 2))
            theta = Theta.joined(
                np.exp(noise[:, :1]), np.empty((4000, 0)), np.empty((4000, 0, 0, 0))
            )
            diverging = np.arange(4000).reshape(4, -1) < self.divergences[index]
            return Draws(noise[:, 1:], theta, {"diverging": diverging})

        def run():
            if not self.divergences:
                raise Unsuitable("It gave up. Use another.")
            problem.settings.spend(4000 * 2**index)
            if not self.divergences[index]:
                return Run(finish)
            has_retry = index + 1 < len(self.divergences)
            return Run(
                finish, "diverged", self.plan(problem, starts, index + 1) if has_retry else None
            )

        return Plan(f"run {index}", run, growth=2)


def sampled(monkeypatch, *samplers):
    monkeypatch.setattr("bayesmixed.model.choose_samplers", lambda *_: list(samplers))
    with quietly(bm.FitWarning):
        return bm.Model("y ~ 1", pd.DataFrame({"y": np.arange(9.0)})).sample(seed=1, progress=False)


def test_a_cure_comes_before_the_next_sampler_and_a_sound_run_ends_it(monkeypatch, tmp_path):
    samplers = Scripted("a", 1), Scripted("b", 2, 9, 5), Scripted("c", 3, 0), Scripted("d", 4, 0)
    fit = sampled(monkeypatch, *samplers)
    assert fit.diagnose().ok
    assert fit.diagnose().attempts.to_numpy().tolist() == [
        ["a", "run 0", 0, "dropped", "It gave up"],
        ["b", "run 0", 2, "dropped", "diverged"],
        ["b", "run 1", 4, "dropped", "diverged"],
        ["c", "run 0", 3, "kept", ""],
    ]
    fit.save(tmp_path / "fit.nc")
    saved = bm.load(tmp_path / "fit.nc").diagnose().attempts
    pd.testing.assert_frame_equal(saved, fit.diagnose().attempts)


def test_a_spent_budget_returns_the_best_attempt_and_says_so(monkeypatch):
    # The budget is 200 seconds. The first sampler spends 150, and would then need 160.
    samplers = Scripted("a", 10, 9, 9, 9, 2, 0), Scripted("b", 40, 30), Scripted("c", 41, 0)
    diagnosis = sampled(monkeypatch, *samplers).diagnose()
    attempts = diagnosis.attempts
    assert attempts.work.tolist() == [10, 20, 40, 80, 160, 40, 41]
    assert attempts.outcome.tolist()[3:] == ["kept", "skipped", "dropped", "skipped"]
    assert diagnosis.divergences == 2
    assert "did not allow the c sampler, which would take about 41 seconds" in repr(diagnosis)


def test_without_any_draws_the_budget_stretches_but_still_ends(monkeypatch):
    assert sampled(monkeypatch, Scripted("a", 1), Scripted("b", 700, 0)).diagnose().ok
    with pytest.raises(ValueError, match="It gave up"):
        sampled(monkeypatch, Scripted("a", 1), Scripted("b", 900, 0))


@pytest.mark.slow
def test_chains_that_are_sound_but_slow_are_run_longer_and_thinned(monkeypatch):
    """Here each of NUTS's draws is made to last for 24, so 4,000 are worth about 170."""
    nutpie = import_quietly("nutpie")
    sample, lengths = nutpie.sample, []

    def sluggish(*arguments, draws, **options):
        lengths.append(draws)
        trace = sample(*arguments, draws=draws, **options).wait()
        return SimpleNamespace(wait=lambda: trace.isel(draw=np.arange(draws) // 24))

    monkeypatch.setattr(nutpie, "sample", sluggish)
    model = bm.Model("y ~ 1", {"y": np.arange(30.0)})
    with quietly(bm.FitWarning):
        fit = model.sample(seed=1, sampler="shaped", progress=False)
    attempts = fit.diagnose().attempts
    assert lengths == [1000, 4000]
    assert attempts.outcome.tolist() == ["dropped", "kept"]
    assert attempts.settings[1].endswith("one draw in 4")
    sigmas = fit.idata["posterior"]["sigma"].values
    assert sigmas.shape == (4, 1000)
    assert np.mean(np.diff(sigmas) == 0) == pytest.approx(5 / 6, abs=0.05)


def lattice(side, noise, seed=0):
    """A model of an intrinsic field with one row a region, and the field's Laplacian."""
    rng, count = np.random.default_rng(seed), side**2
    places = np.array(list(np.ndindex(side, side)))
    adjacency = 1.0 * (np.abs(places[:, None] - places).sum(axis=2) == 1)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    values, vectors = np.linalg.eigh(laplacian)
    y = vectors[:, 1:] @ (rng.normal(size=count - 1) / np.sqrt(values[1:]))
    data = pd.DataFrame(
        {"y": y + noise * rng.normal(size=count), "r": pd.Categorical(range(count))}
    )
    graphs = {"nb": np.argwhere(np.triu(adjacency)).tolist()}
    priors = {
        "sigma": bm.Prior("HalfNormal", sigma=1),
        "sd(mrf(r))": bm.Prior("HalfNormal", sigma=1),
    }
    return bm.Model('y ~ mrf(r, graph="nb")', data, graphs=graphs, priors=priors), data.y, laplacian


@pytest.mark.slow
def test_a_sigma_that_may_vanish_has_the_posterior_that_a_grid_gives():
    model, y, laplacian = lattice(9, 0.0)
    fit = model.sample(seed=1, progress=False)
    assert fit.diagnose().attempts.sampler.tolist() == ["collapsed"]
    assert_mixed(fit)
    # The field is independent along the Laplacian's eigenvectors. The constant one goes with the
    # intercept, whose wide prior says next to nothing about σ.
    values, vectors = (part[..., 1:] for part in np.linalg.eigh(laplacian))
    values = values * np.sum(1 / values) / len(y)  # τ² is the regions' average variance
    sigma, tau = np.meshgrid(*[(np.arange(200) + 0.5) / 100] * 2)
    sds = np.sqrt(sigma[..., None] ** 2 + tau[..., None] ** 2 / values)
    logs = stats.norm.logpdf(y.to_numpy() @ vectors, 0, sds).sum(axis=2) - (sigma**2 + tau**2) / 2
    expected = [np.sum(special.softmax(logs) * part) for part in (sigma, sigma < 0.05)]
    draws = fit.idata["posterior"]["sigma"].values.ravel()
    assert_agree(means(np.column_stack([draws, draws < 0.05])), expected)
