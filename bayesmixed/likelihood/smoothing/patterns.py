"""Patterns in the residuals that a smooth's basis is too small to follow.

The residuals are summed in narrow cells of a covariate and turned into cosine waves. If nothing
is left, each wave's square is a χ² variable. A run of large ones, faster than the basis can
bend, is a pattern, and its frequency says how large a basis it takes.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from bayesmixed.common import Array, distinct_rows
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.formula.smooths import MarginSpec, margins_of
from bayesmixed.latent.smooth import Smooth
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.mixed_form import margins
from bayesmixed.terms.splines import BSplines, Radial
from bayesmixed.threads import in_threads

_CELLS, _TILES = 4096, 256  # along a curve's covariate, and along each of a surface's
_FASTEST = 600  # half-waves over the covariate's range
_BASIS_PER_HALF_WAVE = 1.5
_MANY_ROWS = 50_000


class Threshold(NamedTuple):
    """From where a pattern counts."""

    false_alarm: float
    share: float  # of the residuals' variance
    # The fraction of the basis's degrees of freedom that the fit is known to use.
    spent: float = 0.0


WARNING = Threshold(1e-4, 0.03)


class Residuals(NamedTuple):
    """Of rows or of clusters. Were nothing left, a score's variance would be its weight's."""

    x: Array  # by covariates
    scores: Array
    weights: Array
    repeats: Array
    positions: Array  # among all rows or clusters

    def in_cells(self, cells: Array) -> Array:
        """A standardised sum for each cell that has rows."""
        totals, weights = (np.bincount(cells, self.repeats * v) for v in self[1:3])
        return totals[weights > 0] / np.sqrt(weights[weights > 0])

    @property
    def total(self) -> float:
        """The sum of squares."""
        return float(self.repeats @ (self.scores**2 / self.weights))


class Pattern(NamedTuple):
    share: float  # of the residuals' variance that it holds
    sizes: list[int]  # the k that each margin needs


def sized_smooths(structure: Structure) -> list[tuple[Smooth, int]]:
    """Those whose basis has a size to check, with their predictors."""
    smooths = [(s, structure.owner_of(s)) for s in structure.smooths if "knots" in s.spec.options]
    shared = {(smooth.spec.covariates, owner) for smooth, owner in smooths}
    free = [(curve.smooth, curve.term.predictor) for curve in structure.free_curves]
    return smooths + [(s, owner) for s, owner in free if (s.spec.covariates, owner) not in shared]


def residuals_along(
    design: Design, smooths: list[tuple[Smooth, int]], coefficients: Array, parameters: Array
) -> Iterator[tuple[Smooth, int, Residuals]]:
    """For smooths and their predictors: the rows' residuals, and those of any clusters."""
    if not smooths:
        return
    structure, predictor = design.structure, design.predictor(coefficients)
    weighted = design.terms(predictor, parameters).independent_scores()
    scores, variances = (values / design.weights for values in weighted)
    variances[0, design.family.gap_rows(design.outcomes)] = 0  # no curve moves those rows
    evaluator = Evaluator(design.row_frame, dict(structure.learnt))
    for smooth, owner in smooths:
        multiplier = smooth.multiplier(evaluator)
        by = np.ones(len(design.y)) if multiplier is None else multiplier
        x = smooth.inputs(evaluator)
        weights = variances[owner] * by**2
        rows = Residuals(x, scores[owner] * by, weights, design.weights, np.arange(len(x)))
        clusters = _of_clusters(design, owner, coefficients, x) if multiplier is None else ()
        for residuals in (rows, *clusters):
            if (informative := _informative(residuals)).total > 0:
                yield smooth, owner, informative


def over_residuals(
    function: Callable[[tuple[Smooth, int, Residuals]], Any],
    design: Design,
    smooths: list[tuple[Smooth, int]],
    coefficients: Array,
    parameters: Array,
) -> Iterator[Any]:
    """Its value for all `residuals_along` these smooths. Many rows share the cores, a few smooths
    at a time."""
    along = residuals_along(design, smooths, coefficients, parameters)
    while some := list(itertools.islice(along, 4 if design.row_count > _MANY_ROWS else 1)):
        yield from in_threads(function, some)


def _of_clusters(
    design: Design, predictor: int, coefficients: Array, x: Array
) -> Iterator[Residuals]:
    """Where a covariate is constant within clusters, their intercepts take up its pattern."""
    for term in design.structure.random_terms_of(predictor):
        codes = design.rows.codes[term.group][: len(x)]
        by_level = np.empty((len(term.grouping.levels), x.shape[1]))
        by_level[codes] = x
        if term.grouping.effects[0] == "Intercept" and np.array_equal(by_level[codes], x):
            intercepts = design.structure.effects_of(term.group, coefficients)[term.effects.start]
            ones = np.ones(len(by_level))
            yield Residuals(by_level, intercepts, ones, ones, np.arange(len(ones)))


