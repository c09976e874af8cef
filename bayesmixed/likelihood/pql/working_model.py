"""The working Gaussian model of a family, which PQL and boosting refit."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.gaussian import FREE_NOISE, UNIT_NOISE
from bayesmixed.families.records import Outcomes
from bayesmixed.likelihood.objectives.initial import off_plateaus
from bayesmixed.likelihood.objectives.slopes import Leverage, parameter_slopes, trace
from bayesmixed.likelihood.search.optimise import Function, Minimum, minimise
from bayesmixed.residuals.independent import INDEPENDENT
from bayesmixed.residuals.weights import Coupled, Weights, positive_diagonal, unweighted


def working_design(design: Design, predictor: Array, score: Array, blocks: Weights) -> Design:
    """The Gaussian model with this score and information; its σ is 1 unless quasi.

    It has a row for each predictor of each row, and takes them as independent. Weights that
    are coupled must take the place of its precisions.
    """
    information, count = positive_diagonal(blocks), len(blocks)
    family = FREE_NOISE if design.family.is_quasi else UNIT_NOISE
    weights = np.tile(design.weights, count)
    y = predictor + (
        unweighted(blocks, score) if isinstance(blocks, Coupled) else score / information
    )
    outcomes = Outcomes(y, np.ones(len(y)), information / weights)
    return replace(
        design, family=family, outcomes=outcomes, weights=weights, residuals=INDEPENDENT, guess=None
    )


class Damping:
    """The fraction of each refit to take. A working model knows only the expected curvature, so on
    skewed data its refits can overshoot and swing back for ever."""

    def __init__(self) -> None:
        self._share = 1.0
        self._last: Array | None = None

    def fraction(self, change: Array) -> float:
        """Given the refit's change in the predictor, by the secant through the last two."""
        if self._last is not None and self._last.any():
            remaining = change @ self._last / (self._last @ self._last)
            self._share = float(np.clip(self._share / max(1 - remaining, 0.5), 0.02, 1))
        self._last = change
        return self._share


def family_objective(
    design: Design, predictor: Array, leverage: Leverage, logs: Array
) -> tuple[float, Array]:
    """Minus the log-likelihood of the family's log parameters given the predictor, allowing for
    what fitting it has used up; and its gradient."""
    parameters = np.exp(logs)
    terms = design.terms(predictor, parameters)
    gradient = parameter_slopes(design, predictor, parameters, leverage, "information") / 2
    gradient -= terms.parameter_gradient.sum(axis=1)
    value = trace(terms, leverage, "information") / 2 - terms.log_density.sum()
    return value, gradient * parameters


def best_family(
    design: Design, predictor: Array, leverage: Leverage, start: Array, rough: bool = False
) -> Minimum:
    function = partial(family_objective, design, predictor, leverage)
    return minimise_family(design, function, start, rough)


def minimise_family(
    design: Design, function: Function, start: Array, rough: bool = False
) -> Minimum:
    logs, capped = np.log(start), np.log(off_plateaus(design, start))
    if (capped != logs).any() and function(capped)[0] < function(logs)[0]:
        logs = capped
    return minimise(function, logs, np.full(len(start), design.count / 10), rough)
