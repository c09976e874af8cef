"""Neighbourhood graphs, and the penalty of a Markov random field on one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmixed.common import Array, DataError, listing, warn
from bayesmixed.data.labels import find_levels, level_codes
from bayesmixed.terms.splines import Bands, penalty_root

# The most regions of a field on dense columns, and of one in its sparse precision.
MAX_DENSE_REGIONS, MAX_REGIONS = 4000, 500_000


@dataclass(frozen=True)
class Indicators:
    size: int

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [(0, self.size - 1)]

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        return (x.reshape(-1, 1) == np.arange(self.size)).astype(float)

    def banded(self, x: Array) -> Bands:
        return Bands(x.reshape(-1, 1).astype(int), np.ones((len(x), 1)), self.size)


def _edges(
    graph: Any, label: str, seen: tuple[Any, ...]
) -> tuple[list[Any], list[tuple[Any, Any, float]], bool]:
    """The listed regions, the weighted edges, and whether each should be listed both ways."""
    if isinstance(graph, Mapping):
        lists = {a: [near] if np.isscalar(near) else list(near) for a, near in graph.items()}
        return list(graph), [(a, b, 1.0) for a, near in lists.items() for b in near], True
    if hasattr(graph, "column_names"):  # an Arrow table, which pandas' constructor refuses
        graph = [tuple(row.values()) for row in graph.to_pylist()]
    if sparse.issparse(graph) and graph.shape[0] == graph.shape[1] > 2:
        _check_numbered(graph.shape[0], label, seen)
        return _matrix_edges(list(range(graph.shape[0])), graph, label)
    table = pd.DataFrame(graph.toarray() if sparse.issparse(graph) else graph)
    names = [str(name) for name in table.columns]
    square = sorted(names) == sorted(map(str, table.index))
    if table.shape[1] == 2 and not (square and isinstance(graph, pd.DataFrame)):
        return [], [(a, b, 1.0) for a, b in table.itertuples(index=False)], False
    if not square:
        raise DataError(
            f"The graph of {label} must be a list of pairs, a dict of neighbours, or a square "
            "adjacency matrix with the regions as its index and its columns."
        )
    if not isinstance(graph, pd.DataFrame):
        _check_numbered(len(table), label, seen)
    values = table.set_axis(names, axis=1)[[str(name) for name in table.index]]
    return _matrix_edges(list(table.index), values.to_numpy(dtype=float), label)


def _check_numbered(count: int, label: str, seen: tuple[Any, ...]) -> None:
    if not set(map(str, seen)) <= set(map(str, range(count))):
        raise DataError(
            f"The rows of a bare matrix stand for regions 0 to {count - 1}, but {label} has "
            f"{listing(seen, 4)}. Give a DataFrame with the regions as its index and its columns."
        )


def _matrix_edges(
    regions: list[Any], matrix: Any, label: str
) -> tuple[list[Any], list[tuple[Any, Any, float]], bool]:
    entries = sparse.coo_array(matrix, dtype=float, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    if not (np.isfinite(entries.data) & (entries.data >= 0)).all():
        raise DataError(f"The adjacency matrix of {label} has negative or missing entries.")
    edges = zip(entries.row, entries.col, entries.data, strict=True)
    return regions, [(regions[i], regions[j], weight) for i, j, weight in edges], True


def read_graph(graph: Any, regions: pd.Series, label: str) -> tuple[tuple[Any, ...], Any]:
    """All regions, of the graph or of the data, and their sparse, symmetric adjacency matrix."""
    seen = find_levels(regions.astype(object), label)
    try:
        listed, edges, directed = _edges(graph, label, seen)
    except (TypeError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"Cannot read the graph of {label}: {error}") from error
    ends = pd.Series([*listed, *(end for edge in edges for end in edge[:2])], dtype=object)
    if ends.isna().any():
        raise DataError(f"The graph of {label} has missing region names. Drop those edges.")
    mapped = set(map(str, find_levels(ends, f"The graph of {label}")))
    unmapped = [region for region in seen if str(region) not in mapped]
    if len(unmapped) == len(seen):
        raise DataError(
            f"No region of {label} ({listing(seen, 4)}) is in its graph "
            f"({listing(sorted(mapped), 4)})."
        )
    if unmapped:
        warn(f"The graph of {label} lacks {listing(unmapped)}; each counts as an island.")
    levels = find_levels(pd.concat([ends, pd.Series(seen, dtype=object)]), label)
    if len(levels) > MAX_REGIONS:
        raise DataError(f"{label} has {len(levels)} regions, above the limit of {MAX_REGIONS}.")

    codes = level_codes(ends, levels)[0][len(listed) :].reshape(-1, 2)
    # An edge that is listed twice counts once.
    kept = np.unique(codes[:, 0] * len(levels) + codes[:, 1], return_index=True)[1]
    kept = kept[codes[kept, 0] != codes[kept, 1]]
    weights = np.array([edge[2] for edge in edges], dtype=float)[kept]
    adjacency = sparse.csr_array((weights, tuple(codes[kept].T)), (len(levels), len(levels)))
    if directed and len(lopsided := np.transpose((adjacency > adjacency.T).nonzero())):
        pairs = [f"{levels[i]} -> {levels[j]}" for i, j in lopsided]
        warn(f"The graph of {label} has one-sided neighbours ({listing(pairs)}); made them mutual.")
    return levels, adjacency.maximum(adjacency.T).tocsr()


def field_root(adjacency: Array) -> Array:
    """The root of the graph's Laplacian, made proper.

    The Laplacian leaves the level of each island and each component free, which data could not
    fix where there are none. Each such level gets the variance of a typical region.
    """
    count, components = sparse.csgraph.connected_components(adjacency > 0)
    means = (components == np.arange(count)[:, None]) / np.bincount(components)[:, None]
    if count == len(adjacency):
        return means
    root = penalty_root(np.diag(adjacency.sum(axis=1)) - adjacency, count)
    typical = np.sum(1 / np.sum(root**2, axis=1)) / adjacency.any(axis=1).sum()
    return root if count == 1 else np.vstack([root, means / np.sqrt(typical)])
