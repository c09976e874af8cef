"""Positive responses whose logarithm is normal: the predictor is its mean, and σ its sd."""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.gaussian import Gaussian
from bayesmixed.families.location_scale import row_sd
from bayesmixed.families.records import DesignRows, Given, Outcomes, Parameter, Response
from bayesmixed.families.responses import read_positive
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


class LogNormal(Gaussian):
    """The fitters see Gaussian rows of log y, so all that is exact for those is exact here."""

    name = "lognormal"
    takes_partitions = False
    links = ("identity",)
    # The mean grows as exp(σ²/2), which has no average over a lognormal σ.
    declared = (Parameter("sigma", moves_mean=True, averages=False),)
    ends = 0.0, np.inf
    correlates_residuals = False
    mean_link = "log"

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        return read_positive(response, evaluator, self.name), None

    def design_rows(self, response: Response) -> DesignRows:
        with np.errstate(divide="ignore"):
            y = np.log(response.y)
            lower = np.log(response.lower.clip(0))
            upper = np.log(response.upper)
        return super().design_rows(response._replace(y=y, lower=lower, upper=upper))

    def base_measure(self, outcomes: Outcomes) -> Array:
        return super().base_measure(outcomes) - outcomes.y  # the logarithm's Jacobian

    def mean(self, given: Given) -> tuple[Array, Array]:
        mean = np.exp(given.centre + row_sd(given) ** 2 / 2)
        return mean, mean

    def variance(self, given: Given) -> Array:
        return self.mean(given)[0] ** 2 * np.expm1(super().variance(given))

    def cdf(self, y: Array, given: Given) -> Array:
        with np.errstate(divide="ignore"):
            return super().cdf(np.log(np.maximum(y, 0)), given)

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        return np.exp(super().draw(given, rng))

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "LogNormal", super().in_pymc(given, math)[1]
