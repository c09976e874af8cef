"""Bases of one covariate, and the roots D of their penalties DᵀD."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from bayesmixed.common import Array, distinct_values
from bayesmixed.compiled import kernel
from bayesmixed.threads import in_runs

# Graded knots are equally spaced in a blend of the covariate and its ranks, with this weight on the
# former, so that a long tail keeps some.
_BY_VALUE = 0.25
# Their penalty is nearly blind to an interval's length: at 1, each would bend as much as any other.
_BLINDNESS = 0.8


class Bands(NamedTuple):
    """Rows of a basis that sums to 1, by the few entries of each that are not zero."""

    places: Array  # rows by entries
    values: Array
    size: int
    reduction: Array | None = None  # from these functions to the basis's, if they differ

    def matrix(self) -> Any:
        starts = np.arange(0, self.places.size + 1, self.places.shape[1], dtype=self.places.dtype)
        entries = self.values.ravel(), self.places.ravel(), starts
        return sparse.csr_array(entries, (len(self.places), self.size))

    def gram(self, weights: Array) -> Any:
        """BᵀWB. Rows whose entries start at one place have them all in the same places."""
        order = np.argsort(self.places[:, 0].astype(np.min_scalar_type(self.size)), kind="stable")
        counts, gram = np.bincount(self.places[:, 0]), np.zeros((self.size, self.size))
        for rows in np.split(order, counts[counts > 0].cumsum()[:-1]):
            values, places = self.values.take(rows, axis=0), self.places[rows[0]]
            np.add.at(gram, np.ix_(places, places), values.T @ (values * weights[rows, None]))
        return gram


@dataclass(frozen=True)
class BSplines:
    """B-splines that continue as straight lines beyond their range or, if cyclic, repeat."""

    knots: Array
    degree: int
    cyclic: bool = False
    graded: bool = False  # whether `differences` lets short intervals bend more sharply

    @classmethod
    def on(
        cls, inner: Array, degree: int, cyclic: bool = False, graded: bool = False
    ) -> "BSplines":
        steps = np.arange(1, degree + 1)
        before = inner[0] - (inner[1] - inner[0]) * steps[::-1]
        after = inner[-1] + (inner[-1] - inner[-2]) * steps
        return cls(np.concatenate([before, inner, after]), degree, cyclic, graded)

    @property
    def size(self) -> int:
        return len(self.knots) - (1 + self.cyclic) * self.degree - 1

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [(self.knots[self.degree], self.knots[-self.degree - 1])]

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        return self.curves(x, np.eye(self.size), derivative)

    def curves(self, x: Array, coefficients: Array, derivative: int = 0) -> Array:
        """The basis times columns of coefficients, without forming the basis."""
        x, (low, high) = x.reshape(-1), self.limits[0]
        wrapped = np.arange(len(self.knots) - self.degree - 1) % self.size
        splines = BSpline(self.knots, coefficients[wrapped], self.degree)
        if self.cyclic:
            return splines(low + (x - low) % (high - low), nu=derivative)
        inside = np.clip(x, low, high)
        columns = splines(inside, nu=derivative)
        if self.degree and not derivative and (beyond := x != inside).any():
            columns[beyond] += splines(inside[beyond], nu=1) * (x - inside)[beyond, None]
        return columns

    def banded(self, x: Array) -> Bands:
        x, (low, high) = x.reshape(-1), self.limits[0]
        inside = np.clip(low + (x - low) % (high - low) if self.cyclic else x, low, high)
        known = np.isfinite(inside)
        at, knots, shape = (
            np.where(known, inside, low),
            np.array(self.knots, float),
            (len(x), self.degree + 1),
        )
        places, values = np.empty(shape, np.int32), np.empty(shape)
        in_runs(lambda run: _de_boor(at[run], knots, self.size, places[run], values[run]), len(x))
        if not self.cyclic and (beyond := np.flatnonzero(known & (x != inside))).size:
            values[beyond] = np.take_along_axis(self(x[beyond]), places[beyond], axis=1)
        values[~known] = np.nan
        return Bands(places, values, self.size)

    def differences(self, order: int, weighted: bool = True) -> Array:
        """Differences of the coefficients; on unequal knots, divided ones.

        `weighted` makes them a random walk in continuous time: longer steps vary more.
        """
        root = np.eye(self.size)
        if self.cyclic:
            return penalty_root(
                np.linalg.matrix_power(2 * root - np.roll(root, 1, 0) - np.roll(root, -1, 0), order)
            )
        knots = self.knots / np.diff(self.knots).mean()
        spacing = np.ones(self.size)
        for step in range(1, order + 1):
            root = np.diff(root / spacing[:, None], axis=0)
            if step <= self.degree:
                spacing = (knots[self.degree + 1 : -step] - knots[step : self.size]) / (
                    self.degree + 1 - step
                )
            else:
                spacing = (spacing[1:] + spacing[:-1]) / 2
        root = root / np.sqrt(spacing)[:, None] if weighted else root
        return root / np.linalg.norm(root, axis=1, keepdims=True) ** (_BLINDNESS * self.graded)

    def roughness(self, order: int) -> Array:
        """The integrated squared derivative, by a Gauss rule that is exact on each interval."""
        inner = self.knots[self.degree : self.size + 1]
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        halves = np.diff(inner)[:, None] / 2
        values = self(inner[:-1, None] + halves * (1 + nodes), order)
        return penalty_root(values.T @ (values * (halves * weights).reshape(-1, 1)), order)


@kernel
def _de_boor(x: Array, knots: Array, size: int, places: Array, values: Array) -> None:
    """Fill in the B-splines that are not zero, by de Boor's recurrence."""
    degree = values.shape[1] - 1
    inner = knots[degree + 1 : len(knots) - degree - 1]
    for row in range(len(x)):
        first, at = 0, x[row]
        for index in range(len(inner)):  # which vectorises, unlike a search
            first += inner[index] <= at
        values[row, 0] = 1.0
        for order in range(1, degree + 1):
            carried = 0.0
            for k in range(order):
                left, right = knots[first + degree + 1 + k - order], knots[first + degree + 1 + k]
                share = values[row, k] / (right - left)
                values[row, k], carried = carried + (right - at) * share, (at - left) * share
            values[row, order] = carried
        for k in range(degree + 1):
            places[row, k] = first + k - size * (first + k >= size)


