"""The sparse normal equations, factorised at given variances."""

from functools import cached_property

import numpy as np

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.sparse.covariance import SparseCovariance
from bayesmixed.algebra.sparse.equations import SparseEquations
from bayesmixed.algebra.sparse.iterative import Iterative
from bayesmixed.algebra.sparse.pattern import times_roots
from bayesmixed.algebra.stiff import STIFF
from bayesmixed.common import Array


class SparseFactor:
    """As `Factor`. Its uneliminated coefficients are those of the dense columns."""

    def __init__(
        self,
        equations: SparseEquations,
        root: PriorRoot,
        scale: float = 1.0,
        prior: Array | None = None,
    ) -> None:
        self.equations, self.root, self.scale, self.prior = equations, root, scale, prior
        self.structure, self._pattern = root.structure, equations.pattern
        self._columns, self._places = self.structure.dense_columns, self._pattern.places
        self._roots = [term.root(root) for term in self._pattern.terms]
        self.elimination = equations.eliminate(
            [factor_root * scale**0.5 for factor_root in self._roots]
        )
        self._half = self._sparse_root(equations.cross * scale, transpose=True)  # B
        self._following = self.elimination.solve(self._half)
        gram = equations.gram * scale - self._half.T @ self._following
        dense = Equations((gram + gram.T) / 2, None, None)
        self._dense = Factor(dense, root.of_columns(self._columns), prior=prior)
        self.uneliminated_root = self._dense.root

    def _sparse_root(self, values: Array, transpose: bool = False) -> Array:
        """The sparse terms' Λ, or its transpose, times a matrix."""
        return times_roots(
            self._pattern.terms, [root.T if transpose else root for root in self._roots], values
        )

    def _whole(self, dense: Array, sparse: Array) -> Array:
        whole = np.empty((self.structure.size, *dense.shape[1:]))
        whole[self._columns], whole[self._places] = dense, sparse
        return whole

    def places(self, columns: Array) -> Array:
        return np.searchsorted(self._columns, columns)

    @property
    def log_determinant(self) -> float:
        of_sparse = self.elimination.log_determinant - self.equations.system.prior_log_determinant
        return of_sparse + self._dense.log_determinant

    @property
    def inverse(self) -> Array:
        return self._dense.inverse

    @property
    def covariance(self) -> Array:
        return self._dense.covariance

    @property
    def uneliminated(self) -> Array:
        return self._dense.uneliminated

    @property
    def squares(self) -> float:
        return self._dense.squares

    @property
    def loses_digits(self) -> bool:
        return self.equations.gram[-1, -1] * self.scale > STIFF / 10 * self.squares

    @property
    def penalty(self) -> float:
        of_sparse = self._whole(0 * self.uneliminated, self._standardised[self._places])
        return self._dense.penalty + of_sparse @ self.root.precision_times(of_sparse)

    @cached_property
    def _standardised(self) -> Array:
        return self._whole(
            self._dense.standardised, self._following @ np.append(-self.uneliminated, 1.0)
        )

    def coefficients(self) -> Array:
        return self.root.times(self._standardised)

    def information_about(self, columns: Array) -> Array:
        return self._dense.information_about(self.places(columns))

    def left_over(self) -> Array:
        return self._dense.left_over()

    def score(self, columns: Array) -> Array:
        return self._dense.score(self.places(columns))

    def solve(self, values: Array) -> Array:
        of_sparse, following = values[self._places], self._following[:, :-1]
        uneliminated = self._dense.solve(
            values[self._columns] - self.uneliminated_root.times(of_sparse @ following)
        )
        return self._whole(
            uneliminated,
            self.elimination.solve(of_sparse)
            - following @ self.uneliminated_root.times(uneliminated),
        )

    @property
    def slopes(self) -> Array:
        """How all coefficients' conditional means follow the dense ones."""
        return self._whole(np.eye(len(self._columns)), -self._sparse_root(self._following[:, :-1]))

    def _information_times(self, coefficients: Array, response: Array) -> Array:
        """JᵀW times J·coefficients + response·z, for columns of each, the priors' rows included."""
        equations, sparse = self.equations, coefficients[self._places]
        dense = np.vstack([coefficients[self._columns], response])
        product = (equations.gram @ dense + equations.cross.T @ sparse) * self.scale
        if self.prior is not None:
            product += self.prior @ dense
        others = equations.cross @ dense + equations.information.times(sparse)
        return self._whole(product[:-1], others * self.scale)

    @cached_property
    def _determinant_gradient(self) -> tuple[Array, Array]:
        """Of ½·log determinant. In Λ it is JᵀWJΛ times the standardised covariance."""
        dense, elimination = self._dense.standard_root, self.elimination
        outer = np.hstack([elimination.added, elimination.removed])
        directions = self._whole(
            np.pad(dense, ((0, 0), (0, outer.shape[1]))),
            np.hstack([-self._following[:, :-1] @ self.uneliminated_root.times(dense), outer]),
        )
        signs = np.ones(directions.shape[1])
        signs[len(signs) - elimination.removed.shape[1] :] = -1
        product = self._information_times(self.root.times(directions), 0 * signs)
        smooth, roots = self.root.gradient(product * signs, directions)

        slopes, inverse = [np.zeros(root.shape) for root in self._roots], elimination.solver.inverse
        for (first, second, _, entries), block in zip(
            self._pattern.meetings, self.equations.blocks, strict=True
        ):
            moments = np.tensordot(block, inverse[entries], (2, 2)) * self.scale
            slopes[first] += np.einsum("abcd,bd->ac", moments, self._roots[second])
            if first != second:
                slopes[second] += np.einsum("abcd,ac->bd", moments, self._roots[first])
        for term, slope in zip(self._pattern.terms, slopes, strict=True):
            if term.prior is None:
                roots[term.group, : len(slope), : len(slope)] += slope
            else:
                smooth += self.root.slopes[:, term.span.start] * slope.item()
        return smooth, roots

    def gradient(self, fitted: "SparseFactor | None" = None) -> tuple[Array, Array]:
        fitted = fitted or self
        score = self._information_times(fitted.coefficients()[:, None], -np.ones(1))
        smooth, roots = self.root.gradient(score, fitted._standardised[:, None])
        return smooth + self._determinant_gradient[0], roots + self._determinant_gradient[1]

    def degrees_of_freedom(self) -> Array:
        """A sparse term has as many as the slope of ½·log determinant in the log of its root."""
        structure, (smooth, roots) = self.structure, self._determinant_gradient
        columns = np.empty(structure.width)
        columns[self._columns] = 1 - self.inverse.diagonal() * ~self.uneliminated_root.flat
        for block in structure.sparse_blocks:
            slope = smooth @ structure.penalties[:, block.span.start]
            columns[block.span] = slope * self.root.sds[block.span] / block.basis.size
        by_effect = np.sum(roots * self.root.roots, axis=2)
        return np.append(
            columns, [by_effect[s.group, s.effects].sum() for s in structure.random_terms]
        )

    def uncertainty(
        self, uneliminated: Array | None = None, final: bool = False
    ) -> SparseCovariance:
        """If `final`, estimates from random probes take more of them."""
        elimination = self.elimination
        dense = self.uneliminated_root.times(self._dense.standard_root)
        if uneliminated is not None:
            dense = np.linalg.cholesky(
                uneliminated + np.diag(uneliminated.diagonal() * 1e-14 + 1e-300)
            )
        added = self._sparse_root(elimination.added)
        added = self._whole(np.zeros((len(dense), added.shape[1])), added)
        solver = elimination.solver
        if final and isinstance(solver, Iterative):
            solver = solver.refined()
        return SparseCovariance(
            self.structure,
            self._roots,
            elimination.precision,
            solver.inverse,
            elimination.removed,
            np.hstack([self.slopes @ dense, added]),
            solver.is_exact,
        )

    @property
    def error(self) -> float:
        """The standard error of half the log determinant."""
        solver = self.elimination.solver
        return solver.error / 2 if isinstance(solver, Iterative) else 0.0
