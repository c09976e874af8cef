"""Monotone curves.

A spline rises wherever its B-splines' coefficients do. The term is an ordinary P-spline, with its
penalty and priors, but each difference d of those coefficients passes through

    d⁺ = (d + √(d² + s²))/2 = s/2 · exp(asinh(d/s)),

and the curve is centred again. So the curve follows the P-spline where that clearly rises, and is
flat where it falls. The softness s rounds the corner off, over slopes that the data can only just
detect. Beyond its range the curve goes straight on, and so stays monotone.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.compiled import kernel
from bayesmixed.formula.monotone import DIRECTIONS
from bayesmixed.latent.smooth import Smooth
from bayesmixed.predictors.protocol import Effect, Operands, PredictorMap, Step, Structure
from bayesmixed.terms.splines import BSplines

# The sum of the softnesses, in standard errors of the predictor's mean. It is about six of those of
# a line's rise over its range. A sharper corner would slow NUTS, and a rounder one would take away
# from the bends of a faint curve, since Laplace's determinant leaves the constraint out.
_SOFTNESS = 20.0
_FLATTEST = 1e-12  # the least d⁺/s that can be told from rounding


class Monotone(PredictorMap):
    """One curve."""

    example = "s(x, k=5, monotone='increasing')"

    def __init__(self, smooth: Smooth, owner: int, learnt: dict[str, Any]) -> None:
        self.label = self.constraint = f"the monotone curve {smooth.label}"
        self.constrained_spans, self._span = (smooth.span,), smooth.span
        self._owner, self._key = owner, f"values:softness({smooth.label})"
        if smooth.spec.by and not smooth.by_levels:
            raise FormulaError(
                f"{smooth.label} cannot be monotone, since its by is a number. For such a curve "
                f"in each group, write by=C({smooth.spec.by.label})."
            )
        sign = DIRECTIONS[smooth.spec.options["monotone"]]
        splines, transform = smooth.basis.raw, smooth.basis.transform
        assert isinstance(splines, BSplines)
        self._differences = sign * np.diff(transform[1:], axis=0)
        # The other columns are centred. A constant one is there if it is a `by`'s main effect.
        self._is_constant = ~self._differences.any(axis=0)
        if np.sum(~self._is_constant) != len(self._differences):
            raise DataError(
                f"{smooth.label} cannot be monotone, since other terms have taken its trend, or it "
                "has too few distinct values. Remove those terms, or the constraint."
            )
        self._sums = np.zeros(self._differences.T.shape)
        self._sums[~self._is_constant] = np.linalg.inv(self._differences[:, ~self._is_constant])
        # A line's differences are in these proportions, so a line stays one.
        degree = max(splines.degree, 1)
        widths = (splines.knots[degree:] - splines.knots[:-degree])[1 : splines.size]
        self._softness = learnt.get(self._key, [0.0])[0] * widths / widths.sum()

    @classmethod
    def find(cls, structure: Structure) -> list[PredictorMap]:
        return [
            cls(smooth, structure.owner_of(smooth), structure.learnt)
            for smooth in structure.smooths
            if "monotone" in smooth.spec.options
        ]

    def learn(self, errors: Array) -> dict[str, Any]:
        return {self._key: (float(_SOFTNESS * errors[self._owner]),)}

    def constrain(self, span: slice, unconstrained: Any, math: Any = np) -> Any:
        if span != self._span or not self._softness.any():
            return unconstrained
        ratios = math.dot(unconstrained, self._differences.T) / self._softness
        positive = self._softness / 2 * math.exp(math.arcsinh(ratios))
        return math.dot(positive, self._sums.T) + unconstrained * self._is_constant

    def unconstrain(self, span: slice, coefficients: Array) -> Array:
        if not self._softness.any():
            return coefficients
        ratios = (coefficients @ self._differences.T / self._softness).clip(_FLATTEST)
        differences = self._softness * (ratios - 1 / (4 * ratios))
        return differences @ self._sums.T + coefficients * self._is_constant

    def constraint_jacobian(self, span: slice, unconstrained: Array) -> Array:
        if not self._softness.any():
            return np.eye(len(unconstrained))
        ratios = self._differences @ unconstrained / self._softness
        slopes = np.exp(np.arcsinh(ratios)) / (2 * np.hypot(ratios, 1))
        return self._sums * slopes @ self._differences + np.diag(self._is_constant)

    def steps(self, computed: Sequence[Effect], first_rows: Array) -> list[Step]:
        """A constant column comes first, and the kernels leave it alone."""
        first, softness = int(self._is_constant.sum()), self._softness
        matrices = self._differences[:, first:] / softness[:, None], self._sums[first:] * softness
        places = self._span.start + first, self._span.stop
        return [Step(_forward, _reverse, places, np.ravel(matrices))]


@kernel
def _parts(operands: Operands) -> tuple[Array, Array, Array, Array]:
    """Each d/s, the matrices that give those and that sum each d⁺/s up, and the coefficients."""
    start, stop = operands.places[0], operands.places[1]
    matrices = operands.numbers.reshape(2, stop - start, stop - start)
    ratios = matrices[0] @ operands.before[start:stop]
    return ratios, matrices[0], matrices[1], operands.coefficients[start:stop]


@kernel
def _forward(operands: Operands) -> None:
    ratios, _, sums, coefficients = _parts(operands)
    for index in range(len(ratios)):
        ratios[index] = np.exp(np.arcsinh(ratios[index])) / 2
    np.dot(sums, ratios, coefficients)


@kernel
def _reverse(operands: Operands) -> None:
    ratios, differences, sums, by_coefficients = _parts(operands)
    by_ratios = by_coefficients @ sums
    for index in range(len(ratios)):
        by_ratios[index] *= np.exp(np.arcsinh(ratios[index])) / (2 * np.hypot(ratios[index], 1.0))
    np.dot(by_ratios, differences, by_coefficients)
