"""Answers of tallied rows, transformed responses, nested factors and sharply bent terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayesmixed as bm
from tests.support.common import quietly

RNG = np.random.default_rng(7)
DATA = pd.DataFrame({"x": RNG.uniform(1, 3, 90), "dose": np.arange(90) % 4})
DATA["drug"] = RNG.choice(["a1", "a2", "b1", "b2", "b3"], 90, p=[0.25, 0.3, 0.35, 0.05, 0.05])
DATA["f"] = DATA.drug.str[0]
DATA["y"] = special.expit(-1 + 0.6 * (DATA.f == "b") + 0.2 * DATA.x + RNG.normal(0, 0.3, 90))
NUMBERS = ["estimate", "se", "lower", "upper"]


def fitted(formula, data=DATA):
    with quietly():
        return bm.Model(formula, data).reml()


def test_tallied_trials_answer_as_their_rows_do():
    rng = np.random.default_rng(1)
    tally = pd.DataFrame({"g": np.arange(16) // 2, "x": rng.normal(size=16), "f": list("aabb" * 4)})
    tally = tally.assign(
        h=list("pqq" * 6)[:16], n=np.where(np.arange(16) % 3, 4, 30), w=1 + tally.g % 2
    )
    tally["k"] = rng.binomial(tally.n, special.expit(tally.x + rng.normal(size=8)[tally.g]))
    rows = tally.loc[tally.index.repeat(tally.n)]
    rows = rows.assign(hit=rows.groupby(level=0).cumcount() < rows.k)
    rows = rows.iloc[np.repeat(np.arange(len(rows)), rows.w)]
    terms = "~ f + h + x + (1 | g)"
    fits = (
        bm.Model(f"k | trials(n) {terms}", tally, "binomial", repeats="w").ml(),
        bm.Model(f"hit {terms}", rows, "bernoulli").ml(),
    )
    for question in (
        lambda fit: fit.predictions("f"),
        lambda fit: fit.comparisons("f", average=True),
        lambda fit: fit.slopes("x", average=True, groups="marginal"),
        lambda fit: fit.r2(),
        lambda fit: fit.icc(),
    ):
        np.testing.assert_allclose(*(question(fit)[NUMBERS[:2]] for fit in fits), rtol=2e-3)


def test_effects_with_a_level_for_each_row_are_residual():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {"row": np.arange(150), "g": np.arange(150) % 15, "x": rng.normal(size=150)}
    )
    data["y"] = rng.poisson(np.exp(2 + 0.3 * data.x + rng.normal(0, 0.5, 150) + np.sin(data.g)))
    fit = bm.Model("y ~ x + (1 | g) + (1 | row)", data, "poisson").ml()
    shared, noise = (fit.covariance(name).iloc[0, 0] for name in ("g", "row"))
    predictor = fit.predict(scale="link", groups="zero").estimate
    residual = noise + np.log1p(1 / np.exp(predictor + (shared + noise) / 2).mean())
    explained = predictor.var() + np.array([0, shared])
    np.testing.assert_allclose(fit.r2().estimate, explained / (explained[1] + residual))
    assert fit.icc().estimate.to_dict() == pytest.approx({"g": shared / (shared + residual)})


@pytest.mark.parametrize(
    ("response", "back"),
    [
        ("log(y)", np.exp),
        ("log(y, 3)", lambda z: 3**z),
        ("I(100 * log10(y / 7))", lambda z: 7 * 10 ** (z / 100)),
        ("log(y + 2)", lambda z: np.exp(z) - 2),
        ("log1p(y)", np.expm1),
        ("I(1 / y)", lambda z: 1 / z),
        ("I((y^0.3 - 1) / 0.3)", lambda z: (1 + 0.3 * z) ** (1 / 0.3)),
        ("asin(sqrt(y))", lambda z: np.sin(z) ** 2),
        ("scale(y)", lambda z: DATA.y.mean() + DATA.y.std() * z),
        ("I(1 - y)", lambda z: z),
    ],
)
def test_a_ratio_is_on_the_responses_own_scale(response, back):
    fit = fitted(f"{response} ~ f")
    groups, ratio = fit.predictions("f"), fit.comparisons("f", kind="ratio")
    means = groups.estimate.to_numpy()
    assert ratio.estimate.item() == pytest.approx(back(means[1]) / back(means[0]))
    # The two groups' means are independent.
    slopes = np.log(back(means + 1e-6) / back(means - 1e-6)) / 2e-6
    error = np.hypot(*(slopes * groups.se))
    assert (ratio.se / ratio.estimate).item() == pytest.approx(error, rel=1e-4)


def test_a_ratio_of_a_logarithm_is_the_exponential_of_its_difference():
    for response, kind in (("log(y)", "ratio"), ("qlogis(y)", "odds_ratio")):
        fit = fitted(f"{response} ~ f * x")
        ratio, difference = (
            fit.comparisons("f", kind=k, average=True) for k in (kind, "difference")
        )
        ends = ["estimate", "lower", "upper"]
        np.testing.assert_allclose(ratio[ends], np.exp(difference[ends]), rtol=1e-6)
    with pytest.raises(ValueError, match="one of logarithms"):
        fitted("I(log(y) - log(x)) ~ f").comparisons("f", kind="ratio")


def test_a_slope_is_the_derivative_however_sharply_a_term_bends():
    fit = fitted("y ~ log(dose + 1e-5)")
    exact = fit.coef().estimate.iloc[1] / (np.arange(4) + 1e-5)
    np.testing.assert_allclose(fit.slopes("dose", at="dose").estimate, exact, rtol=2e-3)
    assert fitted("y ~ I(dose^1.5)").slopes(
        "dose", at={"dose": 0}
    ).estimate.item() == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("term", ["sqrt(dose)", "I(dose^0.9)", "poly(sqrt(3 - dose), 2)"])
def test_an_infinite_slope_is_no_number(term):
    fit = fitted(f"y ~ {term}")
    with pytest.warns(bm.DataWarning, match="no finite slope"):
        average, each = fit.slopes("dose", average=True), fit.slopes("dose", at="dose")
    assert average[NUMBERS].isna().all(axis=None)
    assert each.estimate.isna().sum() == 1


@pytest.mark.parametrize(
    "term", ["factor(dose + 1)", "C(pmin(dose, 2))", "cut(dose, c(-1, 1.2, 1.8, 3))"]
)
def test_a_computed_factor_is_held_at_one_of_its_levels(term):
    fit = fitted(f"y ~ f + {term}")
    assert fit.comparisons("f").estimate.item() == pytest.approx(fit.coef().estimate["f[T.b]"])


@pytest.mark.parametrize("terms", ["f / drug", "f + drug", "interaction(f, drug, drop=TRUE)"])
@pytest.mark.parametrize("average", [False, True])
def test_nested_factors_keep_their_fitted_combinations(terms, average):
    fit = fitted(f"y ~ {terms}")
    for name in ("drug", "f"):
        table = fit.predictions(name, average=average).set_index(name).sort_index()
        np.testing.assert_allclose(table.estimate, DATA.groupby(name).y.mean())
    sigma = fit.family_parameters().estimate["sigma"]
    error = sigma * np.sqrt((1 / DATA.f.value_counts()).sum())
    assert fit.comparisons("f", average=average).se.item() == pytest.approx(error, rel=1e-5)


def test_nested_factors_are_held_at_their_commonest_combination():
    assert (DATA.f.mode()[0], DATA.drug.mode()[0]) == ("a", "b1")
    held = fitted("y ~ x + f / drug").predictions({"x": 2})
    plain = fitted("y ~ x + drug").predictions({"x": 2})
    np.testing.assert_allclose(held[NUMBERS], plain[NUMBERS], rtol=1e-5)
