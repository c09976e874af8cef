"""check() on right models and on planted faults. benchmarks/checks.py has the rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.checks import scores
from bayesmixed.checks.predictors import drawn_rows
from bayesmixed.families.table import FAMILIES, find_family, written
from bayesmixed.formula.editing import with_order, with_size, with_term
from bayesmixed.formula.parse import parse_formula
from benchmarks import checks
from tests.support.common import quietly
from tests.support.families import generate, response
from tests.support.monte_carlo import FALSE_ALARMS, assert_agree, means
from tests.support.saved_files import saved


def fitted(formula, data, family="gaussian", **options):
    with quietly():
        model = bm.Model(formula, data, family, **options)
        return model.pql() if find_family(family).is_quasi else model.reml()


@pytest.mark.parametrize("family", [name for name in FAMILIES if "equidistant" not in name])
@pytest.mark.slow
def test_a_right_models_residuals_are_standard_normal(family):
    data = generate(family, FAMILIES[family].links[0], 60, 8)
    check = fitted(f"{response(family)} ~ t + s(x, k=6) + (1 | g)", data, family).check()
    assert stats.kstest(check.residuals, "norm").pvalue > FALSE_ALARMS
    assert check.table.p_value.min() > FALSE_ALARMS / len(check.table)


def test_censored_rows_get_a_residual_within_their_bounds():
    data = generate("gaussian", "identity", 60, 8)
    data = data.assign(kind=np.where(data.y < 5, "left", "none"), y=data.y.clip(lower=5))
    data.loc[3, "t"] = np.nan
    residuals = fitted("y | cens(kind) ~ t + s(x, k=6) + (1 | g)", data).check().residuals
    assert residuals.index.equals(data.index.drop(3))
    assert stats.kstest(residuals, "norm").pvalue > FALSE_ALARMS


def test_a_continuous_rows_residual_is_its_standardised_error():
    data = generate("gaussian", "identity", 2000, 1)
    fit = fitted("y ~ t", data)
    np.testing.assert_allclose(fit.check().residuals, fit.residuals(), atol=0.1)
    assert fit.check(1).residuals.equals(fit.check(1).residuals)
    assert not fit.check(1).residuals.equals(fit.check(2).residuals)


def test_averaged_scores_keep_their_size():
    rng = np.random.default_rng(0)
    draws = 0.5**0.5 * (rng.normal(size=(4000, 1, 3)) + rng.normal(size=(4000, 200, 3)))
    assert_agree(means([scores.p_value(own) < 0.05 for own in draws]), 0.05)


def test_shifted_draws_expect_as_many_counts_as_there_are():
    """Under a flat prior on the intercept, the exact posterior does."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(900) // 3})
    data["y"] = rng.poisson(np.exp(rng.normal(-1, 1, 300)[data.g]))
    fit = fitted("y ~ 1 + (1 | g)", data, "poisson")
    draws = fit._inference.some_draws(200, rng)
    shifted = np.exp(drawn_rows(fit._inference, draws, fit._design).centre).mean(axis=1)
    assert_agree(means(shifted), data.y.mean())
    assert fit.predict_draws().to_numpy().mean() > 1.1 * data.y.mean()


@pytest.mark.parametrize("name", ["/reml", "-large/field-reml", "-large/iterative"])
def test_multiplying_by_a_covariance_agrees_with_its_draws(name):
    covariance, rng = saved(name)._inference.result.covariance, np.random.default_rng(0)
    noise = covariance.noise(4000, rng)
    vector = rng.normal(size=noise.shape[1]) / noise.std(axis=0).clip(1e-9)
    products = means(noise * (noise @ vector)[:, None])
    assert_agree(products, covariance.multiplier()(vector), allowed=1e-9)


@pytest.mark.parametrize("name", [name for name in checks.WRONG if "latent" not in name])
@pytest.mark.slow
def test_a_planted_fault_is_found_and_its_cure_clears_it(name):
    with quietly():
        found = checks.once(name, "reml", 0)
        assert found[checks.WRONG[name].test]
        # The mended model raises a false alarm now and then, so two data sets of three decide.
        assert found["cleared"] or all(checks.once(name, "reml", k)["cleared"] for k in (1, 2))


