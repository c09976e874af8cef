"""Predictions, comparisons and slopes against R's emmeans 1.8.4; from_r/emmeans.R has its calls."""

import functools
import json

import numpy as np
import pytest

import bayesmixed as bm
from tests.support.common import ROOT, load

EMMEANS = json.loads((ROOT / "tests" / "from_r" / "emmeans.json").read_text())


@functools.cache
def fit_of(kind):
    if kind == "gaussian":
        return bm.Model("mpg ~ C(cyl) * wt + hp", load("datasets/mtcars")).reml()
    if kind == "logistic":
        formula = "y ~ relevel(trt, 'placebo') * week + (1 | ID)"
        return bm.Model(formula, load("MASS/bacteria"), "bernoulli").ml(points=1)
    formula = "protein ~ Diet + s(Time, by=Diet, bs='cr', k=8) + (1 | Cow)"
    return bm.Model(formula, load("nlme/Milk")).reml()


WEIGHTS, WEEKS, TIMES = {"wt": [2.5, 3.5]}, {"week": [2, 8]}, {"Time": [2, 9.5, 17]}
CALLS = {
    "gaussian predictions": lambda fit: fit.predictions(WEIGHTS | {"cyl": None}),
    "gaussian held": lambda fit: fit.predictions("cyl"),
    "gaussian comparisons": lambda fit: fit.comparisons("cyl", WEIGHTS),
    "gaussian sequential": lambda fit: fit.comparisons("cyl", pairs="sequential"),
    "gaussian slopes": lambda fit: fit.slopes("wt", "cyl"),
    "logistic predictions": lambda fit: fit.predictions(WEEKS | {"trt": None}),
    "logistic link": lambda fit: fit.predictions(WEEKS | {"trt": None}, scale="link"),
    "logistic odds ratios": lambda fit: fit.comparisons("trt", WEEKS, "odds_ratio"),
    "logistic differences": lambda fit: fit.comparisons("trt", WEEKS),
    "logistic ratios": lambda fit: fit.comparisons("trt", WEEKS, "ratio"),
    "logistic slopes": lambda fit: fit.slopes("week", "trt"),
    "additive predictions": lambda fit: fit.predictions(TIMES | {"Diet": None}),
    "additive comparisons": lambda fit: fit.comparisons("Diet", TIMES),
    "additive slopes": lambda fit: fit.slopes("Time", TIMES | {"Diet": None}),
}


@pytest.mark.parametrize("name", EMMEANS)
def test_estimates_and_errors_agree_to_one_percent(name):
    table = CALLS[name](fit_of(name.split()[0]))
    if "contrast" in table:  # emmeans has the contrasts innermost
        table = table.sort_values(table.columns[1], kind="stable")
    for column, expected in EMMEANS[name].items():
        np.testing.assert_allclose(table[column], expected, rtol=0.01)
