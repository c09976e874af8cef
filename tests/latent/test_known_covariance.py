"""Effects of a known covariance, against generalised least squares written out."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesmixed as bm
from tests.support.monte_carlo import assert_agree, draws_of, means

SPECIES = [f"s{k:02}" for k in range(24)]
SEEN = 20  # the others have no rows
TERM = "(1 | gr(species, cov=A))"


def tree():
    """Shared branches of nested clades, with tips of unequal depth."""
    k = np.random.default_rng(0).permutation(len(SPECIES))
    shared = sum(np.equal.outer(k // size, k // size) for size in (12, 6, 2))
    return pd.DataFrame(shared + np.diag(1 + k % 3), SPECIES, SPECIES, dtype=float)


def made():
    rng, root = np.random.default_rng(1), np.linalg.cholesky(A)
    codes = np.r_[:SEEN, rng.integers(0, SEEN, 70)]
    x, (level, slope) = rng.normal(size=len(codes)), (root @ rng.normal(size=(len(A), 2))).T
    y = 1 + x + 0.6 * level[codes] + 0.3 * slope[codes] * x + rng.normal(0, 0.5, len(x))
    return pd.DataFrame({"species": np.array(SPECIES)[codes], "x": x, "y": y})


A = tree()
DATA = made()
X = np.column_stack([np.ones(len(DATA)), DATA.x])
Z = 1.0 * np.equal.outer(DATA.species.to_numpy(str), SPECIES)


def model(term=TERM, data=DATA, covariance=A, **options):
    return bm.Model(f"y ~ x + {term}", data, covariances={"A": covariance}, **options)


@functools.cache
def fit_of(term=TERM):
    return model(term).reml()


def dense(sigma, sd, sd_of_slope=0.0):
    """The restricted log-likelihood, the coefficients and the levels' intercepts."""
    of_rows = Z @ A.to_numpy() @ Z.T * (sd**2 + sd_of_slope**2 * np.outer(DATA.x, DATA.x))
    precision = np.linalg.inv(covariance := of_rows + sigma**2 * np.eye(len(Z)))
    beta = np.linalg.solve(information := X.T @ precision @ X, X.T @ precision @ DATA.y)
    loglik = stats.multivariate_normal.logpdf(DATA.y, X @ beta, covariance)
    loglik -= np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    return loglik, beta, sd**2 * A.to_numpy() @ Z.T @ precision @ (DATA.y - X @ beta)


@pytest.mark.parametrize(("term", "count"), [(TERM, 2), ("(1 + x || gr(species, cov=A))", 3)])
def test_the_fit_is_generalised_least_squares(term, count):
    best = optimize.minimize(lambda logs: -dense(*np.exp(logs))[0], np.zeros(count))
    fit, (sigma, *sds) = fit_of(term), np.exp(best.x)
    loglik, beta, effects = dense(sigma, *sds)
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    np.testing.assert_allclose(fit.coef().estimate, beta, atol=1e-4)
    np.testing.assert_allclose(fit.covariance("species"), np.diag(sds) ** 2, atol=1e-4)
    intercepts = fit.random_effects("species").estimate.xs("Intercept", level="effect")
    np.testing.assert_allclose(intercepts[SPECIES], effects, atol=1e-3)
    assert "sd(Intercept|gr(species))" in repr(fit.summary())


