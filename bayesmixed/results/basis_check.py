"""Patterns in the residuals that a smooth's basis is too small to follow.

The residuals are summed in narrow cells of a covariate and turned into cosine waves. If nothing
is left, each wave's square is a χ² variable. A run of large ones, faster than the basis can
bend, is a pattern, and its frequency says how large a basis it takes.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.formula.bases import MAX_BASIS
from bayesmixed.formula.smooths import MarginSpec, margins_of
from bayesmixed.results.inference import Inference
from bayesmixed.system.jacobian import predictor_at
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.mixed_form import margins
from bayesmixed.terms.smooth import Smooth

_CELLS, _TILES = 4096, 256  # along a curve's covariate, and along each of a surface's
_FASTEST = 600  # half-waves over the covariate's range
_BASIS_PER_HALF_WAVE = 1.5
_FALSE_ALARM = 1e-4
_NOTABLE = 0.03  # the share of the residuals' variance from which a pattern matters


class _Residuals(NamedTuple):
    """Of rows or of clusters. Were nothing left, a score's variance would be its weight's."""

    x: Array  # by covariates
    scores: Array
    weights: Array
    repeats: Array

    def in_cells(self, cells: Array) -> Array:
        """A standardised sum for each cell that has rows."""
        totals, weights = (np.bincount(cells, self.repeats * v) for v in self[1:3])
        return totals[weights > 0] / np.sqrt(weights[weights > 0])

    @property
    def total(self) -> float:
        """The sum of squares."""
        return float(self.repeats @ (self.scores**2 / self.weights))


class SmallBasis(NamedTuple):
    smooth: Smooth
    share: float  # of the residuals' variance that the pattern holds
    sizes: list[int]  # the k that each margin needs; none if that is beyond the limit

    @property
    def k(self) -> int | list[int]:
        return self.sizes[0] if len(self.sizes) == 1 else self.sizes

    @property
    def fault(self) -> str:
        covariates = " and ".join(covariate.label for covariate in self.smooth.spec.covariates)
        found = (
            f"The basis of {self.smooth.term} is too small: the residuals keep a pattern along "
            f"{covariates} that it cannot follow, with {self.share:.0%} of their variance."
        )
        by = self.smooth.spec.by
        if by is None or self.smooth.by_levels:
            return found
        return (
            f"{found} As a number, {by.label} multiplies a single curve; if it stands for groups, "
            f"first write by=C({by.label})."
        )

    @property
    def message(self) -> str:
        cure = f"Raise k, to about {self.k}" if self.sizes else "Raise k"
        return (
            f"{self.fault} {cure}; the penalty keeps a larger basis from overfitting. A repeating "
            "pattern may suit bs='cc' with its period better. If the pattern is correlated noise, "
            "the intervals are too narrow."
        )


def sized_smooths(structure: Structure) -> list[tuple[Smooth, int]]:
    """Those whose basis has a size to check, with their predictors."""
    smooths = [(s, structure.owner_of(s)) for s in structure.smooths if "k" in s.spec.options]
    shared = {(smooth.spec.covariates, owner) for smooth, owner in smooths}
    free = [(own.smooth, own.share.predictor) for own in structure.free_curves]
    return smooths + [
        (smooth, owner) for smooth, owner in free if (smooth.spec.covariates, owner) not in shared
    ]


def small_bases(inference: Inference, design: Design) -> tuple[SmallBasis, ...]:
    """One for each term whose basis is too small."""
    structure = design.structure
    if not (smooths := sized_smooths(structure)):
        return ()
    coefficients = inference.rough_mean
    parameters = np.median(np.atleast_2d(inference.variances.family), axis=0)
    predictor = predictor_at(structure, design.rows, coefficients)
    weighted = design.terms(predictor, parameters).independent_scores()
    scores, variances = (own / design.weights for own in weighted)
    evaluator = Evaluator(design.row_frame, dict(structure.learnt))
    by_term: dict[str, SmallBasis] = {}
    for smooth, owner in smooths:
        multiplier = smooth.multiplier(evaluator)
        by = np.ones(len(design.y)) if multiplier is None else multiplier
        x = smooth.inputs(evaluator)
        rows = _Residuals(x, scores[owner] * by, variances[owner] * by**2, design.weights)
        clusters = _of_clusters(design, owner, coefficients, x) if multiplier is None else ()
        for residuals in (rows, *clusters):
            if smooth.term not in by_term and (found := _pattern(smooth, _tamed(residuals))):
                by_term[smooth.term] = found
    return tuple(by_term.values())


def _of_clusters(
    design: Design, predictor: int, coefficients: Array, x: Array
) -> Iterator[_Residuals]:
    """Where a covariate is constant within clusters, their intercepts take up its pattern."""
    for share in design.structure.shares_of(predictor):
        codes = design.rows.codes[share.group][: len(x)]
        by_level = np.empty((len(share.own.levels), x.shape[1]))
        by_level[codes] = x
        if share.own.effects[0] == "Intercept" and np.array_equal(by_level[codes], x):
            intercepts = design.structure.effects_of(share.group, coefficients)[share.effects.start]
            yield _Residuals(by_level, intercepts, *np.ones((2, len(by_level))))


def _tamed(residuals: _Residuals) -> _Residuals:
    """Without rows that carry no information, and with outliers pulled in."""
    kept = residuals.weights > 1e-12 * residuals.weights.max()
    x, scores, weights, repeats = residuals if kept.all() else (part[kept] for part in residuals)
    limit = 3 * np.sqrt(weights * np.mean(scores**2 / weights))
    clipped = scores.clip(-limit, limit)
    # Rare events are skewed, and clipping them would itself leave a pattern.
    tamed = clipped if np.mean(clipped != scores) < 0.01 else scores
    return _Residuals(x, tamed, weights, repeats)


def _pattern(smooth: Smooth, residuals: _Residuals) -> SmallBasis | None:
    if not len(residuals.x) or not residuals.total > 0:
        return None
    specs, axes = margins_of(smooth.spec), range(residuals.x.shape[1])
    pairs = zip(specs, margins(smooth.basis.raw), strict=True)
    sizes = [min(own.options["k"], functions.size) for own, functions in pairs]
    along = [
        _per_covariate(k, own)
        for k, own in zip(sizes, specs, strict=True)
        for _ in axes[own.places]
    ]
    share, needed = 0.0, list(sizes)
    # A pattern along one covariate alone is no business of an interaction.
    for index, own in enumerate(specs if smooth.spec.kind != "ti" or len(specs) == 1 else ()):
        for axis in axes[own.places]:
            found, size = _along(residuals, axis, along[axis])
            share = max(share, found)
            needed[index] = max(needed[index], sizes[index] * size // along[axis])
    if not share and len(axes) > 1:
        share, needed = _over_surface(residuals, along, math.prod(sizes)), [2 * k for k in sizes]
    if not share:
        return None
    return SmallBasis(smooth, share, needed if np.prod(needed) <= MAX_BASIS else [])


def _per_covariate(size: int, margin: MarginSpec) -> int:
    """How large a curve's basis follows as much. Thin plates count like polynomials of a degree."""
    count = margin.options["d"]
    return math.ceil((math.factorial(count) * size) ** (1 / count))


