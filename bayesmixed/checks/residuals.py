"""Randomised quantile residuals at draws of a fit, for every family."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.algebra.products import indicators
from bayesmixed.checks.predictors import drawn_rows
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.responses.thresholds import threshold_differences
from bayesmixed.families.records import Given
from bayesmixed.results.inference import DrawsInference, Inference
from bayesmixed.results.prediction.linear_predictor import Linear
from bayesmixed.results.prediction.responses import Predictive

_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 2 * 10**6, 10, 200
_FARTHEST = 1e-12  # the smallest tail chance that is told from zero


class Residuals(NamedTuple):
    """Draws by written-out rows."""

    uniform: Array
    zero_chances: Array | None  # of a count

    @property
    def normal(self) -> Array:
        return special.ndtri(self.uniform.clip(_FARTHEST, 1 - _FARTHEST))


def quantile_residuals(
    inference: Inference, design: Design, rows: Array, rng: np.random.Generator
) -> Residuals:
    """For these observations, which may repeat. Correlated residuals give their innovations'."""
    family, response = design.family, design.response
    cells = len(design.structure.predictors) * int(np.bincount(design.source)[rows].sum())
    count = int(np.clip(_CELLS // cells, _FEWEST_DRAWS, _MOST_DRAWS))
    draws = inference.some_draws(count, rng)
    linear = drawn_rows(inference, draws, design)
    if not design.residuals.factorises:
        by_draw = map(design.terms, linear.centre, draws.theta.family)
        return Residuals(np.array([terms.quantile_residuals(rng) for terms in by_draw]), None)
    zero_chances = None
    if family.is_hazard:
        at_risk, before = design.outcomes.trials, design.outcomes.lower
        # A grouped event lies somewhere in the last cell of its time at risk.
        survived = np.fmin(before, at_risk) if len(before) else at_risk
        sums = (indicators(design.source, len(response.y), time) for time in (survived, at_risk))
        below, above = (-np.expm1(-(summing @ np.exp(linear.centre).T).T) for summing in sums)
        above = np.where(np.isnan(response.lower), above, 1)
    else:
        given = _given(draws, design, linear)
        below, above = (_chance_up_to(bounds, design, given) for bounds in _bounds(design))
        if family.support in ("count", "binary"):
            zero_chances = _chance_up_to(0 * response.y, design, given)[:, rows]
    below, above = below[:, rows], above[:, rows]
    return Residuals(below + (above - below) * rng.uniform(size=below.shape), zero_chances)


def _given(draws: DrawsInference, design: Design, linear: Linear) -> Given:
    family, response, structure = design.family, design.response, design.structure
    centres = np.split(linear.centre, len(structure.predictors), axis=1)
    predictors = {index: linear.at(part[:, design.leading]) for index, part in enumerate(centres)}
    rule = Predictive(draws, family, predictors, 0, response.precision)
    if family.is_nominal:
        return Given(rule.probabilities(np.empty(0)), ())
    if family.is_ordinal:
        differences = threshold_differences(structure, design.frame[design.usable])
        return Given(rule.probabilities(differences), ())
    predictor, parameters = rule.given()
    precision = response.precision * linear.precision
    return Given(family.unlinked(predictor)[0], parameters, response.trials, precision)


def _bounds(design: Design) -> tuple[Array, Array]:
    """Each response is known to lie above the first, and at most at the second."""
    family, response = design.family, design.response
    y = lower = response.y
    if not family.is_continuous:
        lower = y - 1
    elif family.has_atom:
        lower = np.where(y == 0, -np.inf, y)
    if not len(response.lower):
        return lower, y
    exact = np.isnan(response.lower)
    return np.where(exact, lower, response.lower), np.where(exact, y, response.upper)


def _chance_up_to(bounds: Array, design: Design, given: Given) -> Array:
    is_lowest = (bounds == -np.inf) | ((bounds < 0) & (design.family.support != "real"))
    is_highest = bounds == np.inf
    with np.errstate(all="ignore"):
        inside = design.family.residual_cdf(np.where(is_lowest | is_highest, 0, bounds), given)
    # A draw beyond the link's domain is nearest to a mean of zero, below any response.
    return np.where(is_lowest, 0, np.where(is_highest, 1, np.nan_to_num(inside, nan=1)))
