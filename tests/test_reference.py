"""Agreement with lme4 and mgcv, and with published fits."""

import numpy as np
import pytest
from support import load, quietly, reference

import bayesmixed as bm

GAUSSIAN = [
    *("sleep_reml", "sleep_ml", "sleep_diagonal", "penicillin_crossed", "pastes_nested"),
    *("dyestuff2_boundary", "insteval_crossed", "cd4_slopes", "cd4_additive", "mcycle"),
]


def fit_entry(entry):
    model = bm.Model(entry["formula"], load(entry["data"]), entry.get("family", "gaussian"))
    with quietly(bm.FitWarning):
        fit = model.reml() if entry["method"] == "reml" else model.ml(entry.get("points", 1))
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


def test_weather_covariance_is_near_the_published_one():
    with pytest.warns(bm.DataWarning, match="12 distinct"):
        model = bm.Model(
            "temp ~ s(prec) + s(month) + (1 + s(month) | station)", load("weather.csv")
        )
    published = [[30.18, -1.013], [-1.013, 0.0664]]  # Reithinger (2006), table 4.6
    for fit in (model.reml(), model.sample(seed=1, progress=False)):
        np.testing.assert_allclose(fit.covariance("station"), published, rtol=0.25)
