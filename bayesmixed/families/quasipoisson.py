"""Counts whose variance is φ times their mean, with no distribution beyond that.

The kernel is the Poisson's. φ is the variance of the working model's noise.
"""

from typing import Any, NoReturn

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.families.poisson import Poisson
from bayesmixed.families.records import Given, Outcomes, Parameter, Sample, StartingValue, sd_prior
from bayesmixed.families.responses import read_counts
from bayesmixed.formula.records import Expression
from bayesmixed.numerics.gammas import reduced_log_factorial
from bayesmixed.terms.evaluate import Evaluator


class QuasiPoisson(Poisson):
    name = "quasipoisson"
    takes_partitions = False
    tail = None
    takes_precision = True
    quasi_cure = "For overdispersed counts use family='negbinomial'."
    pearson_from_moments = True

    @property
    def declared(self) -> tuple[Parameter, ...]:
        obstacle = "that takes a likelihood. Use family='negbinomial' with 'alpha ~ ...'."
        return (Parameter("phi", obstacle=obstacle),)

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        return {"phi": StartingValue(sample.precision, sd_prior(2.5))}

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        return read_counts(response, evaluator, whole=False), None

    def with_dispersion(self, log_density: Array, outcomes: Outcomes, constants: Array) -> Array:
        """Nelder and Pregibon's extended quasi-likelihood."""
        saturated, (phi,) = -reduced_log_factorial(outcomes.y), constants
        misfit = (log_density - outcomes.precision * saturated) / phi
        return saturated + misfit - np.log(phi / outcomes.precision) / 2

    def dispersion(self, constants: Array) -> float:
        return float(constants[0])

    def variance(self, given: Given) -> Array:
        return given.parameters[0] * given.centre / given.precision

    def residual_cdf(self, y: Array, given: Given) -> Array:
        """A negative binomial's or, for a variance below the mean, a rescaled Poisson's."""
        ratio = given.parameters[0] / given.precision
        excess = np.maximum(ratio - 1, 1e-6)
        wider = special.betainc(given.centre / excess, y + 1, 1 / (1 + excess))
        narrower = special.gammaincc((y + 0.5) / ratio + 0.5, given.centre / ratio)
        return np.where(ratio > 1, wider, narrower)

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ValueError("quasipoisson has no distribution to draw from. Use family='negbinomial'.")

    cdf = draw = in_pymc = _refuse  # type: ignore[assignment]
