"""Small designs of the kinds that users meet, each with a fixed truth and a right model.

Every family and kind of term is in at least one. The models take the defaults wherever they can.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import expit, gamma

import bayesmixed as bm


class Trial(NamedTuple):
    model: bm.Model
    coefficients: dict[str, float]
    curve: Callable | None = None  # from a fit to a table of intervals, and their true values


class Design(NamedTuple):
    simulate: Callable[[np.random.Generator], Trial]
    fitters: tuple[str, ...]


DESIGNS: dict[str, Design] = {}
ALL = ("reml", "ml", "pql", "boost", "sample")
# For Gaussian rows pql() is reml(), and it takes no second predictor or latent process.
WITHOUT_PQL = ("reml", "ml", "boost", "sample")


def design(name, fitters=ALL):
    def register(simulate):
        DESIGNS[name] = Design(simulate, fitters)
        return simulate

    return register


def clusters(rng, count, size):
    """x and u vary within clusters, and arm between them. b is a standard normal effect."""
    g, visit = np.divmod(np.arange(count * size), size)
    covariates = {"x": rng.normal(size=len(g)), "u": rng.uniform(size=len(g)), "arm": g % 2}
    return pd.DataFrame({"g": g, "visit": visit, **covariates, "b": rng.normal(size=count)[g]})


def rows(rng, count):
    return clusters(rng, count, 1)


def linear(data, **coefficients):
    """The predictor, and the truth that goes with it."""
    columns = data.assign(Intercept=1.0)
    return sum(
        value * columns[name] for name, value in coefficients.items()
    ).to_numpy(), coefficients


def term(label, data, values):
    """A smooth at the fitted rows, over which it sums to zero."""
    return lambda fit: (fit.curve(label, data), values - np.mean(values))


def predictor(at, values):
    """The whole predictor of a typical cluster."""
    return lambda fit: (fit.predict(at, "link", "zero"), values)


def survival(at, times, chances):
    return lambda fit: (fit.survival(at, times), chances)


def wave(u):
    return np.sin(2 * np.pi * np.asarray(u))


def events(rng, predictor):
    return 1 * (rng.uniform(size=len(predictor)) < expit(predictor))


def overdispersed(rng, means, alpha):
    return rng.negative_binomial(alpha, alpha / (alpha + means))


# Few clusters, and small ones


@design("6 clusters, Gaussian", WITHOUT_PQL)
def few_gaussian(rng):
    data = clusters(rng, 6, 12).sample(frac=0.75, random_state=rng)
    eta, truth = linear(data, Intercept=1, arm=2, x=0.5)
    data["y"] = rng.normal(eta + data.b)
    return Trial(bm.Model("y ~ arm + x + (1 | g)", data), truth)


@design("8 clusters, binary")
def few_binary(rng):
    data = clusters(rng, 8, 25)
    eta, truth = linear(data, Intercept=-0.5, arm=1, x=0.7)
    data["y"] = events(rng, eta + 0.8 * data.b)
    return Trial(bm.Model("y ~ arm + x + (1 | g)", data, "bernoulli"), truth)


@design("6 clusters, counts")
def few_counts(rng):
    data = clusters(rng, 6, 12)
    eta, truth = linear(data, Intercept=1, arm=0.8, x=0.3)
    data["y"] = rng.poisson(np.exp(eta + 0.5 * data.b))
    return Trial(bm.Model("y ~ arm + x + (1 | g)", data, "poisson"), truth)


@design("10 clusters with slopes", WITHOUT_PQL)
def few_slopes(rng):
    data = clusters(rng, 10, 6)
    eta, truth = linear(data, Intercept=1, visit=0.6, arm=1)
    slope = 0.1 * data.b + rng.normal(0, 0.3, 10)[data.g]
    data["y"] = rng.normal(eta + data.b + slope * data.visit, 0.7)
    return Trial(bm.Model("y ~ visit + arm + (1 + visit | g)", data), truth)


@design("five studies", WITHOUT_PQL)
def five_studies(rng):
    data = rows(rng, 5).assign(s=rng.uniform(0.08, 0.3, 5))
    data["y"] = rng.normal(0.4 + 0.3 * data.b, data.s)
    return Trial(bm.Model("y | se(s) ~ 1 + (1 | g)", data), {"Intercept": 0.4})


@design("binary pairs")
def binary_pairs(rng):
    data = clusters(rng, 150, 2)
    eta, truth = linear(data, Intercept=-1, x=1)
    data["y"] = events(rng, eta + 2 * data.b)
    return Trial(bm.Model("y ~ x + (1 | g)", data, "bernoulli"), truth)


@design("Poisson pairs")
def poisson_pairs(rng):
    data = clusters(rng, 150, 2)
    eta, truth = linear(data, Intercept=-1, x=0.5)
    data["y"] = rng.poisson(np.exp(eta + 1.2 * data.b))
    return Trial(bm.Model("y ~ x + (1 | g)", data, "poisson"), truth)


@design("rare events")
def rare_events(rng):
    data = clusters(rng, 80, 5)
    eta, truth = linear(data, Intercept=-3.5, x=0.8)
    data["y"] = events(rng, eta + data.b)
    return Trial(bm.Model("y ~ x + (1 | g)", data, "bernoulli"), truth)


@design("nested binary rows")
def nested_binary(rng):
    data = clusters(rng, 100, 3).assign(village=lambda d: d.g // 5)
    eta, truth = linear(data, Intercept=-0.7, x=1)
    data["y"] = events(rng, eta + 1.5 * data.b + rng.normal(0, 0.8, 20)[data.village])
    return Trial(bm.Model("y ~ x + (1 | village/g)", data, "bernoulli"), truth)


@design("crossed binary rows")
def crossed_binary(rng):
    data = clusters(rng, 60, 4)
    data["item"] = rng.permutation(len(data)) % 12
    eta, truth = linear(data, Intercept=0.7, x=1)
    data["y"] = events(rng, eta + 1.5 * data.b + rng.normal(0, 0.8, 12)[data.item])
    return Trial(bm.Model("y ~ x + (1 | g) + (1 | item)", data, "bernoulli"), truth)


@design("12 herds, binomial")
def herds(rng):
    data = clusters(rng, 12, 4).assign(n=rng.integers(2, 25, 48))
    eta, truth = linear(data, Intercept=-1.5, arm=1, x=0.5)
    data["y"] = rng.binomial(data.n, expit(eta + 0.6 * data.b))
    return Trial(bm.Model("y | trials(n) ~ arm + x + (1 | g)", data, "binomial"), truth)


@design("two kinds of cluster, as mass points", ("ml",))
def two_kinds(rng):
    data = clusters(rng, 30, 4)
    eta, truth = linear(data, arm=1, x=0.5)
    data["y"] = rng.normal(eta + 2.5 * (data.b > 0.4))
    return Trial(bm.Model("y ~ arm + x + (1 | gr(g, dist='mass', points=2))", data), truth)


@design("two kinds of line, as mass points", ("ml",))
def two_lines(rng):
    data = clusters(rng, 40, 5)
    eta, truth = linear(data, arm=1, x=0.5)
    data["y"] = rng.normal(eta + np.sign(data.b) * (1 + 0.6 * data.x))
    return Trial(bm.Model("y ~ arm + x + (1 + x | gr(g, dist='mass', points=2))", data), truth)


# Other families


@design("ordinal triples")
def ordinal(rng):
    data = clusters(rng, 50, 3)
    eta, truth = linear(data, arm=1.2, x=1)
    data["y"] = np.digitize(rng.logistic(eta + 1.5 * data.b), [-1, 1, 3])
    return Trial(bm.Model("y ~ arm + x + (1 | g)", data, "cumulative"), truth)


@design("Student's t in small clusters")
def student(rng):
    data = clusters(rng, 25, 4)
    eta, truth = linear(data, Intercept=1, arm=1.5, x=0.7)
    data["y"] = eta + data.b + rng.standard_t(3, len(data))
    return Trial(bm.Model("y ~ arm + x + (1 | g)", data, "student"), truth)


@design("outlying clusters", ("reml", "ml", "sample"))
def outlying_clusters(rng):
    data = clusters(rng, 20, 4)
    eta, truth = linear(data, Intercept=1, arm=1, x=0.5)
    data["y"] = eta + rng.normal(data.b) / np.sqrt(rng.gamma(2, 0.5, 20))[data.g]
    return Trial(bm.Model("y ~ arm + x + (1 | g)", data, "cluster_t"), truth)


@design("zero-inflated counts in small clusters")
def zero_inflated(rng):
    data = clusters(rng, 40, 3)
    eta, truth = linear(data, Intercept=1.2, x=0.5)
    data["y"] = rng.poisson(np.exp(eta + 0.8 * data.b)) * (rng.uniform(size=len(data)) > 0.35)
    return Trial(bm.Model("y ~ x + (1 | g)", data, "zero_inflated_poisson"), truth)


def _stages(rng, eta, thresholds):
    goes_on = rng.logistic(eta[:, None], size=(len(eta), len(thresholds))) > thresholds
    return goes_on.cumprod(axis=1).sum(axis=1)


def _with_zeros(rng, values):
    return values * (rng.uniform(size=len(values)) > 0.3)


def _above_zero(rng, counts):
    return counts.ppf(rng.uniform(counts.cdf(0), 1))


def _proportions(rng, eta, phi):
    return rng.beta(phi * expit(eta - 1), phi * expit(1 - eta))


# By family: the rows, the true intercept if it has one, and the response to a predictor.
_PLAIN = {
    "negbinomial": (40, 1, lambda rng, eta: overdispersed(rng, np.exp(eta), 1.5)),
    "quasipoisson": (40, 1, lambda rng, eta: rng.negative_binomial(np.exp(eta) / 2, 1 / 3)),
    "zero_inflated_negbinomial": (
        100,
        1,
        lambda rng, eta: _with_zeros(rng, overdispersed(rng, np.exp(eta), 3)),
    ),
    "hurdle_poisson": (
        50,
        1,
        lambda rng, eta: _with_zeros(rng, _above_zero(rng, stats.poisson(np.exp(eta)))),
    ),
    "hurdle_negbinomial": (
        80,
        1,
        lambda rng, eta: _with_zeros(rng, _above_zero(rng, stats.nbinom(3, 3 / (3 + np.exp(eta))))),
    ),
    "hurdle_gamma": (30, 1, lambda rng, eta: _with_zeros(rng, rng.gamma(3, np.exp(eta) / 3))),
    "hurdle_lognormal": (30, 1, lambda rng, eta: _with_zeros(rng, rng.lognormal(eta, 0.6))),
    "gamma": (20, 1, lambda rng, eta: rng.gamma(2, np.exp(eta) / 2)),
    "beta": (25, 0, lambda rng, eta: _proportions(rng, eta, 12)),
    "beta_binomial": (30, 0, lambda rng, eta: rng.binomial(15, _proportions(rng, eta, 8))),
    "cumulative(threshold='equidistant')": (
        100,
        None,
        lambda rng, eta: np.digitize(rng.logistic(eta), [0, 1.2, 2.4]),
    ),
    "sequential": (100, None, lambda rng, eta: _stages(rng, eta, [-0.3, 1.2, 1])),
    "sequential(threshold='equidistant')": (
        100,
        None,
        lambda rng, eta: _stages(rng, eta, [0, 0.6, 1.2]),
    ),
}


def _plain(family, count, intercept, respond):
    @design(f"{count} rows, {family}", ("pql", "boost") if family == "quasipoisson" else ALL)
    def simulate(rng):
        data = rows(rng, count).assign(n=15)
        eta, truth = linear(data, arm=0.8, x=0.6)
        data["y"] = respond(rng, 1 + eta)
        response = "y | trials(n)" if family == "beta_binomial" else "y"
        truth |= {} if intercept is None else {"Intercept": intercept}
        return Trial(bm.Model(f"{response} ~ arm + x", data, family), truth)


for _family, _settings in _PLAIN.items():
    _plain(_family, *_settings)


@design("effects that differ by threshold", ALL)
def partial_odds(rng):
    data = rows(rng, 150)
    cuts = np.array([-0.5, 1.5]) - np.outer(data.arm, [0.4, 1.2])
    data["y"] = np.sum(rng.logistic(0.6 * data.x)[:, None] > cuts, axis=1)
    truth = {"x": 0.6, "cs(arm)[0|1]": 0.4, "cs(arm)[1|2]": 1.2}
    return Trial(bm.Model("y ~ cs(arm) + x", data, "cumulative"), truth)


@design("a rare category", WITHOUT_PQL)
def rare_category(rng):
    data = rows(rng, 120)
    utilities = np.column_stack([0 * data.x, 0.3 + data.x, -1.8 - 0.8 * data.x])
    data["y"] = np.array(list("abc"))[np.argmax(rng.gumbel(utilities), axis=1)]
    truth = {"b_Intercept": 0.3, "b_x": 1, "c_Intercept": -1.8, "c_x": -0.8}
    return Trial(bm.Model("y ~ x", data, "categorical"), truth)


@design("a spread that grows", WITHOUT_PQL)
def growing_spread(rng):
    data = rows(rng, 40)
    eta, truth = linear(data, Intercept=1, x=1)
    data["y"] = rng.normal(eta, np.exp(0.6 * data.x))
    return Trial(bm.Model(["y ~ x", "sigma ~ x"], data), truth)


# Times to an event, and censoring


@design("tied times")
def tied_times(rng):
    data = rows(rng, 150)
    eta, truth = linear(data, arm=0.7, x=0.8)
    years = np.ceil(rng.exponential(3 * np.exp(-eta)))
    data = data.assign(time=years.clip(max=5), event=1 * (years <= 5))
    times = np.array([1, 2, 4])
    curve = survival({"arm": [0], "x": [0.0]}, times, np.exp(-times / 3))
    return Trial(bm.Model("Surv(time, event) ~ arm + x", data, "cox"), truth, curve)


@design("late entry")
def late_entry(rng):
    """Gompertz's hazard, of 0.02 at the age of 60."""
    data = rows(rng, 120).assign(entry=rng.uniform(60, 75, 120))
    eta, truth = linear(data, arm=0.7, x=0.5)
    hazards = 0.2 * np.exp((data.entry - 60) / 10) + rng.exponential(np.exp(-eta))
    age = 60 + 10 * np.log(hazards / 0.2)
    data = data.assign(age=np.minimum(age, data.entry + 12), event=1 * (age < data.entry + 12))
    at = pd.DataFrame({"arm": 0, "x": 0.0, "entry": 62.0, "age": [66.0, 70, 75, 80]})
    curve = predictor(at, np.log(0.02) + (at.age - 60) / 10)
    return Trial(bm.Model("Surv(entry, age, event) ~ arm + x", data, "cox"), truth, curve)


