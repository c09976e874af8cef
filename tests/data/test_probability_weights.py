"""Which kind of weights was meant, and the sandwich errors of probability weights."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmixed as bm
from tests.support.monte_carlo import assert_agree, means


@functools.cache
def survey():
    rng = np.random.default_rng(11)
    data = pd.DataFrame({"x": rng.normal(size=200), "town": np.arange(200) // 8})
    data["w"], data["n"] = rng.lognormal(5 + data.x / 2, 0.5), rng.integers(1, 9, 200)
    data["y"] = data.x + rng.normal(size=200) * np.exp(data.x / 3)
    return data.assign(yes=1 * (data.y > 0), time=np.exp(data.y))


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ x", "gaussian", {"weights": "n"}, "different things.*repeats=.*precision=.*probab"),
        ("time ~ x", "gamma", {"weights": "n"}, "different things"),
        ("yes ~ x", "quasipoisson", {"weights": "n"}, "different things"),
        ("yes ~ x", "bernoulli", {"weights": "w"}, "weights='w' holds fractions"),
        ("y ~ x", "gaussian", {"repeats": "w"}, "repeats='w' holds fractions"),
        ("time ~ x", "cox", {"weights": "yes"}, "marks the events"),
        ("y ~ x", "gaussian", {"repeats": "n", "probability_weights": "w"}, "cannot be joined"),
        ("y ~ (1 | town)", "gaussian", {"probability_weights": "w"}, r"for town.*robust\(by="),
        ("y ~ ar()", "gaussian", {"probability_weights": "w"}, r"joined with ar\("),
        ("yes / n ~ x", "binomial", {"probability_weights": "n"}, "yes / n"),
    ],
)
def test_weights_whose_meaning_is_open_are_refused(formula, family, options, message):
    with pytest.raises(ValueError, match=message):
        bm.Model(formula, survey(), family, **options)


def test_weights_remain_where_they_can_mean_one_thing_only():
    data = survey()
    counted = bm.Model("yes ~ x", data, "bernoulli", weights="n").ml()
    written = bm.Model("yes ~ x", data.loc[data.index.repeat(data.n)], "bernoulli").ml()
    np.testing.assert_allclose(counted.coef(), written.coef(), rtol=1e-6)
    with pytest.warns(bm.DataWarning, match="the weight is zero"):
        picked = bm.Model("y ~ x", data, weights="yes").reml()
    assert picked.loglik == pytest.approx(bm.Model("y ~ x", data[data.yes == 1]).reml().loglik)


def test_a_logistic_fit_has_the_jackknifes_sandwich(tmp_path):
    data = survey()
    fit = bm.Model("yes ~ x", data, "bernoulli", probability_weights="w").ml()
    columns, w = np.column_stack([np.ones(200), data.x]), data.w.to_numpy()
    chances = special.expit(columns @ fit.coef().estimate.to_numpy())
    scores = columns * (w * (data.yes.to_numpy() - chances))[:, None]
    np.testing.assert_allclose(scores.sum(axis=0) / w.sum(), 0, atol=1e-8)
    bread = np.linalg.inv(columns.T * (working := w * chances * (1 - chances)) @ columns)
    leverages = working * np.sum(columns @ bread * columns, axis=1)
    changes = scores @ bread / (1 - leverages[:, None])
    np.testing.assert_allclose(fit.coef().se, np.linalg.norm(changes, axis=0), rtol=1e-6)

    fit.save(tmp_path / "fit.nc")
    for own in (fit, bm.load(tmp_path / "fit.nc")):
        by_town = own.robust("CR0", by=data.town)
        changes = scores.reshape(25, 8, 2).sum(axis=1) @ bread
        np.testing.assert_allclose(by_town.coef().se, np.linalg.norm(changes, axis=0), rtol=1e-6)
        assert "over 200 rows" not in str(by_town.summary())


def test_sigma_has_a_sandwich_error_too():
    data = survey()
    fit = bm.Model("y ~ x", data, probability_weights="w").ml()
    squares = (data.y - fit.predict().estimate) ** 2
    variance = np.average(squares, weights=data.w)
    error = np.linalg.norm(data.w * (squares - variance)) / data.w.sum() / (2 * variance**0.5)
    sigma = fit.family_parameters().loc["sigma"]
    np.testing.assert_allclose(sigma[["estimate", "se"]], [variance**0.5, error], rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ s(x, k=6)", "gaussian", "reml"),
        (["y ~ x", "sigma ~ x"], "gaussian", "ml"),
        ("n ~ x", "quasipoisson", "pql"),
        pytest.param("Surv(time, n > 2) ~ x", "cox", "reml", marks=pytest.mark.slow),
    ],
)
def test_nothing_depends_on_the_weights_unit(formula, family, method):
    one, other = (
        getattr(
            bm.Model(formula, survey(), family, probability_weights=unit * survey().w), method
        )()
        for unit in (1, 1e-7)
    )
    np.testing.assert_allclose(one.coef(), other.coef(), rtol=1e-5)
    np.testing.assert_allclose(one.edf, other.edf, rtol=1e-5)


@pytest.mark.parametrize("method", ["sample", "boost", "to_pymc"])
def test_fitters_without_a_sandwich_refuse(method):
    model = bm.Model("y ~ x", survey(), probability_weights="w")
    with pytest.raises(ValueError, match="cannot honour probability_weights="):
        getattr(model, method)()


def test_held_out_errors_are_averaged_over_the_population():
    data = survey()
    found = bm.cross_validate(bm.Model("y ~ 1", data, probability_weights="w"), progress=False)
    kept = [data[found.folds != fold] for fold in found.folds]
    errors = (data.y - [np.average(own.y, weights=own.w) for own in kept]) ** 2
    assert found.scores.mse.item() == pytest.approx(np.average(errors, weights=data.w))


@pytest.mark.long
def test_intervals_cover_when_the_response_decides_who_is_sampled():
    rng, grid, covered = np.random.default_rng(12), np.linspace(0.1, 0.9, 9), []
    for _ in range(100):
        x = rng.uniform(size=2000)
        data = pd.DataFrame({"x": x, "y": np.sin(5 * x) + rng.normal(size=2000)})
        data["w"] = 1 / (0.04 + 0.4 * special.expit(data.y))
        sample = data[rng.random(2000) < 1 / data.w]
        table = bm.Model("y ~ s(x)", sample, probability_weights="w").reml().predict({"x": grid})
        covered.append(np.mean((table.lower < np.sin(5 * grid)) & (np.sin(5 * grid) < table.upper)))
    assert_agree(means(covered), 0.95, allowed=0.02)
