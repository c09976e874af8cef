"""The inverse of the sparse terms' precision, with each prior's dense part and constraint.

A prior adds a few outer products to a sparse matrix S₀: the precision is S₀ + V·diag(1/d)·Vᵀ, where
a d of zero is a constraint. With U = S₀⁻¹V and C = diag(d) + VᵀU, Woodbury's identity gives

    S⁻¹ = S₀⁻¹ − U·C⁻¹·Uᵀ = (S₀⁻¹ − RRᵀ) + FFᵀ.

The bracket is the covariance given Vᵀw, and FFᵀ is what the spread of Vᵀw adds.
"""

from functools import cached_property

import numpy as np

from bayesmixed.algebra.sparse.iterative import Iterative
from bayesmixed.algebra.sparse.pattern import Term
from bayesmixed.common import Array
from bayesmixed.numerics.cholesky import Cholesky, Triangle

Solver = Cholesky | Iterative


def outer_products(terms: list[Term]) -> tuple[Array, Array]:
    """V and d."""
    vectors, inverses = [np.empty((terms[-1].own.stop, 0))], [np.empty(0)]
    for term in terms:
        if term.prior is not None:
            padding = (term.start, len(vectors[0]) - term.own.stop), (0, 0)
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
        found = self.solver.solve(values)
        return (
            found - self.removed @ (self.removed.T @ values) + self.added @ (self.added.T @ values)
        )
