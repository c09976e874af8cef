"""A small weighted table whose columns have the covariates' distributions, and which holds no row.

Each column has its covariate's exact range and mean and, if it has few values, their exact weights.
The columns are sorted side by side, so their combinations mean nothing. A row counts as often as
its repeats and trials.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.data.labels import holds_labels
from bayesmixed.design.build import Read
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import trials_of
from bayesmixed.terms.evaluate import Evaluator

_FEW, _BINS = 50, 500


def values_to_count(representatives: pd.DataFrame, exact: set[str]) -> dict[str, pd.Series]:
    """By column: its values if it has few or is named in `exact`, and else its range."""
    known = {
        name: column.drop_duplicates().reset_index(drop=True)
        for name, column in representatives.items()
    }
    return {
        name: seen
        if name in exact or holds_labels(seen) or len(seen) <= _FEW
        else seen.agg(["min", "max"])
        for name, seen in known.items()
    }


def covariate_table(
    known: dict[str, pd.Series], partitions: Sequence[tuple[Array, ...]]
) -> tuple[pd.DataFrame, Array]:
    """The table and its rows' shares, from each partition's `value_counts`."""
    columns = {}
    for (name, seen), *counts in zip(known.items(), *partitions, strict=True):
        values, (weights, sums) = seen, np.sum(counts, axis=0)
        if _is_range(seen):
            low, high, fractions = seen["min"], seen["max"], sums / weights.clip(1e-300)
            values = pd.Series(low + (high - low) * fractions).clip(low, high)
        columns[name] = values[weights > 0], np.cumsum(weights[weights > 0]) / weights.sum()
    ends = np.unique(
        np.concatenate([[1.0], *(cumulative.round(13) for _, cumulative in columns.values())])
    )
    fractions = np.diff(ends, prepend=0)
    table = {
        name: values.iloc[np.searchsorted(cumulative, ends - fractions / 2)].reset_index(drop=True)
        for name, (values, cumulative) in columns.items()
    }
    return pd.DataFrame(table, index=range(len(ends))), fractions


def _is_range(known: pd.Series) -> bool:
    return "min" in known.index


def value_counts(
    known: dict[str, pd.Series], read: Read, response: Expression
) -> tuple[Array, ...]:
    """For each value or bin: its weight, and the weighted sum of its rows' shares of the range."""
    tallies, counts = [], read.weights
    if response.calls("cbind"):
        counts = counts * Evaluator(read.frame, dict(read.learnt)).numbers(trials_of(response))
    for name, seen in known.items():
        values, fractions = read.frame[name], 0.0
        if _is_range(seen):
            fractions = ((values - seen["min"]) / (seen["max"] - seen["min"])).to_numpy(dtype=float)
            bins, size = np.ceil(fractions * _BINS).astype(int) + (fractions == 1), _BINS + 2
        else:
            bins, size = pd.Index(seen).get_indexer(values), len(seen)
        tallies.append(np.array([np.bincount(bins, counts * v, size) for v in (1.0, fractions)]))
    return tuple(tallies)
