"""A block with a parameter beside its τ, against its covariance written out."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesmixed as bm
from tests.support.monte_carlo import assert_agree, draws_of, means
from tests.support.new_block import with_the_new_block

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 36, 80)
DATA = pd.DataFrame({"x": X, "y": 3 + np.abs(X % 12 - 4) / 2 + RNG.normal(0, 0.5, len(X))})


@pytest.fixture(autouse=True)
def season():
    with with_the_new_block():
        yield


@functools.cache
def cosines():
    return np.cos(2 * np.pi / 12 * np.arange(1, 5)[:, None, None] * np.subtract.outer(X, X))


def restricted_loglik(sigma, tau, decay):
    covariance = np.tensordot(tau**2 * np.arange(1, 5) ** (-2 * decay), cosines(), 1)
    covariance += sigma**2 * np.eye(len(X))
    weights = np.linalg.solve(covariance, np.ones(len(X)))
    mean = np.full(len(X), weights @ DATA.y / weights.sum())
    loglik = stats.multivariate_normal.logpdf(DATA.y, mean, covariance, allow_singular=False)
    return loglik - np.log(weights.sum() / (2 * np.pi)) / 2


def test_reml_estimates_the_shape_whatever_the_responses_unit():
    best = optimize.minimize(lambda logs: -restricted_loglik(*np.exp(logs)), np.zeros(3))
    for unit in (1, 1e4):
        fit = bm.Model("y ~ season(x)", DATA.assign(y=unit * DATA.y)).reml()
        assert fit.loglik + (len(X) - 1) * np.log(unit) == pytest.approx(-best.fun, abs=1e-5)
        decay = fit.summary().tables["Random effects"].estimate["decay(season(x))"]
        assert decay == pytest.approx(np.exp(best.x[2]), rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["collapsed", "corrected", "shaped", "plain"])
def test_the_posterior_is_that_of_a_grid(sampler):
    priors = {
        "Intercept": bm.Prior("Normal", mu=0, sigma=100),
        "sigma": bm.Prior("HalfNormal", sigma=1),
        "sd(season(x))": bm.Prior("HalfNormal", sigma=1),
        "decay(season(x))": bm.Prior("HalfNormal", sigma=2),
    }
    posterior = bm.Model("y ~ season(x)", DATA, priors=priors).sample(sampler=sampler, seed=1)
    axes = np.linspace(0.35, 0.75, 12), np.linspace(0.1, 4, 30), np.arange(0.1, 6, 0.2)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    heights = np.array([restricted_loglik(*point) for point in grid]) - grid**2 @ [0.5, 0.5, 0.125]
    expected = np.average(grid, 0, np.exp(heights - heights.max()))
    assert_agree(means(draws_of(posterior, "sigma", "season(x)_sd", "season(x)_decay")), expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bm.Model("y ~ season(x)", DATA).boost(),
        lambda: bm.Model("y ~ season(x)", DATA, select=True),
        lambda: bm.Model("y ~ season(x)", DATA).ml(algorithm="em"),
        lambda: bm.Model("y ~ season(x)", DATA).sample(sampler="blocked"),
    ],
)
def test_what_cannot_estimate_a_shape_says_so(call):
    with pytest.raises(ValueError, match="decay"):
        call()
