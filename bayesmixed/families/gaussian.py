"""The normal distribution."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import PROBIT, mean_and_slopes, through_link
from bayesmixed.families.location_scale import LocationScale, row_sd
from bayesmixed.families.records import Given, Outcomes, Parameter
from bayesmixed.families.tails import Edge, Tail, standard_tail


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, precision, sigmas = outcomes.y, outcomes.precision, parameters[0]
    sigma = log_sigma = 0.0
    for row in range(len(y)):
        if row < len(sigmas):
            sigma, log_sigma = sigmas[row], np.log(sigmas[row])
        mean, slope, bend = mean_and_slopes(link, predictor[row])
        information = precision[row] / sigma**2
        score = (y[row] - mean) * information
        squares = score * (y[row] - mean)
        out[DENSITY, row], out[PARAMETERS, row] = -squares / 2 - log_sigma, (squares - 1) / sigma
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            score, information, information, slope, bend
        )
    for part in range(PARAMETERS + 1, len(out)):  # a subclass's, which act on no row
        for row in range(len(y)):
            out[part, row] = 0.0


@kernel
def _tail(edge: Edge, link: int, predictor: float, sigma: float, _: float) -> Tail:
    mean, slope, bend = mean_and_slopes(link, predictor)
    rate = np.sqrt(edge.precision) / sigma
    z = (edge.bound - mean) * rate
    log_chance, score, curvature = standard_tail(PROBIT, z, edge.is_above)
    by_predictor = through_link(score, curvature, 0.0, -rate * slope, -rate * bend)
    return Tail(log_chance, by_predictor[0], by_predictor[1], -score * z / sigma, 0.0)


class Gaussian(LocationScale):
    name = "gaussian"
    takes_partitions = True
    links: ClassVar[tuple[str, ...]] = ("identity", "log")
    kernel = staticmethod(_rows)
    tail: ClassVar[Any] = staticmethod(_tail)
    declared: ClassVar[tuple[Parameter, ...]] = (Parameter("sigma"),)

    def base_measure(self, outcomes: Outcomes) -> Array:
        return super().base_measure(outcomes) - np.log(2 * np.pi) / 2

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        return {("sigma", "sigma"): 2.0}

    def variance(self, given: Given) -> Array:
        return row_sd(given) ** 2

    def cdf(self, y: Array, given: Given) -> Array:
        return special.ndtr((y - given.centre) / row_sd(given))

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        return given.centre + row_sd(given) * rng.standard_normal(given.centre.shape)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": given.centre, "sigma": row_sd(given)}

    @property
    def is_normal(self) -> bool:
        return self.link == "identity"


class _UnitNoise(Gaussian):
    declared = (Parameter("sigma", held=1.0),)


# For working models: with a σ to estimate, and with a σ of 1.
FREE_NOISE, UNIT_NOISE = Gaussian("identity"), _UnitNoise("identity")
