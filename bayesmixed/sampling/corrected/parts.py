"""The rows, cut into parts of whole clusters that fit in the processor's cache.

A shortcut for the commonest large model: binary rows, the logit link and a random intercept.
With s = 1 − 2y, a row's likelihood is 1/(1 + e^(sη)·e^(sb)). So a row needs one exponential for
all of the quadrature's points, and a cluster one logarithm at each, that of its rows' product.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.numerics.elementary import exp, log
from bayesmixed.sampling.kernels.row_density import RowModel, row_model

_PART_ROWS = 2000
_LARGEST_PRODUCT = 1e100


class Working(NamedTuple):
    """A Gaussian model of each row, from which the clusters' nodes are placed."""

    weights: Array
    response: Array


class Part(NamedTuple):
    """Some clusters. With several predictors, all but `model` has the rows of one after another."""

    model: RowModel
    rows: Array  # their positions in the design
    matrix: Array  # the uneliminated columns
    offset: Array
    codes: Array  # among this part's clusters
    clusters: int
    covariates: Array  # of the largest factor's effects, before any are computed
    curves: Array  # for each effect, the span whose curve multiplies its covariate, or zeros
    working: Working
    has_shortcut: bool  # that of `logistic`


class Parts:
    """Without a grouping factor, runs of rows stand for clusters that have no effects."""

    def __init__(self, design: Design) -> None:
        self.design, structure, count = design, design.structure, len(design.y)
        self.group = structure.order[-1] if structure.groups else -1
        codes = np.arange(count) // _PART_ROWS
        self.covariates = np.empty((0, len(design.rows.offset)))
        if structure.groups:
            codes = design.rows.codes[self.group][:count]
            self.covariates = design.rows.covariates[self.group]
        self.sizes = np.bincount(codes)
        self._order = np.argsort(codes, kind="stable")
        self._starts = self.sizes.cumsum() - self.sizes
        self._curves = np.zeros((len(self.covariates), 2), dtype=np.int64)
        for (_, effect), span in structure.predictor_map.inputs.items():
            self._curves[effect] = span.start, span.stop
        self._model = row_model(design)
        self._has_shortcut = has_shortcut(design, self.covariates)

    @property
    def effects(self) -> int:
        return len(self.covariates)

    @cached_property
    def all(self) -> list[Array]:
        return self.cut(np.arange(len(self.sizes)))

    def cut(self, levels: Array) -> list[Array]:
        """Positions among these clusters, part by part."""
        parts = (self.sizes[levels].cumsum() - 1) // _PART_ROWS
        return np.split(np.arange(len(levels)), np.flatnonzero(np.diff(parts)) + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """The row model holds a kernel's address, which no other process can use."""
        return Parts, (self.design,)

    def part(self, levels: Array, working: Working) -> Part:
        design, sizes = self.design, self.sizes[levels]
        codes = np.repeat(np.arange(len(levels)), sizes)
        within = np.arange(len(codes)) - (sizes.cumsum() - sizes)[codes]
        # The clusters take turns, so that one row's sum need not wait for the last row's.
        turns = np.argsort(within, kind="stable")
        codes = codes[turns]
        observed = self._order[self._starts[levels][codes] + within[turns]]
        firsts = np.arange(0, len(design.rows.offset), len(design.y))
        rows = (firsts[:, None] + observed).ravel()
        return Part(
            self._model.take(observed),
            rows,
            self._uneliminated_columns(rows),
            design.rows.offset[rows],
            np.tile(codes, len(firsts)),
            len(levels),
            np.ascontiguousarray(self.covariates[:, rows]),
            self._curves,
            Working(working.weights[rows], working.response[rows]),
            self._has_shortcut,
        )

    def _uneliminated_columns(self, rows: Array) -> Array:
        structure, given = self.design.structure, self.design.rows
        matrix = np.zeros((len(rows), structure.uneliminated_size))
        matrix[:, : structure.width] = given.matrix[rows]
        for group in structure.order[:-1]:
            places = structure.places_of(group, given.codes[group][rows])
            matrix[np.arange(len(rows)), places] = given.covariates[group][:, rows]
        return matrix


def has_shortcut(design: Design, covariates: Array) -> bool:
    """`covariates` are those of the effects that are integrated out."""
    ones = design.outcomes.trials, design.weights, covariates
    return (
        design.family.is_logistic
        and len(covariates) == 1
        and not design.structure.predictor_map.computed
        and all(np.all(values == 1) for values in ones)
    )


@kernel
def add_logistic_rows(
    logs: Array, y: Array, codes: Array, predictor: Array, effects: Array
) -> None:
    """Add the clusters' log-likelihoods. `logs` and `effects` are points by clusters."""
    clusters = effects.shape[1]
    odds, sides = np.empty(len(y)), np.empty(len(y), np.uint64)
    for row in range(len(y)):
        odds[row] = exp((1 - 2 * y[row]) * predictor[row])
    for row in range(len(y)):
        sides[row] = codes[row] + np.uint64(clusters if y[row] else 0)
    factors, products = np.empty(2 * clusters), np.empty(clusters)
    for point in range(len(effects)):
        total, at_point, for_ones = logs[point], effects[point], factors[clusters:]
        for cluster in range(clusters):
            factors[cluster] = exp(at_point[cluster])
        for cluster in range(clusters):
            for_ones[cluster], products[cluster] = 1 / factors[cluster], 1.0
        for row in range(len(y)):
            product = products[codes[row]] * (1 + odds[row] * factors[sides[row]])
            if product > _LARGEST_PRODUCT:
                total[codes[row]] -= np.log(product)
                product = 1.0
            products[codes[row]] = product
        for cluster in range(clusters):
            total[cluster] -= log(products[cluster])
