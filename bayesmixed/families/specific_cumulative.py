"""The cumulative logit model with category-specific effects: P(Y ≤ k) = F((θₖ − ηₖ)/s).

A category's chance lies between two thresholds that move apart. Under the logit link it is a
product, of which each factor has one linear predictor:

    F(b) − F(a) = F(b) · (1 − F(a)) · (1 − exp(a − b)).

So an observation has up to three rows that count: it stays below its upper threshold, passes its
lower one, and needs a gap between the two. Every threshold is a column.
"""

from typing import Any

import numpy as np

from bayesmixed.common import Array, warn
from bayesmixed.compiled import kernel
from bayesmixed.families.binomial import binomial_terms
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import through_link
from bayesmixed.families.records import DesignRows, Outcomes, Response
from bayesmixed.families.sequential import Sequential
from bayesmixed.numerics.elementary import expm1, log

# A row's outcome. Two kinds have a negligible weight: the gaps of the categories that were not
# observed, which must be positive too, and a row that only makes the first threshold's lead.
_PASSES, _STAYS, _LEADS, _GAP, _OTHER_GAP = range(5)
_OTHER_WEIGHT = 1e-9


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    kinds, scales = outcomes.y, parameters[0]
    for row in range(len(kinds)):
        rate = 1 / scales[min(row, len(scales) - 1)]
        x = -rate * predictor[row]
        weight = _OTHER_WEIGHT if kinds[row] == _LEADS or kinds[row] == _OTHER_GAP else 1.0
        if kinds[row] < _GAP:
            density, score, curvature, _ = binomial_terms(
                link, x, 1.0 * (kinds[row] == _STAYS), 1.0
            )
        elif x > 0:
            chance = -expm1(-x)
            density, score, curvature = log(chance), 1 / chance - 1, (1 - chance) / chance**2
        else:
            density, score, curvature = -np.inf, np.nan, np.nan
        density, score, curvature = weight * density, weight * score, weight * curvature
        out[DENSITY, row], out[PARAMETERS, row] = density, -rate * x * score
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            score, curvature, curvature, -rate, 0.0
        )


class SpecificCumulative(Sequential):
    """Its rows are binary ones at thresholds, as the sequential model's are, but for the gaps."""

    name = "cumulative(threshold='specific')"
    links = ("logit",)
    kernel = staticmethod(_rows)
    has_gap_rows = True

    def design_rows(self, response: Response) -> DesignRows:
        """A gap's stage is that of the threshold above it."""
        y, last = response.y.astype(int)[:, None], len(self.categories) - 1
        above = np.broadcast_to(np.arange(1, last), (len(y), last - 1))
        stages = np.hstack([np.where(y > 1, 0, -1), y - 1, y, above])
        kinds = np.hstack(
            [0 * y + [_LEADS, _PASSES, _STAYS], np.where(above == y, _GAP, _OTHER_GAP)]
        )
        exists = (stages >= 0) & (stages < last)
        outcomes = Outcomes(kinds[exists].astype(float), *np.ones((2, exists.sum())))
        return DesignRows(np.nonzero(exists)[0], stages[exists], outcomes)

    def gap_rows(self, outcomes: Outcomes) -> Array:
        return outcomes.y >= _GAP

    def extremes(self, outcomes: Outcomes) -> Array:
        return np.where(np.isin(outcomes.y, (_LEADS, _PASSES)), 1.0, -1.0)

    def beyond(self, below: list[Any]) -> list[Any]:
        return [1 - chance for chance in below]

    @property
    def threshold_starts(self) -> Array:
        """Those of equally likely categories."""
        return self.linked(np.arange(1, len(self.categories)) / len(self.categories))

    def in_order(self, thresholds: Array) -> Array:
        if crossed := int((np.diff(thresholds.mean(axis=1), axis=0) < -1e-6).any(axis=0).sum()):
            warn(
                f"cs() makes the thresholds cross in {crossed} row(s), which lie beyond the fitted "
                "ones. The categories between them get the chance 0. To predict there, use "
                "family='sequential'."
            )
        return np.maximum.accumulate(thresholds)
