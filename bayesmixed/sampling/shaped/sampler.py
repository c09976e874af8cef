"""Running NUTS on the shaped density, and turning its points into draws."""

from functools import cache

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import bound
from bayesmixed.design.design import Design
from bayesmixed.design.repeated import repeated_measures
from bayesmixed.likelihood.expansion.peak import largest_effects
from bayesmixed.priors.record import Priors
from bayesmixed.progress import on_all_cores, tracked
from bayesmixed.sampling import obstacles
from bayesmixed.sampling.chains.nuts import Chains, nuts_plan, sample_kernel
from bayesmixed.sampling.chains.regions import Region, rows_by_region, sample_regions, within_region
from bayesmixed.sampling.jumps.moves import CoefficientMoves, sds_at
from bayesmixed.sampling.jumps.sweeps import with_jumps
from bayesmixed.sampling.kernels.hyper import unpack_draws
from bayesmixed.sampling.protocol import Cost, Plan, Problem, Sampler
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.shaped.density import shaped_density
from bayesmixed.sampling.shaped.exact_mean import integrable_columns
from bayesmixed.sampling.shaped.likelihood import draw_weighted
from bayesmixed.sampling.shaped.records import Shaping
from bayesmixed.sampling.shaped.risk_sets import find_profiles
from bayesmixed.sampling.shaped.shaping import make_shaping, non_centred
from bayesmixed.sampling.start.point import Start

# In rows times squared columns, the cost of a gradient with the mean's columns integrated out.
_CHEAP_INTEGRAL, _AFFORDABLE_INTEGRAL = 2e5, 1e7
_DRAWING = "Drawing coefficients"


class ShapedSampler(Sampler):
    name = "shaped"
    obstacles = (
        obstacles.rows_out_of_memory,
        obstacles.discrete_effects,
        obstacles.too_large_for_dense_algebra,
    )

    def cost(self, design: Design) -> Cost:
        structure, rows = design.structure, design.row_count * len(design.structure.predictors)
        if profiles := find_profiles(design):
            rows = len(profiles.rows.offset)
        elif measures := repeated_measures(design):
            rows = measures.paths[0].size
        smaller = [span for span in structure.spans if span.stop <= structure.uneliminated_size]
        gradient = 2e4 + rows * (25 + structure.width / 2 + 10 * len(structure.groups))
        gradient += sum(min(int(span.stop - span.start), 1500) ** 2 for span in smaller)
        gradient += 40 * largest_effects(design) * structure.size
        gradient += sum(block.basis.size**2 for block in structure.sparse_blocks)
        # The columns of an adaptive curve are nearly collinear, which takes longer paths.
        is_adaptive = any("penalties" in smooth.spec.options for smooth in structure.smooths)
        return Cost(0.6 * gradient, (12 + 2 * structure.size**0.33) * (4 if is_adaptive else 1))

    def plan(self, problem: Problem, starts: list[Start]) -> Plan:
        """Integrate the mean's columns out where that is cheap, or else if the chains diverge."""
        exact = integrable_columns(problem.design, problem.priors)
        integral = len(problem.design.y) * exact.sum() ** 2
        # Patterns of visits are far cheaper, and without a curve there is hardly a funnel to cure.
        has_patterns = repeated_measures(problem.design) is not None
        is_needless = has_patterns and problem.design.structure.unpenalised.all()
        if integral <= _CHEAP_INTEGRAL and not is_needless:
            return _plan(problem, starts, exact)
        cure = None
        if integral <= _AFFORDABLE_INTEGRAL:
            # It takes about a tenth of a nanosecond for each unit.
            dearer = 1 + integral / 10 / self.cost(problem.design).step
            spend = problem.settings.spend
            metered = problem.settings._replace(spend=lambda steps: spend(dearer * steps))
            cure = _plan(problem._replace(settings=metered), starts, exact)._replace(growth=dearer)
        return _plan(problem, starts, None, cure)


def sheared(shaping: Shaping, sampled: int) -> Shaping:
    """Let the noise follow the family's and the groups' parameters, as a frozen model cannot.

    The noise has about unit curvature, so its mean moves by the mixed second derivative. That is
    averaged over typical noise, since skewed cluster effects pull on the intercept only there.
    """
    count, hyper = len(shaping.position), shaping.hyper
    evaluate, shear = bound(shaped_density, shaping), np.zeros((count, sampled))
    noises = np.random.default_rng(0).standard_normal((8, sampled))
    points = [np.append(shaping.position, noise) for noise in (*noises, *-noises)]
    slope = np.mean([evaluate(x).gradient for x in points], axis=0)

    def response(direction: Array) -> Array:
        moved = np.mean([evaluate(x + 1e-4 * direction).gradient for x in points], axis=0)
        return np.nan_to_num(moved - slope)[count:] / 1e-4

    for index in np.delete(np.arange(count), hyper.family_count + np.arange(hyper.smooth_count)):
        gradient = response(np.arange(count + sampled) == index)
        along = gradient / max(np.linalg.norm(gradient), 1e-300)
        # Where the noise is stiffer than it should be, the same gradient moves it less.
        shear[index] = gradient / max(-response(np.pad(along, (count, 0))) @ along, 1)
    return shaping._replace(shear=shear)


