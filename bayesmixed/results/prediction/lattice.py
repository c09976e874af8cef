"""A posterior's means as functions of the predictor alone, tabulated at evenly spaced values.

Where all rows leave out the same effects, each draw's mean is one smooth function of a row's
predictor. With many rows it is quicker to tabulate that function, and to interpolate it by
polynomials through six points. Their relative error is below 10⁻⁶.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.prediction.linear_predictor import Linear
from bayesmixed.results.prediction.requests import Request
from bayesmixed.results.prediction.responses import Predictive
from bayesmixed.results.prediction.targets import Chunk, Targets

_STEP = 1 / 16
_POINTS = 6
MANY_ROWS = 500  # from which a table pays
_WIDEST = 30  # of the predictors' range
_SMOOTH_LINKS = ("log", "logit", "probit", "cloglog")


class OnLattice(NamedTuple):
    """Numbers at the predictors `_STEP`·(first, first + 1, ...), which are the second axis."""

    first: int
    values: Array

    @property
    def stop(self) -> int:
        return self.first + self.values.shape[1]

    def __add__(self, other: "OnLattice") -> "OnLattice":  # type: ignore[override]
        first, stop = min(self.first, other.first), max(self.stop, other.stop)
        values = np.zeros((len(self.values), stop - first))
        for each in (self, other):
            values[:, each.first - first : each.stop - first] += each.values
        return OnLattice(first, values)

    def at(self, predictors: Array) -> Array:
        """For draws by rows. The values' and the result's last axis is of categories."""
        given = np.ascontiguousarray(self.values), np.ascontiguousarray(predictors)
        return _interpolate(*given, self.first)


class Unfit(Exception):
    """These rows' means are no function of the predictor alone, or it ranges too widely."""


def span_of(predictors: Array) -> tuple[int, int]:
    """The first and the stop of the points that their interpolation takes."""
    low, high = predictors.min(), predictors.max()
    if not high - low < _WIDEST:
        raise Unfit
    return int(np.floor(low / _STEP)) - 2, int(np.floor(high / _STEP)) + 4


def binned(predictors: Array, weights: Array) -> OnLattice:
    """For each draw, weights on the lattice that give the rows' weighted sum of any smooth
    function."""
    first, stop = span_of(predictors)
    return OnLattice(first, _bin(np.ascontiguousarray(predictors), np.array(weights), first, stop))


class MeanFunction:
    """That of a chunk's first row, which `check` holds other rows against. Hazards must be
    `accumulated`."""

    def __init__(self, rule: Predictive, chunk: Chunk, is_categorical: bool) -> None:
        if len(rule.predictors) > 1 or rule.asked or rule.expected is not None:
            raise Unfit
        if rule.family.link not in _SMOOTH_LINKS or rule.latent_variance:
            raise Unfit
        self._rule, self._is_categorical = (
            rule._replace(precision=chunk.precision[:1]),
            is_categorical,
        )
        self._variance, self._differences = rule.linear.variance[:, :1], chunk.differences[:, :1]
        self._covariates = rule.linear.covariates[:, :1]
        self._table: OnLattice | None = None
        self.check(rule, chunk)

    def check(self, rule: Predictive, chunk: Chunk) -> Array:
        """The rows' predictors, if this function is theirs."""
        pairs = (
            (rule.linear.variance, self._variance),
            (rule.linear.covariates, self._covariates),
            (chunk.precision, self._rule.precision),
            (chunk.differences, self._differences),
        )
        if not all(np.all(of_rows == first) for of_rows, first in pairs):
            raise Unfit
        return rule.linear.centre

    def table(self, first: int, stop: int) -> OnLattice:
        """Draws by these points by categories. Each point is evaluated once."""
        if stop - first > 2 * _WIDEST / _STEP:
            raise Unfit
        known = self._table or OnLattice(first, self._evaluated(first, stop))
        parts = self._evaluated(first, known.first), known.values, self._evaluated(known.stop, stop)
        if first < known.first or stop > known.stop:
            known = OnLattice(
                min(first, known.first), np.concatenate([p for p in parts if p.size], 1)
            )
        self._table = known
        return OnLattice(first, known.values[:, first - known.first : stop - known.first])

    def _evaluated(self, first: int, stop: int) -> Array:
        if stop <= first:
            return np.empty(0)
        centres = np.tile(_STEP * np.arange(first, stop), (len(self._rule.linear.centre), 1))
        rule = self._rule.with_linear(
            Linear(centres, self._variance, np.ones((1, 1)), self._covariates)
        )
        if self._is_categorical:
            return rule.probabilities(self._differences)
        return (rule.beyond_hazard() if rule.family.is_hazard else rule.mean()[0])[:, :, None]

    def at(self, predictors: Array) -> Array:
        """Draws by rows by categories."""
        return self.table(*span_of(predictors)).at(predictors)

    def sums(self, weights: OnLattice, shifts: Array) -> Array:
        """Draws by shifts by categories: the binned rows' sum, with each shift added to them."""
        first, stop = span_of(shifts)
        table = self.table(first + weights.first, stop + weights.stop - 1).values
        windows = np.lib.stride_tricks.sliding_window_view(table, weights.values.shape[1], axis=1)
        return OnLattice(first, np.einsum("dsck,dk->dsc", windows, weights.values)).at(shifts)


