"""Parametric terms: products of covariates and factor indicators."""

import itertools
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing
from bayesmixed.data.labels import find_levels, level_codes, refuse_numbers_as_text
from bayesmixed.formula.functions import MULTI_COLUMN
from bayesmixed.formula.records import Expression, Product, factors_of, product_label
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.factors import contrast_labels, contrast_matrix, contrasts_of

MAX_COLUMNS = 5000


@dataclass(frozen=True)
class Column:
    """A product of parts, each a factor's level or contrast, or a numeric expression's column."""

    label: str
    term: str
    parts: tuple[tuple[Expression, int], ...]
    sign: float = 1.0

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(name for expression, _ in self.parts for name in expression.columns)


@dataclass(frozen=True)
class Parametric:
    """Columns with their coding frozen, as plain data."""

    columns: tuple[Column, ...]
    levels: dict[str, tuple[Any, ...]]

    def matrix(self, evaluator: Evaluator) -> Array:
        used = {expression for column in self.columns for expression, _ in column.parts}
        values = {expression: self._values(expression, evaluator) for expression in used}
        matrix = np.empty((len(evaluator.frame), len(self.columns)), order="F")
        for position, column in enumerate(self.columns):
            matrix[:, position] = column.sign
            for expression, index in column.parts:
                value = values[expression]
                matrix[:, position] *= value == index if value.ndim == 1 else value[:, index]
        return matrix

    def _values(self, expression: Expression, evaluator: Evaluator) -> Array:
        if expression.label not in self.levels:
            return evaluator.columns(expression)
        levels = self.levels[expression.label]
        codes = known_codes(expression, levels, evaluator)
        is_coded = _without_cs(expression).calls("contrasts")
        return contrast_matrix(expression, len(levels))[codes] if is_coded else codes


def _without_cs(expression: Expression) -> Expression:
    return expression.arguments[0] if expression.calls("cs") else expression


def known_codes(expression: Expression, levels: tuple[Any, ...], evaluator: Evaluator) -> Array:
    codes, unseen = level_codes(evaluator.labels(expression), levels)
    if unseen:
        raise DataError(
            f"{expression.label} has the level(s) {listing(unseen)}, which the fit never saw, so "
            f"they have no coefficient. Use {listing(levels)}."
        )
    return codes


def fit_parametric(terms: tuple[Product, ...], evaluator: Evaluator) -> Parametric:
    """Find the factors' levels, and code the terms."""
    levels = {}
    for expression in factors_of(terms):
        if evaluator.is_factor(expression):
            values = evaluator.labels(expression)
            if _without_cs(expression).kind == "column":
                refuse_numbers_as_text(values, expression.label)
            levels[expression.label] = find_levels(values, expression.label)
    return code_terms(terms, levels, evaluator)


def code_terms(
    terms: tuple[Product, ...],
    levels: dict[str, tuple[Any, ...]],
    evaluator: Evaluator,
    booleans_as_factors: bool = True,
) -> Parametric:
    """Choose where factors get contrasts and where all their levels, as formulaic does."""
    widths = {
        factor: len(levels[factor.label])
        if factor.label in levels
        else evaluator.columns(factor).shape[1]
        for factor in factors_of(terms)
    }
    _check_widths(terms, widths)
    names = {
        basis: evaluator.column_names(basis, width)
        for basis, width in widths.items()
        if basis.calls(*MULTI_COLUMN)
    }
    columns = _coded_columns(terms, levels, widths, names) if terms else []
    # As in R, a boolean is a factor. Where 0 and 1 span as much, it stays the simpler number.
    booleans = [f for f in widths if f.label not in levels and evaluator.is_boolean(f)]
    present = set(map(frozenset, terms))
    if booleans_as_factors and any(term - {b} not in present for term in present for b in booleans):
        widths |= dict.fromkeys(booleans, 2)
        _check_widths(terms, widths)
        as_factors = _coded_columns(terms, levels, widths, names, booleans)
        columns = as_factors if len(as_factors) > len(columns) else columns
    return Parametric(tuple(columns), levels)


