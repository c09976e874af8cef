"""Parametric terms and grouping factors, with their coding and their levels frozen."""

import math
from itertools import compress
from typing import Any

import numpy as np

from bayesmixed.design.predictor import STAGE, Fixed
from bayesmixed.families.responses import MAX_CATEGORIES
from bayesmixed.formula.functions import MULTI_COLUMN
from bayesmixed.formula.records import Expression, GroupSpec
from bayesmixed.latent.grouping import Grouping
from bayesmixed.latent.smooth import Smooth
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.formula import expression_from, expression_record
from bayesmixed.storage.records.smooths import smooth_from, smooth_record
from bayesmixed.terms.parametric import Column, Parametric

# The package treats an ordinal row's stage as a hidden factor, whose name stays out of the file.
_STAGE = Expression(STAGE, "column", STAGE)


def fixed_record(fixed: Fixed) -> Plain:
    return {
        "coding": coding_record(fixed.parametric),
        "transform": fixed.transform,
        "is_intercept": fixed.constant,
    }


def fixed_from(record: Record) -> Fixed:
    parametric = coding_from(record.record("coding"))
    size = len(parametric.columns)
    return Fixed(
        parametric=parametric,
        transform=record.floats("transform", (size, size)),
        constant=record.flags("is_intercept", (size,)),
    )


def coding_record(parametric: Parametric) -> Plain:
    factors = [
        {"expression": label, "levels": levels}
        for label, levels in parametric.levels.items()
        if label != STAGE
    ]
    return {
        "columns": [_column_record(column) for column in parametric.columns],
        "factors": factors,
        # The hidden factor's last level stands for no stage at all.
        "stages": len(parametric.levels[STAGE]) - 1 if STAGE in parametric.levels else 0,
    }


def coding_from(record: Record) -> Parametric:
    saved_columns = record.records("columns")
    stages = record.whole("stages", below=MAX_CATEGORIES)
    levels = {
        factor.text("expression"): factor.levels("levels") for factor in record.records("factors")
    }
    if stages:
        levels[STAGE] = tuple(range(stages + 1))
    columns = tuple(_column_from(saved, levels, stages) for saved in saved_columns)
    return Parametric(columns=columns, levels=levels)


def _column_record(column: Column) -> Plain:
    parts = [
        {"expression": expression_record(expression), "position": position}
        for expression, position in column.parts
        if expression != _STAGE
    ]
    return {
        "label": column.label,
        "term": column.term,
        "parts": parts,
        "stage": dict(column.parts).get(_STAGE),
        "sign": column.sign,
    }


def _column_from(record: Record, levels: dict[str, tuple[Any, ...]], stages: int) -> Column:
    parts = []
    for part in record.records("parts"):
        expression = expression_from(part.record("expression"))
        position = part.whole("position", below=_width(expression, levels))
        parts.append((expression, position))
    if not record.is_null("stage"):
        parts.append((_STAGE, record.whole("stage", below=stages)))
    sign = record.number("sign")
    require(abs(sign) == 1, "a sign is 1 or -1")
    return Column(
        label=record.text("label"), term=record.text("term"), parts=tuple(parts), sign=sign
    )


def _width(expression: Expression, levels: dict[str, tuple[Any, ...]]) -> float:
    if expression.label in levels:
        return len(levels[expression.label])
    # A basis's width depends on what was learnt; loading evaluates it, and so finds a wrong one.
    return math.inf if expression.calls(*MULTI_COLUMN) else 1


def grouping_record(group: Grouping, smooths: tuple[Smooth, ...]) -> Plain:
    places = {smooth.label: place for place, smooth in enumerate(smooths)}
    effects = [
        {
            "label": group.effects[index],
            "variance": group.sds[index],
            "block": group.blocks[index],
            "scaled_smooth": None if group.observed[index] else places[group.effects[index]],
            "spread": group.spreads[index],
        }
        for index in range(len(group.effects))
    ]
    return {
        "levels": group.levels,
        "covariates": [_covariates_record(bar) for bar in group.bars],
        "effects": effects,
        "transform": group.transform,
    } | ({"total_levels": group.total_levels} if group.total_levels else {})


def grouping_from(record: Record, spec: GroupSpec, smooths: tuple[Smooth, ...]) -> Grouping:
    effects = record.records("effects")
    size = len(effects)
    group = Grouping(
        spec=spec,
        levels=record.levels("levels"),
        bars=tuple(_covariates_from(saved, spec) for saved in record.records("covariates")),
        effects=tuple(effect.text("label") for effect in effects),
        sds=tuple(effect.text("variance") for effect in effects),
        blocks=np.array([effect.whole("block", below=size) for effect in effects]),
        observed=np.array([effect.is_null("scaled_smooth") for effect in effects], dtype=bool),
        transform=record.floats("transform", (size, size)),
        spreads=np.array([effect.number("spread") for effect in effects]),
        total_levels=record.whole("total_levels", least=2) if record.has("total_levels") else None,
    )
    _check_effects(group)
    for effect in compress(effects, ~group.observed):
        smooth = smooths[effect.whole("scaled_smooth", below=len(smooths))]
        require(smooth.label == effect.text("label"), "a scaling is named after its smooth")
    return group


def _covariates_record(bar: Parametric | Smooth) -> Plain:
    if isinstance(bar, Smooth):
        return {"kind": "curve", "smooth": smooth_record(bar)}
    return {"kind": "parametric", "coding": coding_record(bar)}


def _covariates_from(record: Record, spec: GroupSpec) -> Parametric | Smooth:
    if record.choice("kind", ("parametric", "curve")) == "parametric":
        return coding_from(record.record("coding"))
    curves = {bar.curve.label: bar.curve for bar in spec.bars if bar.curve}
    return smooth_from(record.record("smooth"), curves, start=0)


def _check_effects(group: Grouping) -> None:
    covariates = []
    for bar in group.bars:
        if isinstance(bar, Smooth):
            covariates += [f"{bar.label}[{index + 1}]" for index in range(bar.basis.size)]
        else:
            covariates += [column.label for column in bar.columns]
    require(group.effects, "a grouping factor has effects")
    observed = list(compress(group.effects, group.observed))
    require(observed == covariates, "the effects are those of the covariates")
