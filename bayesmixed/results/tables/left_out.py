"""The tables of a fit that has left some terms out."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.formula.records import product_label
from bayesmixed.results.inference import Inference, NormalInference
from bayesmixed.results.tables.estimates import Table


@dataclass(frozen=True)
class InferenceWithout(NormalInference):
    """Such a term's zero is a decision and no estimate, so it has no error and no interval."""

    left_out: tuple[str, ...] = ()

    def linear(self, matrix: Array, span: slice, level: float) -> Table:
        return self._blanked(super().linear(matrix, span, level), matrix, span)

    def band(self, matrix: Array, span: slice, level: float) -> Table:
        return self._blanked(super().band(matrix, span, level), matrix, span)

    def _blanked(self, table: Table, matrix: Array, span: slice) -> Table:
        marks = np.zeros(self.structure.size, dtype=bool)
        for term in self.left_out:
            marks[self.structure.term_columns[term]] = True
        loads = matrix != 0
        if not loads[:, marks[span]].any():
            return table
        is_fitted = loads[:, ~marks[span]].any(axis=1)
        return Table(table.estimate, *np.where(is_fitted, table[1:], np.nan))

    def lacks(self, variable: str) -> bool:
        """Whether it has terms, all of which were left out."""
        given, kept = set(), set()
        for predictor in self.structure.predictors:
            formula, left_out = predictor.formula, set(self.left_out)
            terms = [
                k for k in formula.terms if predictor.prefix + product_label(k) not in left_out
            ]
            smooths = [k for k in formula.smooths if predictor.prefix + k.label not in left_out]
            given |= set(formula.covariate_columns())
            kept |= set(
                replace(formula, terms=tuple(terms), smooths=tuple(smooths)).covariate_columns()
            )
        return variable in given - kept


def about_variable(inference: Inference, variable: str, table: Table) -> Table:
    """A table of its effects, without intervals if the fit has left it out."""
    if isinstance(inference, InferenceWithout) and inference.lacks(variable):
        return Table(table.estimate, *np.full((3, *table.estimate.shape), np.nan))
    return table
