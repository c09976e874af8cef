"""A quick guess at what a smooth would gain from another basis.

Its partial residuals are smoothed anew on each basis, with all other terms held. One decomposition
then gives the restricted likelihood for every smoothness.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.formula.bases import NATURAL, THIN_PLATES
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.smoothing.patterns import Residuals, basis_sizes, knot_places, tiles
from bayesmixed.terms.mixed_form import Split
from bayesmixed.terms.splines import BSplines, inner_knots, penalty_root, spline_basis
from bayesmixed.terms.surfaces import Tensor

_CELLS = 1000  # along a curve
_RATIOS = np.exp(np.arange(-6, 40, 0.25))  # of the gentlest bend's variance to the noise's


class _Partial(NamedTuple):
    """Partial residuals, averaged in narrow cells."""

    centres: Array
    roots: Array  # of the weights
    response: Array  # times those
    within: float  # the sum of squares inside the cells
    observations: float

    @classmethod
    def of(
        cls, smooth: Smooth, coefficients: Array, residuals: Residuals, cells: Array
    ) -> "_Partial":
        x, scores, weights, repeats, _ = residuals
        summands = weights, scores, *weights * x.T
        sums = np.array([np.bincount(cells, repeats * values) for values in summands])
        sums = sums[:, sums[0] > 0]
        roots, centres = np.sqrt(sums[0]), (sums[2:] / sums[0]).T
        left = sums[1] / roots
        response = roots * (smooth.basis.columns(centres) @ coefficients[smooth.span]) + left
        if len(roots) > 3 * smooth.basis.size:
            # Noise that the rows at one place share must not pass for a pattern.
            return cls(centres, roots, response, 0.0, len(roots))
        return cls(centres, roots, response, max(residuals.total - left @ left, 0), repeats.sum())

    def loglik(self, columns: Array, split: Split) -> float:
        """Restricted, at the best smoothness, and up to a constant."""
        if len(self.roots) <= split.null.shape[1] + 1:
            return 0.0
        columns = self.roots[:, None] * columns
        trends, wiggly = np.linalg.qr(columns @ split.null)[0], columns @ split.wiggly
        wiggly, response = (v - trends @ (trends.T @ v) for v in (wiggly, self.response))
        directions, values, _ = np.linalg.svd(wiggly, full_matrices=False)
        along = directions.T @ response
        variances = 1 + _RATIOS[:, None] * (values / values[0]) ** 2
        beside = self.within + np.sum((response - directions @ along) ** 2)
        squares = beside + np.sum(along**2 / variances, axis=1)
        df = self.observations - trends.shape[1]
        deviances = df * np.log(squares) + np.log(variances).sum(axis=1)
        return float(-deviances.min() / 2)


def curve_gains(
    smooth: Smooth,
    coefficients: Array,
    residuals: Residuals,
    distinct: Array,
    rivals: list[tuple[int, str]],
) -> Array:
    """In the log-likelihood, for each size and layout. `distinct` has the values that set knots."""
    (size,), options = basis_sizes(smooth), smooth.spec.options
    if options["bs"] in (*THIN_PLATES, *NATURAL, "ad"):  # P-splines of their size bend alike
        order, degree = min(options["order"], size - 1), min(3, size - 1)
        options = options | {"bs": "ps", "order": order, "degree": degree}
    elif options["bs"] == "cc":
        options = options | {"period": smooth.basis.raw.limits[0]}
    edges = distinct if len(distinct) <= _CELLS else inner_knots(distinct, _CELLS, "graded")
    cells = np.searchsorted(edges, residuals.x[:, 0] - 1e-12 * np.ptp(edges))
    partial = _Partial.of(smooth, coefficients, residuals, cells)

    def loglik(size: int, layout: str) -> float:
        basis, root = spline_basis(distinct, size, options | {"knots": layout})
        return partial.loglik(basis(partial.centres), Split.of_root(root))

    return np.array([loglik(*rival) for rival in rivals]) - loglik(size, options["knots"])


def surface_gain(smooth: Smooth, coefficients: Array, residuals: Residuals, growth: float) -> float:
    """For two covariates, from so many times the functions along each.

    P-splines with one variance stand for any surface, on the scales on which its knots are even.
    """
    sizes = basis_sizes(smooth)
    present = [max(size, 4) for size in (sizes if sizes[1:] else [math.isqrt(sizes[0])] * 2)]
    larger = [math.ceil(growth * size) for size in present]
    cells = tiles(knot_places(smooth, residuals.x), [2 * size for size in larger])
    partial = _Partial.of(smooth, coefficients, residuals, cells)
    places = knot_places(smooth, partial.centres)
    first, second = (
        partial.loglik(tensor(places), split)
        for tensor, split in (_unit_surface(*present), _unit_surface(*larger))
    )
    return second - first


@functools.lru_cache(maxsize=8)
def _unit_surface(*sizes: int) -> tuple[Tensor, Split]:
    splines = tuple(BSplines.on(np.linspace(0, 1, size - 2), 3) for size in sizes)
    tensor = Tensor(splines, tuple(map(np.eye, sizes)))
    return tensor, Split.of_root(penalty_root(np.add(*tensor.penalties(2, 4)), 4))
