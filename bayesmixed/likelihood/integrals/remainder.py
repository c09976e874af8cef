"""The coefficients that an integral leaves, and the variances of their prior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.optimise import minimise


class Remainder(NamedTuple):
    """The integral's coefficients are `origin` plus `basis` times these."""

    origin: Array
    basis: Array
    root_of: Callable[[Theta], PriorRoot]
    penalised: Array  # marks them, like the next
    of_parameters: Array  # the unpenalised ones of a parameter's predictor
    maximised: Array  # marks the matrix's that stay out of the determinant
    coordinates: Array  # marks those of their prior's variances

    @classmethod
    def of(
        cls, coordinates: Coordinates, columns: Array, groups: list[int], restricted: bool
    ) -> "Remainder":
        """All that is left, if these columns are, and these factors are not."""
        design, structure = coordinates.design, coordinates.design.structure
        effects, free = _other_effects(design, groups), structure.unpenalised[columns]
        of_parameters = free & ~np.isin(structure.owners[columns], np.flatnonzero(design.locations))
        size = len(free) + effects
        return cls(
            np.zeros(size),
            np.eye(size),
            lambda theta: PriorRoot.of(structure, theta).of_columns(columns),
            np.pad(~free, (0, effects), constant_values=True),
            np.pad(of_parameters, (0, effects)),
            of_parameters if restricted else free,
            _marks(coordinates, structure.penalties @ columns > 0, groups),
        )

    @classmethod
    def along(
        cls, coordinates: Coordinates, start: Array, directions: Array, groups: list[int]
    ) -> "Remainder":
        """The matrix's coefficients move from `start` only in these directions, which are free."""
        design, structure = coordinates.design, coordinates.design.structure
        effects, count = _other_effects(design, groups), directions.shape[1]
        of_parameters = design.locations[structure.owners] @ np.abs(directions) == 0
        narrowed, slopes = structure.narrowed(count), np.zeros((len(structure.penalties), count))
        return cls(
            np.pad(start[: structure.width], (0, effects)),
            linalg.block_diag(directions, np.eye(effects)),
            lambda theta: PriorRoot(
                narrowed, np.ones(count), slopes, theta.roots, np.ones(count, bool)
            ),
            np.arange(count + effects) >= count,
            np.pad(of_parameters, (0, effects)),
            of_parameters,
            _marks(coordinates, np.zeros(len(slopes), dtype=bool), groups),
        )

    def factors(
        self, equations: Equations, theta: Theta, of_determinant: Equations | None = None
    ) -> tuple[Factor, Factor]:
        """Of all these coefficients, and of those in the determinant, which may have equations of
        its own."""
        root = self.root_of(theta)
        integrated = Factor(of_determinant or equations, root.holding(self.maximised))
        return Factor(equations, root), integrated

    def equations(self, coefficients: Array, gradient: Array, curvature: Array) -> Equations:
        """Of the quadratic with this gradient and curvature at the coefficients. Their solution is
        the penalised coefficients themselves, and the change in the others."""
        gram = np.pad(curvature, (0, 1))
        gram[:-1, -1] = gram[-1, :-1] = curvature @ (coefficients * self.penalised) - gradient
        return Equations(gram, None, None)

    def best_variances(
        self,
        equations: Equations,
        coordinates: Coordinates,
        x: Array,
        rough: bool,
        of_determinant: Equations | None = None,
    ) -> Array:
        """The coordinates x, with the prior's at their best under this quadratic."""

        def moved(values: Array) -> Array:
            whole = x.copy()
            whole[self.coordinates] = values
            return whole

        def function(values: Array) -> tuple[float, Array]:
            theta = coordinates.theta(whole := moved(values))
            fitted, integrated = self.factors(equations, theta, of_determinant)
            gradient = Theta.joined(0 * theta.family, *integrated.gradient(fitted))
            slopes = coordinates.gradient(whole, theta, gradient)[self.coordinates]
            return (integrated.log_determinant + fitted.squares) / 2, slopes

        curvatures = coordinates.curvatures()[self.coordinates]
        return moved(minimise(function, x[self.coordinates], curvatures, rough).x)


def _other_effects(design: Design, groups: list[int]) -> int:
    spans = [span for group, span in enumerate(design.structure.spans) if group not in groups]
    return sum(span.stop - span.start for span in spans)


def _marks(coordinates: Coordinates, smooths: Array, groups: list[int]) -> Array:
    """The coordinates of the marked smooths' variances, and of all factors but these."""
    factors = np.concatenate([coordinates.leaders[0], coordinates.lower[0]])
    return np.concatenate([np.zeros(coordinates.cuts[0], bool), smooths, ~np.isin(factors, groups)])
