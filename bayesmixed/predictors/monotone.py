"""Monotone curves.

A spline rises wherever its B-splines' coefficients do. The term is an ordinary P-spline, with its
penalty and priors, but each difference d of those coefficients passes through

    d⁺ = a·exp(2·asinh(r)) = a·(r + √(1 + r²))²,    r = (d − a)/2a,

and the curve is centred again. Here a is the difference that the curve typically has. Near a, the
map is the identity. More widely it is about exponential, as in Pya and Wood's splines, so the
penalty is on relative changes of the slope, and a steep stretch may bend more than a flat one. Its
tails are powers, which a search and a sampler can come back from. Beyond its range the curve goes
straight on, and so stays monotone.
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

# The least that the typical differences sum to, in standard errors of the predictor's mean. It is
# about three of those of a line's rise over its range, and so what the data can only just detect.
_DETECTABLE = 10.0
_FLATTEST = 1e-24  # the least d⁺/a that is told from zero


class Monotone(PredictorMap):
    """One curve."""

    example = "s(x, k=5, monotone='increasing')"

    def __init__(self, smooth: Smooth, owner: int, learnt: dict[str, Any]) -> None:
        self.label = self.constraint = f"the monotone curve {smooth.label}"
        self.constrained_spans, self._span = (smooth.span,), smooth.span
        self._owner, self._key = owner, f"values:rise({smooth.label})"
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
        self._widths = widths / widths.sum()
        self._typical = learnt.get(self._key, [0.0])[0] * self._widths

    @classmethod
    def find(cls, structure: Structure) -> list[PredictorMap]:
        return [
            cls(smooth, structure.owner_of(smooth), structure.learnt)
            for smooth in structure.smooths
            if "monotone" in smooth.spec.options
        ]

    def learn(self, coefficients: Array, errors: Array) -> dict[str, Any]:
        """The slopes are averaged as square roots, in which the map's steep side is linear."""
        differences = (self._differences @ coefficients[self._span]).clip(0)
        rise = np.sum(np.sqrt(self._widths * differences)) ** 2
        return {self._key: (float(np.hypot(rise, _DETECTABLE * errors[self._owner])),)}

    def _joined(self, differences: Any, coefficients: Any, math: Any = np) -> Any:
        """The centred curve with these differences, and the coefficients' constant if any."""
        return math.dot(differences, self._sums.T) + coefficients * self._is_constant

    def constrain(self, span: slice, unconstrained: Any, math: Any = np) -> Any:
        if span != self._span or not self._typical.any():
            return unconstrained
        ratios = (math.dot(unconstrained, self._differences.T) / self._typical - 1) / 2
        return self._joined(self._typical * math.exp(2 * math.arcsinh(ratios)), unconstrained, math)

    def unconstrain(self, span: slice, coefficients: Array) -> Array:
        if not self._typical.any():
            return coefficients
        roots = np.sqrt((coefficients @ self._differences.T / self._typical).clip(_FLATTEST))
        return self._joined(self._typical * (1 + roots - 1 / roots), coefficients)

    def constraint_jacobian(self, span: slice, unconstrained: Array) -> Array:
        if not self._typical.any():
            return np.eye(len(unconstrained))
        ratios = (self._differences @ unconstrained / self._typical - 1) / 2
        slopes = np.exp(2 * np.arcsinh(ratios)) / np.hypot(ratios, 1)
        return self._sums * slopes @ self._differences + np.diag(self._is_constant)

    def project(self, span: slice, coefficients: Array) -> Array:
        """Halfway between the least rising sequence above them and the greatest one below."""
        heights = np.insert(coefficients @ self._differences.T, 0, 0, axis=-1).cumsum(axis=-1)
        above = np.maximum.accumulate(heights, axis=-1)
        below = np.minimum.accumulate(heights[..., ::-1], axis=-1)[..., ::-1]
        return self._joined(np.diff(above + below) / 2, coefficients)

    def steps(self, computed: Sequence[Effect], first_rows: Array) -> list[Step]:
        """A constant column comes first, and the kernels leave it alone."""
        first, typical = int(self._is_constant.sum()), self._typical
        matrices = self._differences[:, first:] / typical[:, None] / 2, self._sums[first:] * typical
        places = self._span.start + first, self._span.stop
        return [Step(_forward, _reverse, places, np.ravel(matrices))]


@kernel
def _parts(operands: Operands) -> tuple[Array, Array, Array, Array]:
    """Each d/2a, the matrices that give those and that sum each d⁺/a up, and the coefficients."""
    start, stop = operands.places[0], operands.places[1]
    matrices = operands.numbers.reshape(2, stop - start, stop - start)
    ratios = matrices[0] @ operands.before[start:stop]
    return ratios, matrices[0], matrices[1], operands.coefficients[start:stop]


@kernel
def _forward(operands: Operands) -> None:
    ratios, _, sums, coefficients = _parts(operands)
    for index in range(len(ratios)):
        ratios[index] = np.exp(2 * np.arcsinh(ratios[index] - 0.5))
    np.dot(sums, ratios, coefficients)


@kernel
def _reverse(operands: Operands) -> None:
    ratios, differences, sums, by_coefficients = _parts(operands)
    by_ratios = by_coefficients @ sums
    for index in range(len(ratios)):
        ratio = ratios[index] - 0.5
        by_ratios[index] *= 2 * np.exp(2 * np.arcsinh(ratio)) / np.hypot(ratio, 1.0)
    np.dot(by_ratios, differences, by_coefficients)
