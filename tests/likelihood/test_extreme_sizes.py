"""Extreme sizes fit, or end in the library's own error with a cure that works."""

import decimal
import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.families.records import Outcomes
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.families.table import find_family
from benchmarks.random_models import FITTERS, fit_by, is_fitted, random_case
from tests.support.common import central_differences, quietly
from tests.support.monte_carlo import assert_agree, draws_of, means


def balanced(seed=0):
    """12 groups of 10, crossed with 5 of 24: u, v and w are effects, and e is noise."""
    rng, g, h = np.random.default_rng(seed), np.arange(120) % 12, np.arange(120) % 5
    data = pd.DataFrame({"g": g, "h": h, "x": rng.uniform(size=120), "e": rng.normal(size=120)})
    return data.assign(u=rng.normal(size=12)[g], v=rng.normal(size=5)[h], w=rng.normal(size=12)[g])


DATA = balanced()
SPREAD = {name: DATA[name].drop_duplicates().std() for name in "uvw"}


def deviation(fit, group="g", effect=0):
    return fit.covariance(group).iloc[effect, effect] ** 0.5


def exact_log_factorial(n):
    """To far more digits than a float has."""
    if n < 1000:
        return decimal.Decimal(math.factorial(int(n))).ln()
    n = decimal.Decimal(n)
    return (
        (n + decimal.Decimal("0.5")) * n.ln()
        - n
        + decimal.Decimal(math.tau).ln() / 2
        + (1 / (12 * n) - 1 / (360 * n**3))
    )


def exact_log_density(name, y, trials, predictor, shape):
    with decimal.localcontext(prec=50):
        y, n, eta, a = map(decimal.Decimal, (y, trials, predictor, shape))
        mean, log_factorial = eta.exp(), exact_log_factorial
        if name == "poisson":
            return y * eta - mean - log_factorial(y)
        if name == "binomial":
            ways = log_factorial(n) - log_factorial(y) - log_factorial(n - y)
            return ways + y * eta - n * (1 + mean).ln()
        if name == "gamma":
            return a * (a / mean).ln() + (a - 1) * y.ln() - a * y / mean - log_factorial(a - 1)
        ways = log_factorial(y + a - 1) - log_factorial(a - 1) - log_factorial(y)
        return ways + a * (a / (a + mean)).ln() + y * (mean / (a + mean)).ln()


