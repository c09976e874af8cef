"""The density of whole clusters under each draw, with their effects integrated out."""

from collections.abc import Collection, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.likelihood.expansion.parts import Clusters, cluster_codes
from bayesmixed.likelihood.expansion.peak import POINTS, has_quadrature, largest_effects, rule_of
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.populations.normal import Integral
from bayesmixed.progress import tracked
from bayesmixed.results.densities.modes import ClusterIntegrator
from bayesmixed.results.densities.pointwise import check_cells, row_densities
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.prediction.linear_predictor import covariate_draws, drawn_predictor
from bayesmixed.sampling.corrected.integral import cluster_log_likelihoods

_TRIAL_DRAWS, _TOLERANCE = 40, 1e-3
_BATCH_CELLS = 2 * 10**7  # draws times rows


def cluster_integrals(
    inference: DrawsInference,
    design: Design,
    group: int,
    rng: np.random.Generator,
    random_points: bool,
) -> Iterator[Integral]:
    """Integrate one factor's effects out of the rows, for the levels in `np.unique` of their codes.

    Gaussian and mass-point integrals are exact. Others use adaptive quadrature or, where the
    points must be `random_points` or there are over three effects, importance sampling.
    """
    check_cells(len(inference.result.coefficients), len(design.y))
    structure, result = inference.structure, inference.result
    predictor = drawn_predictor(inference, design.rows, int(rng.integers(2**62)), without=[group])
    count, shape = len(predictor.centre), predictor.centre.shape
    covariates = [np.broadcast_to(z, shape) for z in covariate_draws(inference, design.rows, group)]
    precisions = np.broadcast_to(predictor.precision, (count, len(design.y)))
    codes = np.unique(design.rows.codes[group], return_inverse=True)[1]
    is_exact = design.is_normal and not structure.effect_owners(group).any()
    clusters = ClusterIntegrator(design, codes, len(covariates), is_exact, random_points, rng)
    for draw in tracked(range(count), "Integrating the clusters out"):
        clusters.move_to(
            predictor.centre[draw],
            np.array([z[draw] for z in covariates]),
            structure.root_of(result.theta.roots[draw], group),
            result.theta.family[draw].copy(),
            precisions[draw],
        )
        yield inference.population_of(group).integrate(clusters, draw, rng)


def fitted_cluster_densities(inference: DrawsInference, design: Design, units: Array) -> Array:
    """`unit_densities` of the fitted rows, without holding all rows' draws at once."""
    structure, draws = design.structure, len(inference.result.coefficients)
    check_cells(draws, units.max() + 1)
    if (densities := _by_compiled_quadrature(inference, design, units)) is not None:
        return densities
    design.residuals.check_left_out(units, "loo(by=)")
    # Among a few units, a crossed factor could seem to be nested.
    factors = [group for group in structure.order if _is_nested(design, group, units)]
    batches = np.cumsum(np.bincount(units[design.source])) * draws // _BATCH_CELLS

    def of_batch(batch: int) -> Array:
        marks = batches[units] == batch
        some = design if marks.all() else design.of_rows(marks)
        return unit_densities(inference, some, units[marks] - units[marks].min(), factors, 0)

    return np.hstack(list(map(of_batch, np.unique(batches))))


def _by_compiled_quadrature(
    inference: DrawsInference, design: Design, units: Array
) -> Array | None:
    """The corrected sampler's, if the units are the largest factor's levels and one of its rules
    is exact enough."""
    structure, result = design.structure, inference.result
    is_largest = structure.groups and np.array_equal(units, cluster_codes(design)[design.leading])
    if not (is_largest and has_quadrature(design)):
        return None
    values = Values.of(
        structure, result.coefficients[:, : structure.uneliminated_size], result.theta
    )
    centre = Values.of(structure, values.uneliminated.mean(axis=0), result.theta.mean())
    by_rule = partial(cluster_log_likelihoods, centre, clusters=Clusters.of(design))
    some = values.take(evenly_spaced(len(result.coefficients), _TRIAL_DRAWS))
    sizes = (1,) * design.is_normal_given_curves + POINTS[largest_effects(design)]
    rules = [rule_of(design, points) for points in sizes]
    for rule, (coarse, finer) in zip(
        rules, pairwise(by_rule(each, some) for each in rules), strict=False
    ):
        if np.abs(coarse - finer).max() < _TOLERANCE:
            measure = design.weights * design.family.base_measure(design.outcomes)
            return by_rule(rule, values) + np.bincount(cluster_codes(design), measure)
    return None


def _is_nested(design: Design, group: int, units: Array) -> bool:
    """Whether each of the factor's levels lies within one unit."""
    levels = design.rows.codes[group][design.leading]
    _, first, codes = np.unique(levels, return_index=True, return_inverse=True)
    return bool((units[first][codes] == units).all())


def unit_densities(
    inference: DrawsInference, design: Design, units: Array, factors: Collection[int], seed: int
) -> Array:
    """Draws by units: the joint log-density of each unit's rows; `units` numbers the data's rows.

    Of those `factors` whose levels lie within units, the largest is integrated out: in a nested
    design its many effects are the ones that draws alone would cover badly.
    """
    design.residuals.check_left_out(units, "loo(by=)")
    count = units.max() + 1
    for group in reversed(design.structure.order):
        if group in factors and _is_nested(design, group, units):
            first = np.unique(design.rows.codes[group][design.leading], return_index=True)[1]
            integrals = cluster_integrals(
                inference, design, group, np.random.default_rng(seed), False
            )
            return np.array(
                [np.bincount(units[first], part.log_density, count) for part in integrals]
            )
    if design.residuals.are_independent:
        rows = iter(row_densities(inference, design, seed))
    else:
        centres = drawn_predictor(inference, design.rows, seed).centre
        constant = design.family.base_measure(design.outcomes)
        draws = zip(centres, inference.theta.family, strict=True)
        rows = (design.terms(*draw).log_density + constant for draw in draws)
    return np.array([np.bincount(units, row, count) for row in rows])
