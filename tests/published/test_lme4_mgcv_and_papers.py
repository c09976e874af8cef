"""Agreement with lme4 and mgcv, and with published fits."""

import numpy as np
import pytest

import bayesmixed as bm
from tests.support.common import load, quietly, reference

GAUSSIAN = [
    *("sleep_reml", "sleep_ml", "sleep_diagonal", "penicillin_crossed", "pastes_nested"),
    *("dyestuff2_boundary", "insteval_crossed", "cd4_slopes", "cd4_additive", "mcycle"),
]


def fit_entry(entry):
    model = bm.Model(entry["formula"], load(entry["data"]), entry.get("family", "gaussian"))
    with quietly(bm.FitWarning):
        fit = getattr(model, entry["method"])(entry.get("points", 1))
    assert fit.converged
    return fit


def assert_variances(fit, entry, tolerance):
    covariances = dict(entry.get("covariance", {}))
    if "Subject.1" in covariances:
        covariances = {"Subject": np.diag(np.ravel(list(covariances.values())))}
    for name, sd in entry.get("sd", {}).items():
        if name != "scale":
            covariances[name[2:-1]] = [[sd**2]]
    for group, expected in covariances.items():
        np.testing.assert_allclose(fit.covariance(group), expected, rtol=tolerance)


def assert_curves(fit, entry):
    for term, expected in entry.get("curves", {}).items():
        with quietly(bm.DataWarning):  # the rounded ends of the grid
            curve = fit.curve(term, at=expected["x"])
        assert np.abs((curve.estimate - expected["value"]) / expected["se"]).max() < 0.05
        # mgcv stops just short of a straight line, which shows where the error is nearly zero.
        np.testing.assert_allclose(curve.se, expected["se"], atol=0.02 * max(expected["se"]))
        assert fit.edf[term] == pytest.approx(expected["edf"], abs=0.03)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_entry(name):
    entry = reference(name)
    fit = fit_entry(entry)
    coef, se = (np.array(list(entry[key].values())) for key in ("coef", "se"))
    assert (np.abs(fit.coef().estimate - coef) < 1e-3 * np.maximum(np.abs(coef), se)).all()
    np.testing.assert_allclose(fit.coef().se, se, rtol=1e-3)
    sigma = entry.get("sigma") or entry["sd"]["scale"]
    assert fit.family_parameters().estimate["sigma"] ** 2 == pytest.approx(sigma**2, rel=0.01)
    assert_variances(fit, entry, 0.01)
    assert_curves(fit, entry)
    if "loglik" in entry:
        assert fit.loglik == pytest.approx(entry["loglik"], abs=0.01)


def test_sleepstudy_as_lme4_prints_it():
    fit = bm.Model("Reaction ~ Days + (Days | Subject)", load("lme4/sleepstudy")).reml()
    np.testing.assert_allclose(fit.coef().estimate, [251.4051, 10.467286], rtol=1e-6)
    np.testing.assert_allclose(
        fit.random_effects("Subject").estimate[308], [2.2586, 9.199], atol=1e-3
    )
    assert fit.loglik == pytest.approx(-871.81414, abs=1e-4)


@pytest.mark.slow
def test_weather_covariance_is_near_the_published_one():
    with pytest.warns(bm.DataWarning, match="12 distinct"):
        model = bm.Model(
            "temp ~ s(prec) + s(month) + (1 + s(month) | station)", load("weather.csv")
        )
    published = [[30.18, -1.013], [-1.013, 0.0664]]  # Reithinger (2006), table 4.6
    for fit in (model.reml(), model.sample(seed=1, progress=False)):
        np.testing.assert_allclose(fit.covariance("station"), published, rtol=0.25)


OTHERS = [
    *("cbpp_points1", "cbpp_points25", "respiratory_points25", "epil_poisson", "knee_cumulative"),
    "respiratory_additive",
]


