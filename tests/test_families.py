"""One conformance test for every family and link."""

import collections

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import central_differences, quietly
from test_densities import assert_shaped_equals_plain, prepared

import bayesmixed as bm
from bayesmixed.families.records import Given, Outcomes
from bayesmixed.families.table import FAMILIES
from bayesmixed.likelihood.coordinates import Coordinates
from bayesmixed.likelihood.quadrature import QuadratureLikelihood
from bayesmixed.likelihood.rules import Rule, normal_rule
from bayesmixed.likelihood.search import make_objective
from bayesmixed.results.pointwise import log_densities

CASES = [(name, link) for name, family in FAMILIES.items() for link in family.links]
WITH_LIKELIHOOD = [case for case in CASES if not FAMILIES[case[0]].quasi_cure]
INVERSE = {
    "identity": lambda x: x,
    "log": np.exp,
    "inverse": lambda x: 1 / x,
    "sqrt": np.square,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
}
THRESHOLDS = np.array([-1.0, 0.0, 1.0])
TRUTH = collections.defaultdict(lambda: 2, sigma=0.6, nu=5, alpha=4, phi=12, zi=0.25, hu=0.25)


def truths(family, parameters):
    """As the fitters see them."""
    return [own.unshown(1 if family == "quasipoisson" else TRUTH[own.name]) for own in parameters]


class Zeros:
    """A SciPy distribution, with a quarter of the rows set to zero; as a hurdle, no others."""

    def __init__(self, distribution, is_hurdle):
        self.distribution, self.cut = distribution, distribution.cdf(0) * is_hurdle

    def rvs(self, random_state):
        shares = random_state.uniform(size=(2, len(self.cut)))
        return self.distribution.ppf(self.cut + (1 - self.cut) * shares[0]) * (shares[1] > 0.25)


