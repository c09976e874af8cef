"""Rules for integrating over standard normal effects, and their adaptation to each cluster."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesmixed.algebra.batched import cluster_sums, repeated, whitener
from bayesmixed.common import Array, distinct_rows
from bayesmixed.residuals.weights import weighted

_BITS = 30
_STRETCH = 1.1  # a cluster's posterior has wider tails than its curvature says


def normal_rule(points: int, size: int) -> tuple[Array, Array]:
    """Nodes (one a row) and weights for a standard normal vector."""
    nodes, weights = special.roots_hermitenorm(points)
    grid = np.array(list(itertools.product(range(points), repeat=size)), dtype=int)
    return nodes[grid], np.prod(weights[grid] / np.sqrt(2 * np.pi), axis=1)


class Rule(NamedTuple):
    """Its log weights are for an integrand that brings its own exp(−½|a|²). A random rule has nodes
    for each cluster, so that the clusters' errors do not add up; the others have one set."""

    nodes: Array  # nodes by clusters by effects
    log_weights: Array  # nodes by clusters
    signs: Array  # of the weights
    is_adapted: bool = True

    @classmethod
    def of(cls, nodes: Array, weights: Array) -> "Rule":
        log_weights = np.log(np.abs(weights)) + np.sum(nodes**2, axis=1) / 2
        return cls(nodes[:, None], log_weights[:, None], np.sign(weights))

    @classmethod
    def gauss_hermite(cls, points: int, size: int) -> "Rule":
        return cls.of(*normal_rule(points, size))

    def integrate(self, logs: Array) -> tuple[Array, Array]:
        """Each cluster's log integral, and the nodes' posterior probabilities. The last two axes of
        the log integrand are nodes by clusters, and it is overwritten."""
        logs += self.log_weights
        largest = logs.max(axis=-2, keepdims=True).clip(-1e300)
        logs -= largest
        probabilities = np.exp(logs, out=logs)
        if (self.signs < 0).any():
            probabilities *= self.signs[:, None]
        totals = probabilities.sum(axis=-2, keepdims=True)
        # A sparse grid's sum can fall below zero, which is no likelihood.
        with np.errstate(invalid="ignore", divide="ignore"):
            probabilities /= totals
            return (largest + np.log(totals))[..., 0, :], probabilities

    @classmethod
    def of_draws(cls, nodes: Array, log_density: Array) -> "Rule":
        """From half of the nodes, which get their opposites. They are then rescaled so that, where
        the integrand is normal, its integral, mean and variance are exact."""
        nodes, log_density = np.concatenate([nodes, -nodes]), np.tile(log_density, (2, 1))
        logs = special.log_softmax(-np.sum(nodes**2, axis=2) / 2 - log_density, axis=0)
        by_cluster, size = nodes.transpose(1, 2, 0), nodes.shape[2]
        moments = (by_cluster * np.exp(logs.T[:, None])) @ by_cluster.transpose(0, 2, 1)
        if len(nodes) < 8 * size:  # too few for the correlations
            moments *= np.eye(size)
        nodes = np.linalg.solve(np.linalg.cholesky(moments), by_cluster).transpose(2, 0, 1).copy()
        return cls(nodes, logs + np.sum(nodes**2, axis=2) / 2, np.ones(len(nodes)))


@functools.lru_cache(maxsize=8)
def sparse_grid(points: int, size: int) -> Rule:
    """Smolyak's sum of small product rules, which is exact up to the total degree 2·points − 1."""
    parts, lines = [], [normal_rule(count, 1) for count in range(1, points + 1)]
    for excess in range(max(points - size, 0), points):
        factor = (-1) ** (points - 1 - excess) * math.comb(size - 1, points - 1 - excess)
        for raised in itertools.combinations_with_replacement(range(size), excess):
            chosen = [lines[count] for count in np.bincount(np.array(raised, int), minlength=size)]
            nodes = np.array(list(itertools.product(*(line[0][:, 0] for line in chosen))))
            weights = np.prod(list(itertools.product(*(line[1] for line in chosen))), axis=1)
            parts.append(np.column_stack([nodes, factor * weights]))
    joined = np.vstack(parts)
    nodes = joined[:, :-1].round(12) + 0.0
    firsts, places = distinct_rows(nodes)
    nodes, weights = nodes[firsts], np.bincount(places, joined[:, -1])
    return Rule.of(nodes[weights != 0], weights[weights != 0])


def sobol_rule(count: int, size: int, clusters: int, rng: np.random.Generator) -> Rule:
    """Sobol's points, with their binary digits flipped at random for each cluster."""
    half = stats.qmc.Sobol(size, bits=_BITS, seed=rng).random(count // 2) * 2**_BITS
    flipped = half.astype(np.int64)[:, None] ^ rng.integers(2**_BITS, size=(clusters, size))
    normal = special.ndtri((flipped + 0.5) / 2**_BITS)
    return Rule.of_draws(_STRETCH * normal, -np.sum(normal**2, axis=2) / 2)


def student_draws(count: int, size: int, clusters: int, rng: np.random.Generator) -> Rule:
    """From Booth and Hobert's multivariate t, whose tails keep the weights bounded."""
    freedom, shape = max(40, 10 * size), (count // 2, clusters)
    nodes = rng.standard_normal((*shape, size))
    nodes /= np.sqrt(rng.chisquare(freedom, (*shape, 1)) / freedom)
    return Rule.of_draws(
        nodes, -(freedom + size) / 2 * np.log1p(np.sum(nodes**2, axis=2) / freedom)
    )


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
        if nodes.shape[1] == 1:
            return np.einsum("ka,iab->kib", nodes[:, 0], self.inverse, optimize=True)
        return (nodes.transpose(1, 0, 2) @ self.inverse).transpose(1, 0, 2)
