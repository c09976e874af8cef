"""From a Dask DataFrame to pieces of usable rows, each with whole clusters."""

import itertools
import math
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.build import Read, read_rows
from bayesmixed.design.design import Tally
from bayesmixed.design.frame import read_columns, report_dropped
from bayesmixed.design.grouping import group_labels
from bayesmixed.design.partitioned.pieces import Pieces
from bayesmixed.design.partitioned.scope import MAX_SMALL_LEVELS, refuse
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Formula, GroupSpec, model_columns
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.values import plain_label

# Hidden columns, which no formula can spell: a hash of the cluster's label, and the row's place.
KEY, PLACE = "`key`", "`place`"
PLACES_A_PARTITION = 2**40
PIECE_ROWS = 500_000  # whose columns take about 100 MB
_FILLED = 0.95  # of which a shuffle aims at this share, so that few pieces need cutting afterwards
_PROBES = 1000


class Reading(NamedTuple):
    """How the model reads a partition."""

    formula: Formula
    family: Family
    weights: str | None
    precision: str | None

    @property
    def columns(self) -> list[str]:
        amounts = (name for name in (self.weights, self.precision) if name)
        return list(dict.fromkeys([*model_columns([self.formula]), *amounts]))

    def read(self, partition: pd.DataFrame) -> Read:
        return read_rows([self.formula], partition, self.family, self.weights, self.precision)


class _Survey(NamedTuple):
    """Of one partition."""

    tally: Tally
    dropped: dict[str, int]
    labels: list[set[str]]  # of each grouping factor, up to one more than a small one may have


def blank_of(data: Any) -> pd.DataFrame:
    """A frame without rows, with the same columns and types."""
    from dask.dataframe.utils import make_meta

    return make_meta(data)


def partitions_of(data: Any, names: list[str]) -> tuple[Pieces, pd.DataFrame]:
    """These columns of each partition with its rows' places, and a blank such frame."""
    import dask

    blank = blank_of(data)
    read_columns(blank, names)  # says which are absent
    given = {str(name): name for name in blank}
    parts = data[[given[name] for name in names]].to_delayed()
    placed = (dask.delayed(_placed)(part, names, index) for index, part in enumerate(parts))
    return Pieces(tuple(placed)), _placed(blank[[given[name] for name in names]], names, 0)


def _placed(partition: pd.DataFrame, names: list[str], index: int) -> pd.DataFrame:
    places = index * PLACES_A_PARTITION + np.arange(len(partition))
    return partition.set_axis(names, axis="columns").assign(**{PLACE: places})


def read_pieces(
    data: Any, reading: Reading, large: str | None = None
) -> tuple[Pieces, Tally, GroupSpec | None, int]:
    """The pieces, with the large factor and its number of levels. By default that is the one with
    the most."""
    partitions, blank = partitions_of(data, reading.columns)
    surveys = partitions.gather(partial(_survey, reading))
    used, dropped, weighted = np.sum([own.tally for own in surveys], axis=0).tolist()
    causes: Counter[str] = Counter()
    for survey in surveys:
        causes.update(survey.dropped)
    report_dropped(used, used + dropped, causes)
    group = _large_factor(reading.formula, surveys, large)

    partitions = partitions.only([k for k, own in enumerate(surveys) if own.tally.used])
    pieces = partitions.then(partial(_usable, reading, group)).kept()
    count = max(len(pieces.parts), math.ceil(used / (_FILLED * PIECE_ROWS)))
    blank = blank.assign(**{KEY: np.int64(0)})
    if group and not _hold_whole_clusters(pieces):
        pieces = by_key(pieces, blank, count).kept()
    counts = pieces.gather(lambda own: (len(own), len(_labels(group, own)[1]) if group else 0))
    sizes, levels = map(list, zip(*counts, strict=True))
    tally = Tally(used, dropped, bool(weighted))
    return _no_larger_than_needed(pieces, sizes), tally, group, sum(levels)


def _survey(reading: Reading, partition: pd.DataFrame) -> _Survey:
    if not len(partition):
        return _Survey(Tally(0, 0, False), {}, [set() for _ in reading.formula.groups])
    read = reading.read(partition)
    used, evaluator = int(read.usable.sum()), Evaluator(read.frame[read.usable], {})
    labels = [
        {
            str(plain_label(own))
            for own in group_labels(group, evaluator).unique()[: MAX_SMALL_LEVELS + 1]
        }
        if used
        else set()
        for group in reading.formula.groups
    ]
    is_weighted = bool((read.weights[read.usable] != 1).any())
    return _Survey(Tally(used, len(partition) - used, is_weighted), read.dropped, labels)


