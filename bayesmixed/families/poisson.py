"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.kernels import (
    CURVATURE,
    DENSITY,
    INFORMATION,
    PARAMETERS,
    SCORE,
    through_link,
)
from bayesmixed.families.large import LARGE, half_deviance, reduced_log_factorial
from bayesmixed.families.links import LOG, mean_and_slopes
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import (
    Given,
    Outcomes,
)
from bayesmixed.families.responses import (
    read_counts,
)
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, precision = outcomes.y, outcomes.precision
    for row in range(len(y)):
        mean, slope, bend = mean_and_slopes(link, predictor[row])
        log_mean = predictor[row] if link == LOG else np.log(mean)
        density, ratio, own = y[row] * log_mean - mean, y[row] / mean, precision[row]
        if y[row] > LARGE:
            density = -half_deviance(y[row], log_mean - np.log(y[row]))
        out[DENSITY, row] = own * density
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            own * (ratio - 1), own * ratio / mean, own / mean, slope, bend
        )
    for further in range(PARAMETERS, len(out)):  # a subclass's, which act on no row
        for row in range(len(y)):
            out[further, row] = 0.0


class Poisson(Family):
    name = "poisson"
    links = ("log", "sqrt", "identity")
    support = "count"
    kernel = staticmethod(_rows)

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        return read_counts(response, evaluator), None

    def extremes(self, outcomes: Outcomes) -> Array:
        return -1.0 * (outcomes.y == 0) * (self.link == "log")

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

    def in_pymc(self, given: Given) -> tuple[str, dict[str, Any]]:
        return "Poisson", {"mu": given.centre}
