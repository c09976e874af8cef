"""The tables of a fit that has left some terms out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.results.inference import NormalInference
from bayesmixed.results.tables import Table


@dataclass(frozen=True)
class InferenceWithout(NormalInference):
    """Such a term's zero is a decision and no estimate, so it has no error and no interval."""

    left_out: tuple[str, ...] = ()

    def linear(self, matrix: Array, span: slice, level: float) -> Table:
        table, marks = super().linear(matrix, span, level), np.zeros(self.structure.size, bool)
        for term in self.left_out:
            marks[self.structure.term_columns[term]] = True
        loads = matrix != 0
        if not loads[:, marks[span]].any():
            return table
        is_fitted = loads[:, ~marks[span]].any(axis=1)
        blanks: dict[str, Any] = {
            name: np.where(is_fitted, values, np.nan)
            for name, values in table._asdict().items()
            if name != "estimate" and values is not None
        }
        return table._replace(**blanks)
