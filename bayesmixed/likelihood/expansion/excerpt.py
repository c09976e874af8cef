"""A design of some of a model's clusters, with the same frozen terms."""

from collections.abc import Sequence
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, redirected
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Response
from bayesmixed.likelihood.expansion.parts import cluster_codes
from bayesmixed.likelihood.objectives.initial import free_columns
from bayesmixed.terms.orientation import arbitrary

_RARE = 20  # a row's leverage, as a multiple of the mean, from which a pilot should have it
_OF_A_LEVEL, _OF_A_CLUSTER = 25, 50  # rows that are enough for a pilot
_SEED = 86_028_121  # which no simulated data are likely to share


class Excerpt(NamedTuple):
    """Observations of one partition. Its structure has just their levels of the largest factor."""

    structure: Structure
    frame: pd.DataFrame
    response: Response

    @classmethod
    def of(cls, design: Design, observations: Array) -> "Excerpt":
        """From marks for them."""
        structure = design.structure
        if structure.groups:
            group = structure.groups[structure.order[-1]]
            codes = np.unique(cluster_codes(design)[design.leading[observations]])
            levels = tuple(group.levels[code] for code in codes)
            # A total keeps the factor the largest.
            structure = structure.with_largest(levels=levels, total_levels=len(levels))
        frame = design.frame.take(np.flatnonzero(design.usable)[observations])
        return cls(structure, frame, design.response.take(observations))


def joined(family: Family, excerpts: Sequence[Excerpt]) -> Design:
    """Their clusters stand one after another."""
    structures, frames, responses = zip(*excerpts, strict=True)
    structure, frame = structures[0], pd.concat(frames)
    if structure.groups:
        largest = structure.order[-1]
        levels = tuple(level for each in structures for level in each.groups[largest].levels)
        structure = structure.with_largest(levels=levels, total_levels=len(levels))
    response = Response(*map(np.concatenate, zip(*responses, strict=True)))
    with redirected(lambda *_: None):  # the whole has given these warnings
        return Design.of(structure, family, frame, np.ones(len(frame), dtype=bool), response)


@singledispatch
def pilot_excerpt(design: Design, rows: int) -> Excerpt:
    """About so many rows, with some of each rare level. The choice ignores the responses."""
    clusters = cluster_codes(design)[design.leading]  # of the observations
    sizes = np.bincount(clusters)
    lots, of_rows = (arbitrary(1, len(each), _SEED)[0] for each in (sizes, clusters))
    # A level of m rows has a leverage of N/m, so the chances take about as many rows of any.
    leverages = _leverages(design)
    is_rare = (leverages > _RARE) & (of_rows < _OF_A_LEVEL * leverages / len(clusters))
    lots[clusters[is_rare]] -= 1
    most, order = max(_OF_A_CLUSTER, rows / len(sizes)), np.argsort(lots)
    taken = np.searchsorted(np.minimum(sizes[order], most).cumsum(), rows) + 1
    is_chosen = np.isin(clusters, order[:taken])
    return Excerpt.of(design, is_chosen & (is_rare | (of_rows * sizes[clusters] < most)))


def _leverages(design: Design) -> Array:
    """Each observation's largest square in an unpenalised column, over that column's mean."""
    leverages = np.zeros(len(design.y))
    for squares in design.once(free_columns).T ** 2:
        by_row = squares.reshape(-1, len(leverages)).sum(axis=0)
        leverages = np.fmax(leverages, by_row / max(by_row.mean(), 1e-300))
    return leverages[design.leading]