def generate(family, link, clusters, size, seed=0):
    """Slope 0.4, a curve 0.6·sin(x), and intercepts with deviation 0.5, drawn with SciPy. A
    family that is not listed here draws for itself, which test_distributions.py checks."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    rows = len(g)
    data = pd.DataFrame({"g": g, "x": rng.uniform(-3, 3, rows), "t": rng.uniform(-1, 1, rows)})
    data["w"], data["n"] = rng.integers(1, 3, rows), rng.integers(1, 9, rows)
    widening = (rng.chisquare(5, clusters) / 5)[g] ** -0.5 if family == "cluster_t" else 1
    level = {"log": 1, "identity": 5, "inverse": 5, "sqrt": 4}.get(link, 0)
    predictor = (
        level + 0.4 * data.t + 0.6 * np.sin(data.x) + rng.normal(0, 0.5, clusters)[g] * widening
    )
    mean = INVERSE[link](predictor.to_numpy())
    if family == "categorical":
        weights = np.outer(predictor, [0, 1, -1]) + rng.gumbel(size=(rows, 3))
        return data.assign(y=np.array(["a", "b", "c"])[weights.argmax(axis=1)])
    if FAMILIES[family].support == "ordinal":
        uniform = rng.uniform(size=(rows, 1 if family.startswith("cumulative") else 3))
        beyond = uniform > INVERSE[link](THRESHOLDS - predictor.to_numpy()[:, None])
        return data.assign(y=1 + np.cumprod(beyond, axis=1).sum(axis=1))
    distributions = {
        "gaussian": lambda: stats.norm(mean, 0.6),
        "cluster_t": lambda: stats.norm(mean, 0.6 * widening),
        "student": lambda: stats.t(5, mean, 0.6),
        "bernoulli": lambda: stats.bernoulli(mean),
        "binomial": lambda: stats.binom(data.n, mean),
        "poisson": lambda: stats.poisson(mean),
        "quasipoisson": lambda: stats.poisson(mean),
        "negbinomial": lambda: stats.nbinom(4, 4 / (4 + mean)),
        "gamma": lambda: stats.gamma(4, scale=mean / 4),
        "lognormal": lambda: stats.lognorm(0.6, scale=np.exp(mean)),
        "weibull": lambda: stats.weibull_min(4, scale=mean / special.gamma(1.25)),
        "cox": lambda: stats.weibull_min(1.5, scale=mean ** (-1 / 1.5)),
        "beta": lambda: stats.beta(12 * mean, 12 * (1 - mean)),
        "beta_binomial": lambda: stats.betabinom(data.n, 12 * mean, 12 * (1 - mean)),
    }
    for prefix in ("zero_inflated_", "hurdle_"):
        if family.startswith(prefix):
            counts = distributions[family.removeprefix(prefix)]()
            return data.assign(y=Zeros(counts, prefix == "hurdle_").rvs(rng))
    if family in distributions:
        y = distributions[family]().rvs(random_state=rng)
        return data.assign(y=y.clip(max=1 - 1e-12) if family == "beta" else y)
    own = FAMILIES[family](link)
    return data.assign(y=own.draw(Given(mean, truths(family, own.declared)), rng))


def has_trials(family):
    return family.endswith("_binomial") or family == "binomial"


def response(family):
    return "cbind(y, n - y)" if has_trials(family) else "y"


@pytest.mark.parametrize(("family", "link"), WITH_LIKELIHOOD)
def test_log_density_equals_pymcs_and_derivatives_match_differences(family, link):
    data = generate(family, link, 10, 5)
    assert_rows_equal_pymcs(bm.Model(f"{response(family)} ~ t + (1 | g)", data, family, link))


def assert_rows_equal_pymcs(model, tolerance=1e-8):
    """With all effects and all of the smooths' coefficients at zero."""
    design, pymc = model._design, model.to_pymc()
    fixed = design.structure.fixed
    coefficients = design.centre * fixed.constant + 0.2 * np.arange(fixed.size)
    predictor = design.rows.matrix[:, : fixed.size] @ coefficients
    parameters = np.linspace(0.8, 3, len(design.family.parameters))

    def shape(variable):
        return tuple(
            len(pymc.coords[dim]) for dim in pymc.named_vars_to_dims.get(variable.name, ())
        )

    point = {pymc.rvs_to_values[own].name: np.zeros(shape(own)) for own in pymc.free_RVs}
    for own, span in zip(design.structure.predictors, design.structure.fixed_spans, strict=True):
        point |= {f"{own.prefix}beta_raw": coefficients[span]} if own.fixed.size else {}
    for name, value in zip(design.family.parameters, parameters, strict=True):
        point[pymc.rvs_to_values[pymc[name]].name] = np.log(value)
    logp = pymc.logp(pymc.observed_RVs, sum=False)[0]
    expected = pymc.compile_fn(
        logp, inputs=pymc.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )(point)
    terms = design.terms(predictor, parameters)
    ours = terms.log_density + design.family.base_measure(design.outcomes)
    np.testing.assert_allclose(np.bincount(design.source, ours), expected, rtol=tolerance)

    count = len(design.structure.predictors)
    for index, step in enumerate(np.repeat(1e-6 * np.eye(count), len(design.y), axis=1)):
        above, below = (design.terms(predictor + own, parameters) for own in (step, -step))
        slopes = (above.log_density - below.log_density) / 2e-6
        np.testing.assert_allclose(terms.score[step > 0], slopes, atol=1e-6)
        bends = (below.score - above.score) / 2e-6
        np.testing.assert_allclose(terms.curvature[index].ravel(), bends, atol=1e-6)
    if len(parameters):
        slopes = central_differences(lambda p: design.terms(predictor, p).log_density, parameters)
        np.testing.assert_allclose(terms.parameter_gradient, slopes, atol=1e-6)


# A family that takes its links from another is fitted with one of them.
FITTED = [
    (name, link)
    for name, link in CASES
    if name != "categorical" and (link == FAMILIES[name].links[0] or not set(name) & set("(_"))
]


