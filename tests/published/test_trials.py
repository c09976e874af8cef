"""Tests of terms, degrees of freedom and least-squares means on unbalanced data, against lmerTest
3.2.1, pbkrtest 0.5.5, mmrm 0.3.18 and emmeans 2.0.4; and pooling against mice 3.19."""

import functools
import json
import sys

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.support.common import ROOT, load
from tests.support.trials import blues

_BLUES = "bdi ~ pre + drug + treatment * visit"
# The formula, the data, and the factor that is compared within another.
CASES = {
    "blues": (f"{_BLUES} + (1 | id)", "blues", "treatment", "visit"),
    "oats": ("yield ~ Variety * dose + (1 | Block/Variety)", "oats", "Variety", None),
    "growth": ("distance ~ Sex * age + (age | Subject)", "growth", "Sex", None),
    "teeth": ("distance ~ Sex * visit + us(visit | Subject)", "growth", "Sex", "visit"),
} | {
    kind: (f"{_BLUES} + {kind}(visit | id)", "blues", "treatment", "visit")
    for kind in ("us", "cs", "csh", "toep", "toeph", "ar1", "ar1h")
}


@functools.cache
def tables():
    oats = load("nlme/Oats").drop([0, 5, 6, 7, 30, 41, 42])
    growth = load("nlme/Orthodont").drop([1, 2, 3, 7, 10, 22, 23, 40, 66, 67, 73, 90, 107])
    return {
        "blues": blues().dropna(),
        "oats": oats.assign(dose="n" + oats.nitro.astype(str)),
        "growth": growth.assign(visit=growth.age.map("at{:02}".format)),
    }


@functools.cache
def from_r():
    return json.loads((ROOT / "tests" / "from_r" / "trials.json").read_text())


@functools.cache
def fitted(case, method):
    if method == "kenward_roger":
        return fitted(case, "satterthwaite").kenward_roger()
    return bm.Model(CASES[case][0], tables()[CASES[case][1]]).reml()


def assert_within_1_percent(table, expected):
    for name, values in expected.items():
        # Far out, a p moves by many times the relative error in its statistic.
        allowed = 1e-6 * (name == "p")
        np.testing.assert_allclose(table[name], values, 0.01, allowed, err_msg=name)


every_case = pytest.mark.parametrize("case", CASES)
every_method = pytest.mark.parametrize("method", ["satterthwaite", "kenward_roger"])


@every_case
def test_likelihood_and_covariance(case):
    fit, expected = fitted(case, "satterthwaite"), from_r()[case]["satterthwaite"]
    for name in expected.keys() & {"loglik", "aic", "bic"}:
        assert getattr(fit, name) == pytest.approx(expected[name], abs=1e-3)
    if "covariance" in expected:
        matrix = fit.residual_covariance().to_numpy()
        np.testing.assert_allclose(matrix.ravel(), expected["covariance"], 1e-3)


@every_method
@every_case
def test_coefficients(case, method):
    assert_within_1_percent(fitted(case, method).coef(), from_r()[case][method]["coef"])


@every_method
@every_case
def test_terms(case, method):
    for kind, expected in from_r()[case][method]["anova"].items():
        expected = dict(expected)
        table = fitted(case, method).anova(int(kind)).loc[expected.pop("term")]
        assert_within_1_percent(table, expected)


@every_method
@every_case
def test_least_squares_means(case, method):
    fit, expected, (factor, by) = fitted(case, method), from_r()[case][method], CASES[case][2:]
    means = fit.predictions([by, factor] if by else factor, average="equal")
    assert_within_1_percent(means, expected["means"])
    differences = fit.comparisons(factor, by, average="equal")
    assert_within_1_percent(differences, expected["differences"])


def test_rubins_rules_as_in_mice():
    results = [pd.DataFrame(fit).assign(df=22) for fit in from_r()["mice"]["fits"]]
    pooled, expected = bm.pool(results), pd.DataFrame(from_r()["mice"]["pooled"])
    np.testing.assert_allclose(pooled[expected.columns], expected, 1e-4)


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(f"{sys.argv[1]}/{name}.csv")
