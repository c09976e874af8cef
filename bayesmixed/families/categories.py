"""What ordered and unordered categories share: a position for a response, and a chance each."""

from typing import Any

import numpy as np

from bayesmixed.common import Array, draw_categories
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given
from bayesmixed.families.responses import read_positions
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator


class Categories(Family):
    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, None]:
        return read_positions(response, evaluator, self.categories), None

    def mean(self, given: Given) -> tuple[Array, float]:
        """Of the categories' positions."""
        return given.centre @ np.arange(len(self.categories)), np.nan

    def variance(self, given: Given) -> Array:
        return given.centre @ np.arange(len(self.categories)) ** 2 - self.mean(given)[0] ** 2

    def cdf(self, y: Array, given: Given) -> Array:
        return np.sum(given.centre * (np.arange(len(self.categories)) <= y[..., None]), axis=-1)

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        return draw_categories(given.centre, rng)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Categorical", {"p": given.centre}

    @property
    def is_concave(self) -> bool:
        return True

    @property
    def has_dispersion(self) -> bool:
        return False
