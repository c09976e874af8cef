"""From a formula and a Dask DataFrame to a checked outline.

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
from bayesmixed.design.design import Design
from bayesmixed.design.responses.trials import is_proportion
from bayesmixed.design.weights import Weighting
from bayesmixed.families.protocol import Family
from bayesmixed.families.table import for_response
from bayesmixed.formula.records import Expression, Formula, GroupSpec
from bayesmixed.latent.smooth import Supplied
from bayesmixed.partitioned.rows import scope
from bayesmixed.partitioned.rows.covariate_table import stand_in, value_counts, values_to_count
from bayesmixed.partitioned.rows.metadata import NO_LEVEL, SUMS, Outline
from bayesmixed.partitioned.rows.partitions import Pieces
from bayesmixed.partitioned.rows.reading import Reading, is_dask_frame, read_pieces, with_weighting
from bayesmixed.partitioned.rows.representatives import computed, represented
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.summaries import joined_factor, weighed_factor


def build_outline(
    formulas: Sequence[Formula],
    data: Any,
    family: Family,
    weighting: Weighting,
    precision: Any,
    select: bool,
    supplied: Supplied,
) -> Outline:
    formula, family = formulas[0], for_response(family, formulas[0].response)
    weights = weighting.values
    scope.check_model(formulas, family, select, {"weights": weights, "precisions": precision})
    for argument in supplied:
        scope.refuse(argument)
    reading = with_weighting(Reading(formula, family, weights, precision), data, weighting)
    pieces, sizes, responses, tally, large, levels = read_pieces(data, reading)
    read, evaluator = _witnessed(pieces, reading)
    if weighting.trials and is_proportion(formula.response, family, evaluator):
        scope.refuse("a proportion with its trials as weights", "Write y | trials(n)")
    witnessed = fit_terms(
        [formula],
        read._replace(learnt=evaluator.learnt),
        family,
        weighting.trials,
        False,
        supplied,
        evaluator,
    )
    if weighting.is_probability:
        witnessed = with_probability_weights(witnessed)
    check_response(witnessed)

    mean = witnessed.structure.predictors[0]
    groups = [
        replace(g, levels=(NO_LEVEL,), total_levels=levels) if g.spec is large else g
        for g in mean.groups
    ]
    structure = witnessed.structure.with_predictors([replace(mean, groups=tuple(groups))])
    scope.check_terms(structure)
    known, learnt = _values_to_count(reading, read, large), dict(evaluator.learnt)
    sets = [own for own, _ in column_sets(mean, evaluator)]

    def summed(piece: Read) -> tuple[Any, ...]:
        factors = (_factor_of(columns.matrix, learnt, piece) for columns in sets)
        return (
            piece.weights.sum(),
            checksum(piece),
            value_counts(known, piece, formula.response),
            *factors,
        )

    totals, checksums, counts, *factors = zip(
        *pieces.then(reading.read).gather(summed), strict=True
    )
    (frame, shares), count = stand_in(known, counts), float(sum(totals))
    outline = Outline.around(
        structure,
        witnessed.family,
        frame,
        shares * count,
        known={"tally": tally, "count": count, "checksum": joined_checksum(checksums)},
        weights_column=weights,
        weight_scale=reading.weight_scale,
        factors=tuple(joined_factor(list(own)) for own in factors),
        pieces=pieces,
        sizes=sizes,
        responses=responses,
        data=data,
    )
    outline = replace(
        outline, known=outline.known | {name: getattr(outline, name) for name in SUMS}
    )
    check_levels(outline)
    for message in filter(None, (wide_offset(witnessed), light_weights(outline))):
        warn(message)
    return outline


def _values_to_count(reading: Reading, read: Read, large: GroupSpec | None) -> dict[str, pd.Series]:
    """Of all columns that a prediction for a typical cluster may need."""
    formula, precision = reading.formula, reading.precision
    small = [
        name for g in formula.groups if g is not large for own in g.factors for name in own.columns
    ]
    names = dict.fromkeys([*formula.covariate_columns(), *small, *filter(None, [precision])])
    walks = [
        name for own in formula.smooths if own.kind == "rw" for name in own.covariates[0].columns
    ]
    exact = {
        name
        for name in (*formula.label_columns(), *walks)
        if read.frame[name].nunique() <= scope.MAX_DISTINCT
    }
    return values_to_count(read.frame[list(names)], exact)


def _witnessed(pieces: Pieces, reading: Reading) -> tuple[Read, Evaluator]:
    """An expression's witnesses are found with what those of its parts have shown."""
    calls, learnt = computed(reading), None
    for _ in range(1 + max(map(_depth, calls), default=0)):
        read, evaluator = represented(pieces, reading, learnt)
        # The terms will be strict, and give the warnings, once all witnesses are there.
        with redirected(lambda *_: None):
            values = {own.label: replace(evaluator, in_branch=True).labels(own) for own in calls}
        learnt = evaluator.learnt
    counts = {label: own.nunique() for label, own in values.items()}
    columns = (own for own in scope.expressions_of(reading.formula) if own.kind == "column")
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
    inner = max((_depth(own) for own in expression.arguments if own.kind == "call"), default=0)
    return max(inner + learns, 1)


