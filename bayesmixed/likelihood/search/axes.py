"""Each variance of a fitted model as an axis, along which the working model is cheap to scan.

The likelihood of one variance in a Gaussian model, at all of its values at once.
Let some columns have the information I and the score u once all other coefficients are integrated
out, and give their own coefficients the prior variance v. With the eigenvalues λ of I, and the
squares c of u's standardised components along them, twice the log-likelihood exceeds that at
v = 0 by

    E(v) − D(v),    E = Σ c·vλ/(1 + vλ),    D = Σ log(1 + vλ).

If the noise's size is estimated too, from a sum of squares T on m degrees of freedom, then
−m·log(1 − E/T) takes the place of E, and v is relative to the noise.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.batched import cluster_sums
from bayesmixed.algebra.factor import eliminate
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.latent.diagonal import DiagonalPrior
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.protocol import Mode

# Beside its fitted shape, a term with several sds is scanned with all of them equal, and
# with each at these ratios to the others.
_SMALLER, _LARGER = (1e-3, 3e-2), (3e1, 1e3)


class Spectrum(NamedTuple):
    values: Array  # λ
    squares: Array  # c; several sets of them may lie along a first axis

    @classmethod
    def of(cls, information: Array, score: Array, resolution: float = 1e-14) -> "Spectrum":
        """Leading axes hold independent blocks. Eigenvalues that are only rounding are left out."""
        values, vectors = np.linalg.eigh(information)
        components = np.einsum("...a,...ab->...b", score, vectors)
        kept = values > resolution * max(values.max(initial=0), 1e-200)
        return cls(values[kept], components[kept] ** 2 / values[kept])

    def fractions(self, variances: Array) -> Array:
        """Components by variances: how much of each is fitted. Their sum is the fit's freedom."""
        ratios = np.outer(self.values, variances)
        return ratios / (1 + ratios)

    def explained(self, variances: Array) -> Array:
        """E."""
        return self.squares @ self.fractions(variances)

    def log_determinant(self, variances: Array) -> Array:
        """D."""
        return np.log1p(np.outer(self.values, variances)).sum(axis=0)


def with_free_noise(explained: Array, total: Array | float, freedom: float) -> Array:
    """What explaining so much of a sum of squares adds to twice the log-likelihood."""
    return -freedom * np.log1p(-np.minimum(explained / total, 1 - 1e-15))


class Ray(NamedTuple):
    """A prior of a fixed shape, and of any size."""

    spectrum: Spectrum
    resized: Callable[[Theta, float], Theta]  # with this prior at a standard deviation


class Axis(NamedTuple):
    """A term's variance. The fit lies on the first ray; only a term with several has others."""

    rays: list[Ray]
    variance: float  # where on that ray
    group: int | None  # the grouping factor that it belongs to, if any


def axes_at(design: Design, theta: Theta, mode: Mode) -> list[Axis]:
    """The axes of all variances that could have several peaks. Without the rows, those of the
    smooths."""
    if mode.score is not None:
        return _smooth_axes(theta, mode, mode.score)
    given = design.columns(mode.coefficients)
    residuals = mode.working - design.rows.offset - given.times(mode.coefficients)
    columns = given.linearised(mode.coefficients)
    score = columns.transposed_times(mode.weights * residuals)
    axes = _smooth_axes(theta, mode, score)
    for group in range(len(design.structure.groups)):
        axes += filter(_may_have_peaks, _effect_axes(theta, mode, columns, score, group))
    return axes


def _may_have_peaks(axis: Axis) -> bool:
    return len(axis.rays[0].spectrum.values) > 1


def _smooth_axes(theta: Theta, mode: Mode, gradient: Array) -> list[Axis]:
    structure, axes = mode.factor.structure, []
    penalties = structure.penalties_at(theta.penalty)
    for span in structure.penalised_spans:
        if span.stop - span.start == 1 or any(
            span == block.span for block in structure.sparse_blocks
        ):
            continue
        places = np.flatnonzero(structure.penalties[:, span].any(axis=1))
        if not np.isnan(structure.held[places]).all():
            continue
        information = mode.factor.information_about(np.r_[span])
        score = gradient[span] + information @ mode.coefficients[span]
        prior = DiagonalPrior.of(penalties[places, span])
        size = theta.penalty[places].max()
        shapes = [theta.penalty[places] / size if size else np.ones(len(places))]
        if len(places) > 1:
            shapes += _shapes(len(places))
        rays = []
        for shape in shapes:
            sds = prior.sds(shape)[0]
            scaled = information * np.outer(sds, sds)
            spectrum = Spectrum.of(scaled, score * sds)
            rays.append(Ray(spectrum, partial(_with_smooth, places, shape)))
        axes.append(Axis(rays, size**2, None))
    return list(filter(_may_have_peaks, axes))


def _shapes(count: int) -> list[Array]:
    """The equal one stands in the middle. Of two sds, it is enough to move one."""
    moved = np.eye(count if count > 2 else 1, count, dtype=bool)
    smaller, larger = (
        [np.where(marks, ratio, 1.0) for marks in moved for ratio in ratios]
        for ratios in (_SMALLER, _LARGER)
    )
    return [*smaller, np.ones(count), *larger]


def _with_smooth(places: Array, shape: Array, theta: Theta, size: float) -> Theta:
    smooth = theta.penalty.copy()
    smooth[places] = size * shape
    return theta.replace(penalty=smooth)


def _effect_axes(
    theta: Theta, mode: Mode, columns: Columns, gradient: Array, index: int
) -> Iterator[Axis]:
    """Level by level, with the other terms' coefficients held. Correlated effects move together."""
    structure = columns.structure
    group, covariates = structure.groups[index], columns.covariates[index]
    information = cluster_sums(
        columns.codes[index], len(group.levels), covariates, mode.weights, covariates
    )
    root = structure.root_of(theta.roots, index)
    effects, scores = (
        structure.effects_of(index, part).T for part in (mode.coefficients, gradient)
    )
    sets = group.blocks[group.ties]
    for label in np.unique(sets):
        in_set = sets == label
        left = information.transpose(2, 0, 1)
        if not in_set.all():
            others = eliminate(information, root * ~in_set[:, None])[2].transpose(2, 0, 1)
            left = left - left @ others @ left
        left = left[:, in_set][:, :, in_set]
        score = scores[:, in_set] + np.einsum("iab,ib->ia", left, effects[:, in_set])
        block = root[np.ix_(in_set, in_set)]
        size = np.abs(block).max()
        shape = block / size if size else np.diag(1 / group.spreads[in_set])
        spectrum = Spectrum.of(shape.T @ left @ shape, score @ shape)
        resized = partial(_with_root, index, np.flatnonzero(in_set), shape)
        yield Axis([Ray(spectrum, resized)], size**2, index)


def _with_root(group: int, effects: Array, shape: Array, theta: Theta, size: float) -> Theta:
    roots = theta.roots.copy()
    roots[group][np.ix_(effects, effects)] = size * shape
    return theta.replace(roots=roots)
