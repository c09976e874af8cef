"""Each cluster's likelihood as a weighted sum over nodes, and its slopes."""

import functools
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes
from bayesmixed.families.row_terms import RowTerms

CHUNK_CELLS = 50_000
_KEPT_CELLS = 10**7  # beyond this, the nodes are evaluated twice


class ClusteredRows(NamedTuple):
    """Independent rows, each in one cluster."""

    family: Family
    outcomes: Outcomes
    weights: Array
    codes: Array
    size: int  # their number

    @classmethod
    def of(cls, design: Design) -> "ClusteredRows":
        """Those of the largest factor."""
        group = design.structure.order[-1]
        codes = design.rows.codes[group][: len(design.y)]
        size = design.structure.groups[group].shape[1]
        return cls(design.family, design.outcomes, design.weights, codes, size)

    def repeated(self, times: int) -> "ClusteredRows":
        """One copy after another, each with clusters of its own."""
        if times == 1:
            return self
        outcomes = Outcomes(*(np.tile(part, times) for part in self.outcomes))
        codes = (self.codes + self.size * np.arange(times)[:, None]).ravel()
        return ClusteredRows(
            self.family, outcomes, np.tile(self.weights, times), codes, self.size * times
        )


class NodeSums(NamedTuple):
    """The slopes are those of the log-likelihood with the nodes held still."""

    logs: Array  # of each cluster's likelihood
    probabilities: Array  # nodes by clusters
    by_predictor: Array  # predictors by rows
    by_loadings: Array  # effects by predictors by rows
    by_family: Array  # parameters by rows
    # Nodes by clusters by effects: the rows' slopes in the effects, times the probabilities.
    effect_scores: Array


class Nodes:
    """At a node, the rows have `predictor` plus `loadings` times their cluster's `effects`.

    The shapes are those of the slopes in `NodeSums`, and `effects` is like its `effect_scores`.
    """

    def __init__(
        self,
        clusters: ClusteredRows,
        predictor: Array,
        loadings: Array,
        parameters: Array,
        effects: Array,
    ) -> None:
        self.clusters, self.predictor, self.loadings = clusters, predictor, loadings
        self.parameters, self.effects = parameters, effects
        count, step = len(effects), max(CHUNK_CELLS // predictor.size, 1)
        self.spans = [slice(first, min(first + step, count)) for first in range(0, count, step)]
        self._repeated = functools.cache(clusters.repeated)
        self._kept: dict[int, RowTerms] = {}

    def by_row(self, span: slice) -> Array:
        """Effects by these nodes by rows."""
        return self.effects[span].transpose(2, 0, 1)[:, :, self.clusters.codes]

    def terms(self, span: slice) -> RowTerms:
        """Of the rows, once for each of these nodes."""
        if span.start in self._kept:
            return self._kept[span.start]
        moves = np.einsum("apn,akn->pkn", self.loadings, self.by_row(span))
        copies, moved = self._repeated(moves.shape[1]), (self.predictor[:, None] + moves).ravel()
        terms = RowTerms(copies.family, copies.outcomes, moved, self.parameters, copies.weights)
        if len(self.effects) * self.loadings.size <= _KEPT_CELLS:
            self._kept[span.start] = terms
        return terms

    def by_cluster(self, values: Array) -> Array:
        codes, size = self.clusters.codes, self.clusters.size
        return np.array([np.bincount(codes, row, size) for row in values.reshape(-1, len(codes))])

    def log_integrand(self) -> Array:
        """Nodes by clusters, with the effects' prior and without the family's base measure."""
        densities = (finite(self.terms(span).log_density, -1e100) for span in self.spans)
        return np.vstack(list(map(self.by_cluster, densities))) - np.sum(self.effects**2, 2) / 2


def node_sums(
    nodes: Nodes, totals: Array, probabilities: Array, with_effect_scores: bool = False
) -> NodeSums:
    """Given what `Rule.integrate` gives."""
    codes, spans, effects = nodes.clusters.codes, nodes.spans, nodes.effects
    predictor, loadings, parameters = nodes.predictor, nodes.loadings, nodes.parameters
    by_predictor, by_loadings = np.zeros(predictor.shape), np.zeros(loadings.shape)
    by_family = np.zeros((len(parameters), len(codes)))
    scores = np.zeros(effects.shape * with_effect_scores)
    for span in spans:
        terms, by_row = nodes.terms(span), nodes.by_row(span)
        fraction = probabilities[span][:, codes]
        score = finite(terms.score, 0).reshape(len(predictor), *fraction.shape) * fraction
        by_predictor += score.sum(axis=1)
        by_loadings += np.einsum("pkn,akn->apn", score, by_row)
        of_family = finite(terms.parameter_gradient, 0).reshape(len(parameters), *fraction.shape)
        by_family += np.einsum("fkn,kn->fn", of_family, fraction)
        if with_effect_scores:
            by_node = nodes.by_cluster(np.einsum("apn,pkn->akn", loadings, score))
            scores[span] = by_node.reshape(len(loadings), len(fraction), -1).transpose(1, 2, 0)
    return NodeSums(totals, probabilities, by_predictor, by_loadings, by_family, scores)


def finite(values: Array, instead: float) -> Array:
    """A far node may lie outside the link's domain, where it counts for nothing."""
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, instead)