@design("frailties of pairs")
def frailties(rng):
    data = clusters(rng, 50, 2)
    eta, truth = linear(data, arm=0.8, x=0.7)
    time = rng.exponential(np.exp(-eta - 0.8 * data.b))
    data = data.assign(time=time.clip(max=1.5), event=1 * (time < 1.5))
    return Trial(bm.Model("Surv(time, event) ~ arm + x + (1 | g)", data, "cox"), truth)


@design("85% censored, Weibull")
def censored_weibull(rng):
    data = rows(rng, 150)
    eta, truth = linear(data, Intercept=2, x=0.6)
    scale = 1 / gamma(1 + 1 / 1.5)
    time = scale * np.exp(eta) * rng.weibull(1.5, len(data))
    data = data.assign(time=time.clip(max=2), event=1 * (time < 2))
    times = np.array([0.5, 1, 2])
    curve = survival({"x": [0.0]}, times, np.exp(-((times / (scale * np.exp(2))) ** 1.5)))
    return Trial(bm.Model("Surv(time, event) ~ x", data, "weibull"), truth, curve)


@design("80% below a limit, lognormal")
def below_a_limit(rng):
    data = rows(rng, 100)
    eta, truth = linear(data, Intercept=-1, x=0.7)
    y = rng.lognormal(eta)
    data = data.assign(y=y.clip(min=1), status=-1 * (y < 1))
    return Trial(bm.Model("y | cens(status) ~ x", data, "lognormal"), truth)


