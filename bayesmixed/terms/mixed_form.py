"""A penalised basis in its mixed-model form."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from bayesmixed.common import Array, DataError, distinct_rows
from bayesmixed.terms.graphs import Indicators
from bayesmixed.terms.orientation import arbitrary, oriented
from bayesmixed.terms.splines import BSplines, Radial
from bayesmixed.terms.surfaces import Tensor

_NARROW = 60  # basis functions, whose few rows are not worth compiling a kernel for
_CHUNK = 8192
_PROBES = 8


class RawBasis(Protocol):
    """Functions of a term's covariates."""

    @property
    def size(self) -> int: ...

    @property
    def limits(self) -> Sequence[tuple[float, float]]:
        """Each covariate's fitted range."""

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Rows by functions, given rows by covariates."""


def margins(raw: RawBasis) -> tuple[RawBasis, ...]:
    return raw.margins if isinstance(raw, Tensor) else (raw,)


def _is_dense(raw: RawBasis) -> bool:
    return not all(isinstance(margin, BSplines | Indicators) for margin in margins(raw))


class Constant(Enum):
    """What becomes of the constant function."""

    REMOVED = auto()  # the term sums to zero over the rows
    KEPT = auto()  # it is the first column, and so the main effect of a `by`
    ABSENT = auto()  # the basis has constraints of its own, and stays as it is


class Split(NamedTuple):
    """Coefficients of a raw basis on which its penalties are diagonal."""

    null: Array  # those that they leave free, in the order in which to make trends of them
    wiggly: Array
    strengths: Array  # penalties by wiggly columns; each column's add up to 1
    hints: Array | None = None  # for an orthonormal null space in no order: the trends to seek

    @classmethod
    def of_root(cls, root: Array) -> "Split":
        left, values, right = np.linalg.svd(root)
        null, wiggly = right[len(values) :].T, right[: len(values)].T / values @ left.T
        hints = np.vander(np.linspace(-1, 1, len(null)), null.shape[1], increasing=True)
        return cls(null, wiggly, np.ones((1, len(values))), hints)

    @classmethod
    def of_pair(cls, penalties: list[Array], hints: Array) -> "Split":
        """One basis diagonalises any two penalties."""
        values, vectors = np.linalg.eigh(penalties[0] + penalties[1])
        kept = values > 1e-11 * values[-1]
        null, wiggly = vectors[:, ~kept], vectors[:, kept] / np.sqrt(values[kept])
        fractions, rotation = np.linalg.eigh(wiggly.T @ penalties[0] @ wiggly)
        fractions = fractions.round(8).clip(0, 1)
        return cls(null, wiggly @ rotation, np.array([fractions, 1 - fractions]), hints)


class Walk(NamedTuple):
    """The same prior as a random walk on the raw coefficients."""

    order: int
    step_size: float  # the sd of its steps for τ = 1
    detrending: Array  # removes the null space from a walk; its first row is for the constant
    from_steps: Array  # turns its steps into penalised coefficients


@dataclass(frozen=True)
class SmoothBasis:
    """A basis, frozen at the data that it was made for.

    The first `free` columns span the penalty's null space (the trend) and have root mean
    square 1. The others are orthogonal to them and have a diagonal penalty. They are scaled so
    that, with every variance at τ², the wiggly part has root mean square τ.
    """

    raw: RawBasis
    transform: Array  # from a constant and the raw basis to the columns
    free: int
    strengths: Array  # variances by penalised columns
    walk: Walk | None = None

    @classmethod
    def independent(cls, raw: RawBasis, combinations: Array | None = None) -> "SmoothBasis":
        """The functions as they are, or these combinations of them, each with the variance τ²."""
        transform = np.eye(raw.size) if combinations is None else combinations
        return cls(raw, np.pad(transform, ((1, 0), (0, 0))), 0, np.ones((1, transform.shape[1])))

    @property
    def size(self) -> int:
        return self.transform.shape[1]

    def columns(self, x: Any, derivative: int = 0) -> Array:
        """The columns, or their first derivatives, at the covariate values `x`."""
        if derivative > 1 and not isinstance(self.raw, BSplines):
            raise ValueError("derivative must be 0 or 1 for this basis.")
        x = np.asarray(x, dtype=float)
        if isinstance(self.raw, BSplines) and self.size:
            columns = self.raw.curves(x, self.transform[1:], derivative)
        else:
            columns = np.empty((len(x), self.size))
            for start in range(0, len(x), _CHUNK):
                rows = slice(start, start + _CHUNK)
                columns[rows] = self.raw(x[rows], derivative) @ self.transform[1:]
        return columns if derivative else np.add(columns, self.transform[0], out=columns)

    def fingerprint(self) -> Array:
        """One curve's values at a few points, which any change to the columns would move."""
        low, high = np.transpose(self.raw.limits)
        x = low + (high - low) * arbitrary(_PROBES, len(low))
        x = x.round() if isinstance(self.raw, Indicators) else x
        return self.columns(x) @ (1 + arbitrary(1, self.size)[0])

    def by_level(self, coefficients: Array) -> Array:
        """Draws of the coefficients as the model has them, if a fitter has changed its basis."""
        return coefficients

    def banded(self, x: Array) -> tuple[Any, Any]:
        """The columns as a sparse matrix times a transform."""
        raw: Any = self.raw
        if _is_dense(raw):
            return sparse.csr_array(self.columns(x)), np.eye(self.size)
        bands, transform = raw.banded(x), self.transform[1:]
        transform = transform if bands.reduction is None else bands.reduction @ transform
        return bands.matrix(), transform + self.transform[0]  # the constant is the functions' sum

    def trend(self) -> "SmoothBasis":
        return replace(self, transform=self.transform[:, : self.free])

    def without_trends(self, dropped: Array) -> "SmoothBasis":
        if not dropped.any():
            return self
        transform = np.delete(self.transform, np.flatnonzero(dropped), axis=1)
        return replace(self, transform=transform, free=self.free - int(dropped.sum()))

    def scaled(self, factor: float) -> "SmoothBasis":
        walk = self.walk and self.walk._replace(detrending=self.walk.detrending * factor)
        return replace(self, transform=self.transform * factor, walk=walk)


