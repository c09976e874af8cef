"""A binary response: the binomial with one trial a row."""

from typing import Any, Self

from bayesmixed.families.binomial import Binomial
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


class Bernoulli(Binomial):
    name = "bernoulli"

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        Family.with_categories_of(self, response, evaluator)  # refuses trials
        return super().with_categories_of(response, evaluator)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Bernoulli", {"p": given.centre}
