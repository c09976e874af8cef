"""The cross-products of a model with sparse terms.

The inverse of the sparse terms' precision, with each prior's dense part and constraint.
A prior adds a few outer products to a sparse matrix S₀: the precision is S₀ + V·diag(1/d)·Vᵀ, where
a d of zero is a constraint. With U = S₀⁻¹V and C = diag(d) + VᵀU, Woodbury's identity gives

    S⁻¹ = S₀⁻¹ − U·C⁻¹·Uᵀ = (S₀⁻¹ − RRᵀ) + FFᵀ.

The bracket is the covariance given Vᵀw, and FFᵀ is what the spread of Vᵀw adds.
"""

from functools import cached_property
from typing import ClassVar

import numpy as np

from bayesmixed.algebra.batched import cluster_sums
from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.algebra.products import bordered_gram, level_sums
from bayesmixed.algebra.sparse.iterative import Iterative
from bayesmixed.algebra.sparse.pattern import Pattern, Term, term_rows
from bayesmixed.common import Array
from bayesmixed.design.banded import Banded, Matrix
from bayesmixed.design.columns import Columns
from bayesmixed.numerics.cholesky import Cholesky, Triangle

Solver = Cholesky | Iterative


def outer_products(terms: list[Term]) -> tuple[Array, Array]:
    """V and d."""
    vectors, inverses = [np.empty((terms[-1].among_sparse.stop, 0))], [np.empty(0)]
    for term in terms:
        if term.prior is not None:
            padding = (term.start, len(vectors[0]) - term.among_sparse.stop), (0, 0)
            vectors.append(np.pad(term.prior.precision.vectors, padding))
            inverses.append(term.prior.precision.inverses)
    return np.hstack(vectors), np.concatenate(inverses)


class Elimination:
    def __init__(
        self, precision: Triangle, solver: Solver, vectors: Array, inverses: Array
    ) -> None:
        self.precision, self.solver = precision, solver
        self.removed = self.added = vectors  # R and F
        self._log_capacitance = 0.0
        if not len(inverses):
            return
        solved = solver.solve(vectors)
        # A constraint's length is free, so give it the variance 1, like the others at most.
        scales = np.where(inverses == 0, np.einsum("ij,ij->j", vectors, solved) ** -0.5, 1)
        solved *= scales
        covariance = (vectors * scales).T @ solved
        capacitance = covariance + np.diag(inverses)
        self._log_capacitance = np.linalg.slogdet(capacitance)[1] - 2 * np.log(scales).sum()
        values, axes = np.linalg.eigh(covariance)
        values, axes = values[values > 1e-13 * values[-1]], axes[:, values > 1e-13 * values[-1]]
        self.removed, loadings = solved @ axes / np.sqrt(values), axes * np.sqrt(values)
        left = np.eye(len(values)) - loadings.T @ np.linalg.solve(capacitance, loadings)
        values, axes = np.linalg.eigh(left)
        self.added = self.removed @ axes * np.sqrt(values.clip(0))

    @cached_property
    def log_determinant(self) -> float:
        """Up to a constant, which is that of the prior alone."""
        return self.solver.log_determinant + self._log_capacitance

    def solve(self, values: Array) -> Array:
        solution = self.solver.solve(values)
        return (
            solution
            - self.removed @ (self.removed.T @ values)
            + self.added @ (self.added.T @ values)
        )


class SparseSystem:
    """What the equations of one design share, whatever their weights."""

    def __init__(self, pattern: Pattern, is_exact: bool) -> None:
        self.pattern, self.is_exact = pattern, is_exact
        self.vectors, self.inverses = outer_products(pattern.terms)
        self._dense: tuple[Matrix, Matrix] = None, None

    def prior_gram(self, prior: NormalPrior, origin: Array | None = None) -> Array:
        columns = self.pattern.structure.dense_columns
        of_dense = NormalPrior(prior.matrix[:, columns], prior.target)
        return of_dense.gram(len(columns), None if origin is None else origin[columns])

    def equations(
        self, columns: Columns, weights: Array, response: Array | None = None, pool: bool = False
    ) -> "SparseEquations":
        """As `build_equations`. Nothing is pooled."""
        response = np.zeros(len(columns.matrix)) if response is None else response
        matrix, terms = self._dense_part(columns.matrix), self.pattern.terms
        gram = bordered_gram(matrix, weights, response)
        left, weights = columns.by_weights(weights)
        left_rows, rows = term_rows(left), term_rows(columns)
        cross = [
            level_sums(matrix, response, codes, term.levels, covariate * weights)
            for term, (codes, covariates) in zip(terms, left_rows, strict=True)
            for covariate in covariates
        ]
        blocks = [
            cluster_sums(of_rows, entries.shape[2], left_rows[first][1], weights, rows[second][1])
            for first, second, of_rows, entries in self.pattern.meetings
        ]
        return SparseEquations(self, gram, np.vstack(cross), blocks)

    def _dense_part(self, matrix: Matrix) -> Matrix:
        if not self.pattern.structure.sparse_blocks:
            return matrix
        if self._dense[0] is not matrix:
            assert isinstance(matrix, Banded)
            self._dense = matrix, matrix.columns(self.pattern.structure.dense_columns)
        return self._dense[1]

    def eliminate(self, values: Array) -> Elimination:
        """Given the entries of ΛᵀZᵀWZΛ."""
        precision = self.pattern.prior._replace(values=self.pattern.prior.values + values)
        solver = (
            self.pattern.ordering.factorise(precision.values)
            if self.is_exact
            else Iterative(precision)
        )
        return Elimination(precision, solver, self.vectors, self.inverses)

    @cached_property
    def prior_log_determinant(self) -> float:
        if not len(self.inverses):
            return 0.0
        return self.eliminate(np.zeros(len(self.pattern.prior.values))).log_determinant


class SparseEquations:
    """As in `Equations`, the response is the last of the dense columns."""

    takes_passes: ClassVar[bool] = False

    def __init__(
        self, system: SparseSystem, gram: Array, cross: Array, blocks: list[Array]
    ) -> None:
        self.system, self.pattern = system, system.pattern
        self.gram, self.cross = gram, cross  # the latter is ZᵀW times the dense columns
        self.blocks = blocks  # ZᵀWZ, meeting by meeting
        self._last: tuple[bytes, Elimination] | None = None

    @cached_property
    def information(self) -> Triangle:
        """ZᵀWZ."""
        return self.pattern.prior._replace(values=self._entries(self.blocks))

    def _entries(self, blocks: list[Array]) -> Array:
        values = np.zeros(len(self.pattern.prior.values))
        for meeting, block in zip(self.pattern.meetings, blocks, strict=True):
            values[meeting.entries] = block
        return values

    def eliminate(self, roots: list[Array]) -> Elimination:
        """With these roots for the terms. Factors that hold different columns share the result."""
        key = b"".join(root.tobytes() for root in roots)
        if self._last is None or self._last[0] != key:
            blocks = [
                roots[meeting.second].T @ np.tensordot(roots[meeting.first].T, block, 1)
                for meeting, block in zip(self.pattern.meetings, self.blocks, strict=True)
            ]
            self._last = key, self.system.eliminate(self._entries(blocks))
        return self._last[1]
