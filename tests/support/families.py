"""Rows drawn from each family, and the checks that any family must pass."""

import collections

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmixed.families.records import Given
from bayesmixed.families.table import FAMILIES
from bayesmixed.likelihood.quadrature.likelihood import QuadratureLikelihood
from bayesmixed.likelihood.quadrature.rules import Rule, normal_rule
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective
from tests.support.common import (
    central_differences,
)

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
    family that is not listed here draws for itself, which test_moments_and_draws.py checks."""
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


def assert_rows_equal_pymcs(model, tolerance=1e-8):
    """With all effects and all of the smooths' coefficients at zero."""
    design, pymc = model._design, model.to_pymc()
    fixed = design.structure.fixed
    coefficients = design.centre * fixed.constant + 0.2 * np.arange(fixed.size)
    predictor = design.rows.matrix[:, : fixed.size] @ coefficients
    parameters = np.linspace(0.8, 3, len(design.parameters))

    def shape(variable):
        return tuple(
            len(pymc.coords[dim]) for dim in pymc.named_vars_to_dims.get(variable.name, ())
        )

    point = {pymc.rvs_to_values[own].name: np.zeros(shape(own)) for own in pymc.free_RVs}
    for own, span in zip(design.structure.predictors, design.structure.fixed_spans, strict=True):
        point |= {f"{own.prefix}beta_raw": coefficients[span]} if own.fixed.size else {}
    for name, value in zip(design.parameter_names, parameters, strict=True):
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


# Each kind of link at least once, and each family that has more than another's kernel and rows.
RARER_LINKS = {"gaussian": "log", "binomial": "cloglog", "poisson": "sqrt", "gamma": "inverse"}
RARER_LINKS |= {"cumulative": "probit"}
BRANCHES = [
    (name, RARER_LINKS.get(name, family.links[0]))
    for name, family in FAMILIES.items()
    if name not in ("bernoulli", "quasipoisson", "cluster_t")
]


def assert_gradients(design, tolerance=1e-4):
    coordinates = Coordinates(design)
    x = coordinates.start() + 0.1
    for restricted in (True, False):
        objective = make_objective(design, restricted, None)
        gradient = coordinates.gradient(x, coordinates.theta(x), objective(coordinates.theta(x))[1])
        expected = central_differences(lambda x, f=objective: f(coordinates.theta(x))[0], x, 1e-4)
        np.testing.assert_allclose(gradient, expected, rtol=tolerance, atol=tolerance)

    size = len(design.structure.groups[0].effects)
    quadrature = QuadratureLikelihood(design, Rule.of(*normal_rule(3, size)), coordinates, x)
    coefficients = objective.mode(coordinates.theta(x)).coefficients
    parameters = np.append(coefficients[: design.structure.width], x[quadrature.free])
    # Richardson's extrapolation: shorter steps would show the rounding of the modes.
    near, far = (
        central_differences(lambda p: quadrature(p)[0], parameters, h) for h in (1e-3, 2e-3)
    )
    expected = (4 * near - far) / 3
    np.testing.assert_allclose(quadrature(parameters)[1], expected, rtol=1e-4, atol=1e-4)


def free_parameters(family):
    own = FAMILIES[family](FAMILIES[family].links[0], categories=(1, 2, 3, 4))
    return [p.name for p in own.declared if not (p.obstacle or p.is_location)]


def formulas(family, mean, others):
    return [f"{response(family)} ~ {mean}", *(f"{p} ~ {others}" for p in free_parameters(family))]


def location_scale(clusters=40, size=10, seed=0):
    """log σ is −0.7 + 0.5·cos(x) and a random intercept; u and v do nothing."""
    rng, rows = np.random.default_rng(seed), clusters * size
    data = pd.DataFrame({name: rng.uniform(-3, 3, rows) for name in "xuv"})
    g = data["g"] = np.arange(rows) // size
    log_sigma = -0.7 + 0.5 * np.cos(data.x) + rng.normal(0, 0.3, clusters)[g]
    return data.assign(
        y=rng.normal(np.sin(data.x) + rng.normal(0, 0.7, clusters)[g], np.exp(log_sigma))
    )
