"""The covariance of all coefficients of a model with sparse terms."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesmixed.algebra.sparse.equations import Solver
from bayesmixed.algebra.sparse.iterative import Iterative
from bayesmixed.algebra.sparse.pattern import (
    Term,
    sparse_places,
    sparse_terms,
    term_rows,
    times_roots,
)
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.structure import Structure
from bayesmixed.numerics.cholesky import Cholesky, Triangle
from bayesmixed.numerics.matrices import covariance_roots
from bayesmixed.progress import tracked
from bayesmixed.residuals.weights import products

_CHUNK_CELLS = 4 * 10**6


@dataclass(frozen=True)
class SparseCovariance:
    """Λ(S₀⁻¹ − RRᵀ)Λᵀ + DDᵀ, with S₀ and R as in `elimination`."""

    structure: Structure
    roots: list[Array]  # of the sparse terms
    precision: Triangle  # S₀
    inverse: Array  # on its entries
    removed: Array
    directions: Array  # D, with a row for each coefficient
    is_exact: bool  # else `inverse` is estimated

    @cached_property
    def _terms(self) -> list[Term]:
        return sparse_terms(self.structure)

    def _solver(self) -> Solver:
        return Cholesky.of(self.precision) if self.is_exact else Iterative(self.precision)

    @property
    def numbers(self) -> tuple[Array, ...]:
        return self.inverse, self.directions

    def plus(self, directions: Array) -> "SparseCovariance":
        return replace(self, directions=np.hstack([self.directions, directions]))

    def with_matrix(self, covariance: Array) -> "SparseCovariance":
        """As `Covariance.with_matrix`, for a model without fields."""
        inverse_root = covariance_roots(self.of_columns(slice(len(covariance))))[1]
        axes = self.directions[: len(covariance)].T @ inverse_root
        explained = self.directions @ axes
        added = explained @ (inverse_root.T @ covariance_roots(covariance)[0])
        return replace(self, directions=np.hstack([self.directions - explained @ axes.T, added]))

    def of_columns(self, span: slice) -> Array:
        """Of some dense columns."""
        return self.directions[span] @ self.directions[span].T

    def with_dense_columns(self, places: Array | slice) -> Array:
        return self.directions[places] @ self.directions[self.structure.dense_columns].T

    def of_combinations(self, matrix: Any, span: slice) -> Array:
        """The variances of the matrix times some dense coefficients, or of a field's regions."""
        for term, root in zip(self._terms, self.roots, strict=True):
            if term.span == span:
                return matrix @ self._of_levels(term, root).ravel()
        return np.sum((matrix @ self.directions[span]) ** 2, axis=1)

    def of_effects(self, group: int) -> Array:
        index = [term.group for term in self._terms].index(group)
        return self._of_levels(self._terms[index], self.roots[index])

    def _of_levels(self, term: Term, root: Array) -> Array:
        places = term.places(np.arange(term.levels))
        block = self._between(*np.broadcast_arrays(places[:, None], places))
        block -= np.einsum("aik,bik->abi", self.removed[places], self.removed[places])
        directions = self.directions[term.span].reshape(*places.shape, -1)
        return np.einsum("ac,cdi,bd->abi", root, block, root) + np.einsum(
            "aik,bik->abi", directions, directions
        )

    def _between(self, first: Array, second: Array, needed: Any = True) -> Array:
        """Entries of S₀⁻¹. Without a factor, those of levels that share no row count as zero."""
        rows, columns = np.minimum(first, second), np.maximum(first, second)
        entries = self.precision.find(rows, columns)
        covariances = np.where(entries < 0, 0, self.inverse[entries])
        if self.is_exact and (missing := (entries < 0) & needed).any():
            wanted, places = np.unique(rows[missing], return_inverse=True)
            solver, others, values = self._solver(), columns[missing], np.empty(len(places))
            step = max(_CHUNK_CELLS // self.precision.size, 1)
            for start in range(0, len(wanted), step):
                units = np.arange(self.precision.size)[:, None] == wanted[start : start + step]
                in_batch = (places >= start) & (places < start + step)
                values[in_batch] = solver.solve(1.0 * units)[
                    others[in_batch], places[in_batch] - start
                ]
            covariances[missing] = values
        return covariances

    def of_rows(self, columns: Columns, count: int = 1) -> Array:
        """Each row's covariances between its `count` predictors."""
        observed, rows = len(columns.matrix) // count, term_rows(columns)
        blocks = np.zeros((count, count, observed))
        removed = self._of_all(self.removed)
        for sign, directions in ((1, self.directions), (-1, removed)):
            for direction in directions.T:
                moved = columns.times(direction)[None]
                blocks += sign * products(moved, moved, count)
        loadings = [
            (root.T @ row[1]).reshape(len(root), count, -1)
            for root, row in zip(self.roots, rows, strict=True)
        ]
        places = [
            term.places(row[0][:observed]) for term, row in zip(self._terms, rows, strict=True)
        ]
        for first, second in itertools.combinations_with_replacement(range(len(rows)), 2):
            needed = loadings[first].any(axis=(0, 1)) & loadings[second].any(axis=(0, 1))
            left, right = np.broadcast_arrays(places[first][:, None], places[second])
            between = self._between(left, right, needed)
            block = np.einsum("akn,abn,bln->kln", loadings[first], between, loadings[second])
            blocks += block if first == second else block + block.transpose(1, 0, 2)
        return blocks

    def with_rows(self, columns: Columns) -> tuple[Array, list[Array]]:
        """Each row's covariance with the matrix's coefficients, and with its own effects. Only
        cluster scaling needs these, so there is no field."""
        moved = np.transpose([columns.times(direction) for direction in self.directions.T])
        rows, with_effects = term_rows(columns), {}
        for term, root, (codes, _) in zip(self._terms, self.roots, rows, strict=True):
            total = np.zeros((term.effects, len(codes)))
            for other, other_root, (others, covariates) in zip(
                self._terms, self.roots, rows, strict=True
            ):
                places = np.broadcast_arrays(term.places(codes)[:, None], other.places(others))
                total += np.einsum("abn,bn->an", self._between(*places), other_root.T @ covariates)
            directions = self.directions[self.structure.places_of(term.group, codes)]
            with_effects[term.group] = root @ total + np.einsum("ank,nk->an", directions, moved)
        with_matrix = moved @ self.directions[: self.structure.width].T
        return with_matrix, [with_effects[group] for group in sorted(with_effects)]

    def _of_all(self, standardised: Array) -> Array:
        """All coefficients, for columns of the standardised sparse ones."""
        coefficients = np.zeros((self.structure.size, standardised.shape[1]))
        coefficients[sparse_places(self.structure)] = times_roots(
            self._terms, self.roots, standardised
        )
        return coefficients

    def multiplier(self) -> Callable[[Array], Array]:
        """A function that multiplies a vector by this covariance."""
        solver, places = self._solver(), sparse_places(self.structure)

        def times(vector: Array) -> Array:
            product = times_roots(
                self._terms, [root.T for root in self.roots], vector[places, None]
            )
            product = solver.solve(product) - self.removed @ (self.removed.T @ product)
            return self._of_all(product)[:, 0] + self.directions @ (vector @ self.directions)

        return times

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Normal draws with this covariance."""
        draws = rng.standard_normal((count, self.directions.shape[1])) @ self.directions.T
        solver, step = self._solver(), max(_CHUNK_CELLS // self.precision.size, 1)
        for start in tracked(range(0, count, step), "Drawing coefficients"):
            batch = draws[start : start + step]
            drawn = solver.coloured(rng.standard_normal((self.precision.size, len(batch))))
            drawn -= self.removed @ (self.removed.T @ self.precision.times(drawn))
            batch += self._of_all(drawn).T
        return draws
