"""The samplers' densities, exactly: against the PyMC model and against dense algebra."""

import numpy as np
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.compiled import bound
from bayesmixed.sampling.chains.stretch import fit_stretch, stretched, unstretch
from bayesmixed.sampling.collapsed.density import collapsed_density, make_collapsed
from bayesmixed.sampling.kernels.hyper import theta_at
from bayesmixed.sampling.kernels.normal_columns import MarginalKernel
from bayesmixed.sampling.shaped.density import shaped_density
from bayesmixed.sampling.shaped.shaping import make_shaping
from bayesmixed.sampling.start.point import marginal_density
from tests.support import dense
from tests.support.common import central_differences, simulated
from tests.support.densities import assert_shaped_equals_plain, plain_density, points, prepared

Prior = bm.Prior
NORMAL_PRIORS = {
    "Intercept": Prior("Normal", mu=2, sigma=0.5),
    "t": Prior("Normal", sigma=0.1),
    "sigma": Prior("Gamma", alpha=3, beta=2),
    "s(x)": Prior("Exponential", lam=2),
    "sd(Intercept|g)": Prior("LogNormal", mu=-1),
    "sd(t|g)": Prior("InverseGamma", alpha=3, beta=1),
    "sd(u|g)": Prior("HalfCauchy", beta=0.5),
    "sd(h)": Prior("HalfNormal", sigma=2),
    "cor(g)": Prior("LKJ", eta=3.5),
}
OTHER_PRIORS = {
    "f": Prior("StudentT", nu=4, sigma=0.3),
    "t": Prior("Laplace", mu=0.1, b=0.2),
    "trend(s(x))": Prior("Cauchy", alpha=-1, beta=1),
}
LINEAR = [
    ("y ~ f + s(x, k=6) + offset(o) + (1 + t | g)", {}),
    ("y ~ t + s(x, k=6) + (1 + t + u | g) + (1 + t || h)", NORMAL_PRIORS),
    ("y ~ s(x, k=6, order=1)", {}),
    ("y ~ t + (1 | g) + (1 + t | f) + (1 | h/f)", {}),
]
OTHERS = [
    ("y ~ f + t + s(x, k=6) + (1 + s(x) | g)", OTHER_PRIORS),
    pytest.param(
        "y ~ s(x, k=5) + s(u, k=5) + (1 + t + s(x) | g) + (0 + s(u) + s(x) | h)",
        {},
        marks=pytest.mark.slow,
    ),
]


@pytest.mark.parametrize(("formula", "priors"), LINEAR + OTHERS)
def test_shaped_density_is_the_plain_one_times_the_jacobian(formula, priors):
    assert_shaped_equals_plain(*prepared(formula, priors, repeats="w"))


@pytest.mark.parametrize(("formula", "priors"), OTHERS)
def test_shaped_density_integrates_the_largest_factor_out(formula, priors):
    model, start = prepared(formula, priors)
    structure = model._design.structure
    shaped = bound(shaped_density, make_shaping(model._design, model._priors, start))
    for x in points(start, structure.size):
        short, noise = np.split(x, [len(start.position) + structure.uneliminated_size])
        value, gradient, *_ = shaped(short.copy())
        assert shaped(x)[0] == pytest.approx(value - noise @ noise / 2, abs=1e-8)
        np.testing.assert_allclose(gradient, shaped(x)[1][: len(short)], atol=1e-7)


