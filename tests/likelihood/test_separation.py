"""Every fitter but the sampler refuses a likelihood without a maximum, in any predictor."""

import numpy as np
import pandas as pd
import pytest

import bayesmixed as bm
from tests.support.common import quietly


def table(**by_level):
    """For each level of f, its responses, ten times over."""
    rows = [(level, y) for level, values in by_level.items() for y in values] * 10
    return pd.DataFrame(rows, columns=["f", "y"])


# The formulas, the family, data without a maximum, and one further row that gives them one.
CASES = {
    "a category that a level lacks": (
        "y ~ f", "categorical", table(a="pqr", b="pq"), ("b", "r"),
    ),
    "the first category": ("y ~ f", "categorical", table(a="pqr", b="qr"), ("b", "p")),
    "grades that only touch": ("y ~ f", "cumulative", table(a=[1, 2], b=[2, 3]), ("a", 3)),
    "a level without zeros": (
        ["y ~ 1", "hu ~ f"], "hurdle_poisson", table(a=[0, 1, 3], b=[1, 2, 4]), ("b", 0),
    ),
    "a level of zeros": (
        ["y ~ 1", "hu ~ f"], "hurdle_gamma", table(a=[0, 1.5, 3], b=[0, 0]), ("b", 2),
    ),
    "inflated throughout": (
        ["y ~ 1", "zi ~ f"], "zero_inflated_poisson", table(a=[0, 5, 3], b=[0, 0]), ("b", 4),
    ),
    "a level without events": ("y ~ f", "poisson", table(a=[0, 5, 3], b=[0, 0]), ("b", 1)),
}  # fmt: skip


def fitted(model, method):
    terms = list(model._design.structure.term_columns)
    return (
        model.boost(keep=terms, progress=False) if method == "boost" else getattr(model, method)()
    )


@pytest.mark.parametrize("method", ["reml", "ml", "boost"])
@pytest.mark.parametrize("case", CASES)
def test_separation_is_refused_and_one_row_mends_it(case, method):
    formula, family, data, row = CASES[case]
    with pytest.raises(bm.DataError, match=r"Separation: '\w*f'"):
        fitted(bm.Model(formula, data, family), method)
    mended = pd.concat([data, pd.DataFrame([row], columns=data.columns)], ignore_index=True)
    with quietly(bm.FitWarning):
        fit = fitted(bm.Model(formula, mended, family), method)
    assert fit.coef(parameter=fit._structure.predictors[-1].parameter).se.lt(3).all()


@pytest.mark.parametrize("family", ["bernoulli", "cumulative", "categorical"])
def test_boosting_refuses_a_term_that_it_selects_and_that_sorts_the_rows(family):
    x = np.linspace(0, 1, 60)
    y = np.digitize(x, [0.5] if family == "bernoulli" else [0.3, 0.6])
    with pytest.raises(bm.DataError, match=r"Separation: '\w*x'"):
        bm.Model("y ~ x", {"x": x, "y": y}, family).boost(max_steps=10, progress=False)


def test_a_separating_term_that_boosting_leaves_out_does_no_harm():
    data = table(a=[0, 1]).assign(rare=[1] + [0] * 19)
    fit = bm.Model("y ~ rare", data, "bernoulli").boost(progress=False)
    assert fit.coef().estimate.tolist() == pytest.approx([0, 0], abs=1e-6)