class Tabulator:
    """One `MeanFunction` for all chunks of some rows, if they are many and leave effects out."""

    def __init__(self, targets: Targets, request: Request, is_categorical: bool = False) -> None:
        self._is_worthwhile = request.groups == "marginal" and len(targets.places) > MANY_ROWS
        self._is_categorical = is_categorical
        self._function: MeanFunction | None = None

    def means(self, rule: Predictive, chunk: Chunk) -> Array | None:
        """Draws by rows by categories; None where each row must be evaluated."""
        if self._is_worthwhile and isinstance(rule.inference, DrawsInference):
            with contextlib.suppress(Unfit):
                self._function = self._function or MeanFunction(rule, chunk, self._is_categorical)
                return self._function.at(self._function.check(rule, chunk))
        return None


@inlined_kernel
def _lagrange(predictor: float, first: int) -> tuple[int, tuple[float, ...]]:
    """The place of the first of its six points, and their weights."""
    whole = np.floor(predictor / _STEP)
    c = predictor / _STEP - whole
    a, b, d, e, f = c + 2, c + 1, c - 1, c - 2, c - 3
    ab, cd, ef = a * b, c * d, e * f
    outer = -b * cd * ef * (1 / 120), ab * cd * e * (1 / 120)
    middle = a * cd * ef * (1 / 24), -ab * cd * f * (1 / 24)
    inner = -ab * d * ef * (1 / 12), ab * c * ef * (1 / 12)
    return int(whole) - 2 - first, (outer[0], middle[0], inner[0], inner[1], middle[1], outer[1])


@kernel
def _bin(predictors: Array, weights: Array, first: int, stop: int) -> Array:
    totals = np.zeros((len(predictors), stop - first))
    for draw in range(len(predictors)):
        for row in range(len(weights)):
            place, shares = _lagrange(predictors[draw, row], first)
            for point in range(_POINTS):
                totals[draw, np.uint64(place + point)] += weights[row] * shares[point]
    return totals


@kernel
def _interpolate(table: Array, predictors: Array, first: int) -> Array:
    values = np.empty((predictors.shape[0], predictors.shape[1], table.shape[2]))
    for draw in range(predictors.shape[0]):
        for row in range(predictors.shape[1]):
            place, shares = _lagrange(predictors[draw, row], first)
            for category in range(table.shape[2]):
                total = 0.0
                for point in range(_POINTS):
                    total += shares[point] * table[draw, np.uint64(place + point), category]
                values[draw, row, category] = total
    return values
