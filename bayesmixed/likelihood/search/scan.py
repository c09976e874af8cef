"""Where else the likelihood of the variances may peak.

A smooth's likelihood can peak at the straight line, with the curve counted as noise, and again at
the curve, with a deep valley between. So each variance is scanned over its whole range. Whatever
took the curve for noise would shrink once the curve is fitted, and that may be the residual
variance, a dispersion or a grouping factor's variance: the scan is made once for each.

All of this only suggests restarts. The model's own likelihood judges them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.search.axes import Axis, Ray, with_free_noise

_GRID_STEP = 0.4  # in the logarithm of a variance
# The scan may misjudge a peak by this much, and by this fraction of the change in the determinant.
_DOUBT, _DOUBT_FRACTION = 1.0, 0.25
# Curves can hide each other if together they could explain this fraction of the noise.
_HIDDEN_FRACTION = 0.15
_NOTHING = 1e-120  # the information along a ray on which another variance holds all columns at 0
_MANY_SERIES = 30
_SHARP = 0.3  # a standard error of a log parameter, below which the peak is no plateau
_FEW_ROWS, _FURTHER_ROWS = 2, 3  # for each penalised coefficient, and each of the largest curve


class Interest(NamedTuple):
    """Which other peaks are wanted: by default, those that may be higher."""

    below: float = 0.0  # how much lower one may be
    valley: float = 0.0  # how deep the valley before it must be
    log_prior: Callable[[Theta], float] | None = None


class Restart(NamedTuple):
    theta: Theta
    height: float  # the scan's guess at the gain in log-likelihood


class _Noise(NamedTuple):
    """A variance that may have absorbed a curve."""

    freedom: float  # infinite if the noise is known
    is_residual: bool


def noise_freedoms(design: Design) -> list[float]:
    """The degrees of freedom on which each variance that could absorb a curve is estimated."""
    return [noise.freedom for noise in _noises(design, None)]


def _noises(design: Design, own_group: int | None) -> list[_Noise]:
    structure, family = design.structure, design.family
    others = [group for index, group in enumerate(structure.groups) if index != own_group]
    noises = [_Noise(group.level_count, False) for group in others]
    # The other predictors' noise is known, whatever the mean's is.
    known = [_Noise(np.inf, False)] * (not design.has_dispersion or bool(family.modelled))
    if not design.has_dispersion:
        return known + noises
    rows = design.count - structure.unpenalised.sum()
    within = [rows - group.level_count * len(group.effects) for group in others]
    return [_Noise(freedom, True) for freedom in (rows, *within) if freedom > 0] + known + noises


def single_restarts(
    design: Design, theta: Theta, axes: list[Axis], interest: Interest
) -> list[Restart]:
    """For each variance alone, its best other peak above the fit and below it, best first."""
    restarts: list[Restart] = []
    for axis in axes:
        best: dict[bool, Restart] = {}
        for upward, restart in _other_peaks(design, theta, axis, interest):
            if upward not in best or restart.height > best[upward].height:
                best[upward] = restart
        restarts += best.values()
    return sorted(restarts, key=lambda restart: -restart.height)


def _grid(ray: Ray) -> Array:
    """Zero, and variances from those that the data cannot feel to those that fit everything."""
    values, squares = ray.spectrum
    low = 0.01 / np.linalg.norm(values)
    high = 100 * np.max((1 + squares) / values)
    return np.append(0, np.exp(np.arange(np.log(low), np.log(high), _GRID_STEP)))


def _other_peaks(
    design: Design, theta: Theta, axis: Axis, interest: Interest
) -> Iterator[tuple[bool, Restart]]:
    fitted, here = axis.rays[0].spectrum, np.array([axis.variance])
    explained_here, determinant_here = fitted.explained(here)[0], fitted.log_determinant(here)[0]
    for ray in axis.rays:
        if ray.spectrum.values.max(initial=0) < _NOTHING:
            continue
        grid = _grid(ray)
        random_terms = ray.spectrum.fractions(grid)
        gains = ray.spectrum.squares @ random_terms - explained_here
        costs = ray.spectrum.log_determinant(grid) - determinant_here
        anchor = int(np.argmin(np.abs(random_terms.sum(axis=0) - fitted.fractions(here).sum())))
        doubts = _DOUBT + _DOUBT_FRACTION * np.abs(costs) / 2
        log_prior = _prior_along(ray, theta, grid**0.5, interest.log_prior)
        for noise in _noises(design, axis.group):
            if not noise.is_residual and noise.freedom < len(ray.spectrum.values):
                continue  # the term varies in more ways than this factor could mimic
            heights, shrinks = (gains - costs) / 2, np.ones(len(grid))
            if np.isfinite(noise.freedom):
                # At a peak, a sum of squares about equals its degrees of freedom.
                heights = (with_free_noise(gains, noise.freedom, noise.freedom) - costs) / 2
                shrinks = np.sqrt((1 - gains / noise.freedom).clip(1e-4))
            sizes = np.sqrt(grid) * shrinks
            heights += log_prior(sizes)
            home = _uphill(heights, anchor)
            for peak in _local_peaks(heights):
                valley = heights[min(peak, home) : max(peak, home) + 1].min()
                apart = peak != home and min(heights[[peak, home]]) - valley >= interest.valley
                higher_shape = ray is not axis.rays[0] and heights[peak] > _DOUBT + interest.valley
                if higher_shape or (apart and heights[peak] + doubts[peak] > -interest.below):
                    family = theta.family.copy()
                    if noise.is_residual and design.family.has_noise:
                        family[0] *= shrinks[peak]
                    moved = ray.resized(theta.replace(family=family), sizes[peak])
                    yield peak > anchor, Restart(moved, heights[peak])


def _prior_along(
    ray: Ray, theta: Theta, sizes: Array, log_prior: Callable[[Theta], float] | None
) -> Callable[[Array], Array]:
    """The change in the log prior, by the standard deviation, from a coarse table of it."""
    if log_prior is None:
        return np.zeros_like
    knots = sizes[1::3]
    table = np.array([log_prior(ray.resized(theta, size)) for size in knots])
    table = np.nan_to_num(table - log_prior(theta), nan=-1e100, neginf=-1e100)
    return lambda sizes: np.interp(np.log(sizes.clip(knots[0])), np.log(knots), table)


def _uphill(heights: Array, point: int) -> int:
    while True:
        first = max(point - 1, 0)
        best = first + int(np.argmax(heights[first : point + 2]))
        if not heights[best] > heights[point]:
            return point
        point = best


def _local_peaks(heights: Array) -> Array:
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    return np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))


def joint_restarts(design: Design, theta: Theta, axes: list[Axis], errors: Array) -> list[Theta]:
    """Several curves can each be the others' noise, so that no scan of one shows a peak.

    With few rows, that leaves no trace, and both ends are tried: every curve wiggly, and every
    curve straight. Else the curves are made wiggly if their columns show much unexplained. Curves
    in one covariate can also each take the others' bends, so they start afresh from straight.

    `errors` are the standard errors of the logarithms of `theta.family`.
    """
    curves = [axis for axis in axes if axis.group is None or _is_free_curve(design, axis)]
    sizes = np.array([len(axis.rays[0].spectrum.values) for axis in curves])
    if (extremes := design.residuals.extremes(theta.family)) and _process_is_in_doubt(
        design, curves, errors
    ):
        weak, strong = (theta.replace(family=end) for end in extremes)
        return [_all_at(weak, curves, _wiggly), _all_at(strong, curves, _straight)]
    if not len(curves):
        return []
    if design.count < _FEW_ROWS * sizes.sum() + _FURTHER_ROWS * sizes.max():
        return [_all_at(theta, curves, _wiggly), _all_at(theta, curves, _straight)]
    excesses = np.array([_unexplained(axis) for axis in curves])
    suspect = excesses > 2 * np.sqrt(2 * sizes)
    least = min(design.count, *(m for m in noise_freedoms(design) if m > sizes.min()), np.inf)
    starts = [_all_at(theta, curves, _straight)] if _have_rivals(design) else []
    if excesses[suspect].sum() >= _HIDDEN_FRACTION * least:
        hidden = [axis for axis, is_suspect in zip(curves, suspect, strict=True) if is_suspect]
        starts.append(_all_at(theta, hidden, _wiggly))
    return starts


def _process_is_in_doubt(design: Design, curves: list[Axis], errors: Array) -> bool:
    """A process can take a curve for its own wandering, and a curve can follow the process, unless
    many series share the curve. And a search can stall where the correlation hardly matters."""
    series = max(codes.max() + 1 for codes in design.residuals.ties.values())
    may_mimic = any(axis.group is not None or series < _MANY_SERIES for axis in curves)
    return may_mimic or not (errors < _SHARP).all()


def _have_rivals(design: Design) -> bool:
    """Whether two terms of one predictor are curves in the same covariate."""
    for predictor in design.structure.predictors:
        terms = {smooth.term: smooth.spec.covariates for smooth in predictor.smooths}
        covariates = [covariate.label for each in terms.values() for covariate in each]
        if len(set(covariates)) < len(covariates):
            return True
    return False


def _is_free_curve(design: Design, axis: Axis) -> bool:
    assert axis.group is not None
    group = design.structure.groups[axis.group]
    return not group.pairs and len(axis.rays[0].spectrum.values) > 2 * len(group.levels)


def _unexplained(axis: Axis) -> float:
    """Under the fit, this is a χ² variable less its mean."""
    values, squares = axis.rays[0].spectrum
    return float(np.sum(squares / (1 + axis.variance * values) - 1))


def _all_at(theta: Theta, axes: list[Axis], size: Callable[[Ray], float]) -> Theta:
    for axis in axes:
        ray = axis.rays[0 if len(axis.rays) == 1 else 1 + len(axis.rays[1:]) // 2]
        theta = ray.resized(theta, size(ray))
    return theta


def _wiggly(ray: Ray) -> float:
    return float(np.quantile(ray.spectrum.values, 0.15, method="lower") ** -0.5)


def _straight(ray: Ray) -> float:
    return float(0.1 * ray.spectrum.values.max() ** -0.5)
