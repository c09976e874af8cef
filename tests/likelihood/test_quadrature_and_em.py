"""The rules, the EM routes and corrected PQL, against exact maxima and closed forms."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayesmixed as bm
from bayesmixed.likelihood.em.expectation import Expectation
from bayesmixed.likelihood.quadrature.likelihood import QuadratureLikelihood
from bayesmixed.likelihood.quadrature.rules import sparse_grid
from bayesmixed.likelihood.quadrature.schemes import RULES, Integration, Scheme
from bayesmixed.likelihood.search.coordinates import Coordinates
from benchmarks.integration import five_effects
from tests.support.common import central_differences, load, quietly, simulated, sleep_model
from tests.support.families import generate


@functools.cache
def exact(name):
    """A model, and its maximum: in closed form, or on 40 adaptive points."""
    model = sleep_model()
    if name == "cbpp":
        formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
        model = bm.Model(formula, load("lme4/cbpp"), "binomial")
    if name == "respiratory":
        formula = "infection ~ vit_a + sine + cosine + female + height + s(age, k=8) + (1 | child)"
        model = bm.Model(formula, load("respiratory.csv"), "bernoulli")
    # With one effect, this is Gauss-Hermite's rule, and smooths are treated as by the other rules.
    return model, model.ml(40, rule="sparse" if name == "respiratory" else "adaptive")


def assert_within_its_error(fit, best):
    error = fit.integration_error
    assert fit.converged
    assert abs(fit.loglik - best.loglik) <= error.loglik
    assert (
        abs(fit.coef().estimate - best.coef().estimate) <= error.estimates * best.coef().se
    ).all()


ROUTES = list(itertools.product(RULES, ["auto", "em"]))


@pytest.mark.parametrize(
    ("name", "rule", "algorithm"),
    [
        pytest.param(name, *route, marks=[] if name == "cbpp" else pytest.mark.slow)
        for name in ("cbpp", "respiratory", "sleepstudy")
        for route in ROUTES
        if route != ("adaptive", "auto") and (name, route[0]) != ("sleepstudy", "gauss_hermite")
        if (name, *route) != ("sleepstudy", "adaptive", "em")
        if name == "cbpp" or (route[0] in ("adaptive", "monte_carlo")) == (route[1] == "em")
    ],
)
def test_every_route_reaches_the_maximum_within_its_stated_error(name, rule, algorithm):
    model, best = exact(name)
    fit = model.ml(rule=rule, algorithm=algorithm)
    assert_within_its_error(fit, best)
    assert np.all(np.array(fit.integration_error) <= [0.2, 0.15])
    np.testing.assert_allclose(fit.coef().se, best.coef().se, rtol=0.03)


def test_too_few_points_that_are_not_adapted_say_so():
    model, best = exact("sleepstudy")
    with pytest.warns(bm.FitWarning, match="integration is too coarse"):
        fit = model.ml(5, rule="gauss_hermite")
    assert 1 < abs(fit.loglik - best.loglik) <= fit.integration_error.loglik


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ t + (1 + t | g)",
        "y ~ t + s(x) + (1 + t || g) + (1 | h)",
        "y ~ te(x, u, k=4) + s(o, k=5) + (1 | g) + (1 | f)",
        "y ~ t",
    ],
)
def test_laird_and_wares_em_reaches_the_exact_maximum(formula):
    model = bm.Model(formula, simulated(), repeats="w")
    with quietly():
        fit, best = model.ml(algorithm="em"), model.ml()
    assert (fit.converged, fit.boundary) == (True, best.boundary)
    assert fit.loglik == pytest.approx(best.loglik, abs=1e-4)
    np.testing.assert_allclose(fit.predict(), best.predict(), atol=2e-3)


def test_em_finds_sleepstudys_maximum_and_a_variance_of_zero():
    model, best = exact("sleepstudy")
    fit = model.ml(algorithm="em")
    np.testing.assert_allclose(fit.covariance("Subject"), best.covariance("Subject"), rtol=1e-3)
    with pytest.warns(bm.FitWarning, match="Boundary"):
        fit = bm.Model("Yield ~ 1 + (1 | Batch)", load("lme4/Dyestuff2")).ml(algorithm="em")
    assert fit.converged


@pytest.mark.parametrize(("points", "size"), [(3, 1), (3, 5), (4, 3), (5, 2)])
def test_a_sparse_grid_is_exact_for_polynomials(points, size):
    rule = sparse_grid(points, size)
    nodes = rule.nodes[:, 0]
    weights = rule.signs * np.exp(rule.log_weights[:, 0] - np.sum(nodes**2, axis=1) / 2)
    for powers in itertools.product(range(2 * points), repeat=size):
        if sum(powers) < 2 * points:
            expected = np.prod([stats.norm.moment(own) for own in powers])
            assert weights @ np.prod(nodes**powers, axis=1) == pytest.approx(expected, abs=1e-8)
    assert len(nodes) <= Scheme("sparse", points, size, 1).nodes


def likelihood_at_start(model, kind, asked):
    design, coordinates = model._design, Coordinates(model._design)
    rule, draws = Scheme.of(design.structure, asked).rules(np.random.default_rng(0))
    x = coordinates.start() + 0.1
    likelihood = kind(design, rule, coordinates, x, *[draws] * (draws is not None))
    return likelihood, np.append(np.linspace(0.1, 0.4, design.structure.width), x[likelihood.free])


@pytest.mark.parametrize(("rule", "points"), [("gauss_hermite", 5), ("sparse", 4), ("qmc", 16)])
def test_gradients_match_differences(rule, points):
    model = bm.Model("y ~ t + (1 + t | g)", generate("negbinomial", "log", 15, 6), "negbinomial")
    likelihood, at = likelihood_at_start(model, QuadratureLikelihood, Integration(points, rule))
    expected = central_differences(lambda own: likelihood(own)[0], at, 1e-4)
    np.testing.assert_allclose(likelihood(at)[1], expected, rtol=1e-4, atol=1e-4)


def test_the_expected_complete_score_is_the_likelihoods():
    formulas = ["y ~ s(x, k=4) + (1 + s(x) | g)", "sigma ~ t + (1 | g)"]
    model = bm.Model(formulas, generate("student", "identity", 6, 8).eval("y = y - 5"), "student")
    found = [
        likelihood_at_start(model, own, Integration(15))
        for own in (Expectation, QuadratureLikelihood)
    ]
    (value, slope), (expected, its_slope) = (likelihood(at) for likelihood, at in found)
    assert value == pytest.approx(expected)
    np.testing.assert_allclose(slope, its_slope, atol=0.05)


def test_monte_carlo_em_on_crossed_factors_reaches_a_maximum_found_on_a_grid():
    """With three items, the whole integral is a sum over their grid of the persons' own."""
    rng = np.random.default_rng(0)
    y = rng.logistic(size=(40, 3)) < np.array([-1.5, 0.3, 1.5]) + rng.normal(0, 1.5, (40, 1))
    data = {"y": y.ravel(), "person": np.arange(120) // 3, "item": np.arange(120) % 3}
    fit = bm.Model("y ~ 1 + (1 | person) + (1 | item)", data, "bernoulli").ml(algorithm="em")

    patterns, counts = np.unique(2 * y - 1, axis=0, return_counts=True)
    nodes, weights = special.roots_hermitenorm(30)
    axis = np.linspace(-4.5, 4.5, 31)

    def loss(parameters):
        level, person, item = parameters
        chances = special.expit(patterns[:, :, None, None] * (axis[:, None] + person * nodes))
        each = np.einsum(
            "pak,pbk,pck,k->abcp",
            *chances.transpose(1, 0, 2, 3),
            weights / weights.sum(),
            optimize=True,
        )
        prior = stats.norm.logpdf(axis, level, item) + np.log(0.3)
        return -special.logsumexp(np.log(each) @ counts + sum(np.ix_(prior, prior, prior)))

    best = optimize.minimize(loss, [0, 1, 1])
    found = [
        fit.coef().estimate.item(),
        *(fit.covariance(g).iloc[0, 0] ** 0.5 for g in ("person", "item")),
    ]
    errors = np.sqrt(best.hess_inv.diagonal())
    assert abs(fit.loglik + best.fun) <= fit.integration_error.loglik <= 0.2
    assert np.all(np.abs(found - best.x) <= fit.integration_error.estimates * errors)
    assert fit.coef().se.item() == pytest.approx(errors[0], rel=0.1)


def test_monte_carlo_em_on_crossed_gaussian_factors_is_the_exact_fit():
    model = bm.Model("y ~ t + (1 | g) + (1 + t || h)", simulated(12))
    with quietly():
        fit, best = model.ml(rule="monte_carlo", algorithm="em"), model.ml()
    assert_within_its_error(fit, best)
    np.testing.assert_allclose(fit.predict().se, best.predict().se, rtol=0.05)


@pytest.mark.long
def test_with_five_effects_sparse_grids_and_quasi_monte_carlo_agree():
    model = five_effects()
    with quietly():
        sparse, sobol = model.ml(rule="sparse"), model.ml(rule="qmc")
    loglik, estimates = np.add(sparse.integration_error, sobol.integration_error)
    assert abs(sparse.loglik - sobol.loglik) <= loglik < 0.5
    assert (
        abs(sparse.coef().estimate - sobol.coef().estimate) <= estimates * sobol.coef().se
    ).all()


def test_noise_does_not_hide_a_variance_of_zero():
    model = bm.Model("y ~ t + (1 | g)", generate("categorical", "logit", 25, 5), "categorical")
    with pytest.warns(bm.FitWarning, match="Boundary"):
        assert model.ml(rule="qmc").boundary == model.ml(9).boundary


def test_a_seed_repeats_a_fit_and_its_error_is_saved(tmp_path):
    model = exact("cbpp")[0]
    first, again, other = (model.ml(64, rule="qmc", seed=seed) for seed in (1, 1, 2))
    assert first.loglik == again.loglik != other.loglik
    first.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").integration_error == first.integration_error
    assert "Integration:" in repr(first.summary())
    assert model.ml(points=1).integration_error is None


@pytest.mark.parametrize("size", [2, 5])
def test_the_correction_in_balanced_binary_clusters_is_n_over_n_less_one(size):
    """Breslow and Lin's factor, at a chance of one half. Mirrored clusters keep it there."""
    rng = np.random.default_rng(0)
    y = rng.logistic(size=(100, size)) < rng.normal(0, 1.2, (100, 1))
    data = pd.DataFrame({"y": np.vstack([y, ~y]).ravel(), "g": np.arange(200 * size) // size})
    model = bm.Model("y ~ 1 + (1 | g)", data, "bernoulli")
    ratio = model.pql(corrected=True).covariance("g") / model.pql().covariance("g")
    assert ratio.iloc[0, 0] == pytest.approx(size / (size - 1), rel=1e-5)


def test_the_correction_equals_dense_algebra_for_slopes_and_crossed_factors():
    data = simulated(60, 10)
    data["y"] = (data.y - 2) / 2 > np.random.default_rng(0).logistic(size=len(data))
    model = bm.Model("y ~ t + (1 + t | g) + (1 | h)", data, "bernoulli")
    with quietly():
        plain, fit = model.pql(), model.pql(corrected=True)
    chance, t = plain.predict(groups="zero").estimate.to_numpy(), data.t.to_numpy()
    weight, x = chance * (1 - chance), np.column_stack([np.ones(len(t)), t])
    same_g, same_h = (np.equal.outer(*[data[own].to_numpy()] * 2) for own in "gh")
    parts = [same_g, same_g * np.add.outer(t, t), same_g * np.outer(t, t), same_h]
    working = np.array([[weight @ (a * b * 1.0) @ weight / 2 for a in parts] for b in parts])
    diagonals = np.array([1.0 * np.diag(own) for own in parts])
    mixed = diagonals * weight * (1 - 2 * chance) @ x / 2
    whole = working + diagonals * weight * (1 - 6 * weight) @ diagonals.T / 4
    whole -= mixed @ np.linalg.solve(x.T * weight @ x, mixed.T)

    def variances(own):
        return np.append(own.covariance("g").to_numpy()[np.triu_indices(2)], own.covariance("h"))

    np.testing.assert_allclose(
        variances(fit), np.linalg.solve(whole, working @ variances(plain)), 1e-4
    )
    assert abs(fit.coef().estimate["t"]) > abs(plain.coef().estimate["t"])


@pytest.mark.parametrize(
    ("formula", "family", "call", "message"),
    [
        ("y ~ t", "poisson", lambda m: m.ml(rule="qmc"), "no random effects"),
        ("y ~ (1 | g) + (1 | n)", "poisson", lambda m: m.ml(rule="sparse"), "algorithm='em'"),
        (
            "y ~ (1 | g) + (1 | n)",
            "poisson",
            lambda m: m.ml(rule="qmc", algorithm="em"),
            "one group",
        ),
        ("y ~ (1 | g)", "poisson", lambda m: m.ml(100, rule="qmc"), "power of 2"),
        ("y ~ (1 | g)", "poisson", lambda m: m.ml(rule="smolyak"), "Unknown rule"),
        ("y ~ (t + x + w + n | g)", "poisson", lambda m: m.ml(7), "rule='sparse'"),
        ("y ~ ar(gr=g)", "poisson", lambda m: m.ml(algorithm="em"), "rule of integration cannot"),
        ("y ~ ar(gr=g)", "poisson", lambda m: m.reml(points=5), "cannot integrate over"),
        ("y ~ (1 | g) + ar(gr=g)", "student", lambda m: m.ml(5), "cannot integrate over"),
        ("y ~ (1 | g)", "poisson", lambda m: m.reml(points="many"), "Unknown number of points"),
        ("y ~ (1 | g)", "cluster_t", lambda m: m.ml(rule="sparse"), "for normal effects"),
        ("y ~ (1 | g)", "negbinomial", lambda m: m.pql(corrected=True), "logit link"),
        ("y ~ t", "poisson", lambda m: m.pql(corrected=True), "has none"),
    ],
)
def test_what_cannot_be_honoured_is_refused(formula, family, call, message):
    with pytest.raises(ValueError, match=message):
        call(bm.Model(formula, generate("poisson", "log", 20, 10), family))
