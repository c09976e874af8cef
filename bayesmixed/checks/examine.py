"""All tests of one fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.answers.covariates import Covariates
from bayesmixed.checks import distribution, shapes
from bayesmixed.checks.autocorrelation import autocorrelation
from bayesmixed.checks.records import Evidence, Outcome
from bayesmixed.checks.residuals import quantile_residuals
from bayesmixed.checks.spread import spread
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.other_rows import copy_weights, some_copies
from bayesmixed.formula.records import covariate_columns
from bayesmixed.formula.response import measured
from bayesmixed.progress import tracked
from bayesmixed.results.inference import Inference

_MOST_ROWS = 10**6  # that are written out; so many show any fault that is large enough to matter


class Examination(NamedTuple):
    outcomes: dict[str, Outcome]  # of the tests that apply
    residuals: pd.Series  # at one draw
    fitted: Array
    weights: Array


def examine(inference: Inference, design: Design, seed: int) -> Examination:
    """The tests come in the order in which one fault tends to set off the next."""
    structure, covariates = design.structure, Covariates(design)
    rows = some_copies(design, _MOST_ROWS, rng := np.random.default_rng(seed))
    residuals = quantile_residuals(inference, design, rows, rng)
    response = measured(structure.formula.response).columns
    names = [name for name in covariate_columns(structure.formulas) if name not in response]
    names = [name for name in names if name in covariates.frame]
    frame, weights = covariates.frame.take(rows).reset_index(drop=True), copy_weights(design)[rows]
    fitted = _fitted(inference, design)[rows]
    evidence = Evidence(design, covariates, names, rows, frame, weights, residuals.normal, fitted)
    dispersion = distribution.dispersion(evidence)
    is_overdispersed = bool(dispersion and dispersion.findings and dispersion.size > 1)
    tests = {
        "basis": lambda: shapes.basis(evidence, inference),
        "linearity": lambda: shapes.linearity(evidence),
        "dispersion": lambda: dispersion,
        "zeros": lambda: distribution.zeros(evidence, residuals, is_overdispersed),
        "spread": lambda: spread(evidence),
        "autocorrelation": lambda: autocorrelation(evidence),
        "skewness": lambda: distribution.skewness(evidence),
        "tails": lambda: distribution.tails(evidence),
    }
    in_turn = tracked(list(tests), "Checking")
    outcomes = {name: outcome for name in in_turn if (outcome := tests[name]())}
    index = design.frame.index[design.usable][rows]
    shown = pd.Series(evidence.residuals[0], index, name="residual")
    return Examination(outcomes, shown, fitted, weights)


def _fitted(inference: Inference, design: Design) -> Array:
    """Without the clusters' effects, which share their noise with the residuals."""
    # A categorical model's terms are in its categories' predictors, so the first is taken.
    rows = design.observation_rows()[design.family.is_nominal]
    coefficients = np.atleast_2d(inference.result.coefficients)[:, : design.structure.width]
    return rows.offset + rows.matrix @ coefficients.mean(axis=0)
