"""A number for each row, where the rows lie in pieces."""

import operator
from collections.abc import Callable
from dataclasses import dataclass

from bayesmixed.common import Array
from bayesmixed.design.partitioned.pieces import Pieces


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