def trial(response, seed=0):
    rng = np.random.default_rng(seed)
    data = checks.rows(8, rng)
    return data.assign(y=response(data, rng))


def second_order(data, rng):
    values = rng.normal(size=len(data))
    for row in range(2, len(data)):
        values[row] += 0.3 * values[row - 1] + 0.5 * values[row - 2]
    return values


@pytest.mark.parametrize(
    ("formula", "family", "make", "test", "cure", "its_family"),
    [
        ("y ~ (1 | id)", "gaussian", checks.series, "autocorrelation", "+ ar(gr=id)", "gaussian"),
        ("y ~ z", "gaussian", second_order, "autocorrelation", "z + ar(p=2)", "gaussian"),
        ("y ~ z + ar()", "gaussian", second_order, "autocorrelation", "z + ar(p=2)", "gaussian"),
        (
            "y ~ I(t / 2) + (1 | id)",
            "gaussian",
            lambda d, r: checks.series(d, r, -0.5),
            "autocorrelation",
            "+ ar(t, id)",
            "gaussian",
        ),
        (
            ["y ~ x", "sigma ~ x"],
            "gaussian",
            lambda d, r: np.exp(np.cos(6 * d.x) / 2) * checks.noise(d, r),
            "spread",
            "sigma ~ s(x, k=10)']",
            "gaussian",
        ),
        (
            "y ~ (1 | id)",
            "gaussian",
            lambda d, r: np.exp(r.normal(0, 0.5, 60))[d.id] * checks.noise(d, r),
            "spread",
            "sigma ~ (1 | id)']",
            "gaussian",
        ),
        (
            "y ~ arm",
            "Gamma",
            lambda d, r: r.gamma(shape := np.where(d.arm == "a", 2, 8), 1 / shape),
            "spread",
            "alpha ~ arm']",
            "gamma(link=inverse)",
        ),
        (
            "y ~ z",
            "poisson",
            lambda d, r: r.binomial(6, 0.7, len(d)),
            "dispersion",
            "",
            "quasipoisson",
        ),
        (
            "y ~ z",
            "poisson",
            lambda d, r: 1 + r.poisson(2, len(d)) - (d.id == 0),
            "zeros",
            "",
            "hurdle_poisson",
        ),
    ],
)
def test_further_cures(formula, family, make, test, cure, its_family):
    data = trial(make)
    check = fitted(formula, data, family).check()
    finding = next(own for own in check.findings if own.test == test)
    assert not check
    assert str(finding.formula).endswith(cure)
    assert finding.family == its_family
    assert finding.message in repr(check)
    again = fitted(finding.formula, data, finding.family).check()
    assert test not in [own.test for own in again.findings]


def test_a_fault_that_no_formula_mends_says_why():
    data = trial(checks.series).assign(
        item=lambda own: own.t.sample(frac=1, random_state=0).to_numpy()
    )
    (finding,) = fitted("y ~ t + (1 | id) + (1 | item)", data).check().findings
    assert (finding.test, finding.formula) == ("autocorrelation", None)
    assert "within one level of item" in finding.message


def test_rows_sorted_by_the_response_are_no_series():
    data = trial(checks.noise).sort_values("y")
    assert "autocorrelation" not in fitted("y ~ arm", data).check().table.index