def _cells(x: Array, count: int) -> Array:
    return np.minimum((x - x.min()) * (count / max(np.ptp(x), 1e-300)), count - 1).astype(int)


@functools.cache
def _runs(count: int) -> Array:
    """The starts and the stops of runs of waves, of all lengths and overlapping by half."""
    runs = [
        (start, start + length)
        for length in (1 << power for power in range(10))
        for start in range(0, count - length, max(length // 2, 1))
    ]
    return np.array(runs, dtype=int).reshape(-1, 2).T


def _along(residuals: _Residuals, axis: int, size: int) -> tuple[float, int]:
    """The share of the clearest pattern along one covariate, if any, and the basis it takes."""
    sums = residuals.in_cells(_cells(residuals.x[:, axis], _CELLS))
    first = int(size / _BASIS_PER_HALF_WAVE) + 1
    if len(sums) <= size:
        return 0.0, size
    squares = np.cumsum(np.append(0, fft.dct(sums, norm="ortho")[first:_FASTEST] ** 2))
    starts, stops = _runs(len(squares))
    if not len(starts):
        return 0.0, size
    shares = _shares(residuals, squares[stops] - squares[starts], stops - starts, sums, size)
    if not shares.any():
        return 0.0, size
    # The slowest run that holds most of the pattern.
    stop = stops[shares > 0.8 * shares.max()].min()
    needed = 5 * int(np.ceil(_BASIS_PER_HALF_WAVE * (first + stop) / 5))
    return float(shares.max()), min(max(needed, 2 * size), len(sums))


def _over_surface(residuals: _Residuals, sizes: list[int], size: int) -> float:
    """For patterns such as a chessboard, which neither covariate shows alone."""
    fineness = min(2.0, (len(residuals.x) / 3 / np.prod(sizes)) ** (1 / len(sizes)))
    if fineness <= 1:
        return 0.0
    counts = [int(fineness * own) for own in sizes]
    fine = [round(_TILES ** (2 / len(sizes)))] * len(sizes)
    sums, finest = (residuals.in_cells(_tiles(residuals.x, c)) for c in (counts, fine))
    if len(sums) <= size:
        return 0.0
    squares, freedoms = np.array([sums @ sums]), np.array([len(sums)])
    return float(_shares(residuals, squares, freedoms, finest, size)[0])


def _tiles(x: Array, counts: list[int]) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(map(_cells, x.T, counts)), counts))


def _shares(
    residuals: _Residuals, squares: Array, freedoms: Array, finest: Array, size: int
) -> Array:
    """The share of the variance that each sum of squares holds beyond chance, or zero."""
    # A row's repeats are no independent evidence of a pattern.
    repeats = max(residuals.repeats @ residuals.repeats / residuals.repeats.sum(), 1.0)
    count = min(residuals.repeats.sum() / repeats, len(residuals.x))
    shares = (squares / residuals.total * count - freedoms) / (count - freedoms).clip(1e-9)
    if not (shares > _NOTABLE).any():
        return np.zeros(len(shares))
    chances = _chances(squares / residuals.total, freedoms, count)
    if len(finest) > 3 * size:
        # Nor is noise that the rows at one place share: no basis should follow that.
        chances = np.maximum(chances, _chances(squares / (finest @ finest), freedoms, len(finest)))
    found = (chances < _FALSE_ALARM / len(squares)) & (shares > _NOTABLE)
    return np.where(found, shares.clip(max=1), 0.0)


def _chances(fractions: Array, freedoms: Array, count: float) -> Array:
    """That so many of `count` χ² variables hold at least this fraction of their sum."""
    return special.betainc(
        (count - freedoms).clip(1e-9) / 2, freedoms / 2, 1 - fractions.clip(0, 1)
    )