def _check_widths(terms: tuple[Product, ...], widths: dict[Expression, int]) -> None:
    for term in terms:
        if (width := math.prod(widths[factor] for factor in term)) > MAX_COLUMNS:
            raise DataError(
                f"{product_label(term)} needs {width} columns, above the limit of {MAX_COLUMNS}. "
                "Give a factor with so many levels a random effect: (1 | group)."
            )


def _complement(boolean: Expression) -> Expression:
    """One minus the boolean, which new rows may therefore give as a number too."""
    if boolean.calls("cs"):
        return replace(boolean, arguments=(_complement(boolean.arguments[0]),))
    one = Expression("1", "constant", 1)
    return Expression(f"1 - {boolean.label}", "call", "subtract", (one, boolean))


def _contrasts(factor: Expression) -> Expression:
    """Its columns are the factor's contrasts. It has the factor's label, and so its levels."""
    if factor.calls("cs"):
        return replace(factor, arguments=(_contrasts(factor.arguments[0]),))
    return Expression(factor.label, "call", "contrasts", (factor,))


def _names_by_term(terms: list[str], categories: dict[str, int | None]) -> list[list[str]]:
    """Let formulaic code one made-up row. A number has None for its categories."""
    if all(count is None for count in categories.values()):
        return [["Intercept" if term == "1" else term] for term in terms]
    # A factor of one level gets a second, all-zero one, so that it is reported as aliased.
    row = pd.DataFrame(
        {
            name: [1.0] if count is None else pd.Categorical([0], range(max(count, 2)))
            for name, count in categories.items()
        },
        index=[0],
    )
    formula = formulaic.Formula(f"0 + {' + '.join(terms)}", _ordering="none")
    structure = formulaic.model_matrix(formula, row, context={}).model_spec.structure
    return [coded.columns for coded in structure]


def _coded_columns(
    terms: tuple[Product, ...],
    levels: dict[str, tuple[Any, ...]],
    widths: dict[Expression, int],
    basis_names: dict[Expression, tuple[Any, ...]],
    booleans: Collection[Expression] = (),
) -> list[Column]:
    """Code the terms under plain names, and read the columns' meanings back from theirs."""
    expressions = list(widths)
    names = {expression: f"v{index}" for index, expression in enumerate(expressions)}
    names_by_term = _names_by_term(
        [":".join(names[factor] for factor in term) or "1" for term in terms],
        {names[e]: widths[e] if e.label in levels or e in booleans else None for e in expressions},
    )

    def choices(name: str) -> list[tuple[str, tuple[Expression, int]]]:
        index, contrast, level = re.findall(r"v(\d+)(?:\[(T\.)?(\d+)\])?", name)[0]
        factor = expressions[int(index)]
        if factor in booleans:
            label = factor.label if contrast else f"{factor.label}[{level == '1'}]"
            return [(label, (factor if level == "1" else _complement(factor), 0))]
        if level and int(level) >= widths[factor]:
            return [(factor.label, (factor, int(level)))]
        if contrast and contrasts_of(factor) != "treatment":
            shown = contrast_labels(factor, widths[factor])[int(level) - 1]
            return [(f"{factor.label}[{shown}]", (_contrasts(factor), int(level) - 1))]
        if level:
            shown = levels[factor.label][int(level)]
            return [(f"{factor.label}[{contrast}{shown}]", (factor, int(level)))]
        if factor in basis_names and (widths[factor] > 1 or factor.calls("poly")):
            suffixes = enumerate(basis_names[factor])
            return [(f"{factor.label}[{suffix}]", (factor, i)) for i, suffix in suffixes]
        return [(factor.label, (factor, 0))]

    columns = []
    for term, coded in zip(terms, names_by_term, strict=True):
        for name in coded:
            factors = [] if name == "Intercept" else map(choices, name.split(":"))
            for chosen in itertools.product(*factors):
                label = ":".join(text for text, _ in chosen) or "Intercept"
                columns.append(Column(label, product_label(term), tuple(p for _, p in chosen)))
    return columns
