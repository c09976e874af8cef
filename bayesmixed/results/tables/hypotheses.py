"""What it means for a parametric term to have no effect, where other terms contain it.

A term contains another if it has the same numbers, the other's factors and further ones: a:b
contains a, and a:x contains x but not a. These are the rules of SAS, lmerTest and mmrm.

Each type orders the columns, and tests what a term's columns add to those before them. That needs
a metric: the rows' own cross-products or, for type 3, those of a design whose cells are all alike.

A hypothesis of several rows can be written in many ways. Its statistic is the same for all, but
Satterthwaite's degrees of freedom are not, so it is written as the usual package would.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, DataError, distinct_rows
from bayesmixed.design.predictor import Predictor
from bayesmixed.formula.records import Expression, product_label
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.factors import contrast_matrix
from bayesmixed.terms.parametric import Column, code_terms


class _Term(NamedTuple):
    factors: frozenset[str]
    numbers: frozenset[str]

    def contains(self, other: "_Term") -> bool:
        return self.numbers == other.numbers and self.factors > other.factors


class Hypotheses:
    """For one predictor. A hypothesis is a matrix whose product with its parametric coefficients,
    as `coef` shows them, is zero."""

    def __init__(self, predictor: Predictor, evaluator: Evaluator) -> None:
        self._predictor, self._evaluator, fixed = predictor, evaluator, predictor.fixed
        self._columns, self._levels = fixed.parametric.columns, fixed.parametric.levels
        self._booleans = {
            factor.label
            for term in predictor.formula.terms
            for factor in term
            if factor.label not in self._levels and evaluator.is_boolean(factor)
        }
        self._owners = np.where(fixed.thresholds, "", [column.term for column in self._columns])
        self._terms: dict[str, _Term] = {}
        for term in predictor.formula.terms:
            labels = frozenset(factor.label for factor in term)
            factors = labels & {*self._levels, *self._booleans}
            if term and product_label(term) in self._owners:
                self._terms[product_label(term)] = _Term(factors, labels - factors)

    def tested_at_zero(self) -> dict[str, list[str]]:
        """For each term that interacts with further numbers: those."""
        further = {
            label: sorted(
                {
                    number
                    for other in self._terms.values()
                    if other.factors >= term.factors and other.numbers > term.numbers
                    for number in other.numbers - term.numbers
                }
            )
            for label, term in self._terms.items()
        }
        return {label: numbers for label, numbers in further.items() if numbers}

    def of_type(self, kind: int, root: Array, as_mmrm: bool) -> dict[str, Array]:
        """By term, and else as lmerTest. `root` has the same cross-products as the columns."""
        if kind == 3:
            root = self._balanced_root()
        labels, hypotheses = list(self._terms), {}
        for place, (label, term) in enumerate(self._terms.items()):
            later = [name for name in labels if self._terms[name].contains(term)]
            later = labels[place + 1 :] if kind == 1 else later
            ranks = (self._owners == label) + 2 * np.isin(self._owners, later)
            order, is_tested = np.argsort(ranks, kind="stable"), np.sort(ranks) == 1
            rows = np.linalg.qr(root[:, order]).R
            rows = rows[is_tested] / rows.diagonal()[is_tested, None]
            if kind == 3 or as_mmrm:
                rows = np.linalg.solve(rows[:, is_tested], rows)
            if kind == 3 and as_mmrm:
                rows = self._to_sum_coding(label) @ rows
            hypotheses[label] = rows[:, np.argsort(order)]
        return hypotheses

    def _to_sum_coding(self, label: str) -> Array:
        """From a term's coefficients to those that it has under sum contrasts."""
        own = [
            column
            for column, owner in zip(self._columns, self._owners, strict=True)
            if owner == label
        ]
        codings, numbers = zip(*map(self._split, own), strict=True)
        matrix = 1.0 * np.array([[first == second for second in numbers] for first in numbers])
        if any(coding.keys() != codings[0].keys() for coding in codings):
            return np.eye(len(own))  # it holds a smaller term too
        for factor in codings[0]:
            values = np.array([coding[factor] for coding in codings])
            firsts, ranks = distinct_rows(values)
            matrix *= (
                values - values.mean(axis=1, keepdims=True) * (len(firsts) < values.shape[1])
            )[:, ranks].T
        return matrix if np.linalg.matrix_rank(matrix) == len(own) else np.eye(len(own))

    def _balanced_root(self) -> Array:
        """There the factors are independent, and so are different products of numbers."""
        coded = code_terms(self._predictor.formula.terms, self._levels, self._evaluator).columns
        for label, term in self._terms.items():
            is_containing = any(map(term.contains, self._terms.values()))
            if is_containing and sum(self._owners == label) < sum(c.term == label for c in coded):
                raise DataError(
                    f"Type 3 weighs all cells of {label} equally, but some have no rows. Use "
                    "type=2, or merge levels."
                )
        codings, numbers = zip(*map(self._split, self._columns), strict=True)
        gram = 1.0 * np.array([[first == second for second in numbers] for first in numbers])
        for label in {label for coding in codings for label in coding}:
            size = len(self._levels.get(label, (False, True)))
            values = np.array([coding.get(label, np.ones(size)) for coding in codings])
            gram *= values @ values.T / size
        # Thresholds stand in for an intercept together, so their block may be singular.
        values, vectors = np.linalg.eigh(gram)
        return (vectors * np.sqrt(values.clip(0))).T

    def _split(self, column: Column) -> tuple[dict[str, Array], set[tuple[Expression, int]]]:
        """A column's values at each factor's levels, and its other parts."""
        codings, numbers = {}, set()
        for part, index in column.parts if column.sign > 0 else ():
            if part.label in self._levels and not part.calls("cs"):
                size = len(self._levels[part.label])
                matrix = contrast_matrix(part, size) if part.calls("contrasts") else np.eye(size)
                codings[part.label] = matrix[:, index]
            elif (label := part.label.removeprefix("1 - ")) in self._booleans:
                codings[label] = np.eye(2)[int(label == part.label)]
            else:
                numbers.add((part, index))
        return codings, numbers
