"""The rows, cut into parts of whole clusters that fit in the processor's cache."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesmixed.algebra.products import indicators
from bayesmixed.common import Array
from bayesmixed.design.banded import Banded, compressed_rows, side_by_side
from bayesmixed.design.design import Design
from bayesmixed.design.row_density import RowModel, row_model
from bayesmixed.families.kernels import CURVATURE, INFORMATION
from bayesmixed.threads import in_threads

_PART_ROWS = 8000
_ROWS_A_CLUSTER = 4  # what a cluster itself takes of the cache
_KEPT_ROWS = 200_000  # with more, a part is gathered anew in each pass


class Part(NamedTuple):
    """Some clusters.

    Each *layer* is a sparse row of slopes for each row of the data. The predictors come first.
    Then comes each curve that an effect scales, and last the logarithm of each constant parameter.
    """

    model: RowModel
    weight_row: int  # the row of the family kernel's output that is positive, for weights
    starts: Array  # the layers one after another, in compressed rows
    places: Array
    values: Array
    directions: Array  # for each layer, the predictor or constant parameter that it moves
    scaled_by: Array  # for each layer, the effect that multiplies it, or −1
    rows: Array  # in the design. Like the next three, they are of one predictor after another.
    offset: Array
    codes: Array  # among this part's clusters
    covariates: Array  # of the largest factor's effects, before any are computed
    counts: Array  # how many times each cluster counts


def cluster_codes(design: Design) -> Array:
    """Without a grouping factor, each observation is a cluster that has no effects."""
    structure = design.structure
    if not structure.groups:
        return design.source
    return design.rows.codes[structure.order[-1]][: len(design.y)]


class Layers:
    """Those of all of a design's rows. Their columns times `transform` are β's, and then there is
    one for each constant parameter."""

    def __init__(self, design: Design) -> None:
        # The design remembers its layers, and a cycle would keep both from being freed in time.
        self.design, structure, count = replace(design), design.structure, len(design.y)
        codes = cluster_codes(design)
        self.covariates = np.empty((0, len(design.rows.offset)))
        if structure.groups:
            self.covariates = design.rows.covariates[structure.order[-1]]
        by_cluster = indicators(codes, codes.max() + 1, np.ones(count, dtype=bool)).tocsr()
        self.sizes = np.diff(by_cluster.indptr).astype(int)
        self._order, self._firsts = by_cluster.indices, by_cluster.indptr[:-1]
        self._model = row_model(design)

        raw, self.transform = _uneliminated_columns(design)
        layers, predictors = [raw], len(structure.predictors)
        directions, scaled_by = list(range(predictors)), [-1] * predictors
        for (group, effect), span in structure.predictor_map.inputs.items():
            directions.append(owner := structure.effect_owners(group)[effect])
            scaled_by.append(effect)
            rows, in_span = slice(owner * count, (owner + 1) * count), np.zeros(raw.shape[1])
            in_span[span] = 1
            multiplier = sparse.diags_array(self.covariates[effect, rows])
            layers.append(multiplier @ raw[rows] @ sparse.diags_array(in_span))
        constants = len(design.parameters)
        for index in range(constants):
            places, width = np.full(count, raw.shape[1] + index), raw.shape[1] + constants
            layers.append(indicators(places, width, np.ones(count)).T)
        self._directions = np.array(directions + [predictors + k for k in range(constants)])
        self._scaled_by = np.array(scaled_by + [-1] * constants)
        self.matrix = _stacked(layers, raw.shape[1] + constants)

    def __reduce__(self) -> tuple[Any, ...]:
        """The row model holds a kernel's address, which no other process can use."""
        return Layers, (self.design,)

    @property
    def effects(self) -> int:
        return len(self.covariates)

    @cached_property
    def padded_transform(self) -> Array:
        """With the constant parameters, and the entries of the effects' squares."""
        others = len(self.design.parameters) + self.effects**2
        return linalg.block_diag(self.transform, np.eye(others))

    def cut(self, levels: Array) -> list[Array]:
        """Positions among these clusters, part by part."""
        parts = (np.cumsum(self.sizes[levels] + _ROWS_A_CLUSTER * self.effects) - 1) // _PART_ROWS
        return np.split(np.arange(len(levels)), np.flatnonzero(np.diff(parts)) + 1)

    def part(self, levels: Array, counts: Array | None = None) -> Part:
        design, sizes, count = self.design, self.sizes[levels], len(self.design.y)
        codes = np.repeat(np.arange(len(levels)), sizes)
        within = np.arange(len(codes)) - (sizes.cumsum() - sizes)[codes]
        # The clusters take turns, so that one row's sum need not wait for the last row's.
        turns = np.argsort(within.astype(np.uint16), kind="stable")
        codes = codes[turns]
        observed = self._order[self._firsts[levels][codes] + within[turns]]
        of_layers = (count * np.arange(len(self._directions))[:, None] + observed).ravel()
        rows, matrix = (
            of_layers[: len(codes) * len(design.structure.predictors)],
            self.matrix[of_layers],
        )
        return Part(
            self._model.take(observed),
            CURVATURE if design.family.is_concave else INFORMATION,
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data,
            self._directions,
            self._scaled_by,
            rows,
            design.rows.offset[rows],
            np.tile(codes, len(design.structure.predictors)),
            np.ascontiguousarray(self.covariates[:, rows]),
            np.ones(len(levels)) if counts is None else counts,
        )

    def raw_coefficients(self, uneliminated: Array) -> Array:
        """Along the last axis."""
        raw = np.zeros((*uneliminated.shape[:-1], self.matrix.shape[1]))
        raw[..., : len(self.transform)] = uneliminated @ self.transform.T
        return raw