# Covariates and curves


@design("close covariates", WITHOUT_PQL)
def close_covariates(rng):
    data = rows(rng, 60)
    data["z"] = rng.normal(data.x, 0.05)
    eta, truth = linear(data, Intercept=1, x=-15, z=16)
    data["y"] = rng.normal(eta)
    return Trial(bm.Model("y ~ x + z", data), truth)


@design("a skewed covariate", WITHOUT_PQL)
def skewed_covariate(rng):
    data = rows(rng, 150).assign(dose=rng.lognormal(0, 1.3, 150))
    eta, truth = linear(data, arm=0.5)
    data["y"] = rng.normal(eta + np.log(data.dose), 0.4)
    curve = term("s(dose)", data, np.log(data.dose))
    return Trial(bm.Model("y ~ arm + s(dose)", data), truth, curve)


@design("a binary curve")
def binary_curve(rng):
    data = rows(rng, 200)
    eta, truth = linear(data, x=0.8)
    data["y"] = events(rng, eta + 1.5 * wave(data.u))
    curve = term("s(u)", data, 1.5 * wave(data.u))
    return Trial(bm.Model("y ~ x + s(u)", data, "bernoulli"), truth, curve)


@design("seasonal counts")
def seasons(rng):
    data = rows(rng, 60).assign(month=lambda d: 1 + d.g % 12)
    eta, truth = linear(data, x=0.3)
    season = 0.6 * wave(data.month / 12) + 0.25 * wave(data.month / 6)
    data["y"] = rng.poisson(np.exp(1.5 + eta + season))
    model = bm.Model("y ~ x + s(month, bs='cc', period=12)", data, "poisson")
    return Trial(model, truth, term("s(month)", data, season))


