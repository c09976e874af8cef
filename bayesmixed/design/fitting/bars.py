"""The bars of a formula, checked against the data and made into grouping factors."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesmixed.common import Array, DataError, FormulaError, listing, warn
from bayesmixed.data.labels import find_levels
from bayesmixed.design.fitting.columns import with_plain_booleans
from bayesmixed.formula.records import EffectsSpec, GroupSpec
from bayesmixed.latent.grouping import Grouping, group_labels
from bayesmixed.latent.smooth import Smooth, Surroundings
from bayesmixed.latent.table import fit_smooths
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric, fit_parametric
from bayesmixed.terms.standardise import independent_columns, standardise

MAX_EFFECTS = 40


class _Bar(NamedTuple):
    columns: Parametric | Smooth
    effects: list[str]
    sds: list[str]
    correlated: int  # so many of the first effects are
    transform: Array
    spreads: Array


def _parametric_bar(name: str, bar: EffectsSpec, evaluator: Evaluator) -> _Bar:
    parametric = with_plain_booleans(fit_parametric(bar.terms, evaluator), bar.terms, evaluator)
    labels = [column.label for column in parametric.columns]
    _check_width(name, len(labels))
    if not any(column.parts for column in parametric.columns):
        evaluator = Evaluator(evaluator.frame, evaluator.learnt, evaluator.weights)  # any rows do
    factor = evaluator.factor_of(parametric.matrix, parametric.matrix(evaluator))
    if not (kept := independent_columns(factor)).all():
        aliased = listing(compress(labels, ~kept))
        if not kept.any():
            raise DataError(f"The effects {aliased} of {name} are zero in every row. Remove them.")
        warn(
            f"Dropped the aliased effect(s) {aliased} of {name}: each belongs to an empty cell, "
            "is constant, or is a combination of the effects before it."
        )
        parametric = replace(parametric, columns=tuple(compress(parametric.columns, kept)))
        labels, factor = list(compress(labels, kept)), factor[:, kept]
    if bar.correlated:
        # Centring changes nothing but the prior, which then holds in the midst of the data.
        intercept = np.array([not column.parts for column in parametric.columns], dtype=bool)
        transform, spreads = standardise(parametric.columns, factor, intercept)
    else:
        transform, spreads = np.eye(len(labels)), np.linalg.norm(factor, axis=0)
    labels = sds = [*labels, *bar.scaled]
    if bar.covariance == "identity" and len(labels) > 1:
        if bar.scaled and bar.terms:
            raise FormulaError(
                f"The scalings of {name} have no unit, so they cannot share a variance."
            )
        sds = [" + ".join(labels)] * len(labels)
        spreads = np.full(len(spreads), np.linalg.norm(spreads) / np.sqrt(len(labels)))
    transform = block_diag(transform, np.eye(len(bar.scaled)))
    spreads = np.append(spreads, np.ones(len(bar.scaled)))
    return _Bar(parametric, labels, sds, len(labels) * bar.correlated, transform, spreads)


def _curve_bar(smooth: Smooth) -> _Bar:
    """With a `by`, the curve's first column is its level, since no intercept stands for that."""
    size, free, label = smooth.basis.size, smooth.basis.free, smooth.label
    level = [f"level({label})"] * bool(smooth.spec.by and free)
    degrees = range(1, free - len(level) + 1)
    trends = [f"trend({label})" + f"[{degree}]" * (len(degrees) > 1) for degree in degrees]
    labels = [f"{label}[{index + 1}]" for index in range(size)]
    sds = level + trends + [label] * (size - free)
    return _Bar(smooth, labels, sds, free, np.eye(size), np.ones(size))


def _blocks(bars: list[_Bar]) -> Array:
    """Effects with the same number are correlated.

    A free curve's trend is so with the cluster's level. Were they independent, a cluster that is
    seen only early would be expected to follow the mean's trend from wherever it started, and
    dropout would bias the mean curve.
    """
    blocks: list[int] = []
    trends: list[int] = []
    for bar in bars:
        first, count = len(blocks), bar.correlated
        blocks += [first + index * (index >= count) for index in range(len(bar.effects))]
        if isinstance(bar.columns, Smooth) and not bar.columns.spec.by:
            trends += range(first, first + count)
    numbers, sds = np.array(blocks), [label for bar in bars for label in bar.sds]
    if "Intercept" in sds:  # unless it shares its variance, and so its label
        joined = np.r_[np.flatnonzero(numbers == numbers[sds.index("Intercept")]), trends]
        numbers[joined.astype(int)] = joined.min()
    return numbers


def _bars(name: str, bar: EffectsSpec, evaluator: Evaluator) -> list[_Bar]:
    if bar.curve is None:
        return [_parametric_bar(name, bar, evaluator)]
    return list(map(_curve_bar, fit_smooths([(bar.curve, Surroundings({}))], evaluator)))


def _check_width(name: str, count: int) -> None:
    if count > MAX_EFFECTS:
        raise DataError(
            f"{name} has more than the limit of {MAX_EFFECTS} effects a level. Lower k in fs(); "
            "for a factor before the bar, consider nesting: (1 | group/factor)."
        )


def fit_grouping(spec: GroupSpec, smooths: list[str], evaluator: Evaluator) -> Grouping:
    levels = find_levels(group_labels(spec, evaluator), spec.name)
    if len(levels) < 2:
        raise DataError(
            f"{spec.name} has one level only, so no variance between its levels can be "
            "estimated. Remove its random effects."
        )
    specs = list(spec.bars)
    has_curves = any(bar.curve and not bar.curve.by for bar in specs)
    if has_curves and not any(() in bar.terms for bar in specs):
        specs.insert(0, EffectsSpec(((),), (), "diagonal"))  # a free curve has its own level
    bars = [built for bar in specs for built in _bars(spec.name, bar, evaluator)]
    effects = [effect for bar in bars for effect in bar.effects]
    _check_width(spec.name, len(effects))
    if repeated := [effect for effect in dict.fromkeys(effects) if effects.count(effect) > 1]:
        raise FormulaError(
            f"{spec.name} has the effect {listing(repeated)} twice. A bracket has an intercept "
            "unless it starts with '0 +'."
        )
    for label in {label for bar in specs for label in bar.scaled} - set(smooths):
        raise FormulaError(f"{label} is one curve for each level, so {spec.name} cannot scale it.")
    return Grouping(
        spec,
        levels,
        tuple(bar.columns for bar in bars),
        tuple(effects),
        tuple(label for bar in bars for label in bar.sds),
        _blocks(bars),
        np.array([effect not in smooths for effect in effects]),
        block_diag(*(bar.transform for bar in bars)),
        np.concatenate([bar.spreads for bar in bars]),
    )


def uncentred(group: Grouping) -> Grouping:
    """The same factor on its covariates as they were given."""
    to_given = np.linalg.inv(group.transform)
    spreads = np.linalg.norm(group.spreads[:, None] * to_given, axis=0)
    return replace(group, transform=np.eye(len(spreads)), spreads=spreads)
