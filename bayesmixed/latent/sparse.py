"""Blocks with a coefficient for each of many levels, which keep their sparse precision.

A vector g has a proper precision P. The block is g less its mean over the rows, w·g, times τ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.numerics.cholesky import Cholesky
from bayesmixed.terms.graphs import Indicators
from bayesmixed.terms.mixed_form import SmoothBasis


class Precision(NamedTuple):
    """sparse + vectors·diag(1/inverses)·vectorsᵀ. An inverse of zero stands for a constraint."""

    sparse: Any
    vectors: Array
    inverses: Array


class SparsePrior(ABC):
    """For τ = 1."""

    weights: Array  # w: each level's proportion of the rows

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    @abstractmethod
    def proper(self) -> Precision:
        """P."""

    @property
    @abstractmethod
    def level(self) -> Array:
        """P times a vector of ones."""

    @property
    @abstractmethod
    def precision(self) -> Precision:
        """Of the block, with its constraint."""

    def times(self, values: Array) -> Array:
        """That precision times coefficients that keep the constraint, or times columns of such."""
        matrix, vectors, signs = self.precision
        return matrix @ values + (vectors * signs) @ (vectors.T @ values)

    @abstractmethod
    def in_eigenvectors(self, label: str, reason: str) -> SmoothBasis:
        """The same prior on dense columns with independent coefficients, which `reason` needs."""

    # PyMC's free variable is a noise z, whose precision is sparse throughout.

    @property
    @abstractmethod
    def noise_precision(self) -> Any: ...

    @property
    @abstractmethod
    def noise_factor(self) -> Cholesky: ...

    @abstractmethod
    def from_noise(self, noise: Any, math: Any) -> Any:
        """The coefficients. `math` has the tensors' functions."""

    @abstractmethod
    def to_noise(self, coefficients: Array) -> Array:
        """For each row of coefficients, a z that gives them."""

    @abstractmethod
    def noise_root(self, eigenvectors: SmoothBasis) -> Array:
        """The square matrix that turns standard normal draws into z, if the first of those are the
        eigenvectors' coefficients."""


@dataclass(frozen=True, kw_only=True)
class SparseBasis(SmoothBasis):
    """The levels' indicators, as a sparse array."""

    prior: SparsePrior

    @classmethod
    def of(cls, prior: SparsePrior) -> "SparseBasis":
        transform = sparse.eye_array(prior.size + 1, prior.size, k=-1, format="csr")
        return cls(Indicators(prior.size), transform, 0, np.ones((1, prior.size)), prior=prior)

    def columns(self, x: Any, derivative: int = 0) -> Array:
        return self.banded(np.asarray(x))[0]

    def banded(self, x: Array) -> tuple[Any, Any]:
        return Indicators(self.size).banded(x).matrix(), self.transform[1:]

    def trend(self) -> SmoothBasis:
        return SmoothBasis(Indicators(1), np.empty((2, 0)), 0, np.empty((0, 0)))


@dataclass(frozen=True, kw_only=True)
class EigenBasis(SmoothBasis):
    """Dense columns that a fitter has put in a `SparseBasis`'s place."""

    prior: SparsePrior

    def by_level(self, coefficients: Array) -> Array:
        return coefficients @ (self.transform[0] + self.transform[1:]).T