@design("a curve for each arm", WITHOUT_PQL)
def curves_by_arm(rng):
    data = clusters(rng, 16, 8).assign(arm=lambda d: np.array(["a", "b"])[d.arm])

    def mean(d):
        return wave(d.u) + (d.arm == "b") * 2 * expit(10 * d.u - 6)

    data["y"] = rng.normal(mean(data) + 0.5 * data.b, 0.5)
    model = bm.Model("y ~ arm + s(u, by=arm) + (1 | g)", data)
    return Trial(model, {}, predictor(data, mean(data)))


@design("dropout, with free curves", WITHOUT_PQL)
def dropout(rng):
    """People leave after a high value, and those who start high rise faster."""
    data = clusters(rng, 50, 6)
    slope = 0.25 * data.b + rng.normal(0, 0.15, 50)[data.g]
    data["y"] = rng.normal(np.sqrt(1 + data.visit) + data.b + slope * data.visit, 0.4)
    leaves = pd.Series(events(rng, 1.2 * data.y - 4.5))
    data = data[leaves.groupby(data.g).cumsum() == leaves]
    visits = np.arange(6)
    model = bm.Model("y ~ s(visit, k=5) + fs(visit, g, k=4)", data)
    return Trial(model, {}, predictor({"visit": visits}, np.sqrt(1 + visits)))


