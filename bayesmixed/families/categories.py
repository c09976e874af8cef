"""What ordered and unordered categories share: a position for a response, and a chance each."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, draw_categories, listing
from bayesmixed.families.binomial import CHANCE_LINKS
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given, Parameter, Sample, StartingValue, sd_prior
from bayesmixed.families.responses import MAX_CATEGORIES, find_categories, read_positions
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

SCALE = Parameter("scale", held=1.0, moves_mean=True)


class Categories(Family):
    is_concave = True
    has_dispersion = False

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


class Ordinal(Categories):
    """Thresholds θ on a latent scale, whose standard deviation s is the last parameter.

    The chances come from F((θ − η)/s). A threshold is one of the `threshold_columns`, whose
    coefficient the predictor subtracts, plus a linear function of the family's parameters.
    """

    links: ClassVar[tuple[str, ...]] = CHANCE_LINKS
    support = "ordinal"

    @abstractmethod
    def beyond(self, below: list[Any]) -> list[Any]:
        """From F at each threshold, the chance of a category beyond it."""

    def chances(self, below: list[Any]) -> list[Any]:
        beyond = self.beyond(below)
        return [this - later for this, later in zip([1, *beyond], [*beyond, 0], strict=True)]

    @property
    def threshold_labels(self) -> list[str]:
        pairs = zip(self.categories, self.categories[1:], strict=False)
        return [f"threshold[{lower}|{upper}]" for lower, upper in pairs]

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        return {"scale": StartingValue(1.0, sd_prior(1.0), spread=0.4)}

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        super().with_categories_of(response, evaluator)
        levels = find_categories(response, evaluator)
        _check_order(evaluator.labels(response), levels, response.label)
        return replace(self, categories=levels)


def _check_order(values: pd.Series, levels: tuple[Any, ...], name: str) -> None:
    if not levels:
        raise DataError(f"{name} has more than the limit of {MAX_CATEGORIES} ordinal categories.")
    cure = f"Declare the order with pandas.Categorical(data[{name!r}], categories, ordered=True)."
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        codes, declared = values.cat.codes, values.cat.categories
        empty = [declared[code] for code in set(range(codes.min(), codes.max())) - set(codes)]
    elif any(isinstance(level, str) for level in levels):
        raise DataError(f"The labels of {name} ({listing(levels)}) have no order. {cure}")
    elif list(levels) != sorted(levels):
        raise DataError(f"The categories of {name} are not in numerical order. {cure}")
    else:
        steps = np.diff(np.array(levels, dtype=float))
        empty = [levels[i] + 1 for i, step in enumerate(steps) if step > 1 == steps.min()]
    if empty:
        raise DataError(
            f"{name} has no rows in the middle category {listing(empty)}, whose thresholds cannot "
            "be estimated. Merge it with a neighbour, or declare an ordered Categorical without it."
        )
