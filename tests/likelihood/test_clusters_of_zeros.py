"""Zero-inflated clusters that hold only zeros, against the likelihood on a fine grid."""

import numpy as np
import pytest

import bayesmixed as bm
from bayesmixed.likelihood.quadrature.likelihood import QuadratureLikelihood
from bayesmixed.likelihood.quadrature.marginal import marginal_parameters
from bayesmixed.likelihood.quadrature.rules import Rule, normal_rule
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective
from bayesmixed.likelihood.search.singularities import without_singularities
from bayesmixed.results.densities.modes import ClusterIntegrator
from benchmarks.zero_clusters import cluster_logliks, exact_fit, inflated, model_of
from tests.support.common import central_differences

UNRELIABLE = "Laplace's approximation is unreliable"
PAIRS, LARGE_COUNTS = (2, 2, 2, 0.6), (3, 1.5, 3, 0.3)


@pytest.mark.parametrize("design", [PAIRS, LARGE_COUNTS])
@pytest.mark.slow
def test_quadrature_reaches_the_exact_maximum_and_its_curvature(design):
    data = inflated(*design, seed=3)
    intercept, error, loglik = exact_fit(data, *design[:2], design[3])
    fit = model_of(data).ml()
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert fit.coef().estimate["Intercept"] == pytest.approx(intercept, abs=0.02 * error)
    assert fit.coef().se["Intercept"] == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("design", [PAIRS, LARGE_COUNTS, (5, 1, 2, 0.5)])
def test_a_posteriors_clusters_are_integrated_out_as_on_the_grid(design):
    (intercept, deviation, _, zi), data = design, inflated(*design, seed=0)
    clusters = ClusterIntegrator(
        model_of(data)._design, data.g.to_numpy(), 1, False, False, np.random.default_rng(0)
    )
    predictor, ones = intercept + 0.5 * data.x.to_numpy(), np.ones(len(data))
    clusters.move_to(predictor, ones[None], np.array([[deviation]]), [zi / (1 - zi)], ones)
    expected = cluster_logliks(data, intercept, 0.5, deviation, zi)
    np.testing.assert_allclose(clusters.over_normal().log_density, expected, atol=0.01)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.slow
def test_a_spike_gives_way_to_a_rougher_fit_that_says_so(method, tmp_path):
    model = model_of(inflated(*PAIRS, seed=3))
    with pytest.warns(bm.FitWarning, match=rf"{UNRELIABLE}.*rows of y.*Leave points out"):
        getattr(model, method)(points=1).save(tmp_path / "fit.nc")
    fit, exact = bm.load(tmp_path / "fit.nc"), model.ml(points=25).coef()
    assert UNRELIABLE in str(fit.summary())
    assert "positive weights" in str(fit.summary())
    assert ((fit.coef().estimate - exact.estimate).abs() < 1.5 * exact.se).all()


def test_a_spike_on_the_way_to_a_proper_peak_does_not_warn():
    model = model_of(inflated(2, 1.5, 4, 0.5, seed=2))
    fit, exact = model.ml(points=1).coef(), model.ml(points=25).coef()
    assert ((fit.estimate - exact.estimate).abs() < 0.3 * exact.se).all()


@pytest.mark.parametrize(
    "formula",
    [
        ["y ~ x + (1 + x | g)", "zi ~ x + (1 | g)"],
        pytest.param("y ~ x + ar(t, g)", marks=pytest.mark.slow),
    ],
)
def test_the_rougher_approximations_gradient_matches_differences(formula):
    data = inflated(1, 1, 3, 0.5, seed=0, clusters=20).assign(t=np.arange(60) % 3)
    design = bm.Model(formula, data, "zero_inflated_poisson")._design
    objective, coordinates = (
        without_singularities(make_objective(design, True, None)),
        Coordinates(design),
    )
    x = coordinates.start() + 0.1
    theta = coordinates.theta(x)
    gradient = coordinates.gradient(x, theta, objective(theta)[1])
    expected = central_differences(lambda x: objective(coordinates.theta(x))[0], x, 1e-4)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)


def test_quadratures_gradient_matches_differences_away_from_where_the_nodes_were_laid():
    design = model_of(inflated(*PAIRS, seed=0, clusters=20))._design
    coordinates = Coordinates(design)
    x = coordinates.start()
    likelihood = QuadratureLikelihood(design, Rule.of(*normal_rule(3, 1)), coordinates, x)
    likelihood(first := marginal_parameters(coordinates, np.array([2.0, 0.5]), x)[0])
    expected = central_differences(lambda own: likelihood(own)[0], first + 0.2, 1e-4)
    np.testing.assert_allclose(likelihood(first + 0.2)[1], expected, rtol=1e-4, atol=1e-4)