@pytest.mark.parametrize("name", OTHERS)
def test_other_entry(name):
    entry = reference(name)
    fit = fit_entry(entry)
    coef = fit.coef()
    se = np.array(list(entry["se"].values())) if "se" in entry else coef.se
    assert np.abs((coef.estimate - list(entry["coef"].values())) / se).max() < 0.02
    np.testing.assert_allclose(coef.se, se, rtol=0.02)
    if "thresholds" in entry:
        thresholds = fit.family_parameters()
        assert np.abs((thresholds.estimate - entry["thresholds"]) / thresholds.se).max() < 0.02
        entry = entry | {"sd": {"s(patient)": entry["sd"]}}
    assert_variances(fit, entry, 0.02)
    assert_curves(fit, entry)
    if "loglik" in entry:
        assert fit.loglik == pytest.approx(entry["loglik"], abs=0.05)


def assert_near(fit, estimates, errors, distance):
    found = fit.coef().estimate.iloc[-len(estimates) :]
    assert np.abs((found - estimates) / errors).max() < distance


@pytest.mark.slow
def test_tutz_2001_table_1():
    """The deviation of the intercepts is 0.68 here, against a published 0.888 ± 0.505."""
    data = load("respiratory.csv")
    terms = "infection ~ vit_a + sine + cosine + female + height + stunted + s(age)"
    fit = bm.Model(f"{terms} + (1 | child)", data, "bernoulli").ml(8)
    assert_near(
        fit,
        [0.502, -0.152, -0.594, -0.521, -0.030, 0.424],
        [0.544, 0.214, 0.175, 0.251, 0.026, 0.465],
        0.25,
    )
    with pytest.warns(bm.FitWarning, match="run off to infinity"):  # one child is always ill
        fit = bm.Model(f"{terms} + (1 | gr(child, dist='mass', points=3))", data, "bernoulli").ml()
    assert_near(
        fit,
        [0.545, -0.126, -0.575, -0.483, -0.043, 0.299],
        [0.535, 0.234, 0.179, 0.244, 0.027, 0.473],
        0.25,
    )


@pytest.mark.parametrize(
    ("family", "estimates", "errors"),
    [
        ("cumulative", [1.997, -0.708], [0.286, 0.337]),
        ("sequential", [2.047, -0.604], [0.278, 0.331]),
    ],
)
@pytest.mark.slow
def test_tutz_2001_table_3(family, estimates, errors):
    """With the paper's scale and basis. The patients' deviation is near 7, against 8.5 to 8.9."""
    formula = (
        "I(6 - pain) ~ C(visit) + treated + sex + s(age, k=37, degree=2, order=1) + (1 | patient)"
    )
    with quietly(bm.DataWarning):
        model = bm.Model(formula, load("knee.csv"), family)
    # As in the paper, this rule's fit maximises the penalised likelihood, given the curve's τ.
    assert_near(model.ml(30, rule="sparse"), estimates, errors, 1)


def test_tutz_and_groll_table_3():
    names = ["time", "time^2", "drugs", "partners", "packs", "cesd", "age"]
    formula = f"cd4 ~ {' + '.join(f'scale({name})' for name in names)} + (1 | person)"
    fit = bm.Model(formula, load("cd4.csv"), "quasipoisson").pql()
    published = [6.5547, -0.2210, -0.0156, 0.0126, 0.0385, 0.057, -0.0304, 0.0020]
    assert_near(fit, published, [0.018, 0.011, 0.010, 0.010, 0.010, 0.013, 0.010, 0.018], 0.5)
    assert fit.covariance("person").iloc[0, 0] ** 0.5 == pytest.approx(0.3025, rel=0.01)
    # The published dispersion divides Pearson's statistic by N, and ours by N less the edf.
    phi = fit.family_parameters().estimate["phi"]
    assert phi * (1 - fit.edf.sum() / 2376) == pytest.approx(66.82, rel=0.01)