def _informative(residuals: Residuals) -> Residuals:
    kept = residuals.weights > 1e-12 * residuals.weights.max()
    return residuals if kept.all() else Residuals(*(part[kept] for part in residuals))


def _winsorised(residuals: Residuals) -> Residuals:
    """With outliers clipped."""
    _, scores, weights, repeats, _ = residuals
    limit = 3 * np.sqrt(weights * residuals.total / repeats.sum())
    clipped = scores.clip(-limit, limit)
    # Rare events are skewed, and clipping them would itself leave a pattern.
    is_rare = np.average(clipped != scores, weights=repeats) < 0.01
    return residuals._replace(scores=clipped) if is_rare else residuals


def knot_places(smooth: Smooth, x: Array) -> Array:
    """The covariates on scales from 0 to 1 on which the basis bends alike everywhere."""
    places = np.empty(x.shape)
    for margin, functions in zip(margins_of(smooth.spec), margins(smooth.basis.raw), strict=True):
        low, high = np.transpose(functions.limits)
        values = x[:, margin.places]
        if margin.options["bs"] == "cc":
            values = low + (values - low) % (high - low)
        if isinstance(functions, BSplines | Radial):
            knots = functions.knots[(functions.knots >= low) & (functions.knots <= high)]
            if np.ptp(np.diff(knots)) < 1e-9 * np.ptp(knots):  # even knots need no search
                knots = knots[[0, -1]]
            places[:, margin.places] = np.interp(values, knots, np.linspace(0, 1, len(knots)))
        else:
            places[:, margin.places] = (values - low) / (high - low)
    return places


def basis_sizes(smooth: Smooth) -> list[int]:
    """Each margin's k, which few distinct values may have lowered."""
    pairs = zip(margins_of(smooth.spec), margins(smooth.basis.raw), strict=True)
    return [min(margin.options["k"], functions.size) for margin, functions in pairs]


