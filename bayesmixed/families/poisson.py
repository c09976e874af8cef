"""Counts whose variance is their mean."""

from math import lgamma
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import LOG, mean_and_slopes, through_link
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given, Outcomes
from bayesmixed.families.responses import read_counts
from bayesmixed.families.tails import Edge, Tail, moving_with_mean
from bayesmixed.formula.records import Expression
from bayesmixed.numerics.gammas import LARGE, half_deviance, has_large, reduced_log_factorial
from bayesmixed.numerics.incomplete import gamma_tail
from bayesmixed.terms.evaluate import Evaluator


@inlined_kernel
def _fill(out: Array, outcomes: Outcomes, link: int, predictor: Array) -> None:
    y, precision = outcomes.y, outcomes.precision
    for row in range(len(y)):
        mean, slope, bend = mean_and_slopes(link, predictor[row])
        log_mean, weight = predictor[row] if link == LOG else np.log(mean), precision[row]
        ratio, information = y[row] / mean, weight / mean
        out[DENSITY, row] = weight * (y[row] * log_mean - mean)
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            weight * (ratio - 1), ratio * information, information, slope, bend
        )


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    if link == LOG:
        _fill(out, outcomes, LOG, predictor)
    else:
        _fill(out, outcomes, link, predictor)
    y = outcomes.y
    for row in range(len(y) if has_large(y) else 0):
        if y[row] > LARGE:
            mean = mean_and_slopes(link, predictor[row])[0]
            log_ratio = (predictor[row] if link == LOG else np.log(mean)) - np.log(y[row])
            out[DENSITY, row] = -outcomes.precision[row] * half_deviance(y[row], log_ratio)
    for part in range(PARAMETERS, len(out)):  # a subclass's, which act on no row
        for row in range(len(y)):
            out[part, row] = 0.0


@kernel
def _tail(edge: Edge, link: int, predictor: float, first: float, second: float) -> Tail:
    """A count exceeds y if the wait for its (y + 1)th event is shorter than its mean."""
    mean, slope, bend = mean_and_slopes(link, predictor)
    y = edge.bound
    log_chance = gamma_tail(y + 1, mean, not edge.is_above)[0]
    log_flow = y * np.log(mean) - mean - lgamma(y + 1)
    score, curvature = moving_with_mean(edge, log_chance, log_flow, y / mean - 1, slope, bend)
    return Tail(log_chance, score, curvature, 0.0, 0.0)


class Poisson(Family):
    name = "poisson"
    takes_partitions = True
    links = ("log", "sqrt", "identity")
    support = "count"
    kernel = staticmethod(_rows)
    tail: ClassVar[Any] = staticmethod(_tail)

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        return read_counts(response, evaluator), None

    def extremes(self, outcomes: Outcomes) -> Array:
        return -1.0 * (outcomes.y == 0) * (self.link == "log")

    def exponential_rows(self, outcomes: Outcomes) -> Array:
        return outcomes.are_exact & (self.link == "log" and not self.declared)

    def base_measure(self, outcomes: Outcomes) -> Array:
        y = outcomes.y
        log_factorials = np.where(y > LARGE, reduced_log_factorial(y), special.gammaln(y + 1))
        return -outcomes.precision * log_factorials

    def variance(self, given: Given) -> Array:
        return given.centre

    def cdf(self, y: Array, given: Given) -> Array:
        return special.pdtr(y, given.centre)

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(given.centre, 1e18))

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Poisson", {"mu": given.centre}