@design("scaled curves", WITHOUT_PQL)
def scaled_curves(rng):
    data = clusters(rng, 15, 8)
    scaling = rng.normal(1, 0.3, 15)[data.g]
    # What a cluster scales is the centred curve.
    shape = 1.5 * (wave(data.u) - wave(data.u).mean())
    eta, truth = linear(data, x=0.5)
    data["y"] = rng.normal(eta + scaling * shape + 0.7 * data.b, 0.5)
    return Trial(bm.Model("y ~ x + s(u) + (1 + s(u) | g)", data), truth, term("s(u)", data, shape))


def _surface(name, terms):
    @design(name, WITHOUT_PQL)
    def simulate(rng):
        data = rows(rng, 120).assign(v=rng.uniform(size=120))
        mean = 2 * np.sin(3 * data.u) * np.cos(3 * data.v) + data.u
        data["y"] = rng.normal(mean, 0.4)
        return Trial(bm.Model(f"y ~ {terms}", data), {}, predictor(data, mean))


_surface("a surface", "te(u, v)")
_surface("curves and their interaction", "s(u) + s(v) + ti(u, v)")


@design("a map of small counts")
def small_counts(rng):
    data = rows(rng, 72).assign(region=lambda d: d.g % 36)
    north, east = np.divmod(data.region.to_numpy(), 6)
    edges = [(k, k + 1) for k in range(36) if k % 6 < 5] + [(k, k + 6) for k in range(30)]
    field = 0.6 * np.sin(north) + 0.5 * np.cos(east)
    eta, truth = linear(data, x=0.4)
    data["y"] = rng.poisson(np.exp(1 + eta + field))
    model = bm.Model("y ~ x + mrf(region, graph='map')", data, "poisson", graphs={"map": edges})
    return Trial(model, truth, term("mrf(region)", data, field))