def find_pattern(smooth: Smooth, residuals: Residuals, threshold: Threshold) -> Pattern | None:
    residuals = _winsorised(residuals._replace(x=knot_places(smooth, residuals.x)))
    specs, sizes, axes = margins_of(smooth.spec), basis_sizes(smooth), range(residuals.x.shape[1])
    along = [
        _per_covariate(k, spec)
        for k, spec in zip(sizes, specs, strict=True)
        for _ in axes[spec.places]
    ]
    # One level of a `by` may span only some of the knots.
    spans = np.ptp(residuals.x, axis=0)
    along = [min(k, round(3 + (k - 3) * span)) for k, span in zip(along, spans, strict=True)]
    fraction, needed = 0.0, list(sizes)
    # A pattern along one covariate alone is no business of an interaction.
    for index, spec in enumerate(specs if smooth.spec.kind != "ti" or len(specs) == 1 else ()):
        for axis in axes[spec.places]:
            part, size = _along(residuals, axis, along[axis], threshold)
            fraction = max(fraction, part)
            needed[index] = max(needed[index], sizes[index] * size // along[axis])
    if not fraction and len(axes) > 1:
        fraction = _over_surface(residuals, along, math.prod(sizes), threshold)
        needed = [2 * k for k in sizes]
    return Pattern(fraction, needed) if fraction else None


def pattern_within(
    smooth: Smooth, residuals: Residuals, codes: Array, threshold: Threshold
) -> Pattern | None:
    """One that differs from cluster to cluster, and is too fast for their free curves."""
    (size,), (x, scores, weights, repeats, positions) = basis_sizes(smooth), _winsorised(residuals)
    codes = codes[positions]
    places = knot_places(smooth, x)[:, 0]
    distinct = np.bincount(codes[distinct_rows(np.column_stack([codes, places]))[0]])
    if not (is_long := distinct >= 2 * size).any():
        return None
    squares = []
    for half_waves in range(size, 2 * size):
        wave = np.cos(np.pi * half_waves * places)
        totals, variances = (
            np.bincount(codes, repeats * v)[is_long] for v in (scores * wave, weights * wave**2)
        )
        squares.append(np.sum(totals**2 / variances))
    rows = is_long[codes]
    noise = repeats[rows] @ (scores**2 / weights)[rows]
    count = repeats[rows].sum() - size * is_long.sum()
    # The slowest waves alone, and then ever more of them.
    fractions, dfs = np.cumsum(squares) / noise, is_long.sum() * np.arange(1.0, size + 1)
    proportions = (fractions * count - dfs) / (count - dfs).clip(1e-9)
    is_clear = _p_values(fractions, dfs, count) < threshold.false_alarm / size
    fraction = float(np.max(proportions * (is_clear & (proportions > threshold.share))))
    return Pattern(min(fraction, 1), [2 * size]) if fraction else None


def _per_covariate(size: int, margin: MarginSpec) -> int:
    """How large a curve's basis follows as much. Thin plates count like polynomials of a degree."""
    count = margin.options["d"]
    return math.ceil((math.factorial(count) * size) ** (1 / count))


def _cells(x: Array, count: int) -> Array:
    # Rounding must not decide the cell of a value on a regular grid.
    scaled = (x - x.min()) * (count / max(np.ptp(x), 1e-300)) + 1e-6
    return np.minimum(scaled, count - 1).astype(int)


@functools.cache
def _runs(count: int) -> Array:
    """The starts and the stops of runs of waves, of all lengths and overlapping by half."""
    runs = [
        (start, start + length)
        for length in (1 << power for power in range(10))
        for start in range(0, count - length, max(length // 2, 1))
    ]
    return np.array(runs, dtype=int).reshape(-1, 2).T


def _along(residuals: Residuals, axis: int, size: int, threshold: Threshold) -> tuple[float, int]:
    """The fraction of the clearest pattern along one covariate, if any, and the basis it takes."""
    sums = residuals.in_cells(_cells(residuals.x[:, axis], _CELLS))
    first = int(size / _BASIS_PER_HALF_WAVE) + 1
    if len(sums) <= size:
        return 0.0, size
    squares = np.cumsum(np.append(0, fft.dct(sums, norm="ortho")[first:_FASTEST] ** 2))
    starts, stops = _runs(len(squares))
    if not len(starts):
        return 0.0, size
    in_runs = squares[stops] - squares[starts]
    fractions = _shares(residuals, in_runs, stops - starts, sums, size, threshold)
    if not fractions.any():
        return 0.0, size
    # The slowest run that holds most of the pattern.
    stop = stops[fractions > 0.8 * fractions.max()].min()
    needed = 5 * int(np.ceil(_BASIS_PER_HALF_WAVE * (first + stop) / 5))
    return float(fractions.max()), min(max(needed, 2 * size), len(sums))


def _over_surface(residuals: Residuals, sizes: list[int], size: int, threshold: Threshold) -> float:
    """For patterns such as a chessboard, which neither covariate shows alone."""
    fineness = min(2.0, (len(residuals.x) / 3 / np.prod(sizes)) ** (1 / len(sizes)))
    if fineness <= 1:
        return 0.0
    counts = [int(fineness * k) for k in sizes]
    fine = [round(_TILES ** (2 / len(sizes)))] * len(sizes)
    sums, finest = (residuals.in_cells(tiles(residuals.x, c)) for c in (counts, fine))
    if len(sums) <= size:
        return 0.0
    # The tiles see most of what the fit has taken from the residuals, where there are rows.
    taken = 0.7 * threshold.spent * size * len(sums) / math.prod(counts)
    squares, dfs = np.array([sums @ sums]), np.array([len(sums) - taken])
    return float(_shares(residuals, squares, dfs, finest, size, threshold)[0])


def tiles(x: Array, counts: list[int]) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(map(_cells, x.T, counts)), counts))


def _shares(
    residuals: Residuals,
    squares: Array,
    dfs: Array,
    finest: Array,
    size: int,
    threshold: Threshold,
) -> Array:
    """The fraction of the variance that each sum of squares holds beyond chance, or zero."""
    count = residuals.repeats.sum() - threshold.spent * size
    fractions = (squares / residuals.total * count - dfs) / (count - dfs).clip(1e-9)
    if not (fractions > threshold.share).any():
        return np.zeros(len(fractions))
    p = _p_values(squares / residuals.total, dfs, count)
    if len(finest) > 3 * size:
        # Noise that the rows at one place share is no pattern: no basis should follow that.
        cells = len(finest) - threshold.spent * size
        p = np.maximum(p, _p_values(squares / (finest @ finest), dfs, cells))
    is_clear = (p < threshold.false_alarm / len(squares)) & (fractions > threshold.share)
    return np.where(is_clear, fractions.clip(max=1), 0.0)


def _p_values(fractions: Array, dfs: Array, count: float) -> Array:
    """That so many of `count` χ² variables hold at least this fraction of their sum."""
    others = count - dfs
    p = special.betainc(others.clip(1) / 2, dfs / 2, 1 - fractions.clip(0, 1))
    return np.where(others >= 1, p, 1.0)
