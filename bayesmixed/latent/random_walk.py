"""``rw()``: a random walk over a covariate's distinct values, or over ordered labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError
from bayesmixed.data.labels import plain_label
from bayesmixed.formula.bases import MAX_BASIS
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.latent.smooth import Draft, Penalised, Smooth, Surroundings
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.splines import BSplines


@dataclass(frozen=True)
class RandomWalk(Smooth):
    example = "rw(round(x))"

    @classmethod
    def draft(cls, spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> Draft:
        """Straight lines between the levels, which is what a walk in continuous time expects."""
        (covariate,), order = spec.covariates, spec.options["order"]
        levels: tuple[Any, ...] = ()
        if evaluator.is_factor(covariate):
            values = evaluator.labels(covariate)
            if not (isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered):
                raise DataError(
                    f"{spec.label} needs numbers, dates or ordered labels. Declare the order with "
                    "pandas.Categorical(values, categories, ordered=True)."
                )
            levels = tuple(map(plain_label, values.cat.categories))
        knots = np.arange(float(len(levels))) if levels else np.unique(evaluator.numbers(covariate))
        if not max(order, 1) < len(knots) <= MAX_BASIS:
            raise DataError(
                f"{spec.label} has {len(knots)} level(s), but needs from {max(order, 1) + 1} up to "
                f"the limit of {MAX_BASIS}. For a continuous covariate, use s()."
            )
        splines = BSplines.on(knots, 1)
        even = np.allclose(np.diff(knots), knots[1] - knots[0], rtol=1e-9, atol=0)
        return Penalised(
            splines, splines.differences(order), levels, walk_order=order if even else None
        )

    def grid(self) -> list[Array]:
        assert isinstance(self.basis.raw, BSplines)
        return super().grid() if self.levels else [self.basis.raw.knots[1:-1]]
