"""How wide the default priors must be, if they are not to decide what the data determine.

The usual scale is the response's standard deviation, or 1 on a link's scale. That is too small
where the response hides its noise, where columns are close, and where a link's effects are large.
"""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import PriorChoice
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.likelihood.expansion.excerpt import joined, pilot_excerpt
from bayesmixed.likelihood.objectives.initial import free_columns
from bayesmixed.priors.distribution import COEFFICIENT_WIDTH
from bayesmixed.priors.regression import Regression, regress
from bayesmixed.terms.standardise import independent_columns
from bayesmixed.terms.summaries import joined_factor, weighed_factor

_ROOM = 1.5  # a prior's width, in units of the least size that the data allow
# Columns that are still closer need the prior to keep the normal equations solvable.
_MOST_INFLATION = 1e5
_ENOUGH_ROWS = 100_000  # to tell how large the effects are


class Scales(NamedTuple):
    predictors: Array  # for the standard deviations of each one's smooths and random effects
    coefficients: Array  # for each unpenalised column
    family: list[PriorChoice]
    chances: Mapping[str, float] = MappingProxyType({})  # added to terms' under selection


def usual_scales(design: Design) -> Scales:
    """These take no pass over the rows."""
    family = [initial.prior for initial in design.starting_values]
    return Scales(design.spreads, _of_columns(design, design.spreads), family)


def sufficient_scales(design: Design) -> Scales:
    """The usual ones, widened where the data call for it."""
    inflations, fit = _inflations(design), None
    if inflations is not None and not _spread_bounds_effects(design):
        is_vast = design.tally.used > 5 * _ENOUGH_ROWS
        fit = regress(
            joined(design.family, [pilot_excerpt(design, _ENOUGH_ROWS)]) if is_vast else design
        )
    predictors = np.r_[max(design.spread, _hidden_noise(design, fit)), design.spreads[1:]]
    coefficients = _of_columns(design, predictors)
    if design.family.is_censored:
        # Censored rows tell little more than a probit's, whose slopes need as firm a prior.
        is_slope = ~design.structure.constant[design.structure.unpenalised]
        firmer = np.maximum(_of_columns(design, design.spreads), coefficients / COEFFICIENT_WIDTH)
        coefficients = np.where(is_slope, firmer, coefficients)
    if inflations is not None:
        # The part of a column that the others lack keeps half of the usual width.
        coefficients *= np.clip(inflations / 2, 1, _MOST_INFLATION)
    growth = predictors[0] / design.spread
    family = [_stretched(initial.prior, growth) for initial in design.starting_values]
    if fit is not None:
        sizes = _least_size(fit.coefficients - coefficient_centres(design), fit.coefficient_errors)
        coefficients = np.maximum(coefficients, _ROOM * sizes / COEFFICIENT_WIDTH)
        count = len(fit.log_parameters)
        family[:count] = map(_reaching, family, fit.log_parameters, fit.log_parameter_errors)
    return Scales(predictors, coefficients, family)


def coefficient_centres(design: Design) -> Array:
    """The default priors' means, for each unpenalised column."""
    structure = design.structure
    return design.flat_coefficients[structure.unpenalised]


def _of_columns(design: Design, predictors: Array) -> Array:
    structure = design.structure
    scales = predictors[structure.owners]
    scales[: structure.fixed.size] *= 1 + structure.fixed.thresholds
    return scales[structure.unpenalised]


def _inflations(design: Design) -> Array | None:
    """The roots of the variance inflation factors; None if some columns are aliased."""
    if not (size := design.structure.unpenalised.sum()):
        return np.ones(0)
    if size > design.row_count * len(design.structure.predictors):
        return None
    factor = joined_factor(design.partitions().gather(_weighed_columns))
    if not independent_columns(factor).all():
        return None
    inverse = linalg.solve_triangular(factor, np.eye(size))
    return np.linalg.norm(inverse, axis=1) * np.linalg.norm(factor, axis=0)


def _weighed_columns(partition: Design) -> tuple[Array, float]:
    weights = partition.weights * partition.outcomes.trials
    return weighed_factor(
        free_columns(partition), np.tile(weights, len(partition.structure.predictors))
    )


def _spread_bounds_effects(design: Design) -> bool:
    """Whether the response is the predictor plus noise, so that neither can vary more than it."""
    family = design.family
    return family.sd_place is not None and not (family.is_censored or family.modelled)


def _hidden_noise(design: Design, fit: Regression | None) -> float:
    """What the response's spread may not show: the errors of studies that happen to agree, or the
    noise of censored rows."""
    family = design.family
    if (place := family.sd_place) is not None and family.declared[place].held:
        return design.mean_of(lambda partition: 1 / partition.outcomes.precision) ** 0.5
    if fit is None or family.is_hazard or not (family.is_censored and family.is_continuous):
        return 0.0
    censored, information = np.sum(design.partitions().gather(partial(_if_observed, fit)), axis=0)
    return float(np.sqrt(censored / information))


def _if_observed(fit: Regression, partition: Design) -> tuple[float, float]:
    """The number of censored rows, and all rows' information on the mean if none were censored."""
    outcomes, no_bounds = partition.outcomes, np.full(len(partition.y), np.nan)
    terms = RowTerms(
        partition.family,
        outcomes._replace(lower=no_bounds, upper=no_bounds),
        partition.rows.offset + free_columns(partition) @ fit.coefficients,
        np.exp(fit.log_parameters),
        partition.weights,
    )
    return float(partition.weights @ ~np.isnan(outcomes.lower)), terms.information[0, 0].sum()


def _least_size(estimate: Array, error: Array) -> Array:
    """The nearer end of its interval. Large estimates from few events are biased outwards, and a
    prior as wide as they are would no longer offset that. Under separation, this is zero."""
    return np.maximum(np.abs(estimate) - 2 * error, 0)


def _stretched(prior: PriorChoice, growth: float) -> PriorChoice:
    name, values = prior
    return (name, values | {"sigma": values["sigma"] * growth}) if name == "HalfStudentT" else prior


def _reaching(prior: PriorChoice, log_estimate: Array, error: Array) -> PriorChoice:
    """A parameter's prior, with its steep side moved out to the estimate if that is a firm one."""
    name, values = prior
    if name == "HalfStudentT":
        return name, values | {"sigma": max(values["sigma"], np.exp(log_estimate - error**2))}
    if name == "InverseGamma" and log_estimate + error**2 < np.log(values["beta"]):
        return name, values | {"beta": np.exp(log_estimate + error**2)}
    if name == "LogNormal":
        width = _ROOM * float(_least_size(log_estimate - values["mu"], error))
        return name, values | {"sigma": max(values["sigma"], width)}
    return prior