@pytest.mark.parametrize(("family", "link"), FITTED)
@pytest.mark.slow
def test_truth_is_recovered(family, link):
    data = generate(family, link, 250, 12)
    model = bm.Model(f"{response(family)} ~ t + s(x, k=10) + (1 | g)", data, family, link)
    fits = [model.pql()] if FAMILIES[family].clusters == "normal" else []
    if not FAMILIES[family].quasi_cure:
        fits += [model.reml(), model.ml(5)]
    for fit in fits:
        slope, curve = fit.coef().loc["t"], fit.curve("s(x)", at=[-1.5, 0, 1.5])
        assert abs(slope.estimate - 0.4) < 4 * slope.se
        truth = 0.6 * (np.sin(curve.x) - np.sin(data.x).mean())
        assert (abs(curve.estimate - truth) < 4 * curve.se).all()
        assert fit.covariance("g").iloc[0, 0] ** 0.5 == pytest.approx(0.5, abs=0.2)
        found = fit.family_parameters()
        truth = [1 if family == "quasipoisson" else TRUTH[name] for name in found.index]
        truth = THRESHOLDS if "threshold[1|2]" in found.index else truth
        assert (abs(found.estimate - truth) < 4 * found.se).all()


# Each kind of link at least once, and each family that has more than another's kernel and rows.
RARER_LINKS = {"gaussian": "log", "binomial": "cloglog", "poisson": "sqrt", "gamma": "inverse"}
RARER_LINKS |= {"cumulative": "probit"}
BRANCHES = [
    (name, RARER_LINKS.get(name, family.links[0]))
    for name, family in FAMILIES.items()
    if name not in ("bernoulli", "quasipoisson", "cluster_t")
]


def scaled_formula(family):
    specific = "cs(t)" if family.startswith("sequential") else "t"
    bar = "0 + s(x)" if family == "categorical" else "1 + s(x)"  # each category has the bar
    return f"{response(family)} ~ {specific} + s(x, k=5) + ({bar} | g)"


@pytest.mark.parametrize(("family", "link"), BRANCHES)
@pytest.mark.slow
def test_shaped_density_is_the_plain_one_with_cluster_scaling(family, link):
    data = generate(family, link, 6, 12)
    assert_shaped_equals_plain(
        *prepared(scaled_formula(family), {}, data, family=family, link=link, weights="w")
    )


@pytest.mark.parametrize(("family", "link"), BRANCHES)
def test_laplace_and_quadrature_gradients_match_differences(family, link):
    data = generate(family, link, 15, 10)
    assert_gradients(bm.Model(scaled_formula(family), data, family, link, weights="w")._design)


def assert_gradients(design, tolerance=1e-4):
    coordinates = Coordinates(design)
    x = coordinates.start() + 0.1
    for restricted in (True, False):
        objective = make_objective(design, restricted, None)
        gradient = coordinates.gradient(
            x, coordinates.variances(x), objective(coordinates.variances(x))[1]
        )
        expected = central_differences(
            lambda x, f=objective: f(coordinates.variances(x))[0], x, 1e-4
        )
        np.testing.assert_allclose(gradient, expected, rtol=tolerance, atol=tolerance)

    size = len(design.structure.groups[0].effects)
    quadrature = QuadratureLikelihood(design, Rule.of(*normal_rule(3, size)), coordinates, x)
    coefficients = objective.mode(coordinates.variances(x)).coefficients
    parameters = np.append(coefficients[: design.structure.width], x[quadrature.free])
    # Richardson's extrapolation: shorter steps would show the rounding of the modes.
    near, far = (
        central_differences(lambda p: quadrature(p)[0], parameters, h) for h in (1e-3, 2e-3)
    )
    expected = (4 * near - far) / 3
    np.testing.assert_allclose(quadrature(parameters)[1], expected, rtol=1e-4, atol=1e-4)


def test_quadrature_in_two_dimensions_equals_a_fine_grid():
    data = generate("bernoulli", "logit", 40, 10)
    with quietly(bm.FitWarning):
        fit = bm.Model("y ~ x + (1 + t | g)", data, "bernoulli").ml(15)
    values, vectors = np.linalg.eigh(fit.covariance("g"))
    axis = np.linspace(-7, 7, 71)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    effects = grid * np.sqrt(values.clip(0)) @ vectors.T
    predictor = fit.predict(scale="link", groups="zero").estimate.to_numpy()
    chances = special.expit(predictor + effects[:, :1] + effects[:, 1:] * data.t.to_numpy())
    logs = stats.bernoulli.logpmf(data.y, chances).reshape(len(grid), 40, 10).sum(axis=2)
    weights = stats.norm.pdf(grid).prod(axis=1) * 0.2**2
    assert fit.loglik == pytest.approx(np.log(weights @ np.exp(logs)).sum(), abs=1e-5)
    marginal = fit.predict(groups="marginal").estimate
    np.testing.assert_allclose(marginal, weights @ chances, atol=1e-7)


