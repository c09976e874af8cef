"""A family of which some rows are known only to lie below, above or between bounds.

Such a row contributes the chance of that, from the family's `tail`. The family's distribution, and
so each prediction, remains that of the response before it is censored.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, FormulaError
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.censoring import entry_of, read_ends
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given, Outcomes, Response
from bayesmixed.families.tails import Edge, Tail, difference
from bayesmixed.families.variants import Variant
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

_LOG_HALF = -np.log(2)


@inlined_kernel
def _fill(out: Array, row: int, tail: Tail) -> None:
    out[DENSITY, row], out[SCORE, row], out[CURVATURE, row] = tail[:3]
    # The expectation depends on how rows come to be censored, which the model leaves open. The
    # curvature replaces it, with a floor that a log-concave tail never reaches.
    out[INFORMATION, row] = max(tail.curvature, min(tail.score**2, out[INFORMATION, row]) / 20)
    if len(out) > PARAMETERS:
        out[PARAMETERS, row] = tail.by_first
    if len(out) > PARAMETERS + 1:
        out[PARAMETERS + 1, row] = tail.by_second


def _kernel_around(exact: Any, tail: Any) -> Callable[..., None]:
    def rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, values: Array) -> None:
        exact(out, outcomes, link, predictor, values)
        for row in range(len(predictor)):
            lower, upper = outcomes.lower[row], outcomes.upper[row]
            if np.isnan(lower):
                continue
            precision, column = outcomes.precision[row], min(row, values.shape[1] - 1)
            first = values[0, column] if len(values) > 0 else 0.0
            given = link, predictor[row], first, values[1, column] if len(values) > 1 else 0.0
            term = Tail(0.0, 0.0, 0.0, 0.0, 0.0)
            if lower > -np.inf:
                term = tail(Edge(lower, True, precision), *given)
            if upper < np.inf and lower == -np.inf:
                term = tail(Edge(upper, False, precision), *given)
            elif upper < np.inf:
                # Subtract in whichever tail is the smaller, to keep the digits.
                is_above = term.log_chance < _LOG_HALF
                if not is_above:
                    term = tail(Edge(upper, False, precision), *given)
                inner = Edge(upper if is_above else lower, is_above, precision)
                term = difference(term, tail(inner, *given))
            _fill(out, row, term)

    return kernel(rows)


class Censored(Variant):
    pearson_from_moments = False  # a censored row has no y to set against the mean
    is_censored = True
    correlates_residuals = False
    is_concave = False
    is_normal = False
    laplace_by_curvature = True

    @classmethod
    def members(cls, family: type[Family]) -> dict[str, Any]:
        return {"kernel": staticmethod(_kernel_around(family.kernel, family.tail))}

    def observations(
        self, response: Expression, evaluator: Evaluator, precision: Array, weights: Array
    ) -> Response:
        if entry_of(response):
            raise FormulaError("Only family='cox' takes times of entry. Write Surv(time, event).")
        y, lower, upper = read_ends(response, evaluator, self.ends, self.support == "count")
        name = response.label
        alone = Evaluator(pd.DataFrame({name: y}, evaluator.frame.index), {}, evaluator.weights)
        observed = super().observations(Expression(name, "column", name), alone, precision, weights)
        return observed._replace(lower=lower, upper=upper)

    def extremes(self, outcomes: Outcomes) -> Array:
        sides = 1.0 * (outcomes.upper == np.inf) - (outcomes.lower == -np.inf)
        return np.where(np.isnan(outcomes.lower), super().extremes(outcomes), sides)

    def base_measure(self, outcomes: Outcomes) -> Array:
        return np.where(np.isnan(outcomes.lower), super().base_measure(outcomes), 0.0)

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        """A censored row keeps the same share of its information about every predictor. That only
        steers the fitters' steps."""
        out = np.empty((PARAMETERS + len(parameters), len(predictor)))
        self.parts[1].kernel(out, outcomes, self.link_code, predictor, parameters)
        whole = out[INFORMATION]
        fractions = np.divide(of_mean, whole, out=np.ones(len(whole)), where=whole > 0)
        entries = super().information(outcomes, predictor, parameters, whole)
        return {pair: values * fractions for pair, values in entries.items()}

    def safe_curvature(
        self, outcomes: Outcomes, predictor: Array, score: Array, curvature: Array, expected: Array
    ) -> Array:
        exact = super().safe_curvature(outcomes, predictor, score, curvature, expected)
        return np.where(np.isnan(outcomes.lower), exact, expected)

    def share_of_weight(
        self,
        outcomes: Outcomes,
        parameters: Array,
        density: Array,
        curvature: Array,
        expected: Array,
    ) -> Array | float:
        exact = super().share_of_weight(outcomes, parameters, density, curvature, expected)
        return np.where(np.isnan(outcomes.lower), exact, 1.0)

    def residuals(
        self, y: Array, predictor: Array, given: Given, score: Array, information: Array
    ) -> tuple[Array, Array]:
        """The score is the residual's expectation given the bounds."""
        return Family.residuals(self, y, predictor, given, score, np.maximum(information, 1e-300))

    def light_tailed(self) -> None:
        return None
