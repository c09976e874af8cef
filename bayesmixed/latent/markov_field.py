"""``mrf()``: a Markov random field on a map. A large one keeps its sparse precision.

The graph's Laplacian K leaves the level of each connected component free. Each level gets the
variance t of a typical region, so that g has the proper precision P = K + Σ mmᵀ/t, where m averages
over one component. The field is g less its mean over the rows, w·g, and is scaled to a root mean
square of τ. This is the prior that a small map gets through its eigenvectors.

P is dense within a component. So the field's precision is written as a sparse matrix, in which one
region of each large component is pinned, and a few outer products that put this right.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.common import Array, DataError
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.latent.smooth import Draft, Penalised, Smooth, Surroundings
from bayesmixed.latent.sparse import Precision, SparseBasis, SparsePrior
from bayesmixed.numerics.cholesky import Cholesky, Triangle
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.graphs import MAX_DENSE_REGIONS, Indicators, field_root, read_graph
from bayesmixed.terms.mixed_form import SmoothBasis, mean_products, mixed_form
from bayesmixed.terms.parametric import known_codes

SPARSE_REGIONS = 400  # a larger field keeps its sparse precision
_SMALL_COMPONENT = 30  # regions, up to which mmᵀ counts as sparse


def _check_dense_regions(label: str, regions: int, reason: str) -> None:
    if regions > MAX_DENSE_REGIONS:
        raise DataError(
            f"{label} has {regions} regions, above the limit of {MAX_DENSE_REGIONS} for {reason}. "
            "Do without that, or merge regions."
        )


@dataclass(frozen=True)
class Field(SparsePrior):
    """Its noise z has the precision K, with one region of every component pinned.

    A pinned value is independent of all differences, so it can serve as its component's level: g is
    z less the component's mean, plus a multiple of the pinned value, and scaled.
    """

    adjacency: sparse.csr_array
    weights: Array

    def __post_init__(self) -> None:
        edges, weights = self.adjacency, self.weights
        is_graph = edges.shape == weights.shape * 2 and not edges.diagonal().any()
        is_spread = (weights >= 0).all() and np.count_nonzero(weights) > 1
        if not (is_graph and (edges.data > 0).all() and is_spread and np.isclose(weights.sum(), 1)):
            raise ValueError("A field has edges between its regions, and weights that sum to 1.")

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
    def noise_precision(self) -> Any:
        return self._with_pins(self.pins)

    @cached_property
    def noise_factor(self) -> Cholesky:
        return Cholesky.of(Triangle.of(sparse.triu(self.noise_precision)))

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """t, and the mean square over the rows of g − w·g."""
        members, means = self._components, self._means
        upper = Triangle.of(sparse.triu(self.noise_precision))
        with_mean = self.noise_factor.solve(means.sum(axis=0))
        variances = (
            self.noise_factor.inverse[upper.diagonal]
            - 2 * with_mean
            + (means @ with_mean) @ members
        )
        connected = np.count_nonzero(self._laplacian.diagonal())
        typical = variances.sum() / connected if connected else 1.0
        centred = self.weights - (means @ self.weights) @ members
        by_component = members @ self.weights
        within = self.weights @ variances - centred @ self.noise_factor.solve(centred)
        return typical, within + typical * (1 - by_component @ by_component)

    @cached_property
    def proper(self) -> Precision:
        (typical, scale), is_large = self._sizes, self._components.sum(axis=1) > _SMALL_COMPONENT
        small, large = (self._means[np.flatnonzero(marks)] for marks in (~is_large, is_large))
        matrix = self._laplacian + small.T @ small / typical
        inverses = np.full(large.shape[0], typical / scale)
        return Precision(sparse.csr_array(matrix * scale), large.T.toarray(), inverses)

    @property
    def level(self) -> Array:
        sizes = self._components.sum(axis=1)
        return self._sizes[1] / self._sizes[0] * ((1 / sizes) @ self._components)

    @cached_property
    def precision(self) -> Precision:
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
                    self.weights,
                ]
            ),
            np.r_[-np.ones(len(pins)), np.ones(len(pins)), -1, 0],
        )

    def in_eigenvectors(self, label: str, reason: str) -> SmoothBasis:
        _check_dense_regions(label, self.size, reason)
        raw, regions = Indicators(self.size), np.arange(self.size)[:, None]
        gram = mean_products(raw, regions, self.weights)
        return mixed_form(label, raw, gram, field_root(self.adjacency.toarray()))

    @property
    def _level_of_pin(self) -> float:
        return (self._sizes[0] * self.pin_strength) ** 0.5

    def from_noise(self, noise: Any, math: Any) -> Any:
        components, sizes = self._components.T.tocsr().indices, self._components.sum(axis=1)
        means = math.inc_subtensor(math.zeros(len(sizes))[components], noise) / sizes
        levels = self._level_of_pin * noise[self.pins] - means
        values = (noise + levels[components]) / self._sizes[1] ** 0.5
        return values - math.dot(self.weights, values)

    def to_noise(self, coefficients: Array) -> Array:
        """No field shows the overall level of g. This takes the z at which g is the field."""
        at_pins = coefficients @ self._means.T / self._level_of_pin - coefficients[:, self.pins]
        return (coefficients + at_pins @ self._components) * self._sizes[1] ** 0.5

    def noise_root(self, eigenvectors: SmoothBasis) -> Array:
        """On a connected map, the one further entry is the level of g."""
        levels = np.full((self.size, self.size - eigenvectors.size), self.pin_strength**-0.5)
        return np.hstack([self.to_noise(eigenvectors.transform[1:].T).T, levels])


@dataclass(frozen=True)
class MarkovField(Smooth):
    example = "mrf(g)"
    prior_class = Field
    reads = "graphs"
    few_rows_each = True

    @classmethod
    def draft(cls, spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> Draft:
        graph = around.look_up(cls.reads, spec, "graph")
        levels, adjacency = read_graph(graph, evaluator.labels(spec.covariates[0]), spec.label)
        if spec.by is not None or len(levels) <= (around.most_dense or SPARSE_REGIONS):
            _check_dense_regions(spec.label, len(levels), "a field with by=")
            return Penalised(Indicators(len(levels)), field_root(adjacency.toarray()), levels)
        codes = known_codes(spec.covariates[0], levels, evaluator)
        weights = np.bincount(codes, evaluator.weights, len(levels))
        if np.count_nonzero(weights) < 2:
            raise DataError(f"All rows lie in one region of {spec.label}. Remove the term.")
        return cls(spec, SparseBasis.of(Field(adjacency, weights / weights.sum())), levels)
