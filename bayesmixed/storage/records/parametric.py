"""Parametric terms, as columns with their coding frozen."""

import math
from typing import Any

from bayesmixed.design.fixed import STAGE, Fixed
from bayesmixed.families.responses import MAX_CATEGORIES
from bayesmixed.formula.functions import MULTI_COLUMN
from bayesmixed.formula.records import Expression
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.formula import expression_from, expression_record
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
    levels = {own.text("expression"): own.levels("levels") for own in record.records("factors")}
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
