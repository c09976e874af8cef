"""The working Gaussian model of a family, which PQL and boosting refit."""

from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.table import UNIT_NOISE, RowTerms, find_family
from bayesmixed.likelihood.conditional import term_slopes
from bayesmixed.likelihood.initial import family_ceilings
from bayesmixed.likelihood.optimise import Minimum, minimise


def working_design(design: Design, predictor: Array, terms: RowTerms) -> Design:
    """The Gaussian model with the same score and information; its σ is 1 unless quasi."""
    information = np.maximum(terms.information, 1e-12 * terms.information.max())
    family = find_family("gaussian") if design.family.name == "quasipoisson" else UNIT_NOISE
    y, precisions = predictor + terms.score / information, information / design.weights
    return replace(design, family=family, y=y, trials=precisions)


class Damping:
    """The share of each refit to take. A working model knows only the expected curvature, so on
    skewed data its refits can overshoot and swing back for ever."""

    def __init__(self) -> None:
        self._share = 1.0
        self._last: Array | None = None

    def share(self, change: Array) -> float:
        """Given the refit's change in the predictor, by the secant through the last two."""
        if self._last is not None and self._last.any():
            remaining = change @ self._last / (self._last @ self._last)
            self._share = float(np.clip(self._share / max(1 - remaining, 0.5), 0.02, 1))
        self._last = change
        return self._share


def best_family(design: Design, predictor: Array, leverage: Array, start: Array) -> Minimum:
    """The family's log parameters given the predictor, allowing for what fitting it has used up."""

    def function(logs: Array) -> tuple[float, Array]:
        parameters = np.exp(logs)
        terms = design.terms(predictor, parameters)
        gradient = -terms.parameter_gradient.sum(axis=1)
        for index in range(len(logs)):
            gradient[index] += (
                leverage @ term_slopes(design, predictor, parameters, index).information / 2
            )
        return leverage @ terms.information / 2 - terms.log_density.sum(), gradient * parameters

    logs, capped = np.log(start), np.log(np.minimum(start, family_ceilings(design)))
    if (capped < logs).any() and function(capped)[0] < function(logs)[0]:
        logs = capped
    return minimise(function, logs, np.full(len(start), design.count / 10))