def _after_jumps(
    shaping: Shaping,
    plain: Shaping,
    starts: list[Start],
    region: int,
    points: Array,
    settings: Settings,
) -> tuple[Array, bool]:
    """The shaping fits the mode at the start only, so the jumps are made in the coordinates of
    `plain`, which is non-centred. The points are returned in those."""
    start, free = starts[region], plain.unpenalised
    count = len(start.position)
    penalised = np.flatnonzero(shaping.column_prior.penalties.any(axis=0))
    points = np.vstack([np.pad(start.position, (0, points.shape[1] - count)), points])
    evaluate, uneliminated = bound(shaped_density, shaping), free.slopes.shape[1]
    coefficients = np.array([evaluate(point).coefficients[:uneliminated] for point in points])
    sds = sds_at(points, start.hyper, shaping.column_prior.of_columns(penalised))
    points[:, count + penalised] = coefficients[:, penalised] / sds
    distances = coefficients[:, free.columns] - free.centre - coefficients @ free.slopes.T
    points[:, count + free.columns] = np.linalg.solve(free.root, distances.T).T
    within = within_region(bound(shaped_density, plain), starts, region)
    moves = CoefficientMoves(within, start, points[0])
    return with_jumps(moves, start, points[1:], settings)


def _with_all_columns(design: Design, priors: Priors, start: Start, shaping: Shaping) -> Shaping:
    """With no column integrated out. The blocks stay, since the points' noise is in their
    rotations, and equal eigenvalues would come back with other eigenvectors."""
    if not len(shaping.data.mean.columns):
        return shaping
    frozen = make_shaping(design, priors, start)
    return shaping._replace(data=frozen.data, unpenalised=frozen.unpenalised)


def _regions(shapings: list[Shaping], starts: list[Start]) -> list[Region]:
    return [
        Region(
            start,
            within_region(bound(shaped_density, shaping), starts, index),
            np.linalg.slogdet(shaping.unpenalised.root)[1],
        )
        for index, (shaping, start) in enumerate(zip(shapings, starts, strict=True))
    ]


def _plan(
    problem: Problem, starts: list[Start], exact: Array | None, cure: Plan | None = None
) -> Plan:
    """With the columns that `exact` marks integrated out."""
    design, priors, settings, _ = problem

    @cache
    def shapings() -> list[Shaping]:
        """One for each mode. A cure is seldom needed, so these wait until it is."""
        maps = [make_shaping(design, priors, start, exact) for start in starts]
        return maps if design.is_linear_gaussian else [sheared(m, sampled(m)) for m in maps]

    def sampled(shaping: Shaping) -> int:
        return design.structure.uneliminated_size if shaping.data.exact else shaping.size

    def sample(settings: Settings) -> Chains:
        size = len(starts[0].position) + sampled(shapings()[0])
        if len(starts) > 1:
            return sample_regions(_regions(shapings(), starts), size, settings)
        return sample_kernel(shaped_density, shapings()[0], starts[0], size, settings)

    def finish(chains: Chains) -> Draws:
        return _draws(problem, starts, shapings(), chains)

    remark = ", the mean integrated out" if exact is not None and exact.any() else ""
    is_curved = bool(design.structure.predictor_map.constraint)
    return nuts_plan(sample, finish, starts[0], settings, remark, cure, is_curved)


def _draws(problem: Problem, starts: list[Start], shapings: list[Shaping], chains: Chains) -> Draws:
    design, priors, settings, _ = problem
    start, count, (points, chosen, statistics) = starts[0], len(starts[0].position), chains
    if start.select:
        statistics["jumps_settled"] = np.full(settings.shape, True)
        for index, rows, own_settings in rows_by_region(chosen, settings):
            shaping = shapings[index]
            plain = non_centred(_with_all_columns(design, priors, starts[index], shaping))
            points[rows], settled = _after_jumps(
                shaping, plain, starts, index, points[rows], own_settings
            )
            shapings[index] = plain
            statistics["jumps_settled"] &= settled

    evaluators = [bound(shaped_density, shaping) for shaping in shapings]
    theta = unpack_draws(points[:, :count], start.hyper)
    by_draw = [evaluators[m] for m in chosen]
    if design.population.weighs_clusters:
        nus, shown = theta.family[:, -1], tracked(by_draw, _DRAWING, settings.progress)
        coefficients, population = draw_weighted(design, shown, points, nus, settings.rng)
        return Draws(coefficients, theta, statistics, population)
    # A row holds the noise of the effects that were integrated out, until its draw replaces it.
    coefficients = np.empty((len(points), shapings[0].size))
    integrated = count + shapings[0].size - points.shape[1]
    for row in coefficients if integrated else ():
        row[:integrated] = settings.rng.standard_normal(integrated)

    def fill(draws: Array) -> None:
        for draw in draws:
            point = np.concatenate([points[draw], coefficients[draw, :integrated]])
            coefficients[draw] = by_draw[draw](point).coefficients

    on_all_cores(fill, np.array_split(np.arange(len(points)), 40), _DRAWING, settings.progress)
    return Draws(coefficients, theta, statistics)