def test_pairs_get_no_verdict_on_autocorrelation():
    rng, rows = np.random.default_rng(0), np.arange(400)
    for size, is_tested in ((2, False), (4, True)):
        data = {"g": rows // size, "t": rows % size, "y": rng.normal(size=400) + rows // size % 3}
        found = str(bm.Model("y ~ t + (1 | g)", data).reml().check())
        assert ("autocorrelation" in found) == is_tested


def test_a_table_of_frequencies_is_checked_by_its_weights():
    counts = trial(lambda d, r: r.negative_binomial(1, 0.3, len(d)))
    table = counts.groupby(["arm", "y"]).size().reset_index(name="n")
    by_rows, by_weights = (
        fitted("y ~ arm", counts, "poisson"),
        fitted("y ~ arm", table, "poisson", weights="n"),
    )
    sizes = [own.check().table["size"][["dispersion", "zeros"]] for own in (by_rows, by_weights)]
    np.testing.assert_allclose(*sizes, rtol=0.05)


@pytest.mark.parametrize(
    ("text", "label", "expected"),
    [
        ("y~s(x)+s(z,k=5)", "s(z)", "y~s(x)+s(z, k=30)"),
        ("y ~ s(x, k=5) + (1 + s(x) | g)", "s(x)", "y ~ s(x, k=30) + (1 + s(x) | g)"),
        (
            "y ~ s(`a+(b`, bs='cr', by=f) - 1",
            "s(a+(b, by=f)",
            "y ~ s(`a+(b`, bs='cr', by=f, k=30) - 1",
        ),
        ("y ~ s(x, g, bs='fs', k=4)", "fs(x, g)", "y ~ s(x, g, bs='fs', k=30)"),
        ("Surv(t, d) ~ x", "s(log(t))", "Surv(t, d) ~ x + s(log(t), k=30)"),
    ],
)
def test_a_larger_basis_changes_nothing_else(text, label, expected):
    assert with_size(parse_formula(text), label, 30) == expected


def test_other_edits_of_a_formula():
    assert with_term("y ~ x + x:f", "s(x)", replacing="x") == "y ~ s(x) + x:f"
    assert with_term("y ~ x*f ", "s(x)", replacing="x") == "y ~ x*f + s(x)"
    assert with_order(parse_formula("y ~ ar(t, g, 2) + x"), 3) == "y ~ ar(t, g, p=3) + x"


def test_every_family_is_written_as_it_is_read():
    for family in (kind(link) for kind in FAMILIES.values() for link in kind.links):
        assert find_family(written(family)) == family


def test_a_smooth_that_a_dot_brings_in_is_not_written_a_second_time():
    rng = np.random.default_rng(0)
    with quietly():
        model = bm.Model(
            ["y ~ s(x, k=6)", "sigma ~ ."], dict(zip("xy", rng.normal(size=(2, 99)), strict=True))
        )
    mean, spread = model._design.structure.formulas
    assert with_size(mean, "s(x)", 12) == "y ~ s(x, k=12)"
    assert with_size(spread, "s(x)", 12) is None


def test_too_few_zeros_for_a_zero_inflated_family_come_with_advice():
    counts = np.random.default_rng(1).poisson(1.5, 1000)
    counts[:600] = counts[:600].clip(1)
    with quietly():
        check = bm.Model("y ~ 1", {"y": counts}, "zero_inflated_poisson").ml().check()
    (found,) = (own for own in check.findings if own.test == "zeros")
    assert "fewer zeros than the model expects" in found.message
    assert "A hurdle family" in found.message


@pytest.mark.parametrize(("share_of_zeros", "family"), [(0, "gamma"), (0.2, "hurdle_gamma")])
def test_skewed_amounts_are_pointed_to_their_families(share_of_zeros, family):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 2, 500)
    amounts = rng.exponential(np.exp(x)) * (rng.uniform(size=500) >= share_of_zeros)
    symmetric = 100 + np.exp(x) * rng.standard_t(5, 500)
    skewed, plain = (
        {own.test: own.message for own in bm.Model("y ~ x", {"x": x, "y": y}).ml().check().findings}
        for y in (amounts, symmetric)
    )
    for test in ("spread", "tails"):
        assert f"the family {family} or" in skewed[test]
        assert "skewed" not in plain[test]


def test_a_finding_without_a_formula_is_no_model():
    with pytest.raises(TypeError, match="no formula mends that fault"):
        bm.Model(None, {"y": [1, 2, 3]}, None)
