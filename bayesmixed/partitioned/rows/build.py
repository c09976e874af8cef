"""From a formula and a Dask DataFrame to checked metadata.

A number by which a Dask DataFrame's rows are known again.
It is a sum of the rows' hashes, so it depends on neither their order nor their partitions. Nor does
it depend on the dtypes, which can differ from one reading of a file to the next.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from bayesmixed.common import Array, DataError, redirected, warn
from bayesmixed.data.labels import plain_label
from bayesmixed.design.build import (
    Read,
    check_levels,
    check_response,
    fit_terms,
    with_probability_weights,
)
from bayesmixed.design.checks.estimability import column_sets
from bayesmixed.design.checks.magnitudes import light_weights, wide_offset
from bayesmixed.design.responses.trials import is_proportion
from bayesmixed.design.weights import Weighting
from bayesmixed.families.protocol import Family
from bayesmixed.families.table import for_response
from bayesmixed.formula.records import Expression, Formula, GroupSpec
from bayesmixed.latent.smooth import Supplied
from bayesmixed.partitioned.rows import scope
from bayesmixed.partitioned.rows.covariate_table import (
    covariate_table,
    value_counts,
    values_to_count,
)
from bayesmixed.partitioned.rows.metadata import NO_LEVEL, SUMS, Metadata
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.partitioned.rows.reading import (
    Reading,
    read_partitions,
    with_weighting,
)
from bayesmixed.partitioned.rows.representatives import computed, represented
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.summaries import joined_factor, weighed_factor


def build_metadata(
    formulas: Sequence[Formula],
    data: Any,
    family: Family,
    weighting: Weighting,
    precision: Any,
    select: bool,
    supplied: Supplied,
) -> Metadata:
    formula, family = formulas[0], for_response(family, formulas[0].response)
    weights = weighting.values
    scope.check_model(formulas, family, select, {"weights": weights, "precisions": precision})
    for argument in supplied:
        scope.refuse(argument)
    reading = with_weighting(Reading(formula, family, weights, precision), data, weighting)
    partitions, sizes, responses, tally, large, levels = read_partitions(data, reading)
    read, evaluator = _represented(partitions, reading)
    if weighting.trials and is_proportion(formula.response, family, evaluator):
        scope.refuse("a proportion with its trials as weights", "Write y | trials(n)")
    of_representatives = fit_terms(
        [formula],
        read._replace(learnt=evaluator.learnt),
        family,
        weighting.trials,
        False,
        supplied,
        evaluator,
    )
    if weighting.is_probability:
        of_representatives = with_probability_weights(of_representatives)
    check_response(of_representatives)

    mean = of_representatives.structure.predictors[0]
    groups = [
        replace(g, levels=(NO_LEVEL,), total_levels=levels) if g.spec is large else g
        for g in mean.groups
    ]
    structure = of_representatives.structure.with_predictors([replace(mean, groups=tuple(groups))])
    scope.check_terms(structure)
    known, learnt = _values_to_count(reading, read, large), dict(evaluator.learnt)
    sets = [column_set for column_set, _ in column_sets(mean, evaluator)]

    def summed(partition: Read) -> tuple[Any, ...]:
        factors = (_factor_of(columns.matrix, learnt, partition) for columns in sets)
        return (
            partition.weights.sum(),
            checksum(partition),
            value_counts(known, partition, formula.response),
            *factors,
        )

    totals, checksums, counts, *factors = zip(
        *partitions.then(reading.read).gather(summed), strict=True
    )
    (frame, fractions), count = covariate_table(known, counts), float(sum(totals))
    metadata = Metadata.around(
        structure,
        of_representatives.family,
        frame,
        fractions * count,
        known={"tally": tally, "count": count, "checksum": joined_checksum(checksums)},
        weights_column=weights,
        weight_scale=reading.weight_scale,
        factors=tuple(joined_factor(list(factor)) for factor in factors),
        dask_rows=partitions,
        sizes=sizes,
        responses=responses,
        data=data,
    )
    metadata = replace(
        metadata, known=metadata.known | {name: getattr(metadata, name) for name in SUMS}
    )
    check_levels(metadata)
    for message in filter(None, (wide_offset(of_representatives), light_weights(metadata))):
        warn(message)
    return metadata


def _values_to_count(reading: Reading, read: Read, large: GroupSpec | None) -> dict[str, pd.Series]:
    """Of all columns that a prediction for a typical cluster may need."""
    formula, precision = reading.formula, reading.precision
    small = [
        name
        for g in formula.groups
        if g is not large
        for factor in g.factors
        for name in factor.columns
    ]
    names = dict.fromkeys([*formula.covariate_columns(), *small, *filter(None, [precision])])
    walks = [
        name
        for smooth in formula.smooths
        if smooth.kind == "rw"
        for name in smooth.covariates[0].columns
    ]
    exact = {
        name
        for name in (*formula.label_columns(), *walks)
        if read.frame[name].nunique() <= scope.MAX_DISTINCT
    }
    return values_to_count(read.frame[list(names)], exact)


def _represented(partitions: DaskPartitions, reading: Reading) -> tuple[Read, Evaluator]:
    """An expression's representatives are found with what those of its parts have shown."""
    calls, learnt = computed(reading), None
    for _ in range(1 + max(map(_depth, calls), default=0)):
        read, evaluator = represented(partitions, reading, learnt)
        # The terms will be strict, and give the warnings, once all representatives are there.
        with redirected(lambda *_: None):
            values = {call.label: replace(evaluator, in_branch=True).labels(call) for call in calls}
        learnt = evaluator.learnt
    counts = {label: labels.nunique() for label, labels in values.items()}
    columns = (part for part in scope.expressions_of(reading.formula) if part.kind == "column")
    scope.check_distinct(
        reading.formula,
        pd.Series(counts | {c.label: read.frame[c.value].nunique() for c in columns}),
    )
    return read, evaluator


