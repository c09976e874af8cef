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


def values_to_count(witnesses: pd.DataFrame, exact: set[str]) -> dict[str, pd.Series]:
    """By column: its values if it has few or is named in `exact`, and else its range."""
    known = {name: own.drop_duplicates().reset_index(drop=True) for name, own in witnesses.items()}
    return {
        name: own
        if name in exact or holds_labels(own) or len(own) <= _FEW
        else own.agg(["min", "max"])
        for name, own in known.items()
    }


def stand_in(
    known: dict[str, pd.Series], pieces: Sequence[tuple[Array, ...]]
) -> tuple[pd.DataFrame, Array]:
    """The table and its rows' shares, from each piece's `value_counts`."""
    columns = {}
    for (name, own), *counts in zip(known.items(), *pieces, strict=True):
        values, (weights, sums) = own, np.sum(counts, axis=0)
        if _is_range(own):
            low, high, shares = own["min"], own["max"], sums / weights.clip(1e-300)
            values = pd.Series(low + (high - low) * shares).clip(low, high)
        columns[name] = values[weights > 0], np.cumsum(weights[weights > 0]) / weights.sum()
    ends = np.unique(np.concatenate([[1.0], *(own.round(13) for _, own in columns.values())]))
    shares = np.diff(ends, prepend=0)
    table = {
        name: values.iloc[np.searchsorted(own, ends - shares / 2)].reset_index(drop=True)
        for name, (values, own) in columns.items()
    }
    return pd.DataFrame(table, index=range(len(ends))), shares


def _is_range(known: pd.Series) -> bool:
    return "min" in known.index


def value_counts(
    known: dict[str, pd.Series], read: Read, response: Expression
) -> tuple[Array, ...]:
    """For each value or bin: its weight, and the weighted sum of its rows' shares of the range."""
    found, counts = [], read.weights
    if response.calls("cbind"):
        counts = counts * Evaluator(read.frame, dict(read.learnt)).numbers(trials_of(response))
    for name, own in known.items():
        values, shares = read.frame[name], 0.0
        if _is_range(own):
            shares = ((values - own["min"]) / (own["max"] - own["min"])).to_numpy(dtype=float)
            bins, size = np.ceil(shares * _BINS).astype(int) + (shares == 1), _BINS + 2
        else:
            bins, size = pd.Index(own).get_indexer(values), len(own)
        found.append(np.array([np.bincount(bins, counts * v, size) for v in (1.0, shares)]))
    return tuple(found)
