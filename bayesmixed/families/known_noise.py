"""Rows with known standard errors, as in a meta-analysis: σ is 1, and the errors are precisions."""

from bayesmixed.common import Array
from bayesmixed.families.records import Parameter, Response
from bayesmixed.families.variants import Variant
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import measured
from bayesmixed.terms.evaluate import Evaluator

_OBSTACLE = "se() gives each row's. For errors that are known up to a factor, pass precision=."


class KnownNoise(Variant):
    # The fast paths for such models all estimate σ.
    is_homoscedastic = False

    @property
    def declared(self) -> tuple[Parameter, ...]:
        return Parameter("sigma", held=1.0, obstacle=_OBSTACLE), *super().declared[1:]

    def observations(
        self, response: Expression, evaluator: Evaluator, precision: Array, weights: Array
    ) -> Response:
        return super().observations(measured(response), evaluator, precision, weights)

    def noise_share(self, parameters: Array, sample: object) -> float:
        return float("inf")

    def light_tailed(self) -> None:
        return None
