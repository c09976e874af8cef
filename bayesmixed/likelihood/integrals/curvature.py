"""The curvature of the quadrature's likelihood in the coefficients, by Louis's identity.

With J a cluster's columns, s its rows' scores, W their curvature, and moments over its effects,

    A = E[JᵀWJ] − Var[Jᵀs].

In an informative cluster the two terms nearly cancel. So the part of s that is linear in the slope
g of the effects' log posterior is taken out first. By Stein's identity, that part turns the first
term into the Gaussian model's with the effects eliminated, and what is left of the second is small.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.algebra.batched import cluster_sums
from bayesmixed.algebra.equations import build_equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import clusters_root
from bayesmixed.algebra.products import indicators, level_sums
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.quadrature.integrator import finite
from bayesmixed.likelihood.quadrature.likelihood import Integrated
from bayesmixed.residuals.weights import weighted

_LEAST_PRECISION = 0.1  # of a cluster's effects, relative to their prior's


class _Scores(NamedTuple):
    """The clusters' scores at one of these nodes after another, by columns."""

    span: slice
    of_matrix: Array
    of_others: Any = None  # in the smaller factors' effects, if there are any; sparse


def integrated_curvature(design: Design, theta: Theta, integrated: Integrated) -> Array:
    """In all coefficients but the largest factor's."""
    if design.structure.predictor_map.computed:
        return _with_computed_covariates(design, theta, integrated)
    structure, columns, nodes = design.structure, integrated.columns, integrated.nodes
    codes, clusters = columns.codes[structure.order[-1]], nodes.clusters.size
    chunks = (blocks.sum(axis=2) for _, blocks in _weighted_curvatures(integrated))
    weights = sum(chunks, np.zeros(()))
    loadings, ones = nodes.loadings.reshape(len(nodes.loadings), -1), np.ones(len(codes))

    def precisions() -> Array:
        sums = cluster_sums(codes, clusters, loadings, ones, weighted(weights, loadings))
        return sums.transpose(2, 0, 1) + np.eye(len(loadings))

    if design.family.is_multimodal:
        # The expected precision is positive, unless the rule has missed one of a cluster's peaks.
        is_missed = np.linalg.eigvalsh(precisions())[nodes.clusters.codes, 0] < _LEAST_PRECISION
        weights = weights * ~(is_missed & (weights[0, 0] < 0))
    root = clusters_root(structure, theta.roots)
    gaussian = Factor(build_equations(columns, weights), root).gram[:-1, :-1]
    product, inverse = weighted(weights, loadings), np.linalg.inv(precisions())

    def cluster_scores() -> Iterator[_Scores]:
        for span, scores in _scores(integrated):
            slopes = cluster_sums(codes, clusters, scores, ones, loadings)
            slopes -= nodes.effects[span].transpose(0, 2, 1)
            steps = np.einsum("iab,kbi->aki", inverse, slopes)
            left = scores - np.einsum("an,akn->kn", product, steps[:, :, codes])
            yield _Scores(
                span,
                np.vstack([_of_matrix(columns, at_node) for at_node in left]),
                _of_others(columns, left),
            )

    return gaussian - _variance(cluster_scores(), integrated.probabilities)


def _with_computed_covariates(design: Design, theta: Theta, integrated: Integrated) -> Array:
    """The columns differ from node to node, so Louis's identity stands as it is."""
    structure, nodes = design.structure, integrated.nodes
    root = structure.root_of(theta.roots, structure.order[-1])

    def columns_at(node: int) -> Columns:
        effects = root @ nodes.effects[node].T
        return integrated.columns.linearised(
            np.append(np.zeros(structure.uneliminated_size), effects)
        )

    expected = np.zeros((structure.width, structure.width))
    for span, blocks in _weighted_curvatures(integrated):
        for node, weights in enumerate(np.moveaxis(blocks, 2, 0), span.start):
            matrix = columns_at(node).matrix
            expected += weighted(weights, matrix.T) @ matrix
    cluster_scores = (
        _Scores(
            span,
            np.vstack([_of_matrix(columns_at(k), s) for k, s in enumerate(scores, span.start)]),
        )
        for span, scores in _scores(integrated)
    )
    return expected - _variance(cluster_scores, integrated.probabilities)


def _weighted_curvatures(integrated: Integrated) -> Iterator[tuple[slice, Array]]:
    """Predictors by predictors by nodes by rows, times the nodes' posterior chances."""
    for span in integrated.nodes.spans:
        blocks = finite(integrated.nodes.terms(span).curvature, 0)
        chances = integrated.probabilities[span][:, integrated.nodes.clusters.codes]
        yield span, blocks.reshape(*blocks.shape[:2], *chances.shape) * chances


def _scores(integrated: Integrated) -> Iterator[tuple[slice, Array]]:
    """Nodes by the rows of all predictors. A node without a chance may have any, so gets none."""
    nodes = integrated.nodes
    for span in nodes.spans:
        is_possible = integrated.probabilities[span][:, nodes.clusters.codes] != 0
        scores = finite(nodes.terms(span).score, 0).reshape(-1, *is_possible.shape) * is_possible
        yield span, np.ascontiguousarray(scores.transpose(1, 0, 2)).reshape(len(is_possible), -1)


def _of_matrix(columns: Columns, values: Array) -> Array:
    """Clusters by the matrix's columns: the sums of the rows times their values."""
    largest = columns.structure.order[-1]
    levels = len(columns.structure.groups[largest].levels)
    return level_sums(columns.matrix, values, columns.codes[largest], levels, values)[:, :-1]


def _of_others(columns: Columns, values: Array) -> Any:
    """The same for the smaller factors, and for each row of values in turn."""
    structure, count = columns.structure, len(values)
    *smaller, largest = structure.order
    if not smaller:
        return None
    levels = len(structure.groups[largest].levels)
    clusters = columns.codes[largest] + levels * np.arange(count)[:, None]
    places = np.vstack([structure.places_of(g, columns.codes[g]) for g in smaller])
    entries = np.vstack([columns.covariates[g] for g in smaller])[:, None] * values
    clusters, places = np.broadcast_arrays(clusters, places[:, None] - structure.width)
    shape = count * levels, structure.uneliminated_size - structure.width
    return sparse.csr_array((entries.ravel(), (clusters.ravel(), places.ravel())), shape)


def _variance(chunks: Iterator[_Scores], chances: Array) -> Array:
    """Over the nodes, summed over the clusters."""
    clusters, squares = chances.shape[1], np.zeros(())
    means: list[Any] = [0, 0]
    for span, *parts in chunks:
        weights = chances[span].ravel()
        averaging = indicators(np.arange(len(weights)) % clusters, clusters, weights)
        parts = [part for part in parts if part is not None]
        squares = squares + _products(parts, [sparse.diags_array(weights) @ part for part in parts])
        means = [mean + averaging @ part for mean, part in zip(means, parts, strict=False)]
    return squares - _products(means, means)


def _products(left: list[Any], right: list[Any]) -> Array:
    """LᵀR, for matrices that come in blocks of columns, dense or sparse."""
    blocks = [[first.T @ second for second in right] for first in left]
    return np.block([[b.toarray() if sparse.issparse(b) else b for b in row] for row in blocks])
