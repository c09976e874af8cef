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
    predictor = drawn_predictor(inference, design.rows, int(rng.integers(2**62)), without=group)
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
    """`unit_densities` of the fitted rows. For the largest factor's own levels, the corrected
    sampler's compiled quadrature serves, if one of its rules is exact enough."""
    structure, result = design.structure, inference.result
    if not (
        structure.groups
        and np.array_equal(units, cluster_codes(design)[design.leading])
        and has_quadrature(design)
        and not design.is_normal
    ):
        return unit_densities(inference, design, units, structure.order, 0)
    check_cells(len(result.coefficients), units.max() + 1)
    values = Values.of(
        structure, result.coefficients[:, : structure.uneliminated_size], result.theta
    )
    centre = Values.of(structure, values.uneliminated.mean(axis=0), result.theta.mean())
    by_rule = partial(cluster_log_likelihoods, centre, clusters=Clusters.of(design))
    some = values.take(evenly_spaced(len(result.coefficients), _TRIAL_DRAWS))
    rules = [rule_of(design, points) for points in POINTS[largest_effects(design)]]
    for rule, (coarse, finer) in zip(
        rules, pairwise(by_rule(each, some) for each in rules), strict=False
    ):
        if np.abs(coarse - finer).max() < _TOLERANCE:
            measure = design.weights * design.family.base_measure(design.outcomes)
            return by_rule(rule, values) + np.bincount(cluster_codes(design), measure)
    return unit_densities(inference, design, units, structure.order, 0)


def unit_densities(
    inference: DrawsInference, design: Design, units: Array, factors: Collection[int], seed: int
) -> Array:
    """Draws by units: the joint log-density of each unit's rows; `units` numbers the data's rows.

    Of those `factors` whose levels lie within units, the largest is integrated out: in a nested
    design its many effects are the ones that draws alone would cover badly.
    """
    design.residuals.check_left_out(units, "loo(by=)")
    by_row, count = units[design.source], units.max() + 1
    for group in reversed(design.structure.order):
        _, first, codes = np.unique(
            design.rows.codes[group][: len(by_row)], return_index=True, return_inverse=True
        )
        if group in factors and (by_row[first][codes] == by_row).all():
            integrals = cluster_integrals(
                inference, design, group, np.random.default_rng(seed), False
            )
            return np.array(
                [np.bincount(by_row[first], part.log_density, count) for part in integrals]
            )
    if design.residuals.are_independent:
        rows = iter(row_densities(inference, design, seed))
    else:
        centres = drawn_predictor(inference, design.rows, seed).centre
        constant = design.family.base_measure(design.outcomes)
        draws = zip(centres, inference.theta.family, strict=True)
        rows = (design.terms(*draw).log_density + constant for draw in draws)
    return np.array([np.bincount(units, row, count) for row in rows])
