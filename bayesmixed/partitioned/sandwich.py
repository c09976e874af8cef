"""The sandwich of `robust`, over the rows of a Dask DataFrame without random effects.

One pass sums the information, and a second the squared scores. The few rows of notable leverage
come to the client, as clusters of their own. The others stand there as repeats of their average.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.likelihood.errors.cluster_scores import Scores
from bayesmixed.likelihood.errors.sandwich import sandwich
from bayesmixed.likelihood.record import Estimate
from bayesmixed.numerics.matrices import covariance_roots

_NOTABLE, _STEP, _CHUNK = 0.005, 1e-5, 200


class _Point(NamedTuple):
    coefficients: Array
    family: Array
    part: str  # of the rows' terms, which has their working weights


class _Condensed(NamedTuple):
    """Stands for `WorkingClusters`. The last cluster has all rows of slight leverage."""

    design: Design
    sds: Array
    information: Array
    roots: Array  # of the other rows' information

    def informations(self, clustering: Clustering) -> Iterator[tuple[Array, Array]]:
        for members in np.split(np.arange(len(self.roots)), range(_CHUNK, len(self.roots), _CHUNK)):
            yield members, np.einsum("ia,ib->iab", self.roots[members], self.roots[members])
        if clustering.size > len(self.roots):
            rest = self.information - self.roots.T @ self.roots
            yield np.array([len(self.roots)]), rest[None]


def partitioned_robust_estimate(design: Design, estimate: Estimate) -> Estimate:
    structure = design.structure
    point = _Point(estimate.coefficients, estimate.theta.family, estimate.weights_of(design))
    workings, observed = zip(
        *design.partitions().gather(partial(_informations, point)), strict=True
    )
    working = np.sum(workings, axis=0)
    scales = PriorRoot.of(structure, estimate.theta).sds
    precision = working * np.outer(scales, scales) + np.diag(~structure.unpenalised)
    white = covariance_roots(precision)[1] * scales[:, None]
    spreads, *rows = zip(*design.partitions().gather(partial(_spread, point, white)), strict=True)
    scores, roots = map(np.vstack, rows)
    repeats = np.ones(len(roots))
    if others := design.tally.used - len(roots):
        repeats, scores = np.append(repeats, others), np.pad(scores, ((0, 1), (0, 0)))
    return sandwich(
        estimate,
        _Condensed(design, scales, working, roots),
        Clustering(None, np.arange(len(repeats)), repeats),
        Scores(scores, np.sum(observed, axis=0)),
        "CR3",
        is_marginal=bool(len(point.family)),
        further=sum(spreads),
    )


def _rows(point: _Point, partition: Design) -> tuple[Array, Array, Array, Array]:
    """The matrix, the scores in the coefficients and the logarithms of the family's parameters, the
    working weights and the curvatures."""
    matrix = np.asarray(partition.rows.matrix[:])
    terms = partition.row_terms(partition.rows.offset + matrix @ point.coefficients, point.family)
    scores = np.hstack([terms.score[:, None] * matrix, terms.parameter_gradient.T * point.family])
    return matrix, scores, getattr(terms, point.part)[0, 0], terms.curvature[0, 0]


def _informations(point: _Point, partition: Design) -> tuple[Array, Array]:
    """The working model's, and that of all parameters."""
    matrix, scores, weights, curvatures = _rows(point, partition)
    working, width = matrix.T * weights @ matrix, matrix.shape[1]
    if not len(point.family):
        return working, working
    observed = np.zeros((scores.shape[1],) * 2)
    observed[:width, :width] = matrix.T * curvatures @ matrix
    for place, step in enumerate(_STEP * np.eye(len(point.family)), start=width):
        above, below = (
            _rows(point._replace(family=point.family * np.exp(move)), partition)[1].sum(axis=0)
            for move in (step, -step)
        )
        observed[place] = observed[:, place] = (below - above) / (2 * _STEP)
    return working, observed


def _spread(point: _Point, white: Array, partition: Design) -> tuple[Array, Array, Array]:
    """S of the rows of slight leverage; the others' scores, and the roots of their information."""
    matrix, scores, weights, _ = _rows(point, partition)
    roots = matrix * np.sqrt(weights)[:, None]
    leverages = np.sum((roots @ white) ** 2, axis=1)
    slight = scores[is_slight := leverages < _NOTABLE]
    slight[:, : matrix.shape[1]] /= 1 - leverages[is_slight, None]
    return slight.T @ slight, scores[~is_slight], roots[~is_slight]