@pytest.mark.parametrize(
    ("name", "y", "trials", "predictor", "shape"),
    [
        ("poisson", 1001, 1, 6.9, 1),
        ("poisson", 1e9, 1, np.log(1e9 + 4e4), 1),
        ("poisson", 1e12, 1, np.log(1e12 - 1e6), 1),
        ("negbinomial", 1e9, 1, 20.1, 3),
        ("negbinomial", 5e3, 1, -3.0, 2),
        ("negbinomial", 1e9, 1, np.log(1e9 + 4e4), 1e11),
        ("binomial", 3e8, 1e9, special.logit(0.30001), 1),
        ("binomial", 0, 1e9, -20.0, 1),
        ("binomial", 1e9 - 2, 1e9, 19.0, 1),
        ("gamma", 2.000001, 1, np.log(2), 1e12),
    ],
)
def test_large_densities_keep_their_digits(name, y, trials, predictor, shape):
    family, y, trials = find_family(name), np.array([y], float), np.array([trials], float)
    outcomes = Outcomes(y, trials, np.ones(1))

    def terms(x):
        return RowTerms(family, outcomes, x[:1], np.exp(x[1:])[: len(family.constants)])

    point = np.array([predictor, np.log(shape)])
    found = terms(point).log_density + family.base_measure(outcomes)
    exact = exact_log_density(name, y[0], trials[0], predictor, shape)
    assert found[0] == pytest.approx(float(exact), abs=1e-8, rel=1e-12)

    width = min(terms(point).curvature.item() ** -0.5, 1)
    units = np.array([width, 1])
    slopes = central_differences(
        lambda x: terms(point + units * x).log_density[0], np.zeros(2), 1e-3
    )
    assert terms(point).score[0] * width == pytest.approx(slopes[0], rel=1e-4, abs=1e-4)
    by_shape = terms(point).parameter_gradient.sum() * shape
    assert by_shape == pytest.approx(slopes[1], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("method", FITTERS)
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_of_a_billion_show_the_groups_effects_themselves(family, method):
    rng, predictor = np.random.default_rng(1), DATA.x + DATA.u
    if family == "poisson":
        formula, y = "y ~ x + (1 | g)", rng.poisson(np.exp(20 + predictor))
    else:
        formula, y = "cbind(y, n - y) ~ x + (1 | g)", rng.binomial(10**9, special.expit(predictor))
    fit = fit_by(method, bm.Model(formula, DATA.assign(y=y, n=10**9), family))
    assert fit.coef().estimate["x"] == pytest.approx(1, abs=1e-4)
    expected = SPREAD["u"] * (11 / 12) ** (0.5 * (method == "ml"))
    assert deviation(fit) == pytest.approx(expected, rel=0.2 if method == "sample" else 1e-3)


@pytest.mark.parametrize("level", [14, 20])
def test_a_negative_binomial_of_huge_counts_is_the_gamma(level):
    rng = np.random.default_rng(2)
    data = DATA.assign(y=rng.poisson(np.exp(level + DATA.x + DATA.u) * rng.gamma(5, 0.2, 120)))
    counts, amounts = (bm.Model("y ~ x + (1 | g)", data, f).ml() for f in ("negbinomial", "gamma"))
    np.testing.assert_allclose(counts.coef(), amounts.coef(), rtol=1e-3)
    np.testing.assert_allclose(counts.family_parameters(), amounts.family_parameters(), rtol=1e-3)


@pytest.mark.parametrize("ratio", [1e3, 1e6, 1e8])
def test_any_variance_ratio_gives_the_analysis_of_variance(ratio):
    data = DATA.assign(y=ratio * DATA.u + DATA.e)
    means = data.groupby("g").y.transform("mean")
    within, between = np.sum((data.y - means) ** 2) / 108, np.sum((means - means.mean()) ** 2) / 11
    model = bm.Model("y ~ 1 + (1 | g)", data)
    for fit in (model.reml(), model.boost()):
        assert fit.family_parameters().estimate["sigma"] == pytest.approx(within**0.5, rel=1e-4)
        assert deviation(fit) == pytest.approx(((between - within) / 10) ** 0.5, rel=1e-4)
        assert fit.coef().se["Intercept"] == pytest.approx((between / 120) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("method", ["reml", "boost"])
@pytest.mark.parametrize(
    ("terms", "second", "place", "spread"),
    [("(1 + x | g)", "w * x", ("g", 1), "w"), ("(1 | g) + (1 | h)", "v", ("h", 0), "v")],
)
def test_a_ratio_of_1e12_with_slopes_or_crossed_factors(terms, second, place, spread, method):
    data = DATA.assign(y=DATA.eval(f"1e3 * (u + {second}) + 1e-3 * e"))
    fit = fit_by(method, bm.Model(f"y ~ x + {terms}", data))
    assert fit.family_parameters().estimate["sigma"] == pytest.approx(1e-3, rel=0.15)
    tolerance = {"reml": 0.01, "boost": 0.1}[method]  # boosting leaves the mean slope out
    assert deviation(fit, *place) == pytest.approx(1e3 * SPREAD[spread], rel=tolerance)


def test_at_a_ratio_of_1e12_the_posterior_is_that_of_known_effects():
    data = DATA.assign(y=1e3 * (DATA.u + DATA.v) + 1e-3 * DATA.e)
    draws = fit_by("sample", bm.Model("y ~ x + (1 | g) + (1 | h)", data)).idata["posterior"]
    assert float(draws["sigma"].median()) == pytest.approx(1e-3, rel=0.15)
    grid = np.geomspace(10, 1e5, 2000)
    for group, name in (("g", "u"), ("h", "v")):
        freedom = data[group].nunique() - 1
        logs = -freedom * (np.log(grid) + (1e3 * SPREAD[name] / grid) ** 2 / 2)
        logs += stats.t.logpdf(grid / data.y.std(ddof=0), 3) + np.log(grid)
        median = np.interp(0.5, np.cumsum(special.softmax(logs)), grid)
        assert_agree(means(np.ravel(draws[f"{group}_sd"]) < median), 0.5)


def test_beyond_the_digits_the_error_names_a_cure_that_works():
    data = DATA.assign(y=DATA.x + 1e3 * (DATA.u + DATA.v) + 1e-6 * DATA.e)
    with pytest.raises(bm.DataError, match=r"write C\(g\) \+ C\(h\)"):
        bm.Model("y ~ x + (1 | g) + (1 | h)", data).reml()
    cured = bm.Model("y ~ x + C(g) + C(h)", data).reml()
    assert cured.family_parameters().estimate["sigma"] == pytest.approx(1e-6, rel=0.15)


@pytest.mark.parametrize("method", ["reml", "pql", "boost"])
@pytest.mark.parametrize(("slope", "ratio"), [(1e2, 1e4), (1e4, 1e2), (1e3, 1e6)])
@pytest.mark.slow
def test_a_students_tails_do_not_depend_on_the_signals_size(method, slope, ratio):
    noise = np.random.default_rng(3).standard_t(3, 120)
    plain = bm.Model("y ~ x + (1 | g)", DATA.assign(y=10 * (DATA.x + DATA.u) + noise), "student")
    data = DATA.assign(y=slope * DATA.x + ratio * DATA.u + noise)
    fit = fit_by(method, bm.Model("y ~ x + (1 | g)", data, "student"))
    expected = fit_by(method, plain).family_parameters().estimate
    np.testing.assert_allclose(fit.family_parameters().estimate, expected, rtol=0.02)
    assert deviation(fit) == pytest.approx(ratio * SPREAD["u"], rel=0.01)


@pytest.mark.parametrize("method", FITTERS)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("u ~ x + (1 | g)", "constant within each level of g"),
        ("I(2 * x) ~ x", "reproduce .* exactly"),
        ("I(x**3) ~ s(x)", "reproduce it exactly"),
    ],
)
@pytest.mark.slow
def test_a_response_without_noise_is_refused(formula, message, method):
    with pytest.raises(bm.DataError, match=message):
        fit_by(method, bm.Model(formula, DATA))