@pytest.mark.parametrize(("formula", "priors"), LINEAR)
def test_collapsed_density_is_the_plain_one_with_coefficients_integrated_out(formula, priors):
    model, start = prepared(formula, priors)
    design, collapsed, plain = model._design, marginal_density(start), plain_density(model, start)
    free = np.flatnonzero(design.structure.unpenalised)
    normal = model._priors.as_normal(design.structure.unpenalised)
    matrix, differences = dense.full_matrix(design), []
    for position in points(start, 0):
        theta = theta_at(position, start.hyper)
        covariance = dense.prior_covariance(design.structure, theta)
        mean = np.zeros(matrix.shape[1])
        root = np.linalg.inv(normal.matrix[:, free])
        covariance[np.ix_(free, free)], mean[free] = root @ root.T, root @ normal.target
        precision = np.linalg.inv(covariance) + matrix.T @ matrix / theta.family[0] ** 2
        pull = matrix.T @ (design.y - design.rows.offset) / theta.family[0] ** 2
        mode = np.linalg.solve(precision, np.linalg.solve(covariance, mean) + pull)
        # p(θ | y) = p(θ, β | y) / p(β | θ, y), at any β.
        marginal = plain(position, mode) - np.linalg.slogdet(precision)[1] / 2
        value, gradient = collapsed(position)
        differences.append(value - marginal)

        expected = central_differences(lambda position: collapsed(position)[0], position)
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)
        noise = theta.family[0] ** 2 * np.eye(len(matrix))
        evidence = stats.multivariate_normal.logpdf(
            design.y - design.rows.offset, matrix @ mean, matrix @ covariance @ matrix.T + noise
        )
        constant = np.linalg.slogdet(root)[1]
        assert -start.objective(theta)[0] - constant == pytest.approx(evidence, abs=1e-7)

        np.testing.assert_allclose(start.objective.mode(theta).coefficients, mode, atol=1e-8)
        size, factor = design.structure.uneliminated_size, start.objective.factor(theta)
        spread = np.array([factor.sd(e) for e in np.eye(size)])
        np.testing.assert_allclose(
            spread.T @ spread, np.linalg.inv(precision)[:size, :size], atol=1e-8
        )
    assert np.ptp(differences) < 1e-6


def test_stretch_keeps_the_density_and_its_gradient():
    _, start = prepared(*LINEAR[0])
    density, count = marginal_density(start), len(start.position)
    units = np.append(-0.5, start.units[1:])  # σ stands in for a precision
    stretch = fit_stretch(density, start.position, units, count, 1)
    np.testing.assert_allclose(unstretch(np.zeros(count), stretch)[0], start.position)
    moved, differences = stretched(density, stretch), []
    for x in np.random.default_rng(0).normal(0, 2, (3, count)):
        jacobian = central_differences(lambda x: unstretch(x, stretch)[0], x)
        value, gradient = moved(x)
        differences.append(
            value - density(unstretch(x, stretch)[0])[0] - np.linalg.slogdet(jacobian)[1]
        )
        np.testing.assert_allclose(
            gradient, central_differences(lambda x: moved(x)[0], x), atol=1e-5
        )
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        (LINEAR[0][0], simulated()),
        (LINEAR[2][0], simulated()),
        ("y ~ te(x, u, k=4) + (1 | g) + (1 | h) + (1 | f)", simulated(clusters=100)),  # pooled
    ],
)
def test_collapsed_kernel_equals_the_general_collapsed_density(formula, data):
    _, start = prepared(formula, {"Intercept": Prior("Normal", mu=3)}, data)
    fast = MarginalKernel(collapsed_density, make_collapsed(start.objective, start.hyper))
    general = marginal_density(start)
    differences = []
    for position in points(start, 0):
        (value, gradient, *_), expected = fast(position), general(position)
        noise = np.eye(len(fast.record.gram), len(fast.record.gram) - 1, -1)
        values, (mean, *others) = fast.draws(np.tile(position, (len(noise), 1)), noise)
        root = others - mean
        np.testing.assert_allclose(values, value)
        differences.append(value - expected[0])
        np.testing.assert_allclose(gradient, expected[1], atol=1e-7)
        factor = start.objective.factor(theta_at(position, start.hyper))
        np.testing.assert_allclose(mean, factor.uneliminated, atol=1e-9)
        np.testing.assert_allclose(root.T @ root, factor.covariance, atol=1e-9)
    assert np.ptp(differences) < 1e-7
