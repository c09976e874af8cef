"""θ: every parameter that is not a coefficient, in one flat vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array


class Layout(NamedTuple):
    """How many entries of θ each part has."""

    family: int
    penalty: int
    roots: tuple[int, ...]  # grouping factors, and twice the most effects that one of them has


@dataclass(frozen=True)
class Theta:
    """A value of θ, a gradient in it, or draws of it along leading axes.

    The parameters of the rows' density come first, and then each block's. The algebra takes the
    blocks by the form of their precision, through the views `penalty` and `roots`.
    """

    values: Array
    layout: Layout

    __iter__ = None  # indexing picks draws, which a loop would mistake for parts

    @classmethod
    def joined(cls, family: Array, penalty: Array, roots: Array) -> "Theta":
        layout = Layout(family.shape[-1], penalty.shape[-1], roots.shape[-3:])
        entries = roots.reshape(*roots.shape[:-3], layout.roots[0] * layout.roots[1] ** 2)
        return cls(np.concatenate([family, penalty, entries], axis=-1, dtype=float), layout)

    @classmethod
    def stacked(cls, draws: Sequence["Theta"]) -> "Theta":
        return cls(np.array([draw.values for draw in draws]), draws[0].layout)

    @property
    def family(self) -> Array:
        """The family's constant parameters, and then those of a series."""
        return self.values[..., : self.layout.family]

    @property
    def penalty(self) -> Array:
        """The parameters of the blocks whose columns lie in the matrix, such as a spline's τ."""
        return self.values[..., self.layout.family : self.layout.family + self.layout.penalty]

    @property
    def roots(self) -> Array:
        """A square root of each grouping factor's covariance, padded with zeros to one size."""
        entries = self.values[..., self.layout.family + self.layout.penalty :]
        return entries.reshape(entries.shape[:-1] + self.layout.roots)

    def replace(self, **parts: Array) -> "Theta":
        """With other values, or another number of them, for `family`, `penalty` or `roots`."""
        return Theta.joined(
            **{"family": self.family, "penalty": self.penalty, "roots": self.roots} | parts
        )

    def map(self, function: Callable[[Array], Array]) -> "Theta":
        """By a function of `values` that keeps their last axis."""
        return Theta(function(self.values), self.layout)

    def mean(self) -> "Theta":
        return Theta(self.values.mean(axis=0), self.layout)

    def __getitem__(self, draws: Any) -> "Theta":
        return Theta(self.values[draws], self.layout)

    def __len__(self) -> int:
        """The number of draws."""
        return len(self.values)
