"""Multivariate t clusters, and intercepts on mass points."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesmixed as bm
from bayesmixed.compiled import bound
from bayesmixed.interop.versions import dataset
from bayesmixed.sampling.kernels.hyper import unpack
from bayesmixed.sampling.shaped.density import shaped_density
from bayesmixed.sampling.shaped.shaping import make_shaping
from tests.support.common import central_differences, quietly, simulated
from tests.support.densities import points, prepared
from tests.support.monte_carlo import assert_agree, assert_same_moments, draws_of, means


def t_loglik(data, mean, covariance, sigma, nu, covariate="t"):
    total = 0
    for _, rows in data.assign(mean=mean).groupby("g"):
        z = np.column_stack([np.ones(len(rows)), rows[covariate]])
        shape = z @ covariance @ z.T + sigma**2 * np.eye(len(rows))
        if nu == np.inf:  # SciPy 1.13's t fails there
            total += stats.multivariate_normal.logpdf(rows.y, rows["mean"], shape)
        else:
            total += stats.multivariate_t.logpdf(rows.y, rows["mean"], shape, nu)
    return total


@functools.cache
def contaminated():
    clean = simulated(clusters=80, size=8, scaling=0.3)
    rng, wild = np.random.default_rng(1), clean.g < 8
    return clean, clean.assign(
        y=clean.y + wild * (12 + rng.normal(0, 10, len(clean)) - 6 * clean.t)
    )


def test_cluster_t_maximises_the_multivariate_t_likelihood():
    data = contaminated()[1]
    fit = bm.Model("y ~ t + (1 + t | g)", data, "cluster_t").ml()

    def loglik(p):
        covariance = np.array([[p[2], p[3]], [p[3], p[4]]])
        return t_loglik(data, p[0] + p[1] * data.t, covariance, p[5], p[6])

    covariance = fit.covariance("g").to_numpy()[np.triu_indices(2)]
    best = np.concatenate([fit.coef().estimate, covariance, fit.family_parameters().estimate])
    assert fit.loglik == pytest.approx(loglik(best), abs=1e-3)
    assert np.abs(central_differences(loglik, best)).max() < 0.05


@pytest.mark.parametrize("method", ["reml", "sample"])
@pytest.mark.slow
def test_cluster_t_shrugs_off_wild_clusters(method):
    clean, dirty = contaminated()
    formula = "y ~ t + s(x, k=8) + (1 + t + s(x) | g)"
    model = bm.Model(formula, dirty, "cluster_t")
    with quietly(bm.FitWarning):  # the Gaussian fit of the wild data may lie on the boundary
        expected, fragile = bm.Model(formula, clean).reml(), bm.Model(formula, dirty).reml()
    fit = model.sample(seed=1, progress=False) if method == "sample" else model.reml()

    def distance(other):
        return np.abs((other.coef().estimate - expected.coef().estimate) / expected.coef().se).max()

    assert distance(fit) < 1 < 5 < distance(fragile)
    weights = fit.cluster_weights()
    assert weights[:8].max() < weights[8:].min()
    assert weights[:8].mean() < 0.1


@pytest.mark.slow
def test_cluster_t_density_is_the_multivariate_t():
    data = simulated(clusters=10, size=6, scaling=0.3)
    model, start = prepared("y ~ s(x, k=5) + (1 + s(x) | g)", {}, data, family="cluster_t")
    design, shaping = model._design, make_shaping(model._design, model._priors, start)
    robust = bound(shaped_density, shaping)
    # The Gaussian's density, tested elsewhere, has the same priors and the same Jacobian.
    normal = bound(
        shaped_density, shaping._replace(data=shaping.data._replace(weighs_clusters=False))
    )
    differences = []
    for x in points(start, design.structure.width):
        value, gradient, coefficients, _ = robust(x)
        (sigma, nu), _, (root,) = unpack(x[: len(start.position)].copy(), start.hyper)
        mean = design.rows.matrix @ coefficients[: design.structure.width]
        arguments = data.assign(curve=mean - coefficients[0]), mean, root @ root.T, sigma
        expected = t_loglik(*arguments, nu, "curve") - t_loglik(*arguments, np.inf, "curve")
        differences.append(value - normal(x)[0] - expected)
        np.testing.assert_allclose(
            gradient, central_differences(lambda x: robust(x)[0], x), atol=1e-5
        )
    assert np.ptp(differences) < 1e-6


@pytest.mark.long
def test_cluster_t_draws_agree_with_the_generative_model():
    model = bm.Model("y ~ t + (1 | g)", simulated(clusters=12, size=5), "cluster_t", repeats="w")
    with quietly(bm.FitWarning):
        shaped, plain = (
            model.sample(seed=1, sampler=s, progress=False) for s in ("shaped", "plain")
        )
    assert_same_moments(draws_of(shaped, "g_effects"), draws_of(plain, "g_effects"))
    assert_agree(means(draws_of(shaped, "g_weight")), means(draws_of(plain, "g_weight")))


LOCATIONS, MASSES = np.array([-1.4, 0.0, 1.05]), np.array([0.3, 0.3, 0.4])


@functools.cache
def classes():
    rng = np.random.default_rng(5)
    g, labels = np.repeat(np.arange(120), 8), rng.choice(3, 120, p=MASSES)
    t = rng.uniform(-1, 1, len(g))
    return pd.DataFrame(
        {"g": g, "t": t, "y": rng.poisson(np.exp(1 + 0.5 * t + LOCATIONS[labels][g]))}
    ), labels


def test_mass_points_maximise_the_mixture_likelihood():
    data, _ = classes()
    fit = bm.Model("y ~ t + (1 | gr(g, dist='mass', points=3))", data, "poisson").ml()

    def loss(p):
        logs = stats.poisson.logpmf(data.y, np.exp(p[0] * data.t.to_numpy() + p[1:4, None]))
        by_cluster = logs.reshape(3, 120, 8).sum(axis=2) + special.log_softmax([0, *p[4:]])[:, None]
        return -special.logsumexp(by_cluster, axis=0).sum()

    best = optimize.minimize(loss, [0.5, *(1 + LOCATIONS), 0, 0])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    found = fit.mass_points()
    np.testing.assert_allclose(
        found.location + fit.coef().estimate["Intercept"], best.x[1:4], atol=1e-3
    )
    marginal = fit.predict({"t": [0.0]}, groups="marginal").estimate[0]
    assert marginal == pytest.approx(found.mass @ np.exp(best.x[1:4]), rel=1e-3)


@pytest.mark.long
def test_both_fitters_find_the_classes():
    data, labels = classes()
    model = bm.Model("y ~ t + (1 | gr(g, dist='mass'))", data, "poisson")
    posterior = model.sample(seed=1, progress=False)
    for fit in (model.ml(), posterior):
        chances = fit.class_probabilities()
        np.testing.assert_allclose(chances.sum(axis=1), 1)
        assert (chances.to_numpy().argmax(axis=1) == labels).mean() > 0.95
        np.testing.assert_allclose(
            np.diff(fit.mass_points().location), np.diff(LOCATIONS), atol=0.2
        )
    assert dataset(posterior.idata, "posterior").g_location.shape == (4, 1000, 3)
    with pytest.raises(ValueError, match=r"fitted by ml\(\)"):
        model.reml()
