"""From a raw basis and its penalty to blocks: one for each level of `by`, centred over its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, DataError, distinct_rows, warn
from bayesmixed.data.labels import find_levels, refuse_numbers_as_text
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.latent.smooth import (
    Penalised,
    Smooth,
    Surroundings,
    first_curve,
    free_orders,
    inputs_of,
    is_unpenalised,
)
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.mixed_form import Constant, SmoothBasis, mean_products, mixed_form
from bayesmixed.terms.parametric import known_codes

MAX_BY_LEVELS = 100


class _Uncentred(NamedTuple):
    kind: type[Smooth]
    spec: SmoothSpec
    raw: Penalised
    by_levels: tuple[Any, ...]
    constant: Constant


def fit_together(
    terms: Sequence[tuple[type[Smooth], SmoothSpec, Surroundings]], evaluator: Evaluator
) -> list[Smooth]:
    """From one pass over the rows. Blocks that need no centring come first."""
    smooths, drafts = [], []
    for kind, spec, around in terms:
        if (by_levels := _by_levels(spec, evaluator)) and spec.is_random:
            raise DataError(
                f"{spec.label} needs a slope in numbers, not in labels. For one of them, write "
                f"dummy(column, {by_levels[-1]!r})."
            )
        draft = kind.draft(spec, evaluator, around)
        if isinstance(draft, Smooth):
            levels = range(first_curve(spec), len(by_levels))
            smooths += [replace(draft, by_levels=by_levels, by_index=k) for k in levels] or [draft]
            continue
        constant = Constant.REMOVED if spec.by is None or around.has_main_effect else Constant.KEPT
        if any(spec.options.get("mc", ())):
            constant = Constant.ABSENT
        drafts.append(_Uncentred(kind, draft.spec or spec, draft, by_levels, constant))
    if drafts:
        partitions = evaluator.everywhere(lambda *rows: [_products(d, *rows) for d in drafts])
        for uncentred, *products in zip(drafts, *partitions, strict=True):
            smooths += _centred(uncentred, _grams(products), evaluator)
    return smooths


def rows_by_level(spec: SmoothSpec, evaluator: Evaluator) -> dict[str, Array]:
    """Marks for the rows of each level of `by` that has a curve, by that curve's label."""
    if not (spec.by and (by_levels := _by_levels(spec, evaluator))):
        return {}
    codes = known_codes(spec.by, by_levels, evaluator)
    with_curves = list(enumerate(by_levels))[first_curve(spec) :]
    return {f"{spec.label}[{level}]": codes == index for index, level in with_curves}


def _centred(draft: _Uncentred, grams: dict[int, Array], evaluator: Evaluator) -> list[Smooth]:
    kind, spec, raw, by_levels, constant = draft

    def form(label: str, level: int = 0, few_values: int | None = None) -> SmoothBasis:
        return mixed_form(
            label, raw.basis, grams[level], raw.penalty, constant, raw.walk_order, few_values
        )

    if spec.by is None:
        return [kind(spec, form(spec.label), raw.levels)]
    if not by_levels:
        values, weights = evaluator.condensed(spec.by)
        size = np.sqrt(np.average(values**2, weights=weights))
        if size == 0:
            raise DataError(
                f"In {spec.label}, {spec.by.label} is zero in every row. Remove the term."
            )
        return [kind(spec, form(spec.label).scaled(1 / size), raw.levels)]

    smooths, orders = [], free_orders(spec)
    x, level_rows = inputs_of(spec, raw.levels, evaluator), rows_by_level(spec, evaluator)
    for index, (label, rows) in enumerate(level_rows.items(), first_curve(spec)):
        distinct = list(zip(map(np.unique, x[rows].T), orders, strict=True))
        is_short = any(len(seen) <= order for seen, order in distinct) and not is_unpenalised(spec)
        basis = form(label, index, len(distinct_rows(x[rows])[0]) if is_short else None)
        known_at = tuple(
            tuple(seen.tolist()) if len(seen) < max(order, 2) else () for seen, order in distinct
        )
        known_at = known_at if any(known_at) else ()
        smooths.append(kind(spec, basis, raw.levels, by_levels, index, known_at=known_at))
    if not is_unpenalised(spec):
        _check_levels(smooths)
    return smooths


def _products(
    draft: _Uncentred, partition: Evaluator, weights: Array
) -> dict[int, tuple[Array, float]]:
    """For each curve that has rows in this partition: their `mean_products`, and their weight."""
    _, spec, raw, by_levels, _ = draft
    x = inputs_of(spec, raw.levels, partition)
    if not (spec.by and by_levels):
        return {0: (mean_products(raw.basis, x, weights), weights.sum())}
    codes = known_codes(spec.by, by_levels, partition)
    marks = {int(level): codes == level for level in np.unique(codes)}
    return {
        level: (mean_products(raw.basis, x[rows], weights[rows]), weights[rows].sum())
        for level, rows in marks.items()
    }


def _grams(partitions: list[dict[int, tuple[Array, float]]]) -> dict[int, Array]:
    """Each curve's mean over the partitions."""
    means = {}
    for level in set().union(*partitions):
        grams, weights = zip(*(part[level] for part in partitions if level in part), strict=True)
        means[level] = np.tensordot(np.divide(weights, sum(weights)), grams, 1)
    return means


def _by_levels(spec: SmoothSpec, evaluator: Evaluator) -> tuple[Any, ...]:
    if spec.by is None or not evaluator.is_factor(spec.by):
        return ()
    if spec.by.kind == "column":
        refuse_numbers_as_text(evaluator.labels(spec.by), spec.by.label)
    levels = find_levels(evaluator.labels(spec.by), spec.by.label)
    if len(levels) > MAX_BY_LEVELS:
        raise DataError(
            f"{spec.label} would have {len(levels)} curves, above the limit of {MAX_BY_LEVELS}. "
            "For a curve in each of many clusters, use fs()."
        )
    if len(levels) <= first_curve(spec):
        raise DataError(f"{spec.by.label} has one level only, so {spec.label} has no curve.")
    return levels


def _check_levels(smooths: list[Smooth]) -> None:
    if not any(smooth.variance_labels for smooth in smooths):
        raise DataError(
            f"No level of {smooths[0].term} has enough distinct values to bend. Use a linear term "
            "or a factor."
        )
    for smooth in smooths:
        if smooth.known_at:
            warn(
                f"{smooth.label} has too few distinct values for a trend, so that level is fitted "
                "and can be predicted only at the values that it has."
            )
        elif not smooth.variance_labels:
            warn(
                f"{smooth.label} has too few distinct values to bend, so that level gets its "
                "trend alone, and its bands take that shape for granted."
            )
