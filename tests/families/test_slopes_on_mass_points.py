"""Mass points that carry slopes, against the mixture written out."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesmixed as bm
from tests.support.common import pointwise
from tests.support.monte_carlo import assert_agree, estimated

# Two of the kinds have the same level in the midst of the data, and differ in their slopes alone.
LINES, MASSES = np.array([[-0.2, 0.6], [2.2, -0.6], [1.9, 0.1]]), np.array([0.3, 0.3, 0.4])
FORMULA = "y ~ t + x + (1 + t | gr(g, dist='mass', points=3))"


@functools.cache
def fitted():
    rng = np.random.default_rng(2)
    kinds, t = rng.choice(3, 90, p=MASSES), np.tile(np.linspace(0, 4, 8), 90)
    data = pd.DataFrame({"g": np.arange(720) // 8, "t": t, "x": rng.normal(size=720)})
    level, slope = LINES[kinds[data.g]].T
    data["y"] = rng.poisson(np.exp(level + slope * t + 0.3 * data.x))
    model = bm.Model(FORMULA, data, "poisson")
    return data, kinds, model, model.ml()


def lines_of(fit):
    return fit.mass_points().filter(like="location").to_numpy() + fit.coef().estimate[:2].to_numpy()


def joint_logs(data, lines, masses, slope):
    """Points by clusters."""
    means = np.exp(lines[:, :1] + lines[:, 1:] * data.t.to_numpy() + slope * data.x.to_numpy())
    logs = stats.poisson.logpmf(data.y, means).reshape(3, -1, 8).sum(axis=2)
    return logs + np.log(masses)[:, None]


def test_the_fit_maximises_the_mixture_likelihood():
    data, kinds, _, fit = fitted()

    def loss(p):
        logs = joint_logs(data, p[:6].reshape(3, 2), special.softmax([0, *p[6:8]]), p[8])
        return -special.logsumexp(logs, axis=0).sum()

    best = optimize.minimize(loss, [*LINES.ravel(), 0, 0, 0.3])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    order = np.argsort(np.argsort(LINES[:, 1]))
    order = np.argsort(lines_of(fit)[:, 1])[order]
    np.testing.assert_allclose(lines_of(fit)[order].ravel(), best.x[:6], atol=1e-3)
    steps = 1e-3 * np.eye(9)
    hessian = [
        [sum(i * j * loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    assert fit.coef().se["x"] == pytest.approx(np.linalg.inv(hessian)[8, 8] ** 0.5 * 2e-3, rel=0.01)
    assert (fit.class_probabilities().to_numpy()[:, order].argmax(axis=1) == kinds).mean() > 0.95


def test_its_answers_follow_from_the_points(tmp_path):
    data, _, _, fit = fitted()
    fit.save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    points, lines = fit.mass_points(), lines_of(fit)
    assert list(points) == ["location[Intercept]", "location[t]", "mass"]
    masses, locations = points.mass.to_numpy(), points.to_numpy()[:, :2]
    np.testing.assert_allclose(fit.covariance("g"), locations.T * masses @ locations, atol=1e-10)
    chances = special.softmax(joint_logs(data, lines, masses, fit.coef().estimate["x"]), axis=0)
    np.testing.assert_allclose(fit.class_probabilities(), chances.T, atol=1e-8)
    effects = fit.random_effects("g").estimate.to_numpy().reshape(90, 2)
    np.testing.assert_allclose(effects, chances.T @ locations, atol=1e-8)
    times = np.array([0.0, 1.0, 3.0])
    marginal = fit.predict({"t": times, "x": 0}, groups="marginal").estimate
    np.testing.assert_allclose(marginal, masses @ np.exp(lines[:, :1] + lines[:, 1:] * times))


@pytest.mark.long
def test_the_posterior_lies_around_the_likelihoods_maximum(tmp_path):
    data, _, model, fit = fitted()
    model.sample(400, 400, 2, seed=1, progress=False).save(tmp_path / "fit.nc")
    posterior, rows = bm.load(tmp_path / "fit.nc"), {"t": [0.0, 1.0, 3.0], "x": 0}
    np.testing.assert_allclose(posterior.mass_points(), fit.mass_points(), atol=0.04)
    np.testing.assert_allclose(posterior.coef().se, fit.coef().se, rtol=0.2)

    def averages(own):
        return own.predictions(at=rows, groups="marginal").estimate

    assert_agree(estimated(averages, posterior), averages(fit), allowed=0.02 * averages(fit))
    # Leaving a cluster out costs about one unit of log-likelihood for each of the nine parameters.
    assert pointwise(posterior.loo(by="g")).sum() == pytest.approx(fit.loglik - 9, abs=3)
    again = model.from_idata(posterior.idata, likelihood=True)
    pd.testing.assert_frame_equal(again.predict(data[:16]), posterior.predict(data[:16]))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + (1 + t | gr(g, dist='mass'))", "mean effect of 't', which the formula lacks"),
        ("t + (0 + t | gr(g, dist='mass'))", "Keep the intercept"),
        ("t + (1 + t || gr(g, dist='mass'))", "single bar"),
        ("s(t) + (1 + s(t) | gr(g, dist='mass'))", "scaled curve"),
    ],
)
def test_brackets_that_it_cannot_fit(terms, message):
    with pytest.raises(bm.FormulaError, match=message):
        bm.Model(f"y ~ {terms}", fitted()[0], "poisson")


def test_a_curves_trend_carries_the_mean_slope_and_priors_are_half_normal():
    data, _, _, fit = fitted()
    curved = bm.Model(FORMULA.replace("t + x", "s(t, k=5) + x"), data, "poisson").ml()
    np.testing.assert_allclose(curved.mass_points(), fit.mass_points(), atol=0.02)
    with pytest.raises(ValueError, match=r"gap\(t\|g\) must be HalfNormal"):
        bm.Model(FORMULA, data, "poisson", priors={"gap(t|g)": bm.Prior("Exponential", lam=1)})