def test_predictions_take_a_relative_leave_the_effect_out_or_average_over_it():
    fit, new = fit_of(), pd.DataFrame({"species": SPECIES[SEEN:], "x": 0.5})
    sigma, sd = fit.family_parameters().estimate.sigma, fit.covariance("species").iat[0, 0] ** 0.5
    _, beta, effects = dense(sigma, sd)
    np.testing.assert_allclose(fit.predict(new).estimate, beta @ [1, 0.5] + effects[SEEN:])
    np.testing.assert_allclose(fit.predict(new[["x"]], groups="zero").estimate, beta @ [1, 0.5])
    counts = model(data=DATA.assign(y=np.exp(DATA.y / 2).round()), family="poisson").reml()
    zero, marginal = (
        counts.predict(new[["x"]], groups=groups).estimate for groups in ("zero", "marginal")
    )
    variance = counts.covariance("species").iat[0, 0] * np.diag(A).mean()
    np.testing.assert_allclose(marginal, zero * np.exp(variance / 2), rtol=1e-6)
    random = sd**2 * (Z @ np.diag(A)).mean()
    assert fit.icc().estimate.item() == pytest.approx(random / (random + sigma**2))


def test_the_identity_gives_ordinary_random_effects():
    identity = pd.DataFrame(np.eye(SEEN), SPECIES[:SEEN], SPECIES[:SEEN])
    ours, usual = model(covariance=identity).reml(), bm.Model("y ~ x + (1 | species)", DATA).reml()
    assert ours.loglik == pytest.approx(usual.loglik, abs=1e-6)
    for table in (lambda fit: fit.random_effects("species"), lambda fit: fit.r2()):
        np.testing.assert_allclose(table(ours).estimate, table(usual).estimate, atol=1e-4)


def test_the_matrix_has_no_order_and_its_unit_moves_only_the_variance():
    other = model(covariance=400 * A.iloc[::-1, np.r_[5 : len(A), :5]]).reml()
    pd.testing.assert_frame_equal(other.predict(), fit_of().predict(), atol=1e-4)
    ratio = fit_of().covariance("species") / other.covariance("gr(species)")
    assert ratio.iat[0, 0] == pytest.approx(400, rel=1e-3)


@pytest.mark.slow
def test_the_posterior_is_that_of_a_grid():
    flat = bm.Prior("Normal", mu=0, sigma=1e3)
    half = bm.Prior("HalfNormal", sigma=1)
    priors = {"Intercept": flat, "x": flat, "sigma": half, "sd(gr(species))": half}
    posterior = model(priors=priors).sample(seed=1, progress=False)
    grid = np.stack(np.meshgrid(np.linspace(0.45, 1.2, 20), np.linspace(0.2, 1.6, 30)), -1)
    grid = grid.reshape(-1, 2)
    heights = np.array([dense(*point)[0] for point in grid]) - (grid**2).sum(axis=1) / 2
    expected = np.average(grid, 0, np.exp(heights - heights.max()))
    assert_agree(means(draws_of(posterior, "sigma", "gr(species)_sd")), expected)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (A.to_numpy(), "needs labels"),
        (A.iloc[1:, 1:], "lacks the level.*s00"),
        (A.iloc[:, 1:], "once in its columns"),
        (A.rename(index={"s01": "s00"}), "once in its index"),
        (A.where(A > 0), "no finite numbers"),
        (A * np.tri(len(A)), "not symmetric"),
        (A.max(axis=None) - A, "negative eigenvalue"),
    ],
)
def test_a_bad_matrix_is_refused(covariance, message):
    with pytest.raises(bm.DataError, match=message):
        model(covariance=covariance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("(1 + x | gr(species, cov=A))"), r"need '\|\|'"),
        (lambda: model("(1 | gr(species, cov=B))"), "cov of gr"),
        (lambda: model("(1 | species)"), "covariances is given"),
        (lambda: model("(0 + C(species) | gr(species, cov=A))"), "slope in numbers"),
        (lambda: bm.Model(f"y ~ {TERM}", DATA), r"Model\(covariances="),
        (lambda: model(data=DATA[:SEEN], covariance=0 * A + np.eye(len(A))), "one row for each"),
        (lambda: model().boost(), r"boost\(\) cannot take gr\(species\)"),
        (lambda: fit_of().robust(), "no independent clusters"),
        (lambda: fit_of().predict(DATA, given=DATA), "new rows bear on them all"),
        (lambda: fit_of().predict(DATA.assign(species="new")), "never saw"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