def _relatives(name, family, fitters, respond):
    @design(name, fitters)
    def relatives(rng):
        """Species in clades, with a covariate that is inherited too."""
        species = np.arange(32)
        shared = sum(np.equal.outer(species // size, species // size) for size in (8, 2, 1)) / 3
        effects, trait = rng.multivariate_normal(0 * species, shared, 2)
        data = clusters(rng, 32, 3).assign(trait=lambda d: trait[d.g])
        eta, truth = linear(data, Intercept=1, trait=0.5, x=0.3)
        data["y"] = respond(rng, eta + 0.7 * effects[data.g])
        formula, covariances = "y ~ trait + x + (1 | gr(g, cov=A))", {"A": pd.DataFrame(shared)}
        return Trial(bm.Model(formula, data, family, covariances=covariances), truth)


_relatives(
    "relatives, Gaussian", "gaussian", ("reml", "ml", "sample"), lambda r, eta: r.normal(eta)
)
_relatives(
    "relatives, counts",
    "poisson",
    ("reml", "ml", "pql", "sample"),
    lambda r, eta: r.poisson(np.exp(eta)),
)


@design("a monotone curve with a plateau", ("reml", "ml", "sample"))
def plateau(rng):
    data = clusters(rng, 25, 4)
    shape = 2 * expit(14 * (data.u - 0.35))
    eta, truth = linear(data, x=0.5)
    data["y"] = rng.normal(eta + shape + 0.5 * data.b, 0.6)
    formula = "y ~ x + s(u, monotone='increasing') + (1 | g)"
    return Trial(bm.Model(formula, data), truth, term("s(u)", data, shape))


@design("a falling risk", ("reml", "ml", "pql", "sample"))
def falling_risk(rng):
    data = rows(rng, 250)
    eta = 1.5 - 3 * np.sqrt(data.u)
    data["y"] = events(rng, eta)
    model = bm.Model("y ~ s(u, monotone='decreasing')", data, "bernoulli")
    return Trial(model, {}, predictor(data, eta))


@design("a trend with a step", WITHOUT_PQL)
def step(rng):
    data = rows(rng, 80).assign(year=lambda d: 2000 + d.g // 4)
    trend = 0.05 * (data.year - 2000) + (data.year > 2011)
    eta, truth = linear(data, x=0.5)
    data["y"] = rng.normal(eta + trend, 0.6)
    return Trial(bm.Model("y ~ x + rw(year)", data), truth, term("rw(year)", data, trend))


# Series


def _correlated(rng, times, range_):
    """One series for each row of times, with the correlation exp(−distance/range)."""
    noise = rng.normal(size=times.shape)
    for k, kept in enumerate(np.exp(-np.diff(times) / range_).T, 1):
        noise[:, k] = kept * noise[:, k - 1] + np.sqrt(1 - kept**2) * noise[:, k]
    return noise.ravel()


@design("monthly series", WITHOUT_PQL)
def monthly(rng):
    data = clusters(rng, 10, 12)
    data["month"] = pd.date_range("2022-01-01", periods=12, freq="MS")[data.visit]
    eta, truth = linear(data, Intercept=1, arm=1.2, x=0.4)
    data["y"] = eta + _correlated(rng, np.tile(np.arange(12), (10, 1)), 3)
    return Trial(bm.Model("y ~ arm + x + ar(month, g)", data), truth)


@design("irregular visits", WITHOUT_PQL)
def irregular(rng):
    times = rng.exponential(size=(15, 5)).cumsum(axis=1)
    data = clusters(rng, 15, 5).assign(time=times.ravel())
    eta, truth = linear(data, Intercept=1, arm=1.2, time=0.3)
    data["y"] = eta + _correlated(rng, times, 2)
    return Trial(bm.Model("y ~ arm + time + ou(time, g)", data), truth)


@design("unstructured visits, with dropout", WITHOUT_PQL)
def unstructured(rng):
    """Neither the correlations nor the spreads follow a rule. A high value ends the follow-up."""
    correlations = [[1, 0.7, 0.2, 0.5], [0.7, 1, 0.4, 0.3], [0.2, 0.4, 1, 0.6], [0.5, 0.3, 0.6, 1]]
    data = clusters(rng, 30, 4)
    eta, truth = linear(data, Intercept=1, arm=1, visit=0.4)
    noise = rng.multivariate_normal(np.zeros(4), correlations, 30) * [0.7, 1, 1.5, 1.1]
    data["y"] = eta + noise.ravel()
    has_left = (data.y.groupby(data.g).shift() > 3.3).groupby(data.g).cummax()
    formulas = ["y ~ arm + visit + unstr(visit, g)", "sigma ~ 0 + C(visit)"]
    return Trial(bm.Model(formulas, data[~has_left]), truth)


def _over_visits(term, correlations, sds=1.0):
    """Twenty series of five visits, of which one in seven is missed."""

    def simulate(rng):
        data = clusters(rng, 20, 5)
        eta, truth = linear(data, Intercept=1, arm=1.2, visit=0.4)
        noise = rng.multivariate_normal(np.zeros(5), linalg.toeplitz(correlations), 20) * sds
        data = data.assign(y=eta + noise.ravel())[rng.uniform(size=100) > 1 / 7]
        return Trial(bm.Model(f"y ~ arm + visit + {term}", data), truth)

    return simulate


for _name, _arguments in {
    "compound symmetry, negative": ("cosy(visit, g)", [1, -0.15, -0.15, -0.15, -0.15]),
    "Toeplitz, unequal spreads": (
        "toeph(visit | g)",
        [1, 0.5, 0.6, 0.2, 0.3],
        np.linspace(0.7, 1.5, 5),
    ),
    "from visit to visit": ("ar1(visit | g)", 0.7 ** np.arange(5)),
    "moving average": ("ma(visit, g)", [1, 0.45, 0, 0, 0]),
    "ARMA": ("arma(visit, g)", [1, *0.75 * 0.5 ** np.arange(4)]),
}.items():
    design(_name, WITHOUT_PQL)(_over_visits(*_arguments))
