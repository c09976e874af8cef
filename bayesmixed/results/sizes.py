"""How large each term is: its root mean square over the rows, on the predictor's scale."""

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.initial import typical_noise
from bayesmixed.results.inference import DrawsInference


def root_mean_square(design: Design, coefficients: Array, columns: Array) -> Array:
    """Of these columns' part of the predictor, for each row of `coefficients`."""
    matrix, part = design.rows.matrix[:, columns], coefficients[:, columns]
    gram = matrix.T @ (matrix * design.weights[:, None]) / design.weights.sum()
    return np.sqrt(np.einsum("sp,sp->s", part @ gram, part).clip(0))


def term_sizes(design: Design, coefficients: Array) -> pd.DataFrame:
    terms = design.structure.term_columns
    sizes = {label: root_mean_square(design, coefficients, found) for label, found in terms.items()}
    return pd.DataFrame(sizes, index=range(len(coefficients)))


def noise_draws(inference: DrawsInference, design: Design) -> Array:
    """The standard error that one row leaves on the predictor: σ, where the family has one."""
    if design.family.has_noise:
        return inference.variances.family[:, 0]
    return np.full(len(inference.variances.family), typical_noise(design))


def inclusion(inference: DrawsInference, design: Design, threshold: float | None) -> pd.Series:
    if threshold is not None and not threshold > 0:
        raise ValueError(f"threshold must be a positive size, not {threshold!r}.")
    limit = (
        noise_draws(inference, design) / np.sqrt(design.count) if threshold is None else threshold
    )
    return (
        term_sizes(design, inference.result.coefficients)
        .gt(limit, axis="index")
        .mean()
        .rename("inclusion")
    )