@dataclass(frozen=True)
class Radial:
    """A thin-plate spline: a line plus Σ δₖ|x − κₖ|³, which is straight beyond its knots."""

    knots: Array
    contrasts: Array  # δ must be orthogonal to lines

    @classmethod
    def on(cls, knots: Array) -> "Radial":
        return cls(knots, linalg.null_space(np.vander((knots - knots[0]) / np.ptp(knots), 2).T))

    @property
    def size(self) -> int:
        return len(self.knots)

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [(self.knots[0], self.knots[-1])]

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        width = np.ptp(self.knots)
        distances = (x.reshape(-1, 1) - self.knots) / width
        ones = np.ones((len(distances), 1))
        if derivative:
            slopes = 3 * distances * np.abs(distances) @ self.contrasts
            return np.hstack([0 * ones, ones, slopes]) / width
        return np.hstack([ones, distances[:, :1], np.abs(distances) ** 3 @ self.contrasts])

    def roughness(self) -> Array:
        root = penalty_root(self.contrasts.T @ self(self.knots)[:, 2:], 0)
        return np.pad(root, ((0, 0), (2, 0)))


def penalty_root(penalty: Array, nullity: int | None = None) -> Array:
    """A root with independent rows."""
    values, vectors = np.linalg.eigh(penalty)
    first = int((values < 1e-13 * values[-1]).sum()) if nullity is None else nullity
    return (vectors[:, first:] * np.sqrt(values[first:].clip(1e-16 * values[-1]))).T


def inner_knots(x: Array, count: int, knots: str | tuple[float, ...]) -> Array:
    """From one end of the range to the other."""
    if knots == "equal":
        return np.linspace(x.min(), x.max(), count)
    if knots == "quantile":
        # Of the distinct values, so that ties cannot make knots coincide.
        return np.quantile(distinct_values(x), np.linspace(0, 1, count))
    if knots == "graded":
        values = distinct_values(x)
        places, ranks = (values - values[0]) / np.ptp(values), np.linspace(0, 1, len(values))
        blend = _BY_VALUE * places + (1 - _BY_VALUE) * ranks
        return np.interp(np.linspace(0, 1, count), blend, values)
    given = np.array(knots, dtype=float)
    return np.unique([min(x.min(), given[0]), *given, max(x.max(), given[-1])])


def spline_basis(x: Array, size: int, options: dict[str, Any]) -> tuple[BSplines | Radial, Array]:
    """The basis that the options ask for, and its penalty's root."""
    kind, degree, order = options.get("bs", "ps"), options["degree"], options["order"]
    if kind == "cc":
        period = options["period"]
        low, high = period if isinstance(period, tuple) else (x.min(), x.min() + period)
        splines = BSplines.on(np.linspace(low, high, size + 1), degree, cyclic=True)
        return splines, splines.differences(order)

    inner = inner_knots(x, size if kind == "radial" else size - degree + 1, options["knots"])
    if kind == "radial":
        radial = Radial.on(inner)
        return radial, radial.roughness()
    splines = BSplines.on(inner, degree, graded=options["knots"] == "graded")
    if kind == "trunc":
        # A truncated power's coefficient is the jump of the highest derivative at its knot, so
        # this is the same model on a basis that is well conditioned.
        return splines, splines.differences(degree + 1, weighted=False)
    return splines, splines.roughness(order) if kind == "os" else splines.differences(order)
