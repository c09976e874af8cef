"""From a Dask DataFrame to partitions of usable rows, each with whole clusters."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.data.labels import plain_label
from bayesmixed.design.build import Read, read_rows
from bayesmixed.design.design import Tally
from bayesmixed.design.frame import read_columns, report_dropped
from bayesmixed.design.weights import Weighting
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Formula, GroupSpec, model_columns
from bayesmixed.latent.grouping import group_labels
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.partitioned.rows.scope import MAX_SMALL_LEVELS, refuse
from bayesmixed.partitioned.rows.shuffle import (
    PLACE,
    PLACES_A_PARTITION,
    coded,
    in_whole_clusters,
    no_larger_than_needed,
    with_keys,
)
from bayesmixed.terms.evaluate import Evaluator


class Reading(NamedTuple):
    """How the model reads a partition."""

    formula: Formula
    family: Family
    weights: str | None
    precision: str | None
    weight_scale: float = 1.0  # of probability weights

    @property
    def columns(self) -> list[str]:
        amounts = (name for name in (self.weights, self.precision) if name)
        return list(dict.fromkeys([*model_columns([self.formula]), *amounts]))

    def without_terms(self) -> "Reading":
        """Of the response, the offsets, the weights and the precisions."""
        return self._replace(formula=replace(self.formula, terms=(), smooths=(), groups=()))

    def read(self, partition: pd.DataFrame) -> Read:
        read = read_rows([self.formula], partition, self.family, self.weights, self.precision)
        return read._replace(weights=read.weights * self.weight_scale)


class _Survey(NamedTuple):
    """Of one partition."""

    tally: Tally
    dropped: dict[str, int]
    labels: list[set[str]]  # of each grouping factor, up to one more than a small one may have


def is_dask_frame(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def blank_of(data: Any) -> pd.DataFrame:
    """A frame without rows, with the same columns and types."""
    from dask.dataframe.utils import make_meta

    return make_meta(data)


def partitions_of(data: Any, names: list[str]) -> tuple[DaskPartitions, pd.DataFrame]:
    """These columns of each partition with its rows' places, and a blank such frame."""
    import dask

    blank = blank_of(data)
    read_columns(blank, names)  # says which are absent
    given = {str(name): name for name in blank}
    parts = data[[given[name] for name in names]].to_delayed()
    placed = (dask.delayed(_placed)(part, names, index) for index, part in enumerate(parts))
    return DaskPartitions(tuple(placed)), _placed(blank[[given[name] for name in names]], names, 0)


def _placed(partition: pd.DataFrame, names: list[str], index: int) -> pd.DataFrame:
    places = index * PLACES_A_PARTITION + np.arange(len(partition))
    return partition.set_axis(names, axis="columns").assign(**{PLACE: places})


def with_weighting(reading: Reading, data: Any, weighting: Weighting) -> Reading:
    """Check the weights and, if they are probability weights, find their scale."""
    if weighting.is_probability:
        sums = partitions_of(data, reading.columns)[0].total(partial(_weight_sums, reading))
        return reading._replace(weight_scale=sums[0] / sums[1] if sums[1] else 1.0)
    if reading.weights:
        check = partial(weighting.check, reading.family, reading.formula.response)
        partitions_of(data, [reading.weights])[0].gather(check)
    return reading


def _weight_sums(reading: Reading, partition: pd.DataFrame) -> tuple[float, float]:
    """Those behind `effective_scale`."""
    if not len(partition):
        return 0.0, 0.0
    weights = (read := reading.read(partition)).weights[read.usable]
    return float(weights.sum()), float(weights @ weights)


class Layout(NamedTuple):
    dask_rows: DaskPartitions
    sizes: tuple[int, ...]
    responses: (
        DaskPartitions  # the few columns that many sums need, which are quicker to read back alone
    )
    tally: Tally
    large: GroupSpec | None
    levels: int  # of the large factor


def read_partitions(data: Any, reading: Reading, large: str | None = None) -> Layout:
    """By default the large factor is the one with the most levels."""
    partitions, blank = partitions_of(data, reading.columns)
    surveys = partitions.gather(partial(_survey, reading))
    used, dropped, weighted = np.sum([survey.tally for survey in surveys], axis=0).tolist()
    causes: Counter[str] = Counter()
    for survey in surveys:
        causes.update(survey.dropped)
    report_dropped(used, used + dropped, causes)
    group = _large_factor(reading.formula, surveys, large)

    partitions = partitions.only([k for k, survey in enumerate(surveys) if survey.tally.used])
    parts = partitions.then(partial(_usable, reading, group))
    parts = in_whole_clusters(parts, blank, used) if group else parts.kept()
    names = reading.without_terms().columns
    responses = parts.then(lambda rows: rows[names].reset_index(drop=True).copy()).kept()
    counts = parts.gather(lambda rows: (len(rows), len(coded(group, rows)[1]) if group else 0))
    sizes, levels = zip(*counts, strict=True)
    tally = Tally(used, dropped, bool(weighted))
    responses = responses.only(np.flatnonzero(sizes).tolist())
    return Layout(*no_larger_than_needed(parts, sizes), responses, tally, group, sum(levels))


def _survey(reading: Reading, partition: pd.DataFrame) -> _Survey:
    if not len(partition):
        return _Survey(Tally(0, 0, False), {}, [set() for _ in reading.formula.groups])
    read = reading.read(partition)
    used, evaluator = int(read.usable.sum()), Evaluator(read.frame[read.usable], {})
    labels = [
        {
            str(plain_label(label))
            for label in group_labels(group, evaluator).unique()[: MAX_SMALL_LEVELS + 1]
        }
        if used
        else set()
        for group in reading.formula.groups
    ]
    is_weighted = bool((read.weights[read.usable] != 1).any())
    return _Survey(Tally(used, len(partition) - used, is_weighted), read.dropped, labels)


def _large_factor(formula: Formula, surveys: list[_Survey], name: str | None) -> GroupSpec | None:
    labels = zip(*(survey.labels for survey in surveys), strict=True)
    counts = {
        g.name: len(set().union(*label)) for g, label in zip(formula.groups, labels, strict=True)
    }
    if len(many := [factor for factor, count in counts.items() if count > MAX_SMALL_LEVELS]) > 1:
        refuse(
            f"two large grouping factors: {many[0]} and {many[1]} have over {MAX_SMALL_LEVELS} "
            "levels each"
        )
    return max(
        formula.groups, key=lambda group: (group.name == name, counts[group.name]), default=None
    )


def _usable(reading: Reading, group: GroupSpec | None, partition: pd.DataFrame) -> pd.DataFrame:
    return with_keys(group, partition[reading.read(partition).usable])
