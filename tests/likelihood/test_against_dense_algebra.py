"""The likelihoods and their gradients, against dense algebra and finite differences."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.likelihood.pql import fit as pql
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective
from tests.support import dense
from tests.support.common import central_differences, load, quietly, simulated

LINEAR = [
    "y ~ t + s(x, k=8)",
    "y ~ f + s(x, k=8) + s(u, k=6, order=1) + offset(o) + (1 + t | g)",
    "y ~ t + s(x, k=7, degree=2, order=3) + (1 + t + u || g) + (1 + u | h)",
    "y ~ 0 + (1 | g) + (1 | h/f)",
]
SCALED = [
    "y ~ t + s(x, k=8) + (1 + s(x) | g)",
    "y ~ s(x, k=6) + s(u, k=5) + (1 + t + s(x) | g) + (0 + s(u) + s(x) | h)",
]


def away_from_the_optimum(design):
    coordinates = Coordinates(design)
    x = coordinates.start()
    return coordinates, x + np.random.default_rng(1).normal(0, 0.3, len(x))


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("formula", LINEAR)
def test_likelihood_equals_the_dense_one(formula, restricted):
    design = bm.Model(formula, simulated())._design
    coordinates, x = away_from_the_optimum(design)
    theta = coordinates.theta(x)
    value = make_objective(design, restricted, None)(theta)[0]
    assert -value == pytest.approx(dense.gaussian_loglik(design, theta, restricted), abs=1e-8)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("formula", LINEAR + SCALED)
def test_gradient_matches_differences(formula, restricted):
    design = bm.Model(formula, simulated(scaling=0.4), repeats="w")._design
    coordinates, x = away_from_the_optimum(design)
    objective = make_objective(design, restricted, None)
    theta = coordinates.theta(x)
    gradient = coordinates.gradient(x, theta, objective(theta)[1])
    expected = central_differences(lambda x: objective(coordinates.theta(x))[0], x, 1e-4)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-4)


def balanced():
    data = simulated(clusters=60, size=6)
    return data.groupby("g").head(3).assign(t=lambda d: d.groupby("g").cumcount() * 1.0)


def many_levels():
    data = simulated(clusters=140, size=4)
    return data.assign(h=np.random.default_rng(2).integers(0, 130, len(data)))


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        *((formula, simulated()) for formula in LINEAR[:2]),
        ("y ~ s(x, k=6) + (1 + t | g)", balanced()),  # pooled clusters
        ("y ~ s(x, k=6) + (1 + t | g) + (1 | h)", many_levels()),  # sparse cross-products
    ],
)
def test_estimates_errors_and_freedom_equal_the_dense_ones(formula, data):
    model = bm.Model(formula, data)
    with quietly():
        fit = model.reml()
    design, result = model._design, fit._estimate
    theta = result.theta.replace(
        roots=result.theta.roots + 1e-5 * np.eye(result.theta.roots.shape[1]),
        penalty=result.theta.penalty + 1e-5,
    )
    mean, covariance, freedom = dense.gaussian_posterior(design, theta)
    matrix = dense.full_matrix(design)
    predicted = fit.predict()
    np.testing.assert_allclose(predicted.estimate, design.rows.offset + matrix @ mean, atol=1e-3)
    np.testing.assert_allclose(predicted.se**2, np.diag(matrix @ covariance @ matrix.T), rtol=1e-3)
    assert fit.edf.sum() == pytest.approx(freedom.sum(), rel=1e-3)
    for group, span in zip(design.structure.groups, design.structure.spans, strict=True):
        back = np.kron(group.transform, np.eye(len(group.levels)))
        expected = np.diag(back @ covariance[span, span] @ back.T).reshape(group.shape).T.ravel()
        np.testing.assert_allclose(
            fit.random_effects(group.name).se ** 2, expected, rtol=1e-3, atol=1e-8
        )


def test_large_scalings_are_recovered():
    """The joint mode would give a variance near 0.8, and a curve five times too big."""
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(300), 12)
    x, scalings = rng.uniform(-3, 3, len(g)), rng.normal(0, 2, 300)
    y = np.sin(x) * (1 + scalings[g]) + rng.normal(0, 2, 300)[g] + rng.normal(0, 0.7, len(g))
    fit = bm.Model("y ~ s(x, k=10) + (1 + s(x) | g)", {"y": y, "x": x, "g": g}).reml()
    size = 1 + scalings.mean()
    assert fit.converged
    assert fit.covariance("g").loc["s(x)", "s(x)"] == pytest.approx(
        scalings.var() / size**2, rel=0.1
    )
    peak = fit.curve("s(x)", at=np.pi / 2).iloc[0]
    assert peak.estimate == pytest.approx(size, rel=0.06)
    assert peak.se == pytest.approx(scalings.std() / np.sqrt(300), rel=0.15)


def test_no_variance_between_groups_gives_the_regression():
    data = load("lme4/Dyestuff2")
    with pytest.warns(bm.FitWarning, match="Boundary fit.*Batch"):
        fit = bm.Model("Yield ~ 1 + (1 | Batch)", data).reml()
    assert fit.boundary == ("Batch",)
    assert "Boundary fit" in str(fit.summary())
    np.testing.assert_allclose(
        fit.coef().iloc[0, :2], [data.Yield.mean(), stats.sem(data.Yield)], rtol=1e-6
    )


@pytest.mark.parametrize("formula", [LINEAR[1], SCALED[0]])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_weight_of_two_is_the_row_twice(formula, method):
    data = simulated(scaling=0.4)
    weighted = getattr(bm.Model(formula, data, repeats="w"), method)()
    repeated = getattr(bm.Model(formula, data.loc[data.index.repeat(data.w)]), method)()
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(weighted.predict(data), repeated.predict(data), atol=1e-4)


@pytest.mark.parametrize("seed", [3, 8])
@pytest.mark.slow
def test_a_scaled_curve_keeps_its_sign(seed):
    """These data lead the search to a tiny inverted curve with huge scalings."""
    simulation = bm.simulate.scaled(seed=seed, order=3)
    fit = bm.Model(simulation.formula, simulation.data).reml()
    peak = fit.curve("s(u1)", at=np.pi / 2).iloc[0]
    assert abs(peak.estimate - 1) < 2 * peak.se


def test_pql_gives_up_on_rounds_that_get_no_nearer():
    model = bm.Model("incidence ~ period + (1 | herd)", load("lme4/cbpp"), "poisson")
    stuck = mock.patch.object(pql.Damping, "fraction", return_value=0.0)
    with stuck as rounds, pytest.warns(bm.FitWarning, match="converge"):
        fit = model.pql()
    assert not fit.converged
    assert rounds.call_count < pql.MAX_ROUNDS / 3
