"""The three kinds of weights: repeats, precisions and probability weights."""

import numpy as np
import pytest
from scipy import stats

import bayesmixed as bm
from bayesmixed.families.table import FAMILIES
from tests.support.common import ESTIMATES, load, quietly, simulated
from tests.support.densities import assert_shaped_equals_plain, prepared
from tests.support.families import generate

FORMULA = "Reaction ~ Days + (1 | Subject)"


def sleep():
    return load("lme4/sleepstudy").assign(p=lambda data: 1 / (1 + data.Days))


def test_reml_equals_lmer_with_weights():
    fit = bm.Model(FORMULA, sleep(), precision="p").reml()
    assert fit.loglik == pytest.approx(-894.605732, abs=1e-5)
    np.testing.assert_allclose(fit.coef().estimate, [254.210229, 9.843925], rtol=1e-6)
    np.testing.assert_allclose(fit.coef().se, [7.496042, 0.763319], rtol=1e-4)
    assert fit.family_parameters().estimate["sigma"] == pytest.approx(14.790463, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "parameter", "power"),
    [("gaussian", "sigma", -0.5), ("student", "sigma", -0.5), ("gamma", "alpha", 1)],
)
def test_a_precision_is_an_offset_of_the_dispersion(family, parameter, power):
    data, mean = generate(family, FAMILIES[family].links[0], 30, 10), "y ~ t + (1 | g)"
    data["o"] = power * np.log(data.n)
    fit = bm.Model(mean, data, family, precision="n").ml()
    same = bm.Model([mean, f"{parameter} ~ offset(o)"], data, family).ml()
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-4)
    np.testing.assert_allclose(fit.coef()[ESTIMATES], same.coef()[ESTIMATES], rtol=2e-3)
    np.testing.assert_allclose(fit.residuals(), same.residuals(), atol=5e-3)


@pytest.mark.parametrize("family", ["gaussian", "student", "gamma"])
@pytest.mark.slow
def test_shaped_density_is_the_plain_one(family):
    data = generate(family, FAMILIES[family].links[0], 6, 8)
    options = {"family": family, "repeats": "w", "precision": "n"}
    assert_shaped_equals_plain(*prepared("y ~ t + s(x, k=5) + (1 | g)", {}, data, **options))


def test_a_new_observation_has_its_own_rows_precision():
    fit = bm.Model(FORMULA, sleep(), precision="p").reml()
    rows = {"Days": [2, 2], "Subject": [308, 308], "p": [1, 0.25]}
    noise = fit.predict(rows, interval="observation").se ** 2 - fit.predict(rows).se ** 2
    np.testing.assert_allclose(
        noise, fit.family_parameters().estimate["sigma"] ** 2 * np.array([1, 4])
    )
    del rows["p"]
    assert fit.predict(rows).notna().all(axis=None)
    with pytest.raises(bm.DataError, match="depends on a row's precision"):
        fit.predict(rows, interval="observation")
    unnamed = bm.Model(FORMULA, sleep(), precision=sleep().p.to_numpy()).reml()
    with pytest.warns(bm.DataWarning, match="count as of precision 1"):
        unnamed.predict(rows, interval="observation")


def test_held_out_rows_are_scored_with_their_precisions():
    rng, data = np.random.default_rng(0), simulated()
    data["p"] = np.exp(rng.normal(0, 2, len(data)))
    data["y"] = data.t + rng.normal(size=len(data)) / data.p**0.5
    truth = stats.norm.logpdf(data.y, data.t, data.p**-0.5).sum()
    for precision in ("p", data.p.to_numpy()):
        model = bm.Model("y ~ t", data, precision=precision)
        assert (
            truth - 8
            < bm.cross_validate(model, seed=1, progress=False).scores.elpd.item()
            < truth + 3
        )


def test_lognormal_means_follow_the_closed_form():
    data = generate("lognormal", "identity", 10, 8)
    fit = bm.Model("y ~ t", data, "lognormal", precision="n").ml()
    columns, logs, n = np.column_stack([np.ones(80), data.t]), np.log(data.y), data.n.to_numpy()
    inverse = np.linalg.inv(columns.T * n @ columns)
    centres = columns @ inverse @ (columns.T * n @ logs)
    variance = np.mean(n * (logs - centres) ** 2)
    rows = stats.lognorm((variance / n) ** 0.5, scale=np.exp(centres))
    assert fit.loglik == pytest.approx(rows.logpdf(data.y).sum())
    table = fit.predict()
    np.testing.assert_allclose(table.estimate, rows.mean(), rtol=1e-6)
    relative = variance * np.sum(columns @ inverse * columns, axis=1) + (variance / n) ** 2 / 160
    np.testing.assert_allclose(table.se, rows.mean() * relative**0.5, rtol=1e-4)


@pytest.mark.parametrize("terms", ["1", "(1 | study)"])
@pytest.mark.parametrize("value", [0.0, -1.7])
def test_equal_estimates_with_known_errors_are_pooled(terms, value):
    studies = {"y": [value] * 4, "s": np.array([0.1, 0.3, 0.2, 0.5]), "study": list("abcd")}
    with quietly(bm.FitWarning):  # no variance between the studies
        pooled = bm.Model(f"y | se(s) ~ {terms}", studies).reml().coef().iloc[0]
    expected = value, np.sum(studies["s"] ** -2) ** -0.5
    np.testing.assert_allclose(pooled[["estimate", "se"]], expected, atol=1e-6)


def test_bad_precisions_are_errors():
    with pytest.raises(ValueError, match="no dispersion for precision="):
        bm.Model("Days ~ Reaction", sleep(), "poisson", precision="p")
    with pytest.raises(bm.DataError, match="negative or infinite"):
        bm.Model(FORMULA, sleep(), precision=-sleep().p)
    with pytest.raises(bm.DataError, match="180 numbers"):
        bm.Model(FORMULA, sleep(), precision=[1, 2])
