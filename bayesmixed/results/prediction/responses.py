"""From the predictors' values to means, category probabilities and simulated responses."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.prior_root import typical_root
from bayesmixed.common import Array
from bayesmixed.families.location_scale import row_sd
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import NO_ROWS, Given
from bayesmixed.likelihood.quadrature.rules import normal_rule
from bayesmixed.results.inference import Inference, NormalInference
from bayesmixed.results.prediction.linear_predictor import Linear, drawn_predictor, normal_predictor
from bayesmixed.results.prediction.requests import Request
from bayesmixed.results.prediction.targets import Chunk


class Predictive(NamedTuple):
    """How some rows' responses follow from their predictors, under a fit."""

    inference: Inference
    family: Family
    predictors: dict[int, Linear]  # those that matter
    asked: int  # the predictor whose parameter is wanted, or 0 for the response
    precision: Array
    # Correlated residuals in units of their sd: as their series lets one expect, and drawn.
    expected: Array | None = None
    drawn: Array | None = None
    latent_variance: float = 0.0  # of a series in the predictor
    # A hazard's predictor is that of the first interval. These multiply it, and are draws by rows,
    # or by one row for all, by intervals.
    hazard_ratios: Array = NO_ROWS
    entries: Array = NO_ROWS  # from which its survival counts

    @property
    def linear(self) -> Linear:
        return self.predictors[self.asked]

    def with_linear(self, linear: Linear) -> "Predictive":
        return self._replace(predictors=self.predictors | {self.asked: linear})

    def given(self, values: dict[int, Array] | None = None) -> tuple[Array, list[Any]]:
        """The mean's predictor and the family's parameters, at these values of the predictors or
        else at their centres. A parameter that does not matter is NaN."""
        values = values or {index: linear.centre for index, linear in self.predictors.items()}
        constants = np.atleast_2d(self.inference.theta.family).T[:, :, None]
        with np.errstate(over="ignore"):
            varying = [np.exp(values.get(k + 1, np.nan)) for k in range(len(self.family.modelled))]
        return values[0], self.family.all_parameters(constants, varying)

    def mean(self) -> tuple[Array, Array]:
        """The mean of the response or of the parameter, and its slope in its own predictor."""
        mean, slope = self._mean_of_predictors()
        return mean if self.expected is None else mean + self._residuals(self.expected), slope

    def observations(self) -> Array:
        """With correlated residuals."""
        assert self.drawn is not None
        return self.family.unlinked(self.linear.centre)[0] + self._residuals(self.drawn)

    def _residuals(self, standardised: Array) -> Array:
        return standardised * row_sd(Given(0.0, self.given()[1], precision=self.precision))

    def _mean_of_predictors(self) -> tuple[Array, Array]:
        linear, family = self.linear, self.family
        link = family.parameter_of(self.asked).link if self.asked else family.mean_link
        if link == "identity":
            return linear.centre, np.ones((1, 1))
        rule = self
        if link == "log" and self.inference.result.population.is_normal:
            rule = self.with_linear(linear.at(linear.centre + linear.variance / 2))
        with np.errstate(over="ignore", invalid="ignore"):
            total = [
                np.broadcast_to(each, linear.centre.shape) for each in rule._averaged(self._mean_at)
            ]
        for index, place in enumerate(self.family.modelled_places, start=1):
            if (
                not self.asked
                and index in self.predictors
                and not self.family.declared[place].averages
            ):
                total = list(np.where(self.predictors[index].variance > 0, np.nan, total))
        return total[0], total[1]

    def _mean_at(self, values: dict[int, Array]) -> tuple[Array, Array]:
        if self.asked:
            parameter, value = self.family.parameter_of(self.asked), np.exp(values[self.asked])
            return parameter.shown(value), parameter.shown_slope(value)
        predictor, parameters = self.given(values)
        centre, slope = self.family.unlinked(predictor)
        mean, by_centre = self.family.mean(Given(centre, parameters, precision=self.precision))
        return mean, by_centre * slope

    def survival(self, times: Array) -> Array:
        """Draws by rows: the chance of a response beyond each row's time."""
        family = self.family
        if family.is_hazard:
            return self.accumulated(times).beyond_hazard()

        def beyond(values: dict[int, Array]) -> list[Array]:
            predictor, parameters = self.given(values)
            given = Given(family.unlinked(predictor)[0], parameters, precision=self.precision)
            return [1 - family.cdf(times, given)]

        return self._averaged(beyond)[0]

    def accumulated(self, times: Array) -> "Predictive":
        """With the log cumulative hazard as the predictor. Effects that are left out shift all of
        a row's intervals alike, and so shift that too."""
        cumulative = self.family.timeline.cumulative(self.hazard_ratios, times, self.entries)
        with np.errstate(divide="ignore"):
            logs = self.linear.centre + np.log(cumulative)
        return self.with_linear(self.linear._replace(centre=logs))

    def beyond_hazard(self) -> Array:
        """The survival, once the hazards are `accumulated`."""
        with np.errstate(over="ignore"):
            return self._averaged(lambda values: [np.exp(-np.exp(values[0]))])[0]

    def probabilities(self, differences: Array) -> Array:
        """Draws by rows by categories, given `threshold_differences` of the rows."""
        inference, family = self.inference, self.family
        if family.is_nominal:
            chances = self._averaged(lambda values: family.category_chances(self.given(values)[1]))
            return np.transpose(chances, (1, 2, 0))
        by_constants = (
            np.atleast_2d(inference.theta.family)[:, : len(family.constants)]
            @ family.threshold_matrix.T
        )
        coefficients = np.atleast_2d(inference.result.coefficients)[:, : differences.shape[2]]
        if (differences == differences[:, :1]).all():
            differences = differences[:, :1]
        by_columns = np.einsum("knp,sp->ksn", differences, coefficients, optimize=True)
        thresholds = family.in_order(by_constants.T[:, :, None] - by_columns)

        def of_categories(values: dict[int, Array]) -> list[Array]:
            predictor, parameters = self.given(values)
            below = family.unlinked((thresholds - predictor) / parameters[-1])[0]
            return family.chances(list(below))

        return np.transpose(self._averaged(of_categories), (1, 2, 0))

    def _averaged(self, function: Callable[[dict[int, Array]], Sequence[Any]]) -> Sequence[Any]:
        """The means of some functions of the predictors, over the effects that are left out.
        Different predictors' effects are independent."""
        centres = {index: linear.centre for index, linear in self.predictors.items()}
        if not any(linear.variance.any() for linear in self.predictors.values()):
            return function(centres)
        total: Any = 0.0
        for chosen in itertools.product(*map(self._own_nodes, centres)):
            shifts, weights = zip(*chosen, strict=True)
            if np.max(weight := math.prod(weights)) > 1e-12:
                values = dict(zip(centres, map(np.add, centres.values(), shifts), strict=True))
                total = total + weight * np.array(function(values))
        return list(total)

    def _own_nodes(self, index: int) -> list[tuple[Any, Any]]:
        left_out = self.predictors[index].variance
        if not left_out.any():
            return [(0.0, 1.0)]
        # The wider the effects, the more an inverse link looks like a step to the rule.
        roots = self.inference.theta.roots
        variance = self.latent_variance + sum(
            np.mean(typical_root(roots, term) ** 2) * len(term.grouping.effects) ** 2
            for term in self.inference.structure.random_terms_of(index)
        )
        for block in self.inference.structure.random_blocks:
            tau = self.inference.structure.tau_of(block, self.inference.theta)
            variance += np.mean(tau**2) / block.unit**2
        rule = normal_rule(int(min(16 + 2 * variance, 200)), 1)
        return list(
            self.inference.result.population.shifts(
                left_out, self.predictors[index].covariates, rule
            )
        )


def rule_for(inference: Inference, family: Family, chunk: Chunk, request: Request) -> Predictive:
    predictors = {}
    for index, rows in chunk.rows.items():
        if isinstance(inference, NormalInference):
            fitted = normal_predictor(inference, rows)
        else:
            seed = request.seed if request.draws_new_effects else None
            without = range(len(rows.codes)) if request.groups == "zero" else ()
            fitted = drawn_predictor(inference, rows, seed, without)
        predictors[index] = fitted.at(fitted.centre) if request.groups == "zero" else fitted
    asked = request.predictor
    linear, expected, drawn, variance = chunk.forecaster.at(
        chunk.places, predictors[asked], inference, request
    )
    return Predictive(
        inference,
        family,
        predictors | {asked: linear},
        asked,
        chunk.precision,
        expected,
        drawn,
        variance,
    )
