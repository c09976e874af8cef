"""The working model of rows that lie in pieces, each of which has its own `Working`."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import clusters_root
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.boosting.path import Stage
from bayesmixed.boosting.working import Working, eliminated, reduction
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.gaussian import UNIT_NOISE
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.slopes import leverage_of
from bayesmixed.likelihood.pql.working_model import family_objective, minimise_family
from bayesmixed.likelihood.search.optimise import Minimum
from bayesmixed.partitioned.equations import PartitionedEquations
from bayesmixed.partitioned.objectives import PartitionedGaussian
from bayesmixed.partitioned.rows.metadata import Outline
from bayesmixed.partitioned.rows.partitions import Pieces


@dataclass(frozen=True)
class RowVector:
    """With as much of an array's arithmetic as the fitters ask of a predictor."""

    pieces: Pieces

    def _with(self, other: "RowVector", operation: Callable[[Array, Array], Array]) -> Pieces:
        return self.pieces.beside(other.pieces).then(lambda both: operation(*both))

    def __sub__(self, other: "RowVector") -> "RowVector":
        return RowVector(self._with(other, operator.sub))

    def __matmul__(self, other: "RowVector") -> float:
        return sum(self._with(other, operator.matmul).gather(float))

    def any(self) -> bool:
        return any(self.pieces.gather(lambda own: own.any()))

    def towards(self, other: "RowVector", share: float) -> "RowVector":
        return RowVector(self._with(other, lambda a, b: a + share * (b - a)).kept())


@dataclass(frozen=True)
class PartitionedWorking:
    design: Outline  # Gaussian
    origin: Array
    equations: Equations | PartitionedEquations
    pieces: Pieces  # each one's design and its Working; none for a linear Gaussian model

    @classmethod
    def of_gaussian(cls, outline: Outline) -> "PartitionedWorking":
        """Its origin is near the unpenalised fit, and so it is never outgrown."""
        likelihood: Any = PartitionedGaussian.of(outline, True, None)
        return cls(outline, likelihood.origin, likelihood.equations, Pieces(()))

    @classmethod
    def at(
        cls,
        outline: Outline,
        designs: Pieces,
        coefficients: Array,
        predictor: RowVector,
        parameters: Array,
    ) -> "PartitionedWorking":
        origin = coefficients[: outline.structure.width].copy()
        pieces = designs.beside(predictor.pieces).then(partial(_working, origin, parameters)).kept()
        equations = PartitionedEquations(pieces.then(lambda own: own[1].equations))
        return cls(replace(outline, family=UNIT_NOISE), origin, equations, pieces)

    def is_outgrown(self, coefficients: Array) -> bool:
        return False

    def reduced(self, coefficients: Array, directions: Array) -> PartitionedGaussian:
        structure, equations = self.design.structure, self.equations
        mapping = reduction(structure, self.origin - coefficients, directions)
        if isinstance(equations, PartitionedEquations):
            equations = PartitionedEquations(
                equations.pieces.then(lambda own: own.mapped(mapping)).kept()
            )
        else:
            pooled = equations.pooled and equations.pooled.mapped(mapping)
            equations = replace(equations.mapped(mapping), pooled=pooled)
        narrow = replace(self.design, structure=structure.narrowed(directions.shape[1]))
        return PartitionedGaussian(narrow, equations, restricted=True)

    def eliminated(self, theta: Theta) -> tuple[Array, Array, Factor]:
        return eliminated(self.design.structure, self.equations, theta)

    def predictor(self, joint: Array, roots: Array) -> RowVector:
        """With the largest factor's effects at their best."""
        return RowVector(self.pieces.then(partial(_predictor, joint, roots)))

    def family_covariance(
        self, outline: Outline, predictor: RowVector, covariance: Covariance, stage: Stage
    ) -> Array:
        given = predictor, covariance.joint, stage.theta.roots, 0.0, stage.parameters
        return self.best_family(outline, *given).covariance

    def best_family(
        self,
        outline: Outline,
        predictor: RowVector,
        covariance: Array,
        roots: Array,
        used: float,
        start: Array,
    ) -> Minimum:
        """Given the joint covariance, and further degrees of freedom to share out over the rows."""
        at = self.pieces.beside(predictor.pieces)
        (information,) = at.total(lambda own: (own[0][0].terms(own[1], start).information.sum(),))
        rows = at.then(partial(_with_leverage, covariance, roots, used / information)).kept()

        def function(logs: Array) -> Any:
            return rows.total(lambda own: family_objective(own[0], own[1], own[2], logs))

        return minimise_family(outline, function, start)


def _working(origin: Array, parameters: Array, given: Any) -> tuple[Design, Working]:
    piece, predictor = given
    coefficients = np.pad(origin, (0, piece.structure.size - len(origin)))
    return piece, Working.at(piece, coefficients, predictor, parameters)


def _factor(roots: Array, working: Working) -> Factor:
    return Factor(working.equations, clusters_root(working.design.structure, roots))


def _predictor(joint: Array, roots: Array, own: tuple[Design, Working]) -> Array:
    piece, working = own
    origin = np.pad(working.origin, (0, len(joint) - len(working.origin)))
    coefficients = _factor(roots, working).with_effects(joint - origin)
    coefficients[: len(joint)] = joint
    return piece.rows.offset + working.columns.times(coefficients)


def _with_leverage(
    covariance: Array, roots: Array, added: float, given: Any
) -> tuple[Design, Array, Any]:
    (piece, working), predictor = given
    leverage: Any = leverage_of(
        piece, Covariance.of(_factor(roots, working), covariance), working.columns
    )
    return piece, predictor, leverage + added
