"""PQL's and boosting's errors where the family's parameters move with the coefficients."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmixed as bm
from tests.support.curvature import curvature_errors

RNG = np.random.default_rng(7)
X = RNG.normal(size=600)
LATENT = -1.5 + X + RNG.normal(size=600)
DATA = pd.DataFrame(
    {
        "x": X,
        "grade": np.digitize(1.5 * X + RNG.logistic(size=600), [-2.5, 0, 2.5]),
        "level": LATENT.clip(0),
        "side": -1 * (LATENT < 0),
        "n": RNG.poisson(np.exp(0.7 * X)) * (RNG.uniform(size=600) > 0.4),
        "kind": np.argmax(np.outer(X, [0, 1.5, 1.5]) + RNG.gumbel(size=(600, 3)), axis=1),
    }
)


def graded(slope, *thresholds):
    cuts = np.r_[-np.inf, thresholds, np.inf]
    below, above = (special.expit(cuts[DATA.grade + k] - slope * X) for k in (0, 1))
    return np.log(above - below)


def censored(intercept, slope, sigma):
    normal = stats.norm(intercept + slope * X, sigma)
    return np.where(DATA.side, normal.logcdf(0), normal.logpdf(DATA.level))


def inflated(intercept, slope, zi):
    counted = stats.poisson.pmf(DATA.n, np.exp(intercept + slope * X))
    return np.log(zi * (DATA.n == 0) + (1 - zi) * counted)


def chosen(*coefficients):
    predictors = np.r_[0, 0, coefficients].reshape(3, 2) @ [np.ones(600), X]
    return special.log_softmax(predictors, axis=0)[DATA.kind, np.arange(600)]


@pytest.mark.parametrize(
    ("formula", "family", "log_densities", "methods"),
    [
        ("grade ~ x", "cumulative", graded, ["pql", "boost"]),
        ("level | cens(side) ~ x", "gaussian", censored, ["pql", "boost"]),
        ("n ~ x", "zero_inflated_poisson", inflated, ["pql", "boost"]),
        ("kind ~ x", "categorical", chosen, ["boost"]),
    ],
)
def test_errors_are_those_of_the_whole_likelihood(formula, family, log_densities, methods):
    model = bm.Model(formula, DATA, family)
    for method in methods:
        fit = model.pql() if method == "pql" else model.boost(progress=False)
        table = pd.concat([own for own in (fit.coef(), fit.family_parameters()) if len(own)])
        # The expected information of the mean stands for the observed one.
        expected = curvature_errors(log_densities, table.estimate.to_numpy())
        np.testing.assert_allclose(table.se, expected, rtol=0.05)
