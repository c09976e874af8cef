"""Positive responses, such as lifetimes, whose hazard is a power of time.

With the mean μ and the shape α, z = α·log(y·Γ(1 + 1/α)/μ) is the logarithm of a standard
exponential variable. The coefficients stretch time: times −α, they are log hazard ratios.
"""

from math import lgamma
from typing import Any

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import CLOGLOG
from bayesmixed.families.positive import PositiveWithShape
from bayesmixed.families.records import MEAN, Given, Outcomes, Sample, StartingValue
from bayesmixed.families.tails import Edge, Tail, standard_tail
from bayesmixed.numerics.gammas import digamma


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    y, alphas = outcomes.y, parameters[0]
    alpha = log_alpha = log_gamma = psi = 0.0
    for row in range(len(y)):
        if row < len(alphas) and alphas[row] != alpha:
            alpha, log_alpha = alphas[row], np.log(alphas[row])
            log_gamma, psi = lgamma(1 + 1 / alpha), digamma(1 + 1 / alpha)
        z = alpha * (np.log(y[row]) - predictor[row] + log_gamma)
        waited = np.exp(z)
        out[DENSITY, row], out[SCORE, row] = log_alpha + z - waited, alpha * (waited - 1)
        out[CURVATURE, row], out[INFORMATION, row] = alpha**2 * waited, alpha**2
        out[PARAMETERS, row] = (1 + (1 - waited) * (z - psi)) / alpha


@kernel
def _tail(edge: Edge, link: int, predictor: float, alpha: float, _: float) -> Tail:
    z = alpha * (np.log(edge.bound) - predictor + lgamma(1 + 1 / alpha))
    log_chance, score, curvature = standard_tail(CLOGLOG, z, edge.is_above)
    if edge.is_above:
        curvature = -score  # the general form cancels for large z
    by_alpha = score * (z - digamma(1 + 1 / alpha)) / alpha
    return Tail(log_chance, -alpha * score, alpha**2 * curvature, by_alpha, 0.0)


def _scale(given: Given, math: Any) -> Any:
    return given.centre / np.exp(math.gammaln(1 + 1 / given.parameters[0]))


class Weibull(PositiveWithShape):
    name = "weibull"
    links = ("log",)
    kernel, tail = staticmethod(_rows), staticmethod(_tail)
    pearson_from_moments = True
    is_orthogonal = False

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        logs = np.log(sample.y)
        logs -= np.average(logs, weights=sample.weights)
        sd = np.average(logs**2, weights=sample.weights) ** 0.5
        # The sd of log y is π/(α·√6), all of which the start leaves to the noise.
        start = np.pi / 6**0.5 / (sd or 1.0)
        return {
            "alpha": StartingValue(start, ("LogNormal", {"mu": np.log(start), "sigma": 1.5}), 1.6)
        }

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        shift = 1 - np.euler_gamma - special.digamma(1 + 1 / parameters[0])
        return {
            (MEAN, "alpha"): -parameters[0] * shift,
            ("alpha", "alpha"): np.pi**2 / 6 + shift**2,
        }

    @property
    def is_concave(self) -> bool:
        """Its curvature can be too small beside the information that it shares with α."""
        return not self.modelled

    @property
    def laplace_by_curvature(self) -> bool:
        return bool(self.modelled)

    def noise_fraction(self, parameters: Array, sample: Sample) -> float:
        return sample.mean / sample.spread / parameters[0].max()

    def variance(self, given: Given) -> Array:
        once, twice = (special.gammaln(1 + power / given.parameters[0]) for power in (1, 2))
        return given.centre**2 * np.expm1(twice - 2 * once)

    def cdf(self, y: Array, given: Given) -> Array:
        return -np.expm1(-((np.maximum(y, 0) / _scale(given, special)) ** given.parameters[0]))

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        waited = rng.standard_exponential(given.centre.shape)
        return _scale(given, special) * waited ** (1 / given.parameters[0])

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Weibull", {"alpha": given.parameters[0], "beta": _scale(given, math)}