def _uneliminated_columns(design: Design) -> tuple[Any, Array]:
    """As sparse raw columns and their transform."""
    structure, rows = design.structure, design.rows
    if isinstance(rows.matrix, Banded):
        columns, transforms = [rows.matrix.raw], [rows.matrix.transform]
    else:
        columns, transforms = [sparse.csr_array(rows.matrix)], [sparse.eye(structure.width)]
    for group in structure.order[:-1]:
        levels = len(structure.groups[group].levels)
        for covariate in rows.covariates[group]:
            columns.append(indicators(rows.codes[group], levels, covariate).T)
            transforms.append(sparse.eye(levels))
    raw = side_by_side(list(map(sparse.csr_array, columns))) if columns[1:] else columns[0]
    return raw, sparse.block_diag(transforms).toarray()


def _stacked(layers: list[Any], width: int) -> Any:
    widened = [
        compressed_rows(layer.data, layer.indices, layer.indptr, width)
        for layer in map(sparse.csr_array, layers)
    ]
    return sparse.vstack(widened, format="csr") if layers[1:] else widened[0]


class Clusters:
    """Some of a design's clusters, each of which may stand for several."""

    def __init__(self, layers: Layers, levels: Array, counts: Array) -> None:
        self.layers, self.levels, self.counts = layers, levels, counts
        self.cuts = layers.cut(levels)

    @classmethod
    def of(cls, design: Design) -> "Clusters":
        """All of them."""
        return design.once(_all_clusters)

    def __reduce__(self) -> tuple[Any, ...]:
        return Clusters, (self.layers, self.levels, self.counts)

    @cached_property
    def part(self) -> Callable[[int], Part]:
        layers, levels, counts, cuts = self.layers, self.levels, self.counts, self.cuts

        def part(index: int) -> Part:
            return layers.part(levels[cuts[index]], counts[cuts[index]])

        return functools.cache(part) if layers.sizes[levels].sum() <= _KEPT_ROWS else part

    def each(self, function: Callable[[Part], Any]) -> Iterator[Any]:
        """Its results, part by part."""
        return in_threads(lambda index: function(self.part(index)), range(len(self.cuts)))


def _all_clusters(design: Design) -> Clusters:
    layers = Layers(design)
    return Clusters(layers, np.arange(len(layers.sizes)), np.ones(len(layers.sizes)))
