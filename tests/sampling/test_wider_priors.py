"""The default priors leave to the data what the data determine."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from tests.support.common import load, quietly
from tests.support.monte_carlo import assert_agree, draws_of, means, spreads
from tests.support.partitions import in_partitions

pytestmark = pytest.mark.filterwarnings("ignore::bayesmixed.FitWarning")


def widths(model):
    """By key, as the model prints them."""
    lines = re.findall(r"^ +(\S+) +\w+\(.*(?:sigma|beta)=([\d.e+-]+)", repr(model), re.MULTILINE)
    return {key: float(width) for key, width in lines}


def slopes(model):
    return draws_of(model.sample(seed=1, progress=False), "beta")


def twins(size=80):
    """Two readings of one quantity, whose difference is what matters."""
    rng = np.random.default_rng(5)
    first, gap = rng.normal(10, 3, size), rng.normal(0, 0.01, size)
    data = pd.DataFrame(
        {"first": first, "second": first + gap, "y": 70 * gap + rng.normal(size=size)}
    )
    return data.assign(n=rng.poisson(np.exp(1 + 50 * gap)))


def detection_limit():
    rng = np.random.default_rng(2)
    dose = rng.uniform(size=200)
    level = 40 + 4 * dose + 6 * rng.normal(size=200)
    return pd.DataFrame({"dose": dose, "level": level.clip(50), "side": -1 * (level < 50)})


def test_close_covariates_get_the_least_squares_answer():
    data = twins()
    columns = np.column_stack([np.ones(80), data["first"], data.second])
    estimates, (squares,), *_ = np.linalg.lstsq(columns, data.y, rcond=None)
    errors = np.sqrt(np.linalg.inv(columns.T @ columns).diagonal() * squares / 75)
    draws = slopes(bm.Model("y ~ first + second", data))
    assert_agree(means(draws), estimates, allowed=0.1 * errors)
    assert_agree(spreads(draws), errors, allowed=0.03 * errors)


@pytest.mark.slow
def test_close_covariates_of_counts_get_the_likelihoods_answer():
    model = bm.Model("n ~ first + second", twins(), "poisson")
    table = model.ml().coef()
    assert_agree(means(slopes(model)), table.estimate, allowed=0.15 * table.se)


@pytest.mark.slow
def test_a_steep_effect_is_as_under_a_flat_prior():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    y = rng.random(400) < special.expit(9 * x)
    grid = np.linspace(0, 30, 601)
    chances = special.softmax(special.log_expit(np.outer(grid, np.where(y, x, -x))).sum(axis=1))
    mean = chances @ grid
    spread = np.sqrt(chances @ (grid - mean) ** 2)
    draws = slopes(bm.Model("y ~ 0 + x", {"x": x, "y": y}, "bernoulli"))
    assert_agree(means(draws), mean, allowed=0.15 * spread)


@pytest.mark.slow
def test_studies_that_agree_are_no_surer_than_their_errors_allow():
    errors = np.array([1.0, 2.0, 1.5, 3.0])
    data = {"effect": [5.0, 5.01, 4.99, 5.02], "error": errors}
    draws = slopes(bm.Model("effect | se(error) ~ 1", data))
    pooled = np.sum(errors**-2) ** -0.5
    assert_agree(spreads(draws), pooled, allowed=0.03 * pooled)


@pytest.mark.slow
def test_heavy_censoring_is_as_under_flat_priors():
    data = detection_limit()
    seen = data.level[data.side == 0].to_numpy()
    mu, sigma = np.meshgrid(np.linspace(10, 55, 200), np.geomspace(1, 30, 200))
    logs = stats.norm.logpdf(seen[:, None, None], mu, sigma).sum(axis=0)
    logs += (200 - len(seen)) * stats.norm.logcdf(50, mu, sigma)
    chances = special.softmax(logs)
    mean = np.sum(chances * mu)
    spread = np.sqrt(np.sum(chances * (mu - mean) ** 2))
    draws = slopes(bm.Model("level | cens(side) ~ 1", data))
    assert_agree(means(draws), mean, allowed=0.2 * spread)
    assert_agree(spreads(draws), spread, allowed=0.12 * spread)


def test_ordinary_models_and_separated_effects_keep_the_usual_priors():
    herds = load("lme4/cbpp")
    usual = widths(bm.Model("incidence | trials(size) ~ C(period) + (1 | herd)", herds, "binomial"))
    assert set(usual.values()) == {2.5, 1}
    data = twins().assign(y=lambda d: d["first"] > 10)
    assert set(widths(bm.Model("y ~ first", data, "bernoulli")).values()) == {2.5}


def test_the_wider_priors_follow_the_units():
    data = detection_limit().assign(again=lambda d: d.dose + np.sin(d.index) / 1000)
    moved = data.assign(level=1e6 * data.level - 7, dose=data.dose / 1e3 + 5)
    first, second = (
        widths(bm.Model("level | cens(side) ~ dose + again", rows)) for rows in (data, moved)
    )
    assert first["sigma"] > 3 * data.level.std()
    assert second == pytest.approx({key: 1e6 * width for key, width in first.items()}, rel=1e-3)


@pytest.mark.slow
def test_tallied_and_partitioned_rows_get_the_same_priors():
    data = twins().assign(k=1 + np.arange(80) % 3, n=lambda d: np.exp(3 * d.y).round())
    written = data.loc[data.index.repeat(data.k)].reset_index(drop=True)
    with quietly():
        expected, *others = (
            widths(bm.Model("n ~ first + second + y", rows, "poisson", repeats=repeats))
            for rows, repeats in ((written, None), (data, "k"), (in_partitions(data), "k"))
        )
    assert min(expected.values()) > 2.5
    assert others == [pytest.approx(expected, rel=1e-3)] * 2
