"""What the ordinal families share: thresholds θ on a latent scale of deviation s.

The chances come from F((θ − η)/s). A threshold is one of the `threshold_columns`, whose
coefficient the predictor subtracts, plus a linear function of the family's parameters.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmixed.common import DataError, listing
from bayesmixed.families.binomial import CHANCE_LINKS
from bayesmixed.families.categories import Categories
from bayesmixed.families.records import (
    Guide,
    Parameter,
    Sample,
    deviation_prior,
)
from bayesmixed.families.responses import (
    MAX_CATEGORIES,
    find_categories,
)
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

SCALE = Parameter("scale", held=1.0, moves_mean=True)


class Ordinal(Categories):
    """The scale is the last parameter."""

    links = CHANCE_LINKS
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

    def guides(self, sample: Sample) -> dict[str, Guide]:
        return {"scale": Guide(1.0, deviation_prior(1.0), spread=0.4)}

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
        codes = values.cat.codes
        empty = [
            values.cat.categories[c] for c in set(range(codes.min(), codes.max())) - set(codes)
        ]
    elif any(isinstance(level, str) for level in levels):
        raise DataError(f"The labels of {name} ({listing(levels)}) have no order. {cure}")
    elif list(levels) != sorted(levels):
        raise DataError(f"The categories of {name} are not in numerical order. {cure}")
    else:
        steps = np.diff(np.array(levels, dtype=float))
        empty = [
            level + 1 for level, step in zip(levels, steps, strict=False) if step > 1 == steps.min()
        ]
    if empty:
        raise DataError(
            f"{name} has no rows in the middle category {listing(empty)}, whose thresholds cannot "
            "be estimated. Merge it with a neighbour, or declare an ordered Categorical without it."
        )