def with_rows_again(outline: Design, data: Any) -> Outline:
    """For a saved fit."""
    if not (isinstance(outline, Outline) and is_dask_frame(data)):
        raise ValueError("data= is for the fit of a Dask DataFrame, and must be that frame.")
    structure = outline.structure
    name = structure.groups[structure.order[-1]].name if structure.groups else None
    with redirected(lambda *_: None):  # the fit has told of the dropped rows
        pieces, sizes, responses, tally, _, levels = read_pieces(data, outline.reading, name)
    found = replace(outline, pieces=pieces, sizes=sizes, responses=responses, data=data)
    expected = structure.groups[structure.order[-1]].level_count if structure.groups else 0
    if (tally.used, levels) != (outline.tally.used, expected) or not _has_fitted_values(found):
        raise DataError(
            f"These are not the fitted rows: they have {tally.used} usable ones, against "
            f"{outline.tally.used}, or other values in a column that the model uses. Pass the "
            "frame that was fitted."
        )
    return found


def _has_fitted_values(outline: Outline) -> bool:
    pieces = outline.rows_as_given.then(outline.reading.read)
    if saved := outline.known.get("checksum"):
        return bool(joined_checksum(pieces.gather(checksum)) == saved)
    # Older files have only the response's mean and the products of the unpenalised columns.
    mean, spread = outline.moments[:2]
    if abs(outline.mean_of(lambda piece: piece.y) - mean) > 1e-9 * (spread + abs(mean)):
        return False
    learnt = outline.structure.learnt
    sets = column_sets(outline.structure.predictors[0], Evaluator(outline.frame, dict(learnt)))
    for (columns, _), fitted in zip(sets, outline.factors, strict=True):
        parts = pieces.gather(partial(_factor_of, columns.matrix, learnt))
        given, lengths = joined_factor(parts), np.linalg.norm(fitted, axis=0)
        if (abs(given.T @ given - fitted.T @ fitted) > 1e-9 * np.outer(lengths, lengths)).any():
            return False
    return True


def _factor_of(matrix: Any, learnt: dict[str, Any], piece: Read) -> tuple[Array, float]:
    return weighed_factor(matrix(Evaluator(piece.frame, dict(learnt))), piece.weights)


def checksum(read: Read) -> int:
    """Of one piece."""
    rows = _of_numbers(read.weights[read.usable])
    for name in sorted(read.frame):
        rows = hash_array(rows) + _of_column(read.frame[name][read.usable])
    return int(hash_array(rows).sum())


def joined_checksum(pieces: Iterable[int]) -> str:
    return f"{sum(pieces) % 2**64:016x}"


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
