"""Gauss-Hermite rules, and their adaptation to each cluster."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.system.batched import cluster_sums, repeated, whitener
from bayesmixed.system.weights import weighted


def normal_rule(points: int, size: int) -> tuple[Array, Array]:
    """Nodes (one a row) and weights for a standard normal vector."""
    nodes, weights = special.roots_hermitenorm(points)
    grid = np.array(list(itertools.product(range(points), repeat=size)), dtype=int)
    return nodes[grid], np.prod(weights[grid] / np.sqrt(2 * np.pi), axis=1)


def adaptive_rule(points: int, size: int) -> tuple[Array, Array]:
    """The nodes, and log weights for an integrand that brings its own exp(−½|a|²)."""
    nodes, weights = normal_rule(points, size)
    return nodes, np.log(weights) + np.sum(nodes**2, axis=1) / 2


class Spread(NamedTuple):
    """How widely to place each cluster's nodes: R⁻¹, for the curvature RRᵀ at its mode."""

    inverse: Array  # clusters by effects by effects

    @classmethod
    def of(cls, codes: Array, clusters: int, loadings: Array, weights: Array) -> "Spread":
        ones = np.ones(len(codes))
        information = cluster_sums(codes, clusters, loadings, ones, weighted(weights, loadings))
        inverse = whitener(information, repeated(np.eye(len(loadings)), len(loadings), clusters))[0]
        return cls(inverse.transpose(2, 0, 1))

    @property
    def log_volume(self) -> Array:
        return np.log(np.einsum("iaa->ia", self.inverse)).sum(axis=1)

    def shifts(self, nodes: Array) -> Array:
        """Nodes by clusters by effects: how far from the modes the nodes lie."""
        return np.einsum("ka,iab->kib", nodes, self.inverse)
