"""The likelihood with the largest factor's effects integrated out, for many draws at once."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.algebra.batched import add, product, repeated
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.partitions import Partitions
from bayesmixed.likelihood.expansion.nodes import (
    Working,
    gaussian_of,
    linear_parts,
    place,
    working_model,
)
from bayesmixed.likelihood.expansion.parts import Clusters, Layers, Part
from bayesmixed.likelihood.expansion.sums import Values, at_each_cluster, integrate, settled
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.progress import tracked
from bayesmixed.sampling.corrected.shortcuts import Shortcut, add_rows
from bayesmixed.threads import in_threads

_BLOCK_CELLS = 100_000  # draws times rows, of predictors held at once
_DENSE_DRAWS = 30  # from so many on, it pays to write a part's columns out
_DRAWS_A_PASS = 500  # so that there is progress to show


class Weighed(NamedTuple):
    logs: Array  # of the integrand: draws by points by clusters
    effects: Array  # draws by effects by points by clusters


@kernel
def _weigh(
    part: Part,
    working: Working,
    shortcut: Shortcut,
    of_layers: Array,
    values: Values,
    points: Array,
    log_weights: Array,
    kept: Weighed,
) -> Array:
    """Draws by clusters: ℓᵢ by the rule. Or, if it has room for them, `kept` gets the integrands.
    `points` has a first axis of draws, or of length 1 if all share them."""
    _, size, count, clusters = points.shape
    totals = np.zeros((len(of_layers), clusters))
    for draw in range(len(totals)):
        linear = linear_parts(part, of_layers[draw])
        if size and count == 1:  # which is exact for Gaussian rows, with the draw's own weights
            working = working_model(part, linear.predictor, values.family[draw], np.zeros(clusters))
        roots = repeated(values.root[draw], size, clusters)
        gaussian = gaussian_of(part, working, linear, roots)
        standardised, logs = place(gaussian, points[min(draw, len(points) - 1)])
        effects = product(roots, standardised)
        add_rows(logs, part, shortcut, linear, values.family[draw], effects)
        if len(kept.logs):
            add(kept.logs[draw], 1.0, logs)
            add(kept.effects[draw], 1.0, effects)
        else:
            add(totals[draw], 1.0, integrate(logs, log_weights))
    return totals


class Integrand:
    """Of one part, with nodes that this working model places."""

    def __init__(self, layers: Layers, part: Part, working: Working, draws: int) -> None:
        self._layers, self._part = layers, part
        self._weigh = partial(_weigh, part, working, Shortcut.of(layers.design.family, part))
        rows = (len(part.directions) - len(layers.design.parameters)) * len(part.model.weights)
        shape = rows, layers.matrix.shape[1]
        self._raw = sparse.csr_array((part.values, part.places, part.starts[: rows + 1]), shape)
        self._dense = None
        if draws >= _DENSE_DRAWS:
            self._dense = self._raw[:, : len(layers.transform)] @ layers.transform

    def _of_layers(self, uneliminated: Array) -> Array:
        if self._dense is not None:
            return uneliminated @ self._dense.T
        return np.ascontiguousarray((self._raw @ self._layers.raw_coefficients(uneliminated).T).T)

    def blocks(self, draws: int, points: int) -> Iterator[slice]:
        cells = max(len(self._part.rows), points * len(self._part.counts) // 2)
        step = max(_BLOCK_CELLS // cells, 1)
        return (slice(first, first + step) for first in range(0, draws, step))

    def at(self, values: Values, points: Array) -> Weighed:
        """At the points v, which are draws, or one for all, by effects by points by clusters."""
        count, shape = len(values.uneliminated), points.shape[1:]
        kept = Weighed(np.zeros((count, *shape[1:])), np.zeros((count, *shape)))
        self._weigh(self._of_layers(values.uneliminated), values, points, np.empty(0), kept)
        # Outside the link's domain, the density is zero.
        return kept._replace(logs=np.where(kept.logs < np.inf, kept.logs, -np.inf))

    def log_likelihoods(self, rule: Rule, values: Values) -> Array:
        """Draws by clusters."""
        points, log_weights = at_each_cluster(rule, self._part)[None], rule.log_weights[:, 0]
        nothing = Weighed(np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)))
        blocks = map(values.take, self.blocks(len(values.uneliminated), 1))
        return np.concatenate(
            [
                self._weigh(self._of_layers(some.uneliminated), some, points, log_weights, nothing)
                for some in blocks
            ]
        )


def log_likelihoods(centre: Values, rule: Rule, values: Values, clusters: Clusters) -> Array:
    """ℓ for each draw, but for the family's base measure. The nodes follow those at the centre."""
    totals = np.zeros(len(values.uneliminated))
    for draws, places, logs in _by_part(centre, rule, values, clusters):
        totals[draws] += logs @ clusters.counts[places]
    return totals


def cluster_log_likelihoods(
    centre: Values, rule: Rule, values: Values, clusters: Clusters
) -> Array:
    """The same as draws by clusters."""
    by_cluster = np.empty((len(values.uneliminated), len(clusters.counts)))
    for draws, places, logs in _by_part(centre, rule, values, clusters):
        by_cluster[np.ix_(draws, places)] = logs
    return by_cluster


def _by_part(
    centre: Values, rule: Rule, values: Values, clusters: Clusters
) -> Iterator[tuple[Array, Array, Array]]:
    """Some draws, some clusters, and their log-likelihoods."""
    count, layers, parts = len(values.uneliminated), clusters.layers, range(len(clusters.cuts))
    # With few parts, the cores share the draws instead.
    batches = np.array_split(np.arange(count), min(1 + 3 // len(parts), 1 + count // 200))

    def of_task(task: tuple[int, Array]) -> tuple[Array, Array, Array]:
        part, draws = clusters.part(task[0]), task[1]
        integrand = Integrand(layers, part, settled(layers, centre, part)[0], len(draws))
        return draws, clusters.cuts[task[0]], integrand.log_likelihoods(rule, values.take(draws))

    return in_threads(of_task, list(itertools.product(parts, batches)))


class AllRows(NamedTuple):
    """ℓ itself."""

    clusters: Partitions
    centre: Values

    def __call__(self, rule: Rule, values: Values, progress: bool = False) -> Array:
        def of_draws(first: int) -> Array:
            some = values.take(slice(first, first + step))
            of_partition = partial(log_likelihoods, self.centre, rule, some)
            return np.sum(self.clusters.gather(of_partition), axis=0)

        step = max(_DRAWS_A_PASS, len(values.uneliminated) // 4)
        firsts = range(0, len(values.uneliminated), step)
        return np.concatenate(list(map(of_draws, tracked(firsts, "Weighing the draws", progress))))
