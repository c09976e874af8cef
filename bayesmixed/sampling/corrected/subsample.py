"""ℓ from a sample of the clusters, at a cost that does not grow with the rows.

ℓ is its expansion plus the sum of what the clusters' own expansions leave out. That remainder is
tiny and alike in most clusters, so a few hundred of them estimate the sum. They are drawn in
proportion to a bound on its size, Σ w·sd(η)³, which takes in all those of a rare level.

The draws take turns among several such *folds*. So a fold's own error only costs a little of their
effective number, and what can move a mean is the error of the folds' average.
"""

import zlib
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.banded import row_quadratics
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions
from bayesmixed.likelihood.expansion.excerpt import Excerpt, joined
from bayesmixed.likelihood.expansion.parts import Clusters, Layers, Part, cluster_codes
from bayesmixed.likelihood.expansion.quadratic import Expansion
from bayesmixed.likelihood.expansion.sums import Values, settled, sums_of
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.progress import on_all_cores
from bayesmixed.sampling.corrected.integral import log_likelihoods
from bayesmixed.sampling.corrected.surrogate import Blend
from bayesmixed.sampling.importance import spread
from bayesmixed.threads import in_threads, on_one_core

FOLDS, _COMPARED_FOLDS = 16, 4
_LEAST_CLUSTERS = 3  # in a fold
_EVEN_SHARE = 0.3  # of the chances, since every cluster has a remainder in φ


def least_rows(design: Design) -> float:
    """That a fold needs, to have enough clusters."""
    groups = [design.structure.groups[group] for group in design.structure.order[-1:]]
    return (
        _LEAST_CLUSTERS * design.row_count / (groups[0].level_count if groups else design.row_count)
    )


def draw_folds(
    design: Design, clusters: Partitions, point: Values, covariance: Array, rows: float, seed: int
) -> list[Clusters]:
    """Of about so many rows each. `covariance` is about the posterior's, of β."""
    fraction = rows / design.row_count
    excerpts, counts = zip(
        *clusters.gather(partial(_drawn, point, covariance, fraction, seed)), strict=True
    )
    layers = Layers(joined(design.family, excerpts))
    folds = filter(np.any, np.hstack(counts))
    return [Clusters(layers, np.flatnonzero(fold), fold[fold > 0]) for fold in folds]


def _drawn(
    point: Values, covariance: Array, fraction: float, seed: int, clusters: Clusters
) -> tuple[Excerpt, Array]:
    """One partition's clusters that are in any fold, and how many each stands for in each."""
    design, sizes = clusters.layers.design, clusters.layers.sizes
    bounds = _bounds(point, covariance, clusters)
    shares = ((1 - _EVEN_SHARE) * bounds / bounds.sum() + _EVEN_SHARE / len(sizes)) / np.sqrt(sizes)
    chances = np.ones(len(sizes))
    if fraction < 1:
        scale = fraction * sizes.sum() / (shares @ sizes)
        for _ in range(5):  # some chances have reached 1
            chances = np.minimum(scale * shares, 1)
            scale *= fraction * sizes.sum() / (chances @ sizes)
    # Systematic samples, with evenly spread starts, overlap as little as they can. A partition may
    # have less than one cluster for each fold, so each turns the starts by a chance of its own.
    rng = np.random.default_rng([seed, len(sizes), zlib.crc32(design.y.tobytes())])
    order, starts = rng.permutation(len(sizes)), (np.arange(FOLDS) / FOLDS + rng.uniform()) % 1
    totals = chances[order].cumsum()
    folds = [order[np.searchsorted(totals, np.arange(start, totals[-1], 1))] for start in starts]
    chosen = np.unique(np.concatenate(folds))
    counts = np.array([np.isin(chosen, fold) / chances[chosen] for fold in folds])
    return Excerpt.of(design, np.isin(cluster_codes(design)[design.leading], chosen)), counts


def _bounds(point: Values, covariance: Array, clusters: Clusters) -> Array:
    layers = clusters.layers
    raw = layers.raw_coefficients(layers.raw_coefficients(covariance).T)

    def of_part(part: Part) -> Array:
        starts = part.starts[: len(part.rows) + 1]
        variances = row_quadratics(starts, part.places, part.values, raw, 1)[0, 0].clip(0)
        weights = settled(layers, point, part)[0].weights
        return np.bincount(part.codes, weights * variances * np.sqrt(variances))

    return np.nan_to_num(np.concatenate(list(clusters.each(of_part)))) + 1e-300


class Subsample(NamedTuple):
    """An estimate of ℓ, up to a constant."""

    whole: Blend
    folds: Sequence[Clusters]
    blends: Sequence[Blend]  # the same expansions, of each fold

    @classmethod
    def of(cls, whole: Blend, rule: Rule, folds: Sequence[Clusters]) -> "Subsample":
        """The rule is the one that the expansions were found by."""

        def of_fold(fold: Clusters) -> Blend:
            expansions = [
                Expansion.of(sums_of(rule, each.point, True, fold), each.chart, each.point)
                for each in whole.expansions
            ]
            return whole._replace(expansions=expansions)

        return cls(whole, folds, list(in_threads(of_fold, folds)))

    def remainders(self, rule: Rule, values: Values, fold: int) -> Array:
        """Relative to the centre's, since each fold has a constant error of its own."""
        centre = self.whole.expansions[0].point
        both = Values(*map(np.concatenate, zip(centre.take(None), values, strict=True)))
        with on_one_core():
            logs = log_likelihoods(centre, rule, both, self.folds[fold]) - self.blends[fold](both)
        return logs[1:] - logs[0]

    def __call__(self, rule: Rule, values: Values, progress: bool = False) -> Array:
        logs = self.whole(values)
        # A few draws share one fold, which spares the others' overheads.
        turns = min(len(self.folds), 1 + len(logs) // 50)

        def add_remainders(fold: int) -> None:
            draws = slice(fold, None, turns)
            logs[draws] += self.remainders(rule, values.take(draws), fold)

        on_all_cores(add_remainders, range(turns), "Weighing the draws", progress)
        return logs

    def errors(self, rule: Rule, values: Values, exact: Array) -> tuple[float, float]:
        """Over these draws, the sd of the error in the folds' average, and in a single fold."""
        by_fold = list(in_threads(partial(self.remainders, rule, values), range(len(self.folds))))
        errors = self.whole(values) + by_fold - exact
        return spread(errors.mean(axis=0)), float(np.mean(list(map(spread, errors))))

    def expected_errors(self, rule: Rule, values: Values) -> tuple[float, float]:
        """The same from how a few folds disagree, which is cheap enough for many draws."""
        folds = range(min(len(self.folds), _COMPARED_FOLDS))
        by_fold = list(in_threads(partial(self.remainders, rule, values), folds))
        of_fold = float(np.mean([spread(a - b) for a, b in pairwise(by_fold)])) / 2**0.5
        return of_fold / len(self.folds) ** 0.5, of_fold
