"""The curvature of the quadrature's likelihood in the coefficients, by Louis's identity.

With J a cluster's columns, s its rows' scores, W their curvature, and moments over its effects,

    A = E[JᵀWJ] − Var[Jᵀs].

In an informative cluster the two terms nearly cancel. So the part of s that is linear in the slope
g of the effects' log posterior is taken out first. By Stein's identity, that part turns the first
term into the Gaussian model's with the effects eliminated, and what is left of the second is small.
"""

from collections.abc import Iterator

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.node_sums import finite
from bayesmixed.likelihood.quadrature import Integrated
from bayesmixed.system.batched import cluster_sums
from bayesmixed.system.equations import build_equations
from bayesmixed.system.jacobian import Columns, linearised
from bayesmixed.system.partitioned import eliminated
from bayesmixed.system.products import indicators, level_sums
from bayesmixed.system.variances import PriorRoot, Variances, group_root
from bayesmixed.system.weights import weighted


def joint_curvature(design: Design, variances: Variances, integrated: Integrated) -> Array:
    """In all coefficients but the largest factor's."""
    if design.structure.scalings:
        return _with_scaled_curves(design, variances, integrated)
    structure, columns, nodes = design.structure, integrated.columns, integrated.nodes
    codes, clusters = columns.codes[structure.order[-1]], nodes.clusters.size
    weights = sum(blocks.sum(axis=2) for _, blocks in _weighted_curvatures(integrated))
    root = PriorRoot.of(structure, variances)
    gaussian = eliminated(root, 1.0, build_equations(columns, weights))[0][:-1, :-1]

    loadings = nodes.loadings.reshape(len(nodes.loadings), -1)
    pulled, ones = weighted(weights, loadings), np.ones(len(codes))
    information = cluster_sums(codes, clusters, loadings, ones, pulled).transpose(2, 0, 1)
    inverse = np.linalg.inv(information + np.eye(len(loadings)))

    def cluster_scores() -> Iterator[tuple[slice, Array]]:
        for span, scores in _scores(integrated):
            slopes = cluster_sums(codes, clusters, scores, ones, loadings)
            slopes -= nodes.effects[span].transpose(0, 2, 1)
            steps = np.einsum("iab,kbi->aki", inverse, slopes)
            left = scores - np.einsum("an,akn->kn", pulled, steps[:, :, codes])
            yield span, np.array([_by_cluster(columns, own) for own in left])

    return gaussian - _variance(cluster_scores(), integrated.shares)


def _with_scaled_curves(design: Design, variances: Variances, integrated: Integrated) -> Array:
    """The columns differ from node to node, so Louis's identity stands as it is."""
    structure, nodes = design.structure, integrated.nodes
    root = group_root(structure, variances.roots, structure.order[-1])

    def columns_at(node: int) -> Columns:
        effects = root @ nodes.effects[node].T
        return linearised(integrated.columns, np.append(np.zeros(structure.joint_size), effects))

    expected = np.zeros((structure.width, structure.width))
    for span, blocks in _weighted_curvatures(integrated):
        for node, weights in enumerate(np.moveaxis(blocks, 2, 0), span.start):
            matrix = columns_at(node).matrix
            expected += weighted(weights, matrix.T) @ matrix
    cluster_scores = (
        (span, np.array([_by_cluster(columns_at(k), s) for k, s in enumerate(scores, span.start)]))
        for span, scores in _scores(integrated)
    )
    return expected - _variance(cluster_scores, integrated.shares)


def _weighted_curvatures(integrated: Integrated) -> Iterator[tuple[slice, Array]]:
    """Predictors by predictors by nodes by rows, times the nodes' posterior chances."""
    for span in integrated.nodes.spans:
        blocks = finite(integrated.nodes.terms(span).curvature, 0)
        chances = integrated.shares[span][:, integrated.nodes.clusters.codes]
        yield span, blocks.reshape(*blocks.shape[:2], *chances.shape) * chances


def _scores(integrated: Integrated) -> Iterator[tuple[slice, Array]]:
    """Nodes by the rows of all predictors. A node without a chance may have any, so gets none."""
    nodes = integrated.nodes
    for span in nodes.spans:
        is_possible = integrated.shares[span][:, nodes.clusters.codes] != 0
        scores = finite(nodes.terms(span).score, 0).reshape(-1, *is_possible.shape) * is_possible
        yield span, np.ascontiguousarray(scores.transpose(1, 0, 2)).reshape(len(is_possible), -1)


def _by_cluster(columns: Columns, values: Array) -> Array:
    """Clusters by joint columns: the sums of the rows times their values."""
    *smaller, largest = columns.structure.order
    codes, levels = columns.codes[largest], len(columns.structure.groups[largest].levels)
    parts = [level_sums(columns.matrix, values, codes, levels, values)[:, :-1]]
    for group in smaller:
        count = len(columns.structure.groups[group].levels)
        for covariate in columns.covariates[group]:
            effect = indicators(columns.codes[group], count, covariate).T
            parts.append((indicators(codes, levels, values) @ effect).toarray())
    return np.hstack(parts) if smaller else parts[0]


def _variance(cluster_scores: Iterator[tuple[slice, Array]], chances: Array) -> Array:
    """Summed over the clusters, from chunks of nodes by clusters by columns."""
    squares = means = np.zeros(())
    for span, scores in cluster_scores:
        weighted_scores = scores * chances[span, :, None]
        squares = squares + np.tensordot(weighted_scores, scores, ([0, 1], [0, 1]))
        means = means + weighted_scores.sum(axis=0)
    return squares - means.T @ means
