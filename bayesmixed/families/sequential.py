"""The sequential model: P(Y = k | Y ≥ k) = F((θₖ − η)/s).

An observation passes through stages until it stops, so it is one binary row of the design for each
stage that it reaches. Every stage's threshold is a column.
"""

import itertools
import operator
from typing import Any

import numpy as np

from bayesmixed.common import Array, stages_reached
from bayesmixed.compiled import kernel
from bayesmixed.families.binomial import binomial_terms
from bayesmixed.families.categories import SCALE, Ordinal
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.links import through_link
from bayesmixed.families.records import MEAN, DesignRows, Outcomes, Response


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    stops, scales = outcomes.y, parameters[0]
    for row in range(len(stops)):
        rate = 1 / scales[min(row, len(scales) - 1)]
        x = -rate * predictor[row]
        out[DENSITY, row], score, curvature, information = binomial_terms(link, x, stops[row], 1.0)
        out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = through_link(
            score, curvature, information, -rate, 0.0
        )
        out[PARAMETERS, row] = -rate * x * score


class Sequential(Ordinal):
    name = "sequential"
    kernel = staticmethod(_rows)
    declared = (SCALE,)

    def with_specific_effects(self) -> "Sequential":
        return self

    def design_rows(self, response: Response) -> DesignRows:
        y = response.y
        source, stage = stages_reached(np.minimum(y.astype(int) + 1, len(self.categories) - 1))
        stops = (stage == y[source]).astype(float)
        return DesignRows(source, stage, Outcomes(stops, *np.ones((2, len(stops)))))

    def extremes(self, outcomes: Outcomes) -> Array:
        return 1 - 2 * outcomes.y

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        # A step in log s moves η/s as far as a step of −η in the predictor does.
        return {(MEAN, "scale"): -predictor * of_mean, ("scale", "scale"): predictor**2 * of_mean}

    def beyond(self, below: list[Any]) -> list[Any]:
        return list(itertools.accumulate((1 - chance for chance in below), operator.mul))

    @property
    def threshold_columns(self) -> list[str]:
        return self.threshold_labels


class EquidistantSequential(Sequential):
    """The first and the last threshold are columns, and the others lie evenly between them."""

    name = "sequential(threshold='equidistant')"

    @property
    def threshold_columns(self) -> list[str]:
        labels = self.threshold_labels
        return labels[:1] + labels[1:][-1:]

    @property
    def stages(self) -> int:
        return len(self.threshold_labels)

    @property
    def threshold_loadings(self) -> Array:
        way = np.linspace(0, 1, self.stages)
        return np.column_stack([1 - way, way])[:, : len(self.threshold_columns)]
