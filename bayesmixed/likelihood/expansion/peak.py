"""Where to expand the likelihood of many rows: at its peak, which a few passes reach from a pilot.

The search has a faint prior of its own, so its result serves every fitter of the model.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.equations import fits_densely
from bayesmixed.algebra.products import bordered_gram
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.excerpt import joined, pilot_excerpt
from bayesmixed.likelihood.expansion.objective import ExpandedLikelihood
from bayesmixed.likelihood.expansion.quadratic import Expansion, all_clusters, expand
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.likelihood.objectives.initial import faint_prior, off_plateaus
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import Search, climb, highest_peak, make_objective
from bayesmixed.likelihood.search.pilot import with_pilot
from bayesmixed.progress import ticker

MANY_ROWS = 15_000
_PILOT_ROWS, _ROWS_A_PREDICTOR = 2000, 1000
_STAGE = 100  # the most by which the rows may multiply from one search to the next
FEW_EFFECTS = 400  # of the smaller factors, which have columns in dense equations
# By the number of effects: the rules that are tried, as points for each effect. With fewer than
# five, Louis's identity fails for a small variance.
POINTS = {
    0: (1,),
    1: (5, 7, 9, 11, 15, 21, 31, 45, 65),
    2: (5, 6, 7, 9, 12, 16, 22),
    3: (5, 6, 7, 9, 12),
}
_RULE_ERROR = 0.1  # in standard errors
_MAX_PASSES, _NEAR = 60, 0.5  # the latter in standard errors, for each coordinate
_REACH = 1.0  # of one step, in the coordinates of φ


class Peak(NamedTuple):
    expansion: Expansion
    theta: Theta  # where that expansion has its maximum
    points: int  # for each effect


def largest_effects(design: Design) -> int:
    structure = design.structure
    return len(structure.groups[structure.order[-1]].effects) if structure.groups else 0


def has_quadrature(design: Design) -> bool:
    """Whether `Clusters` can stand for the design, and at no great cost."""
    structure = design.structure
    return bool(
        design.population.is_normal
        and design.residuals.are_independent
        and structure.predictor_map.is_linear
        and largest_effects(design) in POINTS
        and not structure.sparse_blocks
        and structure.uneliminated_size - structure.width <= FEW_EFFECTS
        and fits_densely(structure)
    )


def has_many_rows(design: Design) -> bool:
    """And a likelihood of one peak that an expansion can stand for."""
    family = design.family
    is_plain = not (design.is_linear_gaussian or family.is_multimodal or family.is_quasi)
    return design.row_count >= MANY_ROWS and is_plain and has_quadrature(design)


def peak_of(design: Design) -> Peak:
    """It is remembered."""
    return design.once(_from_a_pilot)


def _from_a_pilot(design: Design) -> Peak:
    rows = _PILOT_ROWS + _ROWS_A_PREDICTOR * (len(design.spreads) + largest_effects(design))
    # An observation that makes several rows tells more than one row does, but less than they all.
    rows = int(rows * (design.tally.used / design.row_count) ** 0.5)
    is_staged = design.row_count > 10 * _STAGE * rows
    pilot = joined(design.family, [pilot_excerpt(design, rows * (_STAGE if is_staged else 1))])
    if is_staged:
        expansion, theta, _ = peak_of(pilot)
        uneliminated = expansion.point.uneliminated
    else:
        uneliminated, theta = _rough_fit(pilot)
    points = _fine_enough(design, pilot, off_boundary(pilot, uneliminated, theta))
    return _approach(design, points, uneliminated, _inside(Coordinates(pilot), theta))


def _rough_fit(pilot: Design) -> tuple[Array, Theta]:
    prior = faint_prior(pilot := replace(pilot, equations="dense"))
    objective = make_objective(with_pilot(pilot, prior), True, prior)
    coordinates, size = Coordinates(objective.design), pilot.structure.uneliminated_size
    if objective.design.guess is None:
        theta = climb(objective, coordinates, None, rough=True).theta
        return objective.mode(theta).coefficients[:size], theta
    # Further predictors make Laplace's search slow, and their guess is near enough without it.
    theta, points = coordinates.theta(coordinates.start()), POINTS[largest_effects(pilot)][0]
    expansion, theta, _ = _approach(pilot, points, objective.mode(theta).coefficients[:size], theta)
    return expansion.point.uneliminated, theta


def peak_like(design: Design, other: Design) -> Peak:
    """Of the same model on other bases, from the same predictors and by the same rule."""
    expansion, theta, points = peak_of(other)
    matrix, (given, of_smaller) = (
        design.rows.matrix,
        np.split(expansion.point.uneliminated, [other.structure.width]),
    )
    predictor = other.rows.matrix @ given
    gram = bordered_gram(matrix, np.ones(len(predictor)), predictor)
    ridge = 1e-9 * np.diag(gram.diagonal()[:-1] + 1)
    coefficients = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
    if len(theta.penalty) != len(design.structure.hyperparameters):
        coordinates = Coordinates(design)
        theta = theta.replace(penalty=coordinates.theta(coordinates.start()).penalty)
    peak = _approach(design, points, np.append(coefficients, of_smaller), theta)
    return design.remember(_from_a_pilot, peak)


def rule_of(design: Design, points: int) -> Rule:
    return Rule.gauss_hermite(points, largest_effects(design))


def _fine_enough(design: Design, pilot: Design, point: Values) -> int:
    """The first rule whose error on the pilot, were it that of all rows, would hardly matter."""
    ladder, clusters = POINTS[largest_effects(design)], all_clusters(pilot)
    expansions = (expand(pilot, clusters, rule_of(pilot, points), point) for points in ladder)
    for points, (coarse, finer) in zip(ladder, pairwise(expansions), strict=False):
        gap, curvature = finer.slope - coarse.slope, finer.concave().curvature
        squared = gap @ np.linalg.solve(curvature + np.eye(len(gap)), gap)
        if squared * design.row_count / pilot.row_count < _RULE_ERROR**2:
            return points
    return ladder[-1]


def _inside(coordinates: Coordinates, theta: Theta) -> Theta:
    """Off the boundary, where ℓ has no expansion, by a fraction of a standard error."""
    theta = theta.replace(family=off_plateaus(coordinates.design, theta.family))
    x, is_sd = coordinates.locate(theta, nearest=1e-9), slice(*coordinates.cuts[1:])
    least = 0.3 * coordinates.curvatures()[is_sd] ** -0.25
    x[is_sd] = np.copysign(np.maximum(np.abs(x[is_sd]), least), x[is_sd])
    return coordinates.theta(x)


def off_boundary(design: Design, uneliminated: Array, theta: Theta) -> Values:
    return Values.of(design.structure, uneliminated, _inside(Coordinates(design), theta))


def _approach(design: Design, points: int, uneliminated: Array, theta: Theta) -> Peak:
    """By Newton's method. Between its steps, θ goes to the peak of the latest expansion."""
    structure, coordinates, prior = design.structure, Coordinates(design), faint_prior(design)
    clusters, rule = all_clusters(design), rule_of(design, points)
    of_expansion = coordinates.of_rows
    x = coordinates.locate(_inside(coordinates, theta), nearest=1e-9)

    def point_at(uneliminated: Array, x: Array) -> Values:
        return Values.of(structure, uneliminated, _inside(coordinates, coordinates.theta(x)))

    with ticker("Maximising the likelihood", None) as tick, np.errstate(all="ignore"):
        expansion = expand(design, clusters, rule, point_at(uneliminated, x))
        for _ in range(_MAX_PASSES):
            objective = ExpandedLikelihood(design, expansion, prior)
            start = coordinates.theta(np.where(of_expansion, x, np.maximum(np.abs(x), 1.0)))
            theta = search_of(objective, start).theta
            wanted = coordinates.locate(_inside(coordinates, theta), nearest=1e-9)
            step = np.where(of_expansion, (wanted - x).clip(-_REACH, _REACH), wanted - x)
            target = objective.mode(coordinates.theta(x + step)).coefficients[: len(uneliminated)]
            if is_near(expansion, point_at(target, x + step)):
                return Peak(expansion, theta, points)
            for length in 0.3 ** np.arange(12):
                tick()
                moved = x + np.where(of_expansion, length, 1) * step
                trial = uneliminated + length * (target - uneliminated)
                if better := _if_foreseen(
                    design, clusters, rule, expansion, point_at(trial, moved)
                ):
                    expansion, uneliminated, x = better, trial, moved
                    break
            else:
                break
    raise np.linalg.LinAlgError("The integrated likelihood has no peak.")


def is_near(expansion: Expansion, point: Values) -> bool:
    distance = expansion.chart.coordinates(point) - expansion.centre
    return bool(distance @ expansion.concave().curvature @ distance < _NEAR**2 * len(distance))


def _if_foreseen(
    design: Design, clusters: Partitions, rule: Rule, last: Expansion, point: Values
) -> Expansion | None:
    """The expansion there, unless ℓ has lost nearly all that the step was to gain."""
    try:
        expansion, last = expand(design, clusters, rule, point), last.concave()
    except np.linalg.LinAlgError:
        return None
    distance = (there := last.chart.coordinates(point)) - last.centre
    shortfall = last(there) - expansion.value
    return expansion if shortfall < 1 + 0.45 * distance @ last.curvature @ distance else None


def search_of(objective: ExpandedLikelihood, start: Theta) -> Search:
    """For the expansion's highest peak."""
    return highest_peak(climb(objective, Coordinates(objective.design), start, rough=True))
