"""Selection of whole terms by `select=True`, against integration on a grid."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.sampling.jumps.moves import Moves
from bayesmixed.sampling.jumps.sweeps import with_jumps
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import find_start, marginal_density
from tests.support.common import quietly, simulated
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.monte_carlo import (
    assert_agree,
    assert_hardly_diverges,
    assert_mixed,
    estimated,
    means,
)

ROWS, SIGMA = 200, 2.0
VALLEY = np.log(SIGMA / ROWS**0.5)


@pytest.fixture(scope="module")
def undecided():
    """A curve that the data leave in doubt, with the posterior chance that it is in."""
    x = np.linspace(0, 1, ROWS)
    noise = np.random.default_rng(0).normal(0, SIGMA, ROWS)
    priors = {
        "sigma": bm.Prior("LogNormal", mu=np.log(SIGMA), sigma=1e-3),
        "Intercept": bm.Prior("Normal", sigma=1),
    }
    data = pd.DataFrame({"x": x, "y": 0.7 * np.cos(2 * np.pi * x) + noise})
    model = bm.Model("y ~ s(x, k=6)", data, select=True, priors=priors)

    matrix, y = model._design.rows.matrix, data.y.to_numpy()
    trend, wiggle = np.meshgrid(*[VALLEY + np.arange(-29.95, 16, 0.1)] * 2, indexing="ij")
    deviations = np.exp(np.stack([0 * trend, trend, *[wiggle] * 4], axis=-1))
    precision = deviations[..., None] * (matrix.T @ matrix) * deviations[..., None, :] / SIGMA**2
    precision += np.eye(6)
    target = (deviations * (y @ matrix) / SIGMA**2)[..., None]
    explained = (target * np.linalg.solve(precision, target)).sum(axis=(-1, -2))
    logs = (explained - np.linalg.slogdet(precision)[1]) / 2
    logs += stats.norm.logpdf(trend, VALLEY, 3.5) + stats.norm.logpdf(wiggle, trend - 1, 3)
    chance = special.softmax(logs)[wiggle > VALLEY].sum()
    assert 0.15 < chance < 0.85
    return model, chance


@pytest.mark.parametrize("sampler", ["collapsed", "shaped"])
def test_an_undecided_term_is_in_as_often_as_integration_says(undecided, sampler):
    model, chance = undecided
    posterior = model.sample(seed=1, sampler=sampler, progress=False)
    assert_mixed(posterior, 1000)
    inside = np.log(posterior.idata["posterior"]["s(x)_sd"].values) > VALLEY
    assert_agree(means(inside.ravel()), chance)


@pytest.mark.parametrize("stuck", [-12, 1])
@pytest.mark.slow
def test_jumps_alone_free_a_chain_that_never_left_one_mode(undecided, stuck):
    model, chance = undecided
    start = find_start(model._design, model._priors, None)
    moves = Moves(marginal_density(start), start, start.position)
    points = np.tile([np.log(SIGMA), VALLEY + stuck, VALLEY + stuck], (1000, 1))
    settings = Settings(1000, 0, 1, False, np.random.default_rng(1))
    points, settled = with_jumps(moves, start, points, settings)
    assert settled
    assert_agree(means(points[:, 1] > VALLEY), chance)


def slope_grid(prior, shift):
    """Cells that crowd around zero, and the selection prior's mass in each."""
    edges = np.sinh(np.linspace(-1, 1, 402) * np.arcsinh(4e3)) / 1e3
    logs = np.linspace(-6, 6, 1201)
    taus = np.exp(prior.parameters["mu"] + shift + prior.parameters["sigma"] * logs)
    below = stats.norm.cdf(edges[:, None] / taus) @ special.softmax(-(logs**2) / 2)
    return (edges[1:] + edges[:-1]) / 2, np.diff(below)


@pytest.mark.parametrize(
    ("family", "sampler"),
    [("gaussian", "collapsed"), ("gaussian", "shaped"), ("bernoulli", "shaped")],
)
@pytest.mark.long
def test_near_copies_share_the_credit_as_integration_says(family, sampler):
    rng, gaussian = np.random.default_rng(0), family == "gaussian"
    common, apart = rng.normal(size=(2, ROWS))
    y = (
        rng.normal(1.5 * common, SIGMA)
        if gaussian
        else rng.binomial(1, special.expit(1.5 * common))
    )
    data = {"a": common + 0.03 * apart, "b": common - 0.03 * apart, "y": y}
    priors = {"sigma": bm.Prior("LogNormal", mu=np.log(SIGMA), sigma=1e-3)} if gaussian else {}
    model = bm.Model("y ~ 0 + a + b", data, family, priors=priors, select=True)

    slopes, masses = slope_grid(model._priors.smooth[0], np.log(SIGMA) * gaussian)
    first, second = model._design.rows.matrix.T
    predictor = slopes[:, None, None] * first + slopes[:, None] * second
    logs = (
        -((y - predictor) ** 2) / 2 / SIGMA**2
        if gaussian
        else y * predictor - np.logaddexp(0, predictor)
    )
    chances = special.softmax(logs.sum(axis=2) + np.log(np.outer(masses, masses)))
    large = np.abs(slopes) > 0.5
    expected = [chances[large].sum(), chances[:, large].sum()]
    assert min(expected) > 0.1

    # Where both copies are in, the shaped sampler diverges until it takes shorter steps.
    posterior = model.sample(seed=1, sampler=sampler, progress=False)
    assert_mixed(posterior, 1000)
    assert_agree(estimated(lambda own: own.inclusion(0.5), posterior), expected)


