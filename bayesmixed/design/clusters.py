"""The independent units of a model's data, which robust errors sum over and resampling draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, suggestion
from bayesmixed.design.design import Design

FEW_CLUSTERS = 10  # below which their spread says little


class Clustering(NamedTuple):
    name: str | None  # None if each row stands alone
    codes: Array  # each observation's cluster
    repeats: Array  # how often each cluster counts, which is once unless it is a weighted row

    @property
    def size(self) -> int:
        return len(self.repeats)

    def __str__(self) -> str:
        count = f"{self.repeats.sum():.0f}"
        return f"{count} rows" if self.name is None else f"{count} clusters ({self.name})"

    def of_rows(self, design: Design) -> Array:
        """The cluster of each row of each predictor."""
        return np.tile(self.codes[design.source], len(design.structure.predictors))

    def in_folds(self, folds: int) -> "Clustering":
        """Dealt out at random, in the same way each time."""
        dealt = np.random.default_rng(0).permutation(self.size) % folds
        return Clustering("fold", dealt[self.codes], np.ones(min(folds, self.size)))


def find_clustering(design: Design, by: Any, what: str) -> Clustering:
    """`by` or else the coarsest factor, in which all that ties rows together must be nested.

    `what` is the call that needs them.
    """
    design.structure.require("clusters", what)
    ties = dict(_ties(design))
    if by is None and not ties:
        repeats = design.response.weights
        if design.structure.has_probability_weights:
            repeats = np.ones(len(repeats))
        return Clustering(None, np.arange(len(repeats)), repeats)
    if by is None:
        by = min(ties, key=lambda name: len(np.unique(ties[name])))
    name, labels = (
        (by, ties[by]) if isinstance(by, str) and by in ties else _given(design, by, ties)
    )
    codes = pd.factorize(labels, sort=labels.dtype != object)[0]
    if codes.min() < 0:
        raise DataError(
            f"In {what}, `by` is missing for {np.sum(codes < 0)} fitted row(s). Fill it in."
        )
    for other, levels in ties.items():
        clusters = np.empty(levels.max() + 1, dtype=int)
        clusters[levels] = codes
        if (clusters[levels] != codes).any():
            raise ValueError(
                f"{what} needs independent clusters, but {other} ties together rows from different "
                f"levels of {name}. Cluster by a factor that holds both, or give {other} fixed "
                "effects."
            )
    if codes.max() < 2:
        raise DataError(f"{what} needs several clusters, but {name} makes {codes.max() + 1}.")
    return Clustering(name, codes, np.ones(codes.max() + 1))


def _ties(design: Design) -> Iterator[tuple[str, Array]]:
    """The grouping factors and the series, with each observation's level."""
    for group, codes in zip(design.structure.groups, design.rows.codes, strict=True):
        yield group.name, codes[design.leading]
    yield from design.residuals.ties.items()


def _given(design: Design, by: Any, ties: dict[str, Array]) -> tuple[str, pd.Series]:
    frame = design.frame
    if isinstance(by, str):
        if by not in frame:
            raise ValueError(
                f"The model has no column {by!r}. {suggestion(by, [*ties, *frame])} For a column "
                f"that the formula lacks, pass its values: by=data[{by!r}]."
            )
        return by, frame[by][design.usable]
    if design.saved_rows is not None and np.shape(by) == design.saved_rows.shape:
        by = (by if isinstance(by, pd.Series) else np.asarray(by))[design.saved_rows]
    if isinstance(by, pd.Series) and not by.index.equals(frame.index):
        raise DataError("The index of `by` differs from the data's. Pass the data's own column.")
    if np.shape(by) != (len(frame),):
        raise DataError(f"Give `by` as a column's name or as {len(frame)} labels, one a row.")
    name = getattr(by, "name", None)
    labels = by if isinstance(by, pd.Series) else pd.Series(list(by))
    return name if name and isinstance(name, str) else "by", labels[design.usable]
