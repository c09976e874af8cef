"""The tables of a Dask DataFrame's fit that have a line for each row or cluster.

A partition has whole clusters, so with the fit's uneliminated coefficients and variances it makes
an ordinary fit of its own rows. That fit answers as any other does.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.common import redirected, warn
from bayesmixed.data.tables import as_source
from bayesmixed.design.design import Design
from bayesmixed.design.frame import read_columns
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.likelihood.objectives.effects_mode import EffectsMode
from bayesmixed.likelihood.record import Estimate
from bayesmixed.partitioned.rows.metadata import Metadata
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.partitioned.rows.reading import blank_of, is_dask_frame, partitions_of
from bayesmixed.partitioned.rows.shuffle import (
    KEY,
    PARTITION_ROWS,
    PLACE,
    PLACES_A_PARTITION,
    as_frame,
    by_key,
    with_keys,
)
from bayesmixed.results.by_row import effects_table
from bayesmixed.results.diagnostics.doubts import small_bases
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.prediction.requests import Request, needs_of
from bayesmixed.results.prediction.table import predict
from bayesmixed.results.prediction.targets import read_targets
from bayesmixed.results.tables.estimates import Table, check_level
from bayesmixed.sampling.corrected.effects import effects_on_demand
from bayesmixed.sampling.record import Posterior


def of_partition(result: Estimate | Posterior, partition: Design) -> Inference:
    structure, size = partition.structure, partition.structure.uneliminated_size
    if isinstance(result, Estimate):
        mode = EffectsMode(
            result.coefficients[:size], result.theta.family, result.theta.roots, partition
        )
        part = result.weights_of(partition)
        covariance = Covariance.of(mode.factor(part), result.covariance.of_columns(slice(size)))
        return NormalInference(
            structure, replace(result, coefficients=mode.point.coefficients, covariance=covariance)
        )
    if not structure.groups:
        return DrawsInference(structure, result)
    uneliminated, group = result.coefficients[:, :size], structure.order[-1]
    # Different partitions must not share their random numbers.
    rng = np.random.default_rng(
        pd.util.hash_array(np.array([str(structure.groups[group].levels[0])], object))
    )
    on_demand = effects_on_demand(uneliminated, result.theta, rng, partition)
    return DrawsInference(
        structure, replace(result, coefficients=uneliminated, on_demand=on_demand)
    )


def fit_problems(
    metadata: Metadata, inference: Inference, of_fitter: Callable[[], tuple[str, ...]]
) -> tuple[str, ...]:
    """Some clusters stand for all."""
    if metadata.dask_rows is None:
        return metadata.findings
    if not metadata.structure.smooths:
        return of_fitter()
    result = inference.result

    def messages(partition: Design) -> tuple[str, ...]:
        return tuple(
            basis.message for basis in small_bases(of_partition(result, partition), partition)
        )

    return *of_fitter(), *metadata.some_clusters(PARTITION_ROWS).gather(messages)[0]


def lazy_effects(metadata: Metadata, inference: Inference, term: RandomTerm, level: float) -> Any:
    """Those of the large factor have columns in place of an index."""
    if len(term.grouping.listed_levels):
        return effects_table.dispatch(Design)(metadata, inference, term, level)
    check_level(level)
    text = dict.fromkeys(["level", "effect"], pd.Series([], dtype=object))
    blank = pd.DataFrame(text | dict.fromkeys(Table._fields, pd.Series([], dtype=float)))
    return as_frame(metadata.partitions().then(partial(_effects, inference.result, level)), blank)


def _effects(result: Estimate | Posterior, level: float, partition: Design) -> pd.DataFrame:
    term = partition.structure.random_terms[partition.structure.order[-1]]
    table = effects_table(partition, of_partition(result, partition), term, level).reset_index()
    return table.astype({"level": object, "effect": object})


def lazy_predict(metadata: Metadata, inference: Inference, data: Any, request: Request) -> Any:
    """Lazy if the data are, and then with their partitions and index."""
    structure, sent = metadata.structure, metadata.to_send()
    if data is None:
        # A loaded fit has no rows, and asking for them raises an error that says so.
        data = metadata.rows_as_given and metadata.data
    needs_clusters = request.groups == "conditional" and bool(structure.groups)
    if not (needs_clusters or is_dask_frame(data)):
        return predict(inference, sent, data, request)
    # Reading no rows finds the columns that are needed, and any fault in the request.
    given = blank_of(data) if is_dask_frame(data) else data
    needed = list(read_targets(sent, given, needs_of(sent, request)))
    needed = [name for name in needed if name in as_source(given).names]
    answer = partial(_predicted, inference, sent, request)
    spec = structure.groups[structure.order[-1]].spec if needs_clusters else None
    if not is_dask_frame(data):
        rows = with_keys(spec, read_columns(data, needed))
        keys = rows[KEY].unique()
        of_clusters = metadata.rows_as_given.then(
            lambda fitted: fitted[fitted[KEY].isin(keys)]
        ).merged(pd.concat)
        return _with_warnings(of_clusters.gather(lambda fitted: _heard(answer, fitted, rows))[0])

    partitions, blank = partitions_of(data, needed)
    results = pd.DataFrame(dict.fromkeys(Table._fields, np.empty(0)), blank.index)
    divisions = data.divisions if len(partitions.parts) == data.npartitions else None
    if not needs_clusters:
        return as_frame(partitions.then(partial(_aloud, answer, None)), results, divisions)
    fitted, keyed = metadata.rows_as_given, {KEY: np.int64(0)}
    count = max(len(fitted.parts), len(partitions.parts))
    fitted = by_key(
        fitted, partitions_of(metadata.data, metadata.reading.columns)[1].assign(**keyed), count
    )
    new = by_key(partitions.then(partial(with_keys, spec)), blank.assign(**keyed), count)
    predicted = fitted.beside(new).then(
        lambda both: _aloud(answer, *both).assign(**{PLACE: both[1][PLACE].to_numpy()})
    )
    return as_frame(
        partitions.beside(_in_order(predicted, results, len(partitions.parts))).then(_reindexed),
        results,
        divisions,
    )


def _predicted(
    inference: Inference,
    metadata: Metadata,
    request: Request,
    fitted: pd.DataFrame | None,
    rows: pd.DataFrame,
) -> pd.DataFrame:
    """`fitted` has all fitted rows of these rows' clusters."""
    if fitted is None or not (len(fitted) and len(rows)):
        return predict(inference, metadata, rows, request)
    partition = metadata.design_maker()(fitted)
    return predict(of_partition(inference.result, partition), partition, rows, request)


def _in_order(predicted: DaskPartitions, blank: pd.DataFrame, count: int) -> DaskPartitions:
    """Back in the partitions that the rows came from."""
    frame = as_frame(predicted, blank.assign(**{PLACE: np.int64(0)}))
    ordered = frame.set_index(PLACE, divisions=[k * PLACES_A_PARTITION for k in range(count + 1)])
    return DaskPartitions(tuple(ordered.to_delayed()))


def _reindexed(both: list[pd.DataFrame]) -> pd.DataFrame:
    return both[1].sort_index().set_axis(both[0].index)


def _aloud(function: Any, *arguments: Any) -> Any:
    """With its warnings given on the worker, since the call has long returned."""
    with redirected(warnings.warn):
        return function(*arguments)


def _heard(function: Any, *arguments: Any) -> tuple[Any, list[tuple[str, type[Warning]]]]:
    """Its result, and the warnings that a worker could not show."""
    notices: list[tuple[str, type[Warning]]] = []
    with redirected(lambda *notice: notices.append(notice)):
        return function(*arguments), notices


def _with_warnings(heard: tuple[Any, list[tuple[str, type[Warning]]]]) -> Any:
    for notice in heard[1]:
        warn(*notice)
    return heard[0]
