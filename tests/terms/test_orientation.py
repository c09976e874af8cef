"""Bases are the same whichever valid eigenvectors the linear algebra library returns."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayesmixed as bm
from tests.support.common import quietly
from tests.support.terms import EDGES, covariates

# On a grid, many eigenvalues tie.
GRID = pd.DataFrame(np.indices((12, 12)).reshape(2, -1).T, columns=["x", "z"]).assign(
    region=np.arange(144) % 20, f=np.arange(144) % 2, g=np.arange(144) % 9, v=np.arange(144) % 7
)
TERMS = [
    "s(x, k=8)",
    "s(x, k=8, bs='cr')",
    "s(x, k=8, bs='cs')",
    "s(x, k=8, bs='tp')",
    "s(x, k=8, bs='radial')",
    "s(x, k=8, bs='os')",
    "s(x, k=6, bs='cc', period=[0, 12])",
    "s(x, k=6, bs='cc', period=[0, 12], fx=TRUE)",
    "s(x, k=6, bs='cr', fx=TRUE)",
    "s(x, k=10, bs='ad')",
    "s(x, k=6, bs='cr', by=z)",
    "s(x, z, k=9)",
    "s(x, z, k=10)",
    "s(x, z, k=12)",
    "te(x, z, k=5)",
    "s(x, k=5) + te(x, z, k=5)",
    "te(x, z, k=4, bs='cr')",
    "ti(x, z, k=4, bs='tp')",
    "te(x, z, v, k=4)",
    "te(x, z, v, d=c(2, 1), k=c(8, 4))",
    "te(x, z, k=c(6, 4), bs=c('cc', 'cr'), period=[0, 12])",
    "mrf(region)",
    "fs(x, g, k=5, bs='cr')",
    "poly(x, 3)",
]


@contextmanager
def another_lapack():
    """It flips signs, turns the vectors of equal values, and rounds differently."""
    rng = np.random.default_rng(1)
    eigh, svd, qr, null_space = np.linalg.eigh, np.linalg.svd, np.linalg.qr, linalg.null_space

    def turn(values):
        ties = np.cumsum(np.abs(np.diff(values, prepend=values[0])) > 1e-13 * np.abs(values).max())
        blocks = [
            stats.ortho_group.rvs(size, random_state=rng) if size > 1 else rng.choice([-1, 1])
            for size in np.bincount(ties)
        ]
        return linalg.block_diag(*blocks)

    def other_eigh(matrix):
        order = rng.permutation(len(matrix))
        values, vectors = eigh(matrix[np.ix_(order, order)])
        return values, vectors[np.argsort(order)] @ turn(values)

    def other_svd(matrix):
        left, values, right = svd(matrix)
        first, count = turn(values), len(values)
        left[:, :count], right[:count] = left[:, :count] @ first, first.T @ right[:count]
        if count < len(right):
            right[count:] = turn(np.ones(len(right) - count)) @ right[count:]
        return left, values, right

    def other_qr(matrix, mode="reduced"):
        result = qr(matrix, mode)
        if mode == "complete":
            return result
        signs = rng.choice([-1, 1], (min(matrix.shape), 1))
        return result * signs if mode == "r" else (result[0] * signs.T, result[1] * signs)

    def other_null_space(matrix):
        vectors = null_space(matrix)
        return vectors @ turn(np.ones(vectors.shape[1]))

    with ExitStack() as stack:
        for module, name, function in [
            (np.linalg, "eigh", other_eigh),
            (np.linalg, "svd", other_svd),
            (np.linalg, "qr", other_qr),
            (linalg, "null_space", other_null_space),
        ]:
            stack.enter_context(mock.patch.object(module, name, function))
        yield


def columns(term, data):
    graphs = {"map": EDGES} if "mrf" in term else None
    with quietly():
        rows = bm.Model(
            f"y ~ {term}", data.assign(y=np.sin(data.index)), graphs=graphs
        )._design.rows
    return np.hstack([rows.matrix, *(values.T for values in rows.covariates)])


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("data", [GRID, covariates(144)], ids=["grid", "scattered"])
def test_the_columns_do_not_depend_on_lapack(term, data):
    expected = columns(term, data)
    with another_lapack():
        np.testing.assert_allclose(columns(term, data), expected, atol=1e-6)