@pytest.mark.parametrize("method", ["ml", "pql", "boost", "sample"])
@pytest.mark.parametrize("family", ["cumulative", "sequential", "poisson", "bernoulli"])
@pytest.mark.slow
def test_a_constant_in_the_offset_moves_only_the_intercept(family, method):
    latent = 2 * DATA.x + DATA.u + DATA.e
    data = DATA.assign(y=pd.qcut(latent, 2 if family == "bernoulli" else 4, labels=False))
    near, far = (
        fit_by(
            method, bm.Model("y ~ x + offset(o) + (1 | g)", data.assign(o=o + data.v / 9), family)
        )
        for o in (0, 800)
    )
    is_ordinal = family in ("cumulative", "sequential")
    if method == "sample":
        names = ["g_sd", "beta", *["threshold"] * is_ordinal]
        shifts = [0, 0, 800, 800, 800] if is_ordinal else [0, -800, 0]
        assert_agree(means(draws_of(near, *names) + shifts), means(draws_of(far, *names)))
        return
    assert deviation(far) == pytest.approx(deviation(near), rel=1e-3)
    assert far.coef().estimate["x"] == pytest.approx(near.coef().estimate["x"], rel=1e-3)
    table = "family_parameters" if is_ordinal else "coef"
    first, second = (getattr(fit, table)().estimate.iloc[0] for fit in (near, far))
    assert abs(second - first) == pytest.approx(800, abs=1e-3)


@pytest.mark.parametrize("most", [12, 900])
def test_an_exposure_without_its_logarithm_is_named(most):
    exposure = np.linspace(1, most, 120)
    data = DATA.assign(n=exposure, y=np.random.default_rng(4).poisson(exposure))
    with pytest.warns(bm.DataWarning, match=r"write offset\(log\(n\)\)"):
        model = bm.Model("y ~ x + offset(n)", data, "poisson")
    for method in FITTERS * (most > 100):
        with pytest.raises(bm.DataError, match=r"offset\(n\)"):
            fit_by(method, model)


@pytest.mark.filterwarnings("error::bayesmixed.DataWarning")
def test_a_logged_exposure_of_any_range_passes():
    logs = np.linspace(1, 18, 120)
    data = DATA.assign(o=logs, y=np.random.default_rng(4).poisson(np.exp(logs - 3)))
    fit = bm.Model("y ~ x + offset(o)", data, "poisson").ml()
    assert fit.coef().estimate["Intercept"] == pytest.approx(-3, abs=0.01)


def test_probability_weights_that_one_row_holds_are_flagged():
    data, weights = DATA.assign(y=DATA.x + DATA.e), np.append(1e4, np.ones(119))
    with pytest.warns(bm.DataWarning, match="120 rows count as 1.02"):
        model = bm.Model("y ~ x", data, probability_weights=weights)
    for method in ("reml", "ml", "pql"):
        with pytest.raises(bm.DataError, match="Trim the largest"):
            fit_by(method, model)


@pytest.mark.parametrize("method", FITTERS)
def test_means_at_the_edge_of_a_link_name_the_log_link(method):
    data = DATA.assign(y=np.random.default_rng(0).poisson((6 * DATA.x + DATA.u - 2).clip(0)))
    with pytest.raises(bm.DataError, match="Use the log link"):
        fit_by(method, bm.Model("y ~ x + (1 | g)", data, "poisson", "identity"))


@pytest.mark.parametrize("seed", range(4))
def test_working_models_settle_on_very_skewed_responses(seed):
    y = np.random.default_rng(seed).gamma(0.1, 10, 120) * np.exp(DATA.x + DATA.u)
    model = bm.Model("y ~ x + (1 | g)", DATA.assign(y=y), "gamma")
    with quietly(bm.FitWarning):  # a variance of zero is fair here
        boost, pql, reml = model.boost(keep="x"), model.pql(), model.reml()
    assert pql.converged
    assert boost._path.finished and boost._path.settled
    # With every term kept, boosting ends where REML does.
    np.testing.assert_allclose(boost.coef().estimate, reml.coef().estimate, atol=0.02)


@pytest.mark.parametrize("method", FITTERS)
@pytest.mark.slow
def test_any_model_gives_finite_numbers_or_the_librarys_own_error(method):
    # Some models take minutes: tiny ones, mass points, and scaled curves that a few heavy rows
    # let interpolate. `python -m benchmarks random-models` runs those too.
    quick = (
        case
        for case in map(random_case, itertools.count())
        if len(case.data) > 30
        and "mass" not in case.formula
        and not ("s(u) |" in case.formula and "repeats" in case.options)
    )
    fitted = [is_fitted(case, method) for case in itertools.islice(quick, 8)]
    assert np.mean(fitted) >= 0.5  # refusing everything would not do
