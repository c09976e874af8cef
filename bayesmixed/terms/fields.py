"""A Markov random field on a large map, kept in its sparse precision.

The graph's Laplacian K leaves the level of each connected component free. Each level gets the
variance t of a typical region, so that g has the proper precision P = K + Σ mmᵀ/t, where m averages
over one component. The field is g less its mean over the rows, w·g, and is scaled to a root mean
square of τ. This is the prior that a small map gets through its eigenvectors.

P is dense within a component. So the field's precision is written as a sparse matrix, in which one
region of each large component is pinned, and a few outer products that put this right.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.numerics.cholesky import Cholesky, Triangle

_SMALL_COMPONENT = 30  # regions, up to which mmᵀ counts as sparse


class Precision(NamedTuple):
    """sparse + vectors·diag(1/inverses)·vectorsᵀ. An inverse of zero stands for a constraint."""

    sparse: Any
    vectors: Array
    inverses: Array


class PinnedForm(NamedTuple):
    """How a draw z with the precision of `Field.pinned` becomes g.

    A pinned value is independent of all differences, so it can serve as its component's level:
    g is `scale` times z, less the component's mean, plus `level` times the pinned value.
    """

    components: Array  # of the regions
    sizes: Array
    level: float
    scale: float


@dataclass(frozen=True)
class Field:
    adjacency: Any  # sparse and symmetric
    shares: Array  # w: of the rows' weights, by region

    @property
    def size(self) -> int:
        return len(self.shares)

    @cached_property
    def _components(self) -> Any:
        """Components by regions: 1 for each member."""
        labels = sparse.csgraph.connected_components(self.adjacency)[1]
        return sparse.csr_array((np.ones(self.size), (labels, np.arange(self.size))))

    @cached_property
    def _means(self) -> Any:
        return sparse.diags_array(1 / self._components.sum(axis=1)) @ self._components

    @cached_property
    def pins(self) -> Array:
        """One region of each component."""
        return self._components.indices[self._components.indptr[:-1]]

    @cached_property
    def _laplacian(self) -> Any:
        return sparse.diags_array(self.adjacency.sum(axis=1)) - self.adjacency

    def _with_pins(self, pins: Array) -> Any:
        """At the size of a region's ties to its neighbours, so that nothing cancels."""
        held = np.bincount(pins, minlength=self.size) * self.pin_strength
        return self._laplacian + sparse.diags_array(held)

    @cached_property
    def pin_strength(self) -> float:
        return float(self.adjacency.data.mean()) if self.adjacency.nnz else 1.0

    @cached_property
    def pinned(self) -> Cholesky:
        """K, with one region of every component pinned."""
        return Cholesky.of(Triangle.of(sparse.triu(self._with_pins(self.pins))))

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """t, and the mean square over the rows of g − w·g."""
        members, means = self._components, self._means
        upper = Triangle.of(sparse.triu(self._with_pins(self.pins)))
        with_mean = self.pinned.solve(means.sum(axis=0))
        variances = (
            self.pinned.inverse[upper.diagonal] - 2 * with_mean + (means @ with_mean) @ members
        )
        connected = np.count_nonzero(self._laplacian.diagonal())
        typical = variances.sum() / connected if connected else 1.0
        centred, by_component = self.shares - (means @ self.shares) @ members, members @ self.shares
        within = self.shares @ variances - centred @ self.pinned.solve(centred)
        return typical, within + typical * (1 - by_component @ by_component)

    @cached_property
    def proper(self) -> Precision:
        """Of g, scaled."""
        (typical, scale), is_large = self._sizes, self._components.sum(axis=1) > _SMALL_COMPONENT
        small, large = (self._means[np.flatnonzero(own)] for own in (~is_large, is_large))
        matrix = self._laplacian + small.T @ small / typical
        inverses = np.full(large.shape[0], typical / scale)
        return Precision(sparse.csr_array(matrix * scale), large.T.toarray(), inverses)

    @property
    def level(self) -> Array:
        """The precision `proper` times a vector of ones."""
        sizes = self._components.sum(axis=1)
        return self._sizes[1] / self._sizes[0] * ((1 / sizes) @ self._components)

    @cached_property
    def precision(self) -> Precision:
        """Of the field for τ = 1."""
        matrix, means, inverses = self.proper
        pins = self.pins[self._components.sum(axis=1) > _SMALL_COMPONENT]
        held = np.zeros((self.size, len(pins)))
        held[pins, np.arange(len(pins))] = 1
        strength = self.pin_strength * self._sizes[1]
        # The constraint takes the place of g's overall level, which is integrated out.
        level = self.level
        return Precision(
            matrix + sparse.diags_array(strength * held.sum(axis=1)),
            np.column_stack(
                [
                    held * strength**0.5,
                    means / inverses**0.5,
                    level / level.sum() ** 0.5,
                    self.shares,
                ]
            ),
            np.r_[-np.ones(len(pins)), np.ones(len(pins)), -1, 0],
        )

    def times(self, values: Array) -> Array:
        """The precision times a field that keeps the constraint, or times columns of such."""
        matrix, vectors, signs = self.precision
        return matrix @ values + (vectors * signs) @ (vectors.T @ values)

    @property
    def pinned_form(self) -> PinnedForm:
        typical, scale = self._sizes
        components = self._components.T.tocsr().indices
        level = (typical * self.pin_strength) ** 0.5
        return PinnedForm(components, self._components.sum(axis=1), level, scale**-0.5)

    def pinned_noise(self, values: Array) -> Array:
        """For fields with τ = 1, one a row: a z that gives each. Of those that differ in the
        overall level of g, which no field shows, it is the one at which g is the field itself."""
        form = self.pinned_form
        at_pins = (self._means @ values.T).T / form.level - values[:, self.pins]
        return (values + at_pins[:, form.components]) / form.scale
