"""Concurvity: how far the other terms can mimic a term, as a share of its variance over the rows.

With the term's centred columns X and the projection P on the others', a curve Xb has the share
‖PXb‖²/‖Xb‖². It is that of the fitted b, or the largest for any b.
"""

from functools import partial

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.numerics.matrices import covariance_roots

_CHUNK = 20_000


def concurvity_table(design: Design, coefficients: Array, predictor: int) -> pd.DataFrame:
    columns, terms, covariance = _covariance(design, predictor)
    rows = {}
    for term, marks in terms.items():
        whole, mimicked = _parts(covariance, marks, ~marks)
        fitted = coefficients[columns[marks]]
        size = fitted @ whole @ fitted
        rows[term] = _worst(whole, mimicked), fitted @ mimicked @ fitted / size if size else np.nan
    table = pd.DataFrame.from_dict(rows, "index", columns=["worst", "observed"])
    return table.clip(0, 1).rename_axis("term")


def pairwise_concurvity(design: Design, predictor: int) -> pd.DataFrame:
    _, terms, covariance = _covariance(design, predictor)
    shares = [[_worst(*_parts(covariance, a, b)) for b in terms.values()] for a in terms.values()]
    return pd.DataFrame(shares, list(terms), list(terms)).clip(0, 1).rename_axis("term")


def _covariance(design: Design, predictor: int) -> tuple[Array, dict[str, Array], Array]:
    """The terms' columns, each term's marks among them, and their covariance over the rows."""
    structure = design.structure
    apart = {block.term for block in (*structure.random_blocks, *structure.sparse_blocks)}
    terms = {
        term: columns
        for term, columns in structure.term_columns.items()
        if term not in apart and structure.owners[columns[0]] == predictor
    }
    if len(terms) < 2:
        raise ValueError("Concurvity is between terms, so it needs two beside the random effects.")
    columns = np.concatenate(list(terms.values()))
    gram = np.sum(design.partitions().gather(partial(_products, predictor, columns)), axis=0)
    covariance = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    return columns, {term: np.isin(columns, own) for term, own in terms.items()}, covariance


def _products(predictor: int, columns: Array, partition: Design) -> Array:
    """Of a constant and the columns."""
    matrix, gram = partition.rows_of(predictor).matrix, np.zeros((len(columns) + 1,) * 2)
    weights = partition.weights * partition.outcomes.trials ** (not partition.family.is_hazard)
    weights = weights * ~partition.family.gap_rows(partition.outcomes)
    for first in range(0, len(weights), _CHUNK):
        rows = slice(first, first + _CHUNK)
        block = np.pad(matrix[rows, columns], ((0, 0), (1, 0)), constant_values=1)
        gram += block.T @ (block * weights[rows, None])
    return gram


def _parts(covariance: Array, term: Array, others: Array) -> tuple[Array, Array]:
    """The covariance of the term's columns, and that of their projection on the others."""
    shared = (
        covariance[np.ix_(term, others)] @ covariance_roots(covariance[np.ix_(others, others)])[1]
    )
    return covariance[np.ix_(term, term)], shared @ shared.T


def _worst(whole: Array, mimicked: Array) -> float:
    inverse_root = covariance_roots(whole)[1]
    return float(np.linalg.eigvalsh(inverse_root.T @ mimicked @ inverse_root).max(initial=0))
