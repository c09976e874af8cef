"""Values of a covariate at which to draw a model."""

from typing import Any

import numpy as np
import pandas as pd


def grid_over(values: pd.Series) -> pd.Series:
    """Sixty equally spaced values over a column's range, or else its distinct values."""
    if values.dtype.kind not in "iufMm" or values.min() == values.max():
        return values.drop_duplicates().sort_values()
    return pd.Series(
        values.min() + (values.max() - values.min()) * np.linspace(0, 1, 60), name=values.name
    )


def is_continuous(fit: Any, column: str) -> bool:
    """Whether the model can be evaluated between the column's values."""
    structure = fit._structure
    parametric = structure.fixed.parametric
    parts = [expression for own in parametric.columns for expression, _ in own.parts]
    factors = [expression for expression in parts if expression.label in parametric.levels]
    factors += [smooth.spec.covariates[0] for smooth in structure.smooths if smooth.levels]
    factors += [smooth.spec.by for smooth in structure.smooths if smooth.by_levels]
    coded = {name for factor in factors for name in factor.columns}
    return f"kind:{column}" in structure.learnt and column not in coded
