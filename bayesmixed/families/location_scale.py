"""What the Gaussian and Student's t share: a centre, and a scale σ around it."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given, Outcomes, Sample, StartingValue, sd_prior
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


def row_sd(given: Given) -> Array:
    """σ is that of a row of precision 1."""
    return given.parameters[0] / given.precision**0.5


class LocationScale(Family):
    """σ is the first parameter."""

    support = "real"
    takes_precision = True
    correlates_residuals = True

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        scale = sample.spread * sample.precision**0.5
        return {"sigma": StartingValue(scale / 2, sd_prior(scale or 1.0), information=2)}

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        return evaluator.numbers(response), None

    def base_measure(self, outcomes: Outcomes) -> Array:
        return np.log(outcomes.precision) / 2

    def noise_fraction(self, parameters: Array, sample: Sample) -> float:
        return parameters[0].min() / sample.spread / sample.precision**0.5

    def residuals(
        self, y: Array, predictor: Array, given: Given, score: Array, information: Array
    ) -> tuple[Array, Array]:
        if self.link != "identity":
            return super().residuals(y, predictor, given, score, information)
        # A t's score bends outliers back towards zero, which would hide them.
        return y - predictor, (y - predictor) / row_sd(given)

    @property
    def is_concave(self) -> bool:
        return self.is_normal

    @property
    def sd_place(self) -> int | None:
        return 0 if self.link == "identity" else None