@pytest.mark.parametrize("family", ["cumulative", "sequential"])
def test_ordinal_probabilities(family):
    data = generate(family, "cloglog", 60, 10)
    terms = "cs(t)" if family == "sequential" else "t"
    model = bm.Model(f"y ~ x + {terms} + (1 | g)", data, family, "cloglog")
    fit, rows = model.ml(), data.iloc[:4]
    coef, thresholds = fit.coef().estimate, fit.family_parameters().estimate.to_numpy()
    slopes = coef.filter(like="t").to_numpy()
    below = INVERSE["cloglog"](
        thresholds - np.outer(rows.x, [coef["x"]]) - np.outer(rows.t, slopes)
    )
    beyond = 1 - below if family == "cumulative" else np.cumprod(1 - below, axis=1)
    found = fit.predict(rows, groups="zero")
    assert list(found.columns) == [1, 2, 3, 4]
    np.testing.assert_allclose(1 - found.cumsum(axis=1).iloc[:, :3], beyond, atol=1e-10)
    with quietly(bm.FitWarning):
        posterior = model.sample(draws=300, seed=1, progress=False)
    for groups in ("conditional", "marginal"):
        np.testing.assert_allclose(
            posterior.predict(rows, groups=groups), fit.predict(rows, groups=groups), atol=0.04
        )
    np.testing.assert_allclose(
        posterior.family_parameters().se, fit.family_parameters().se, rtol=0.15
    )


@pytest.mark.parametrize(
    "family", [name for name, _ in BRANCHES if FAMILIES[name].support not in ("ordinal", "nominal")]
)
def test_observation_intervals_hold_the_data(family):
    data = generate(family, FAMILIES[family].links[0], 100, 10)
    fit = bm.Model(f"{response(family)} ~ t + s(x, k=8) + (1 | g)", data, family).reml()
    table = fit.predict(
        data.drop(columns="y"), groups="marginal", interval="observation", level=0.8
    )
    y = data.y / (data.n if has_trials(family) else 1)
    assert ((table.lower < y) & (y < table.upper)).mean() < 0.84
    assert ((table.lower <= y) & (y <= table.upper)).mean() > 0.76


def test_options_that_cannot_be_honoured_are_errors():
    data = generate("poisson", "log", 10, 5)
    quasi = bm.Model("y ~ t + (1 | g)", data, "quasipoisson")
    for method in (quasi.sample, quasi.reml, quasi.ml, quasi.to_pymc):
        with pytest.raises(ValueError, match="negbinomial"):
            method()
    with pytest.raises(ValueError, match="one grouping factor"):
        bm.Model("y ~ (1 | g) + (1 | w)", data, "poisson").ml(5)
    with pytest.raises(ValueError, match="collapsed sampler cannot handle the poisson"):
        bm.Model("y ~ t", data, "poisson").sample(sampler="collapsed")
    with pytest.raises(bm.FormulaError, match="needs family='sequential'"):
        bm.Model("w ~ cs(t)", data, "cumulative")


def test_negbinomial_without_overdispersion_samples_cleanly():
    """Its α then ranges up to millions, where differences of log-gammas lose their digits."""
    data = generate("poisson", "log", 30, 10).assign(y=lambda d: 20 + d.y)
    assert (
        bm.Model("y ~ t + s(x, k=6) + (1 | g)", data, "negbinomial")
        .sample(seed=1, progress=False)
        .diagnose()
    )
    y, means = np.arange(5.0), np.full(5, 2.0)
    for alpha in (999.0, 1001.0, 1e13):
        family = bm.Model("y ~ 1", data, "negbinomial")._design.family
        ours = log_densities(
            family, Outcomes(y, *np.ones((2, 5))), np.log(means), np.array([alpha])
        )
        exact = (
            stats.poisson(means) if alpha > 1e6 else stats.nbinom(alpha, alpha / (alpha + means))
        )
        np.testing.assert_allclose(ours, exact.logpmf(y), atol=1e-10)
