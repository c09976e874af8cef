"""Bringing each cluster's rows together, in partitions of a good size."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.data.labels import holds_integers, plain_label
from bayesmixed.design.frame import complete_rows, read_columns
from bayesmixed.formula.records import GroupSpec
from bayesmixed.latent.grouping import group_labels
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.terms.evaluate import Evaluator

# Hidden columns, which no formula can spell: a hash of the cluster's label, and the row's place.
KEY, PLACE = "`key`", "`place`"
PLACES_A_PARTITION = 2**40
PARTITION_ROWS = 500_000  # whose columns take about 100 MB
_FILLED = 0.95  # a shuffle aims at this part of that, so that few partitions need cutting
# Of so many partitions, a few workers get even shares. Smaller ones would not repay a task's
# overhead.
_SHARED_PARTITIONS, _SMALLEST = 16, 50_000
_PROBES = 1000
_DIGITS = 18  # that always fit in 64 bits
_WHOLE_NUMBER = rf"0|-?[1-9][0-9]{{0,{_DIGITS - 1}}}"


def coded(group: GroupSpec, rows: pd.DataFrame) -> tuple[Array, pd.Series]:
    """Each row's code, which is −1 if its label is missing, and each code's label."""
    frame = read_columns(rows, [name for factor in group.factors for name in factor.columns])
    known, codes = complete_rows(frame), np.full(len(frame), -1)
    if not known.any():
        return codes, pd.Series([], dtype=np.int64)
    codes[known], distinct = pd.factorize(group_labels(group, Evaluator(frame[known], {})))
    return codes, pd.Series(distinct)


def with_keys(group: GroupSpec | None, rows: pd.DataFrame) -> pd.DataFrame:
    """Without clusters, each row is one."""
    if group is None:
        return rows.assign(**{KEY: rows[PLACE]})
    codes, labels = coded(group, rows)
    keys = np.append((_hashes(labels) >> 1).astype(np.int64), 0)
    return rows.assign(**{KEY: keys[codes]})


def _hashes(labels: pd.Series) -> Array:
    """A label has the same one whatever its column's type: 12, 12.0 and "12" are one."""
    if holds_integers(labels) and np.all(np.abs(labels.to_numpy(float)) < 10.0**_DIGITS):
        return pd.util.hash_array(labels.to_numpy(np.int64))
    texts = np.array([str(plain_label(label)) for label in labels.tolist()], dtype=object)
    are_whole = pd.Series(texts, dtype="string").str.fullmatch(_WHOLE_NUMBER).to_numpy(bool)
    hashes = pd.util.hash_array(texts, categorize=False)
    hashes[are_whole] = pd.util.hash_array(texts[are_whole].astype(np.int64))
    return hashes


def in_whole_clusters(partitions: DaskPartitions, blank: pd.DataFrame, rows: int) -> DaskPartitions:
    """Kept by the workers, and shuffled only if some cluster lies in several."""
    if not _are_plainly_scattered(partitions):
        partitions = partitions.kept()
        if _hold_whole_clusters(partitions):
            return partitions
    count = max(
        len(partitions.parts),
        math.ceil(rows / (_FILLED * PARTITION_ROWS)),
        min(rows // _SMALLEST, _SHARED_PARTITIONS),
    )
    return by_key(partitions, blank.assign(**{KEY: np.int64(0)}), count).kept()


def _are_plainly_scattered(partitions: DaskPartitions) -> bool:
    """Rows that are scattered at all mostly show it in a few clusters."""
    if len(partitions.parts) == 1:
        return False
    (probes,) = partitions.only([0]).gather(lambda rows: rows[KEY].unique()[:_PROBES])
    return any(partitions.only([1, -1]).gather(lambda rows: rows[KEY].isin(probes).any()))


def _hold_whole_clusters(partitions: DaskPartitions) -> bool:
    """Only the distinct keys are exchanged to find out."""
    if len(partitions.parts) == 1:
        return True
    distinct = partitions.then(lambda rows: rows[[KEY]].drop_duplicates().reset_index(drop=True))
    shuffled = by_key(distinct, pd.DataFrame({KEY: np.array([], np.int64)}), len(distinct.parts))
    return all(shuffled.gather(lambda rows: rows[KEY].is_unique))


def as_frame(partitions: DaskPartitions, blank: pd.DataFrame, divisions: Any = None) -> Any:
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(partitions.tasks(), blank, divisions, verify_meta=False)


def by_key(partitions: DaskPartitions, blank: pd.DataFrame, count: int) -> DaskPartitions:
    """So many partitions, of which equal keys go to the same one."""
    shuffled = as_frame(partitions, blank).shuffle(KEY, npartitions=count)
    return DaskPartitions(tuple(shuffled.to_delayed())).then(_cluster_by_cluster)


def _cluster_by_cluster(rows: pd.DataFrame) -> pd.DataFrame:
    """In an order that owes nothing to how they arrived, and in which their sums are quick."""
    return rows.take(np.lexsort([rows[PLACE], rows[KEY]])) if PLACE in rows else rows


def no_larger_than_needed(
    partitions: DaskPartitions, sizes: Sequence[int]
) -> tuple[DaskPartitions, tuple[int, ...]]:
    """Without the empty ones, and with those cut up whose columns would strain a worker."""
    if max(sizes) > PARTITION_ROWS:
        parts = []
        for index, size in enumerate(sizes):
            one, count = partitions.only([index]), -(-size // PARTITION_ROWS)
            fractions = (
                one.then(partial(_share, fraction, count)).kept() for fraction in range(count)
            )
            parts += [one.parts] if count <= 1 else [cut.parts for cut in fractions]
        partitions = DaskPartitions(tuple(itertools.chain(*parts)))
        sizes = partitions.gather(len)
    return partitions.only(np.flatnonzero(sizes).tolist()), tuple(size for size in sizes if size)


def _share(fraction: int, count: int, rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows[KEY] % count == fraction]


def some_clusters(partitions: DaskPartitions, sizes: Sequence[int], most: int) -> DaskPartitions:
    """One partition of about so many rows at most, taken from as few partitions as have them."""
    largest = np.argsort(np.negative(sizes), kind="stable")
    totals = np.cumsum(np.take(sizes, largest))
    last = min(int(np.searchsorted(totals, most)), len(sizes) - 1)
    joined = partitions.only(largest[: last + 1].tolist()).merged(pd.concat)
    return joined if totals[last] <= most else joined.then(partial(_sample, most))


def _sample(most: int, rows: pd.DataFrame) -> pd.DataFrame:
    lots = pd.util.hash_array(rows[KEY].to_numpy())
    return rows[lots <= np.partition(lots, most)[most]]
