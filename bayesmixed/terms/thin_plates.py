"""Thin-plate regression splines (Wood 2003).

Of all functions through given values at the points κ, the one with the least integrated square of
its derivatives of order m is a polynomial of degree below m plus Σ δⱼ η(‖x − κⱼ‖). Its roughness
is δᵀEδ, with E = η(‖κᵢ − κⱼ‖), and δ is orthogonal to those polynomials. A regression spline
keeps δ within the span of the k eigenvectors of E whose eigenvalues are largest in size.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.terms.orientation import complement, oriented

MAX_KNOTS = 2000
_KNOTS_A_FUNCTION = 30  # of a sample, where there are more distinct rows; each row visits all knots
_FEW_KNOTS = 400  # up to which all eigenvectors cost less than a few
_SPARE = 3  # more eigenvectors, since on a grid the last may tie with the next
_CHUNK = 64  # rows, whose distances to the knots stay in the cache


@dataclass(frozen=True)
class ThinPlate:
    """The polynomials come first, from the constant up."""

    knots: Array  # by covariates
    weights: Array  # δ of each of the other functions
    order: int
    ranges: Array  # each covariate's smallest and largest value
    # Added to the logarithm of a distance. It changes no whole spline, but it does change which
    # eigenvectors lead. In mgcv's it is that of `unit`, so they depend on the covariates' unit.
    log_offset: float = 0.0

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [(low, high) for low, high in self.ranges]

    @property
    def exponents(self) -> Array:
        """Polynomials by covariates."""
        every = itertools.product(range(self.order), repeat=len(self.ranges))
        return np.array(sorted((row[::-1] for row in every if sum(row) < self.order), key=sum))

    @property
    def size(self) -> int:
        return len(self.exponents) + self.weights.shape[1]

    @property
    def unit(self) -> float:
        """Of distance, which is the same in all directions."""
        return float(np.ptp(self.ranges, axis=1).max())

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Only a curve of one covariate has a `derivative`."""
        x = x.reshape(len(x), len(self.ranges))
        bends = np.empty((len(x), self.weights.shape[1]))
        for start in range(0, len(x), _CHUNK):
            rows = slice(start, start + _CHUNK)
            bends[rows] = self.radial(x[rows], derivative) @ self.weights
        return np.hstack([self.polynomials(x, derivative), bends])

    def polynomials(self, x: Array, derivative: int = 0) -> Array:
        halves, exponents = np.ptp(self.ranges, axis=1) / 2, self.exponents
        scaled = ((x - self.ranges.mean(axis=1)) / halves)[:, None]
        if derivative:
            return (exponents * scaled ** (exponents - 1).clip(0) / halves)[:, :, 0]
        return np.prod(scaled**exponents, axis=2)

    def radial(self, x: Array, derivative: int = 0) -> Array:
        """η at each knot, up to a positive factor."""
        power = 2 * self.order - len(self.ranges)
        sign = (-1) ** (power // 2 + 1)
        if derivative:
            gaps = (x - self.knots.T) / self.unit
            return sign * power * np.sign(gaps) * gaps ** (power - 1) / self.unit
        origin = self.ranges[:, 0]
        squares = cdist((x - origin) / self.unit, (self.knots - origin) / self.unit, "sqeuclidean")
        values = np.sqrt(squares) if power % 2 else np.log(squares + 1e-300) / 2 + self.log_offset
        for _ in range(power // 2):
            values *= squares
        return np.multiply(values, sign, out=values)


class Truncated(NamedTuple):
    plate: ThinPlate
    roots: Array  # of the roughness of each function after the polynomials
    unrotated: Array  # their combinations that lie nearest to the single eigenvectors


def _log_offset(plate: ThinPlate) -> float:
    """Distances count in tenths of the knots' spread, which no unit or rotation changes. From about
    there on, a finer unit hardly changes the basis."""
    return float(np.log(10 * plate.unit / np.sqrt(plate.knots.var(axis=0).sum())))


def thin_plate(x: Array, size: int, order: int) -> Truncated:
    """On distinct, sorted rows. Functions that rounding would swamp are left out."""
    ranges, rng = np.column_stack([x.min(axis=0), x.max(axis=0)]), np.random.default_rng(0)
    if len(x) > MAX_KNOTS:
        # Every nth row of a grid could lie on a few lines.
        is_curve, count = x.shape[1] == 1, min(_KNOTS_A_FUNCTION * size, MAX_KNOTS)
        x = x[evenly_spaced(len(x), count) if is_curve else rng.permutation(len(x))[:count]]
    plate = ThinPlate(x, np.empty((len(x), 0)), order, ranges)
    plate = replace(plate, log_offset=_log_offset(plate))
    matrix = plate.radial(x)
    if len(x) > max(_FEW_KNOTS, 4 * size):
        values, vectors = eigsh(matrix, size + _SPARE, v0=rng.normal(size=len(x)))
    else:
        values, vectors = np.linalg.eigh(matrix)
    leading = np.sort(np.argsort(-np.abs(values))[: size + _SPARE])
    values, vectors = values[leading], oriented(values[leading], vectors[:, leading], seed=1)
    leading = np.sort(np.argsort(-np.log(np.abs(values) + 1e-300).round(6), kind="stable")[:size])
    values, vectors = values[leading], vectors[:, leading]
    allowed = complement(vectors.T @ plate.polynomials(x))
    roughness, rotation = np.linalg.eigh(allowed.T @ (values[:, None] * allowed))
    rotation = oriented(roughness, rotation, vectors @ allowed, seed=2)
    kept = np.flatnonzero(roughness > 1e-14 * np.abs(values[0]))[::-1]
    weights = vectors @ allowed @ rotation[:, kept]
    spreads = np.sqrt(np.mean((matrix @ weights) ** 2, axis=0))
    plate, roots = replace(plate, weights=weights / spreads), np.sqrt(roughness[kept]) / spreads
    return Truncated(plate, roots, (rotation[:, kept] * spreads).T)