def mean_products(raw: Any, x: Array, weights: Array) -> Array:
    """Of the constant and the raw basis."""
    if _is_dense(raw) or (raw.size <= _NARROW and len(x) <= _CHUNK):
        gram = np.zeros((raw.size + 1,) * 2)
        for start in range(0, len(x), _CHUNK):
            rows = slice(start, start + _CHUNK)
            block = np.pad(raw(x[rows]), ((0, 0), (1, 0)), constant_values=1)
            block *= np.sqrt(weights[rows])[:, None]
            gram += block.T @ block
        return gram / weights.sum()
    bands = raw.banded(x)
    reduction = np.eye(bands.size) if bands.reduction is None else bands.reduction
    transform = np.column_stack([np.ones(bands.size), reduction])
    return transform.T @ (bands.gram(weights) @ transform) / weights.sum()


def _magnitude(gram: Array, coefficients: Array) -> float:
    """The columns' size if nothing cancelled, against which rounding is to be judged."""
    return float(np.sum(np.abs(coefficients) * (np.abs(gram) @ np.abs(coefficients))) ** 0.5)


def _trends(gram: Array, split: Split, constant: Constant) -> Array:
    """The constant and the null space, orthonormal over the rows, in the order of the hints."""
    trends, null = np.eye(len(gram), int(constant != Constant.ABSENT)), split.null
    if split.hints is not None:
        null = np.hstack([null @ (null.T @ split.hints), null])
    for vector in np.pad(null, ((1, 0), (0, 0))).T:
        before = vector @ gram @ vector
        for _ in range(2):
            vector = vector - trends @ (trends.T @ gram @ vector)
        if (length := vector @ gram @ vector) > 1e-11 * before > 1e-24:
            trends = np.column_stack([trends, vector / np.sqrt(length)])
    return trends


def _rising(raw: RawBasis, trends: Array) -> Array:
    """With the signs that make them positive near the upper end of all covariates."""
    low, high = np.transpose(raw.limits)
    near_end = high - (high - low) * arbitrary(1, len(low)) / 100
    return trends * np.where(trends[0] + raw(near_end)[0] @ trends[1:] < 0, -1, 1)


def _of_functions(raw: RawBasis, coefficients: Array) -> Array:
    """Some raw bases combine their functions by a null space, whose axes are LAPACK's choice."""
    if isinstance(raw, Tensor):
        return functools.reduce(np.kron, raw.reductions) @ coefficients
    if isinstance(raw, Radial):
        return linalg.block_diag(np.eye(2), raw.contrasts) @ coefficients
    return coefficients


def mixed_form(
    label: str,
    raw: RawBasis,
    gram: Array,
    penalty: Array | Split,
    constant: Constant = Constant.REMOVED,
    walk_order: int | None = None,
    few_values: int | None = None,
) -> SmoothBasis:
    """`gram` is from `mean_products`, and an array for `penalty` is its root.

    `few_values` counts the distinct rows where they are known to be too few for a whole
    curve. The basis then keeps what they support, which may be no column at all.
    """
    split = penalty if isinstance(penalty, Split) else Split.of_root(penalty)
    null, wiggly, strengths, _ = split
    first = int(constant == Constant.REMOVED)
    trends = _trends(gram, split, constant)
    if split.hints is None:
        trends = _rising(raw, trends)
    if few_values is None and trends.shape[1] < null.shape[1]:
        raise DataError(
            f"{label} has too few distinct values for its trend, or an outlier squeezes them "
            "together. Lower its order or, under fx=TRUE, its k; or mend the outlier."
        )
    if not wiggly.shape[1] or (few_values is not None and few_values <= trends.shape[1]):
        return SmoothBasis(raw, trends[:, first:], trends.shape[1] - first, np.empty((0, 0)))
    detrending = (np.eye(len(gram)) - trends @ trends.T @ gram)[:, 1:]
    before = _magnitude(gram[1:, 1:], wiggly)
    wiggly = detrending @ wiggly
    # Columns with the same prior can be rotated freely, which makes them orthogonal.
    inner, rotation = wiggly.T @ gram @ wiggly, np.zeros((len(strengths[0]),) * 2)
    priors = distinct_rows(np.log(strengths.T + 1e-300).round(8))[1]
    meaning = _of_functions(raw, wiggly[1:])
    for prior in np.unique(priors):
        same = np.ix_(members := priors == prior, members)
        values, vectors = np.linalg.eigh(inner[same])
        # Rounding decides among the columns that the rows hardly see.
        rotation[same] = oriented(
            values[::-1], vectors[:, ::-1], meaning[:, members], 1e-10, seed=3
        )
    spread = np.sqrt(np.trace(inner).clip(0))
    if not spread > max(1e-7 * _magnitude(gram, wiggly), 1e-12 * before):
        raise DataError(
            f"{label} has too few distinct values to bend, or an outlier squeezes them together. "
            "Use a linear term or a factor, or mend the outlier."
        )
    trends = trends[:, first:]
    walk = (
        None
        if walk_order is None
        else Walk(walk_order, 1 / spread, detrending, rotation.T * spread)
    )
    return SmoothBasis(
        raw, np.hstack([trends, wiggly @ rotation / spread]), trends.shape[1], strengths, walk
    )