def _depth(expression: Expression) -> int:
    """Of the calls within calls that learn levels, breaks or extremes from their argument."""
    learns = expression.calls(
        "cut",
        "factor",
        "ordered",
        "droplevels",
        "as.numeric",
        "as.integer",
        "dummy",
        "min",
        "max",
        "range",
    )
    inner = max(
        (_depth(argument) for argument in expression.arguments if argument.kind == "call"),
        default=0,
    )
    return max(inner + learns, 1)


def with_rows_again(metadata: Metadata, data: Any) -> Metadata:
    """For a saved fit."""
    structure = metadata.structure
    name = structure.groups[structure.order[-1]].name if structure.groups else None
    with redirected(lambda *_: None):  # the fit has told of the dropped rows
        partitions, sizes, responses, tally, _, levels = read_partitions(
            data, metadata.reading, name
        )
    with_rows = replace(metadata, dask_rows=partitions, sizes=sizes, responses=responses, data=data)
    expected = structure.groups[structure.order[-1]].level_count if structure.groups else 0
    if (tally.used, levels) != (metadata.tally.used, expected) or not _has_fitted_values(with_rows):
        raise DataError(
            f"These are not the fitted rows: they have {tally.used} usable ones, against "
            f"{metadata.tally.used}, or other values in a column that the model uses. Pass the "
            "frame that was fitted."
        )
    return with_rows


def _has_fitted_values(metadata: Metadata) -> bool:
    partitions = metadata.rows_as_given.then(metadata.reading.read)
    if saved := metadata.known.get("checksum"):
        return bool(joined_checksum(partitions.gather(checksum)) == saved)
    # Older files have only the response's mean and the products of the unpenalised columns.
    mean, spread = metadata.moments[:2]
    if abs(metadata.mean_of(lambda partition: partition.y) - mean) > 1e-9 * (spread + abs(mean)):
        return False
    learnt = metadata.structure.learnt
    sets = column_sets(metadata.structure.predictors[0], Evaluator(metadata.frame, dict(learnt)))
    for (columns, _), fitted in zip(sets, metadata.factors, strict=True):
        parts = partitions.gather(partial(_factor_of, columns.matrix, learnt))
        given, lengths = joined_factor(parts), np.linalg.norm(fitted, axis=0)
        if (abs(given.T @ given - fitted.T @ fitted) > 1e-9 * np.outer(lengths, lengths)).any():
            return False
    return True


def _factor_of(matrix: Any, learnt: dict[str, Any], partition: Read) -> tuple[Array, float]:
    return weighed_factor(matrix(Evaluator(partition.frame, dict(learnt))), partition.weights)


def checksum(read: Read) -> int:
    """Of one partition."""
    rows = _of_numbers(read.weights[read.usable])
    for name in sorted(read.frame):
        rows = hash_array(rows) + _of_column(read.frame[name][read.usable])
    return int(hash_array(rows).sum())


def joined_checksum(partitions: Iterable[int]) -> str:
    return f"{sum(partitions) % 2**64:016x}"


def _of_numbers(values: Array) -> Array:
    return hash_array(values.astype(float) + 0.0)  # which makes −0 into 0


def _of_column(values: pd.Series) -> Array:
    if values.dtype.kind in "biuf":
        return _of_numbers(values.to_numpy(float))
    if values.dtype.kind in "Mm":
        return _of_numbers(pd.Index(values).as_unit("us").asi8)
    codes, distinct = pd.factorize(values)
    labels = np.array([plain_label(label) for label in distinct.tolist()], dtype=object)
    is_text = np.array([isinstance(label, str) for label in labels], dtype=bool)
    hashes = np.empty(len(labels), np.uint64)
    hashes[is_text] = hash_array(labels[is_text], categorize=False)
    hashes[~is_text] = _of_numbers(labels[~is_text])
    return hashes[codes]