@pytest.mark.long
def test_every_kind_of_jump_keeps_the_posterior(monkeypatch):
    """Sweeps that never stop would pile up any bias; NUTS alone mixes well on weak effects."""
    data = simulated(clusters=12).assign(copy=lambda d: d.u + d.o / 2)
    data["y"] = np.random.default_rng(0).poisson(np.exp(0.5 * data.u + 0.3 * np.sin(data.g)))
    wide = bm.Prior("LogNormal", mu=-2.5, sigma=1)
    priors = dict.fromkeys(["sd(copy)", "sd(trend(s(u)))"], wide)
    formula = "y ~ copy + s(u, k=5) + (1 | g) + (1 | h)"
    model = bm.Model(formula, data, "poisson", priors=priors, select=True)
    monkeypatch.setattr("bayesmixed.sampling.jumps.sweeps._DRIFT", 0)
    monkeypatch.setattr("bayesmixed.sampling.jumps.sweeps._SLACK", 0)
    tables = []
    for sweeps in (0, 6):
        monkeypatch.setattr("bayesmixed.sampling.jumps.sweeps._MAX_SWEEPS", sweeps)
        with pytest.warns(bm.FitWarning, match="still trading places"):
            draws = model.sample(seed=1, progress=False).idata["posterior"]
        logs = [np.log(draws[f"{name}_sd"]) for name in ("copy", "trend(s(u))", "s(u)", "g", "h")]
        tables.append([np.ravel(values) for values in (*logs, draws["beta"][:, :, 1])])
    for alone, jumped in zip(*tables, strict=True):
        assert np.mean(alone != jumped) > 0.5
        deciles = np.quantile(np.append(alone, jumped), np.linspace(0.1, 0.9, 9))
        # Both runs start from the same draws of NUTS.
        assert_agree(means(1.0 * (alone[:, None] < deciles) - (jumped[:, None] < deciles)), 0)


def test_a_clear_effect_among_few_candidates_stays():
    rng = np.random.default_rng(0)
    a, b, c, noise = np.linalg.qr(rng.normal(size=(ROWS, 4)))[0].T * ROWS**0.5
    data = {"a": a, "b": b, "c": c, "y": 4 * a / ROWS**0.5 + noise}  # t-ratios of 4, 0 and 0
    posterior = bm.Model("y ~ a + b + c", data, select=True).sample(seed=1, progress=False)
    assert posterior.inclusion()["a"] > 0.9 > 0.1 > posterior.inclusion()[["b", "c"]].max()
    assert posterior.coef().estimate["a"] > 0.8 * 4 / ROWS**0.5


def test_more_candidates_than_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 80))).add_prefix("v")
    formula = f"y ~ {' + '.join(data)}"
    data["y"] = 1.5 * data.v0 - 1.5 * data.v1 + rng.normal(size=60)
    with quietly(bm.FitWarning):
        posterior = bm.Model(formula, data, select=True).sample(400, seed=1, progress=False)
    assert list(posterior.inclusion()[lambda chance: chance > 0.5].index) == ["v0", "v1"]
    assert posterior.family_parameters().estimate["sigma"] == pytest.approx(1, abs=0.25)
    assert_hardly_diverges(posterior)


def test_nothing_to_select():
    posterior = bm.Model("y ~ (1 | g)", simulated(), select=True).sample(seed=1, progress=False)
    assert posterior.inclusion().empty


def test_wide_priors_can_be_drawn_for_counts():
    data = simulated().assign(y=lambda d: d.w)
    drawn = bm.Model("y ~ t + s(x)", data, "poisson", select=True).prior_predictive(seed=1)
    assert drawn["prior_predictive"]["y"].values.max() > 1e14


@pytest.mark.slow
def test_selection_in_all_three_fitters_and_their_comparison():
    simulation = bm.simulate.additive(p=5, seed=3)
    data = simulation.data.assign(z=np.random.default_rng(0).normal(size=400))
    model = bm.Model(simulation.formula + " + z", data, select=True)
    boost = model.boost()
    fits = {
        "mcmc": model.sample(seed=1, start=boost, progress=False),
        "reml": model.reml(),
        "boost": boost,
    }
    true = list(simulation.components)
    included = fits["mcmc"].inclusion()
    assert included[true].min() > 0.95 > 0.2 > included.drop(true).max()
    assert fits["reml"].edf.drop(true).filter(regex="u|z").drop("(1 | cluster)").min() < 1e-3

    comparison = bm.compare(fits)
    assert list(comparison.selection.boost[lambda chosen: chosen == 1].index) == true
    assert comparison.distances.loc[true].xs("rms", axis=1, level=1).max(axis=None) < 1
    assert (
        comparison.variances.loc["sigma", "reml"]
        == fits["reml"].family_parameters().estimate["sigma"]
    )
    assert all(word in str(comparison) for word in ("Coefficients", "Selection", "seconds"))
    assert len(comparison.plot()[0].get_legend().get_texts()) == 3
    pyplot.close("all")
    with pytest.raises(ValueError, match="select=True"), quietly():
        bm.Model("y ~ z", data).sample(draws=20, progress=False).inclusion()


def test_selection_density_is_the_pymc_models():
    assert_shaped_equals_plain(
        *prepared("y ~ t + f + s(x, k=5) + s(u, k=4, order=1) + (1 | g)", {}, select=True)
    )
