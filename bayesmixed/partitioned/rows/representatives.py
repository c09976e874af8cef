"""A few rows that show each covariate's range and levels, and a sample of its distinct values.

Which values those are does not depend on the partitions: they are the ones of least hash.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.data.labels import holds_labels
from bayesmixed.design.build import Read
from bayesmixed.formula.functions import MULTI_COLUMN, VECTORS
from bayesmixed.formula.records import Expression
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.partitioned.rows.reading import Reading
from bayesmixed.partitioned.rows.scope import MAX_DISTINCT, MAX_SMALL_LEVELS, expressions_of
from bayesmixed.partitioned.rows.shuffle import KEY, PLACE
from bayesmixed.terms.evaluate import Evaluator, OfPartition
from bayesmixed.terms.summaries import joined_factor, two_points, weighed_factor

_IN_A_LEVEL = 60  # distinct values, of each curve of a factor


@dataclass(frozen=True, kw_only=True)
class _Representing(Evaluator):
    partitions: DaskPartitions  # each one's Read
    times_of: Callable[[Evaluator], Array | int] | None = None

    def everywhere(self, function: OfPartition) -> list[Any]:
        learnt, times_of = dict(self.learnt), self.times_of

        def evaluated(read: Read) -> Any:
            evaluator = Evaluator(read.frame, dict(learnt))
            return function(evaluator, read.weights * (times_of(evaluator) if times_of else 1))

        return self.partitions.gather(evaluated)

    def factor_of(self, columns: Callable[[Evaluator], Array], here: Array) -> Array:
        return joined_factor(self.everywhere(lambda part, w: weighed_factor(columns(part), w)))

    def condensed(self, expression: Expression) -> tuple[Array, Array]:
        points = self.everywhere(lambda part, w: two_points(part.numbers(expression), w))
        values, weights = np.hstack(points)
        return values, weights

    def repeated(self, times_of: Callable[[Evaluator], Array | int], here: Array) -> Evaluator:
        return replace(self, weights=self.fitted_weights * here, times_of=times_of)


def represented(
    parts: DaskPartitions, reading: Reading, learnt: dict[str, Any] | None
) -> tuple[Read, Evaluator]:
    """The representatives, and an evaluator of them that sums over all rows."""
    read, partitions = reading.read(_find(parts, reading, learnt)), parts.then(reading.read)
    return read, _Representing(read.frame, dict(read.learnt), read.weights, partitions=partitions)


def _find(
    partitions: DaskPartitions, reading: Reading, learnt: dict[str, Any] | None
) -> pd.DataFrame:
    """Of the columns and, once something is `learnt`, of the expressions in them."""
    among = partial(_among, reading, learnt)
    return (
        partitions.then(among)
        .merged(lambda parts: among(pd.concat(parts)))
        .gather(lambda rows: rows)[0]
    )


def computed(reading: Reading) -> list[Expression]:
    """The calls that give one value a row."""
    calls = (
        part for part in expressions_of(reading.formula) if part.kind == "call" and part.columns
    )
    return [
        call for call in dict.fromkeys(calls) if not call.calls(*MULTI_COLUMN, *VECTORS, "cbind")
    ]


def _among(reading: Reading, learnt: dict[str, Any] | None, rows: pd.DataFrame) -> pd.DataFrame:
    frame, marks = reading.read(rows).frame, np.zeros(len(rows), dtype=bool)
    marks[_least(rows[PLACE], MAX_DISTINCT)] = True
    marks[_least(rows[KEY], 2)] = True
    for chosen in _choices(reading, frame, learnt):
        marks[chosen] = True
    chosen_rows = rows[marks].sort_values(PLACE)
    for name in reading.formula.group_columns():
        # The representatives lack most of a large factor's categories, which is no news.
        if len(getattr(chosen_rows[name].dtype, "categories", ())) > MAX_SMALL_LEVELS:
            chosen_rows = chosen_rows.assign(**{name: np.asarray(chosen_rows[name])})
    return chosen_rows


def _choices(
    reading: Reading, frame: pd.DataFrame, learnt: dict[str, Any] | None
) -> Iterator[Array]:
    formula, evaluator = reading.formula, Evaluator(frame, dict(learnt or {}))
    known = (
        {call: evaluator.labels(call) for call in computed(reading)} if learnt is not None else {}
    )
    for values in (*(frame[name] for name in frame), *known.values()):
        yield from _shown(values, MAX_DISTINCT + 1)
    for group in formula.groups:
        if len(group.factors) > 1:
            yield _least(frame[[factor.columns[0] for factor in group.factors]], MAX_DISTINCT + 1)
    for smooth in formula.smooths:
        if smooth.by is not None and evaluator.is_factor(smooth.by):
            by, *covariates = (
                known.get(part, frame[part.columns[0]]) for part in (smooth.by, *smooth.covariates)
            )
            levels = pd.Series(np.arange(len(frame))).groupby(pd.factorize(by)[0])
            for rows in levels.indices.values() if levels.ngroups <= MAX_DISTINCT else ():
                yield from (
                    rows[shown] for x in covariates for shown in _shown(x.iloc[rows], _IN_A_LEVEL)
                )


def _shown(values: pd.Series, count: int) -> Iterator[Array]:
    yield _least(values, count)
    if not holds_labels(values):
        yield np.array([values.argmin(), values.argmax()])
    elif values.dtype == object:  # an expression that is undefined in some rows
        yield np.unique(pd.factorize(values.map(type))[0], return_index=True)[1]


def _least(values: pd.Series | pd.DataFrame, count: int) -> Array:
    """A row for each of so many distinct values."""
    if isinstance(values, pd.Series) and values.dtype.kind in "biuf":
        values = values.astype(float) if values.abs().max() < 2**53 else values
    hashes = pd.util.hash_pandas_object(values, index=False).to_numpy()
    firsts = np.flatnonzero(~pd.Series(hashes).duplicated())
    return firsts[np.argpartition(hashes[firsts], min(count, len(firsts)) - 1)[:count]]
