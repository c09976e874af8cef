"""Unordered categories: the multinomial logit.

Each category but the first has a predictor, which is the logarithm of its chance over the first's.
So the categories are the family's parameters. The mean's predictor is the first category's, and
has no terms.
"""

import itertools
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayesmixed.common import Array, DataError
from bayesmixed.compiled import kernel
from bayesmixed.families.categories import Categories
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.records import MEAN, Given, Outcomes, Parameter, Sample, StartingValue
from bayesmixed.families.responses import find_categories
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

_MAX_UNORDERED = 20


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, ratios: Array) -> None:
    for row in range(len(predictor)):
        category, column = int(outcomes.y[row]), min(row, ratios.shape[1] - 1)
        first, others = np.exp(predictor[row]), ratios[:, column].sum()
        total = first + others
        out[DENSITY, row] = np.log((ratios[category - 1, column] if category else first) / total)
        out[SCORE, row] = (category == 0) - first / total
        out[CURVATURE, row] = out[INFORMATION, row] = first / total * others / total
        for index in range(len(ratios)):
            slope = 1 / ratios[index, column] if category == index + 1 else 0.0
            out[PARAMETERS + index, row] = slope - 1 / total


class Categorical(Categories):
    name = "categorical"
    links = ("logit",)
    support = "nominal"
    kernel = staticmethod(_rows)
    is_canonical = True

    @property
    def _names(self) -> list[str]:
        return [str(category) for category in self.categories[1:]]

    @property
    def declared(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, moves_mean=True, is_location=True) for name in self._names)

    def own_name(self, parameter: str) -> str:
        """brms puts mu before a category's label."""
        return parameter if parameter in self._names else parameter.removeprefix("mu")

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        """The priors' centres are zero, so that they favour no category."""
        return {name: StartingValue(1.0, ("LogNormal", {})) for name in self._names}

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        super().with_categories_of(response, evaluator)
        levels, name = find_categories(response, evaluator), response.label
        if not 0 < len(levels) <= _MAX_UNORDERED:
            raise DataError(
                f"{name} has more than the limit of {_MAX_UNORDERED} unordered categories. Merge "
                "the rare ones or, if they are ordered, use family='cumulative'."
            )
        if MEAN in map(str, levels[1:]):
            raise DataError(f"A category of {name} is called {MEAN!r}, which is taken. Rename it.")
        return replace(self, categories=levels)

    def category_chances(self, parameters: list[Any]) -> list[Any]:
        total = 1 + sum(parameters)
        return [1 / total, *(ratio / total for ratio in parameters)]

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        weights = np.vstack([np.exp(predictor), parameters])
        total, names = weights.sum(axis=0), [MEAN, *self._names]
        chances = weights / total
        pairs = itertools.combinations(range(len(names)), 2)
        entries = {(names[j], names[i]): -chances[i] * chances[j] for i, j in pairs}
        for index, name in enumerate(names):
            entries[name, name] = chances[index] * np.delete(chances, index, axis=0).sum(axis=0)
        return entries

    def residuals(
        self, y: Array, predictor: Array, given: Given, score: Array, information: Array
    ) -> tuple[Array, Array]:
        """Pearson's is that of the observed category against all others."""
        chances = np.array(self.category_chances(list(given.parameters)))
        chance = chances[y.astype(int), np.arange(len(y))]
        return score / information, np.sqrt((1 - chance) / chance)