def _large_factor(formula: Formula, surveys: list[_Survey], name: str | None) -> GroupSpec | None:
    labels = zip(*(own.labels for own in surveys), strict=True)
    counts = {g.name: len(set().union(*own)) for g, own in zip(formula.groups, labels, strict=True)}
    if len(many := [own for own, count in counts.items() if count > MAX_SMALL_LEVELS]) > 1:
        refuse(
            f"two large grouping factors: {many[0]} and {many[1]} have over {MAX_SMALL_LEVELS} "
            "levels each"
        )
    return max(formula.groups, key=lambda own: (own.name == name, counts[own.name]), default=None)


def _labels(group: GroupSpec, rows: pd.DataFrame) -> tuple[Array, list[str]]:
    """Each row's code, which is −1 if its label is missing, and each code's label."""
    frame = read_columns(rows, [name for factor in group.factors for name in factor.columns])
    known, codes = frame.notna().all(axis="columns").to_numpy(), np.full(len(frame), -1)
    if not known.any():
        return codes, []
    codes[known], distinct = pd.factorize(group_labels(group, Evaluator(frame[known], {})))
    return codes, [str(plain_label(label)) for label in distinct.tolist()]


def with_keys(group: GroupSpec | None, rows: pd.DataFrame) -> pd.DataFrame:
    """A label has the same key whatever its column's type. Without clusters, each row is one."""
    if group is None:
        return rows.assign(**{KEY: rows[PLACE]})
    codes, labels = _labels(group, rows)
    keys = pd.util.hash_array(np.array([*labels, ""], dtype=object), categorize=False) >> 1
    return rows.assign(**{KEY: keys.astype(np.int64)[codes]})


def _usable(reading: Reading, group: GroupSpec | None, partition: pd.DataFrame) -> pd.DataFrame:
    return with_keys(group, partition[reading.read(partition).usable])


def as_frame(pieces: Pieces, blank: pd.DataFrame, divisions: Any = None) -> Any:
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(pieces.tasks(), blank, divisions, verify_meta=False)


def _hold_whole_clusters(pieces: Pieces) -> bool:
    """Only the distinct keys are exchanged to find out."""
    distinct = pieces.then(lambda own: own[[KEY]].drop_duplicates().reset_index(drop=True))
    if len(distinct.parts) == 1:
        return True
    # Rows that are scattered at all mostly show it in a few clusters, which spares the exchange.
    (probes,) = distinct.only([0]).gather(lambda own: own[KEY].to_numpy()[:_PROBES])
    if any(pieces.only([1, -1]).gather(lambda own: own[KEY].isin(probes).any())):
        return False
    shuffled = by_key(distinct, pd.DataFrame({KEY: np.array([], np.int64)}), len(distinct.parts))
    return all(shuffled.gather(lambda own: own[KEY].is_unique))


def by_key(pieces: Pieces, blank: pd.DataFrame, count: int) -> Pieces:
    """So many pieces, of which equal keys go to the same one. The rows keep their order."""
    shuffled = as_frame(pieces, blank).shuffle(KEY, npartitions=count)
    parts = Pieces(tuple(shuffled.to_delayed()))
    return parts.then(lambda own: own.sort_values(PLACE) if PLACE in own else own)


def _no_larger_than_needed(pieces: Pieces, sizes: list[int]) -> Pieces:
    """The largest first, without the empty ones, and with those cut up whose columns would strain
    a worker."""
    if max(sizes) > PIECE_ROWS:
        parts = []
        for index, size in enumerate(sizes):
            own, count = pieces.only([index]), -(-size // PIECE_ROWS)
            shares = (own.then(partial(_share, share, count)).kept() for share in range(count))
            parts += [own.parts] if count <= 1 else [cut.parts for cut in shares]
        pieces = Pieces(tuple(itertools.chain(*parts)))
        sizes = pieces.gather(len)
    places = sorted(range(len(sizes)), key=lambda place: -sizes[place])
    return pieces.only([place for place in places if sizes[place]])


def _share(share: int, count: int, rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows[KEY] % count == share]
