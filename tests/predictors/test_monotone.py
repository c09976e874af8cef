"""Monotone curves: the map, the fits of awkward shapes, the posterior, and what refuses them."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayesmixed as bm
from bayesmixed.families.table import FAMILIES
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective
from tests.invariances.cases import Problem, of_family
from tests.support.common import central_differences, quietly, simulated, tiers
from tests.support.densities import assert_shaped_equals_plain, prepared

pytestmark = pytest.mark.filterwarnings("ignore::bayesmixed.DataWarning")

RISING = "s(x, k=6, monotone='increasing')"
WIDE = np.linspace(-1, 2, 301)  # the data lie between 0 and 1
SHAPES = {
    "line": lambda x: 4 * x,
    "flat": lambda x: 0 * x,
    "falling": lambda x: -2 * x,
    "step": lambda x: 2.0 * (x > 0.5),
    "plateau": lambda x: 4 * np.minimum(x, 0.4),
}


def rows_of(shape, seed=0, count=200):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=count)
    return pd.DataFrame({"x": x, "y": SHAPES[shape](x) + rng.normal(0, 0.4, count)})


@functools.cache
def fit_of(shape):
    with quietly():
        return bm.Model("y ~ s(x, k=12, monotone='increasing')", rows_of(shape)).reml()


@pytest.mark.parametrize("options", ["bs='mpd'", "monotone='decreasing', by=f, degree=1, order=1"])
def test_any_coefficients_give_a_centred_monotone_curve(options):
    design = bm.Model(f"y ~ s(u, k=6, {options})", simulated(clusters=10))._completed_draft
    structure, rng = design.structure, np.random.default_rng(0)
    predictor_map, draws = structure.predictor_map, rng.normal(0, 3, (20, structure.size))
    constrained = predictor_map.constrained(draws)
    np.testing.assert_allclose(predictor_map.unconstrained(constrained), draws, atol=1e-7)
    for smooth in structure.smooths:
        span = smooth.span
        assert (np.diff(constrained[:, span] @ smooth.basis.columns(WIDE).T) < 0).all()
        moved = design.rows.matrix[:, span] @ (constrained - draws)[:, span].T
        np.testing.assert_allclose(moved.mean(axis=0), 0, atol=1e-10)
        expected = central_differences(
            functools.partial(predictor_map.constrain, span), draws[0, span]
        )
        jacobian = predictor_map.constraint_jacobian(span, draws[0, span])
        np.testing.assert_allclose(jacobian, expected.T, atol=1e-7)


@pytest.mark.parametrize(
    ("terms", "family", "restricted", "has_prior"),
    tiers(
        cases := [
            (f"{RISING} + (1 | g)", "gaussian", True, True),
            (f"{RISING} + (1 + s(x) | g)", "gaussian", True, False),
            (f"t + {RISING} + (1 | g)", "poisson", False, False),
        ],
        quick=cases[:1],
        slow=cases[1:2],
    ),
)
def test_laplaces_gradient_matches_differences(terms, family, restricted, has_prior):
    data = simulated(clusters=10, size=6, scaling=0.4)
    data["y"] = np.exp(data.y / 2).round() if family == "poisson" else data.y
    model = bm.Model(f"y ~ {terms}", data, family, priors={"trend(s(x))": bm.Prior("Normal", mu=1)})
    design, coordinates = model._design, Coordinates(model._design)
    prior = model._priors.as_normal(design.structure.unpenalised) if has_prior else None
    objective, x = make_objective(design, restricted, prior), coordinates.start()
    theta = coordinates.theta(x)
    gradient = coordinates.gradient(x, theta, objective(theta)[1])
    expected = central_differences(lambda x: objective(coordinates.theta(x))[0], x, 1e-4)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("shape", tiers(SHAPES, quick=["falling", "plateau"], slow=()))
def test_the_fit_is_monotone_and_near_constrained_least_squares(shape):
    fit, data = fit_of(shape), rows_of(shape)
    assert fit.converged
    assert (np.diff(fit.curve("s(x)", at=WIDE).estimate) >= 0).all()
    assert (fit.curve("s(x)", at=WIDE, derivative=1).estimate >= 0).all()
    assert (np.diff(fit.predict_draws({"x": WIDE}, "link"), axis=0) >= -1e-12).all()
    # The penalty may cost about one residual variance for each coefficient.
    splines = fit._structure.smooths[0].basis.raw(data.x.to_numpy())
    steps, lower = splines @ np.tri(12), np.r_[-np.inf, np.zeros(11)]
    least = 2 * optimize.lsq_linear(steps, data.y, (lower, np.inf), "bvls").cost
    sigma = fit.family_parameters().estimate["sigma"]
    assert 0 <= np.sum((data.y - fit.predict(data).estimate) ** 2) - least < 12 * sigma**2
    # Where the constraint binds, the bands keep at least the width of a straight line's.
    line = sigma * np.abs(data.x - data.x.mean()) / np.sqrt(len(data) * data.x.var())
    assert (fit.curve("s(x)", at=data.x).se.to_numpy() > 0.99 * line.to_numpy()).all()


def test_a_constraint_that_does_not_bind_changes_nothing():
    fit, free = fit_of("line"), bm.Model("y ~ s(x, k=12, knots='graded')", rows_of("line")).reml()
    ours, theirs = (each.curve("s(x)") for each in (fit, free))
    assert (np.abs(ours.estimate - theirs.estimate) < 0.05 * theirs.se).all()
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.05)
    assert fit.loglik == pytest.approx(free.loglik, abs=0.05)


def test_a_likelihood_fits_draws_keep_its_estimate_and_errors_where_the_curve_is_steep():
    x = np.linspace(0, 1, 400)
    y = np.exp(2.5 * x) + np.random.default_rng(0).normal(0, 0.3, 400)
    fit, rows = bm.Model("y ~ s(x, k=10, bs='mpi')", {"x": x, "y": y}).reml(), {"x": x[200::40]}
    table, draws = fit.predict(rows, "link"), fit.predict_draws(rows, "link").to_numpy()
    assert (np.abs(draws.mean(axis=1) - table.estimate) < 0.15 * table.se).all()
    np.testing.assert_allclose(draws.std(axis=1), table.se, rtol=0.1)


def binary_pairs(shape):
    rng, g = np.random.default_rng(3), np.arange(400) // 2
    x, effects = rng.uniform(size=400), rng.normal(0, 2, 200)
    return pd.DataFrame({"g": g, "x": x, "y": 1 * (shape(x) + effects[g] > rng.logistic(size=400))})


def test_small_clusters_are_integrated_out_as_accurately_as_without_a_constraint():
    """Data that fall leave a rising curve flat, so the fit is that of an intercept alone."""
    data = binary_pairs(lambda x: 1 - 2 * x)
    with quietly():
        fit = bm.Model(f"y ~ {RISING} + (1 | g)", data, "bernoulli").ml()
    level = bm.Model("y ~ 1 + (1 | g)", data, "bernoulli")
    exact, laplace = (each.covariance("g").iloc[0, 0] for each in (level.ml(25), level.ml(1)))
    assert fit.converged
    assert laplace < 0.8 * exact
    assert fit.covariance("g").iloc[0, 0] == pytest.approx(exact, rel=0.01)
    assert 0.05 < fit.curve("s(x)").se.mean() < 0.5


@pytest.mark.slow
def test_the_integrated_fit_is_a_maximum_of_the_penalised_likelihood():
    data = binary_pairs(lambda x: 12 * np.minimum(x, 0.35) - 3)
    fit = bm.Model(f"y ~ {RISING} + (1 | g)", data, "bernoulli").reml(points=25)
    structure, result = fit._structure, fit._inference.result
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    shifts, matrix = fit.covariance("g").iloc[0, 0] ** 0.5 * nodes, fit._design.rows.matrix
    precisions = result.theta.penalty**-2 @ structure.penalties

    def objective(unconstrained):
        predictor = (matrix @ structure.predictor_map.constrained(unconstrained))[:, None] + shifts
        chances = special.expit((2 * data.y.to_numpy()[:, None] - 1) * predictor)
        loglik = np.log(chances.reshape(200, 2, -1).prod(axis=1) @ weights).sum()
        return precisions @ unconstrained**2 / 2 - loglik

    ours = structure.predictor_map.unconstrained(result.coefficients[: structure.width])
    assert np.ptp(np.diff(fit.curve("s(x)").estimate)) > 0.02  # it does bend
    assert objective(ours) - optimize.minimize(objective, ours).fun < 1e-3


def test_a_decreasing_curve_mirrors_an_increasing_one_in_any_unit():
    data = rows_of("plateau")
    fit = bm.Model("y ~ s(x, k=12, bs='mpd')", data.assign(y=-1e4 * data.y)).reml()
    expected = fit_of("plateau").curve("s(x)")
    np.testing.assert_allclose(fit.curve("s(x)").estimate / -1e4, expected.estimate, atol=1e-4)
    np.testing.assert_allclose(fit.curve("s(x)").se / 1e4, expected.se, rtol=1e-3)


def test_slopes_and_a_saved_file_agree_with_the_curve(tmp_path):
    fit, at = fit_of("plateau"), [0.2, 0.8]
    slopes, expected = fit.slopes("x", at={"x": at}), fit.curve("s(x)", at=at, derivative=1)
    np.testing.assert_allclose(slopes[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-3)
    fit.save(tmp_path / "fit.nc")
    loaded, rows = bm.load(tmp_path / "fit.nc"), {"x": at}
    pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(rows))
    np.testing.assert_allclose(loaded.predict_draws(rows, "link"), fit.predict_draws(rows, "link"))


@pytest.mark.parametrize(
    "formula",
    tiers(
        formulas := [
            f"y ~ {RISING} + s(u, k=5, bs='mpd') + (1 + s(x) | g)",
            "y ~ s(x, k=5, by=f, bs='mpi') + (1 | g)",
            f"y ~ t + (1 | g); sigma ~ {RISING}",
        ],
        slow=formulas[:1],
    ),
)
def test_the_samplers_density_is_the_pymc_models(formula):
    assert_shaped_equals_plain(*prepared(formula.split(";"), {}))


@pytest.mark.long
@pytest.mark.parametrize("shape", ["flat", "falling", "step", "plateau"])
def test_every_draw_is_monotone(shape):
    with quietly():
        model = bm.Model("y ~ s(x, k=12, monotone='increasing')", rows_of(shape))
        posterior = model.sample(300, seed=1, progress=False)
    assert (np.diff(posterior.predict_draws({"x": WIDE}, "link"), axis=0) >= -1e-12).all()


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_beside_random_effects(family):
    case = of_family(family, "s(u, k=6, monotone='decreasing') + (1 | g)")
    with quietly():
        fit = getattr(Problem.of(case).model(), case.fitters[0])()
    parameter = fit._structure.predictors[-1].parameter
    assert fit.converged
    assert (np.diff(fit.curve("s(u)", at=WIDE, parameter=parameter).estimate) <= 0).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, monotone='up')", "direction of s"),
        ("s(x, bs='mpi', monotone='decreasing')", "sets the direction"),
        ("s(x, u, monotone='increasing')", "P-spline of one covariate"),
        ("s(x, bs='cc', monotone='increasing')", "P-spline of one covariate"),
        ("s(x, bs='mpi', fx=TRUE)", "P-spline of one covariate"),
        ("s(x, bs='mpi', order=0)", "order of at least 1"),
        ("te(x, u, monotone='increasing')", "monotone"),
        ("fs(x, g, bs='mpi')", "mpi"),
        ("s(x, bs='mpi', by=t)", "its by is a number"),
        ("s(I(2 * x), k=5) + s(x, k=5, bs='mpi')", "have taken its trend"),
        ("s(x, k=5, bs='mpi', df=3)", r"the monotone curve s\(x\)"),
        (f"{RISING} + (1 | gr(g, dist='mass', points=2))", "mass points cannot take the monotone"),
    ],
)
def test_a_formula_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        bm.Model(f"y ~ {terms}", simulated(clusters=10))


def test_what_would_ignore_the_constraint_is_refused():
    data = simulated(clusters=10).assign(y=lambda d: 1 * (d.y > 2))
    model = bm.Model(f"y ~ {RISING} + (1 | g)", data, "bernoulli")
    calls = [
        model.boost,
        functools.partial(model.ml, rule="gauss_hermite", points=5),
        functools.partial(model.ml, algorithm="em"),
        functools.partial(model.pql, corrected=True),
        functools.partial(bm.Model, f"y ~ {RISING}", data, select=True),
        *(functools.partial(model.sample, sampler=name) for name in ("corrected", "blocked")),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"the monotone curve s\(x\)"):
            call()
