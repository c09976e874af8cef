"""One conformance test for every family and link."""

import numpy as np
import pytest
from scipy import special, stats

import bayesmixed as bm
from bayesmixed.families.records import Outcomes
from bayesmixed.families.table import FAMILIES
from bayesmixed.results.densities.pointwise import log_densities
from tests.support.common import quietly
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.families import (
    BRANCHES,
    CASES,
    INVERSE,
    THRESHOLDS,
    TRUTH,
    WITH_LIKELIHOOD,
    assert_gradients,
    assert_rows_equal_pymcs,
    generate,
    has_trials,
    response,
)
from tests.support.monte_carlo import assert_agree, assert_mixed, draws_of, estimated, spreads


@pytest.mark.parametrize(("family", "link"), WITH_LIKELIHOOD)
def test_log_density_equals_pymcs_and_derivatives_match_differences(family, link):
    data = generate(family, link, 10, 5)
    assert_rows_equal_pymcs(bm.Model(f"{response(family)} ~ t + (1 | g)", data, family, link))


# A family that takes its links from another is fitted with one of them.
FITTED = [
    (name, link)
    for name, link in CASES
    if name != "categorical" and (link == FAMILIES[name].links[0] or not set(name) & set("(_"))
]


@pytest.mark.parametrize(("family", "link"), FITTED)
@pytest.mark.long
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


def scaled_formula(family):
    specific = "cs(t)" if family.startswith("sequential") or "specific" in family else "t"
    bar = "0 + s(x)" if family == "categorical" else "1 + s(x)"  # each category has the bar
    return f"{response(family)} ~ {specific} + s(x, k=5) + ({bar} | g)"


@pytest.mark.parametrize(("family", "link"), BRANCHES)
@pytest.mark.slow
def test_shaped_density_is_the_plain_one_with_cluster_scaling(family, link):
    data = generate(family, link, 6, 12)
    assert_shaped_equals_plain(
        *prepared(scaled_formula(family), {}, data, family=family, link=link, repeats="w")
    )


@pytest.mark.parametrize(("family", "link"), BRANCHES)
def test_laplace_and_quadrature_gradients_match_differences(family, link):
    data = generate(family, link, 15, 10)
    assert_gradients(bm.Model(scaled_formula(family), data, family, link, repeats="w")._design)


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
@pytest.mark.slow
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
    posterior = model.sample(draws=300, seed=1, progress=False)

    def chances(own):
        return [own.predict(rows, groups=groups) for groups in ("conditional", "marginal")]

    assert_agree(estimated(chances, posterior), chances(fit), allowed=0.02)
    errors = fit.family_parameters().se
    assert_agree(spreads(draws_of(posterior, "threshold")), errors, allowed=0.05 * errors)


@pytest.mark.parametrize(
    "family", [name for name, _ in BRANCHES if FAMILIES[name].support not in ("ordinal", "nominal")]
)
@pytest.mark.slow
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
        bm.Model("y ~ (1 | g) + (1 | w)", data, "poisson").ml(rule="sparse")
    with pytest.raises(ValueError, match="collapsed sampler cannot handle the poisson"):
        bm.Model("y ~ t", data, "poisson").sample(sampler="collapsed")
    with pytest.raises(bm.FormulaError, match="needs family='cumulative' or 'sequential'"):
        bm.Model("y ~ cs(t)", data, "poisson")


def test_negbinomial_without_overdispersion_samples_cleanly():
    """Its α then ranges up to millions, where differences of log-gammas lose their digits."""
    data = generate("poisson", "log", 30, 10).assign(y=lambda d: 20 + d.y)
    model = bm.Model("y ~ t + s(x, k=6) + (1 | g)", data, "negbinomial")
    assert_mixed(model.sample(seed=1, progress=False))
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
