"""The covariance of all coefficients, in the parts that rows and tables need."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.products import level_products, quadratics
from bayesmixed.common import Array
from bayesmixed.design.banded import Banded
from bayesmixed.design.columns import Columns
from bayesmixed.design.structure import Structure
from bayesmixed.numerics.matrices import covariance_roots, symmetric_root
from bayesmixed.residuals.weights import products


@dataclass(frozen=True)
class Covariance:
    """All of it but the covariances between different clusters of the largest factor."""

    structure: Structure
    uneliminated: Array
    cross: Array  # the largest factor's effects by the uneliminated coefficients
    within: Array  # effect by effect by cluster

    @classmethod
    def of(cls, factor: Factor, uneliminated: Array | None = None) -> "Covariance":
        """The factor's inverse, optionally with a better covariance of the uneliminated
        coefficients."""
        uneliminated = factor.covariance if uneliminated is None else uneliminated
        if (clusters := factor.equations.clusters) is None:
            return cls(
                factor.structure,
                uneliminated,
                np.empty((0, len(uneliminated))),
                np.empty((0, 0, 0)),
            )
        conditional = factor.cluster_parts[2]
        slopes = [part[:, :-1] for part in clusters.mixed(conditional * factor.scale)]
        cross = [-(part @ uneliminated) for part in slopes]
        passed = np.array([[(slope * row).sum(axis=1) for slope in slopes] for row in cross])
        return cls(factor.structure, uneliminated, np.vstack(cross), conditional - passed)

    @property
    def numbers(self) -> tuple[Array, ...]:
        return self.uneliminated, self.within

    def of_columns(self, span: slice) -> Array:
        return self.uneliminated[span, span]

    def with_dense_columns(self, places: Array | slice) -> Array:
        """The covariances of some coefficients with those of the matrix's dense columns."""
        width = self.structure.width
        return np.vstack([self.uneliminated[:, :width], self.cross[:, :width]])[places]

    def of_combinations(self, matrix: Any, span: slice) -> Array:
        """The variances of the matrix times some of the uneliminated coefficients."""
        return quadratics(matrix, self.uneliminated[span, span])

    def plus(self, directions: Array, sign: float = 1.0) -> "Covariance":
        """Add DDᵀ, for D with one row for each coefficient."""
        uneliminated, effects = np.split(directions, [len(self.uneliminated)])
        by_cluster = effects.reshape(*self.within.shape[1:], directions.shape[1])
        return Covariance(
            self.structure,
            self.uneliminated + sign * uneliminated @ uneliminated.T,
            self.cross + sign * effects @ uneliminated.T,
            self.within + sign * np.einsum("aik,bik->abi", by_cluster, by_cluster),
        )

    def with_matrix(self, covariance: Array) -> "Covariance":
        """With another covariance of the matrix's coefficients, which the effects follow."""
        width = len(covariance)
        inverse_root = covariance_roots(self.uneliminated[:width, :width])[1]
        explained = np.vstack([self.uneliminated[:, :width], self.cross[:, :width]]) @ inverse_root
        added = explained @ (inverse_root.T @ covariance_roots(covariance)[0])
        return self.plus(explained, -1).plus(added)

    def scaled(self, factors: Array) -> "Covariance":
        """The covariance of the coefficients times `factors`."""
        uneliminated, effects = np.split(factors, [len(self.uneliminated)])
        by_cluster = effects.reshape(self.within.shape[1:])
        return Covariance(
            self.structure,
            self.uneliminated * np.outer(uneliminated, uneliminated),
            self.cross * np.outer(effects, uneliminated),
            self.within * by_cluster[:, None] * by_cluster,
        )

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Normal draws with this covariance, clusters being independent given the rest."""
        return self._coloured(lambda width: rng.standard_normal((count, width)))

    def directions(self) -> Array:
        """Rows whose outer products add up to the covariance of `noise`."""
        size, used = len(self.uneliminated) + len(self.cross), [0]

        def units(width: int) -> Array:
            used.append(used[-1] + width)
            return np.eye(size, width, -used[-2])

        return self._coloured(units)

    def multiplier(self) -> Callable[[Array], Array]:
        """A function that multiplies a vector by the covariance of `noise`."""
        root, slopes, rest = self._parts()

        def times(vector: Array) -> Array:
            uneliminated, effects = np.split(vector, [len(root)])
            shared = uneliminated @ root + effects @ slopes
            within = np.einsum("iab,bi->ai", rest, effects.reshape(self.within.shape[1:]))
            return np.concatenate([root @ shared, slopes @ shared + within.ravel()])

        return times

    def _parts(self) -> tuple[Array, Array, Array]:
        """The uneliminated coefficients' root, the effects' slopes on its columns, and each
        cluster's covariance given those."""
        root, inverse_root = covariance_roots(self.uneliminated)
        # Rounding can flip or turn the eigenvectors, but not the symmetric root.
        axes = root / np.sqrt(self.uneliminated.diagonal().clip(1e-300))[:, None]
        axes /= np.linalg.norm(axes, axis=0)
        root, slopes = root @ axes.T, self.cross @ (inverse_root @ axes.T)
        by_cluster = slopes.reshape(*self.within.shape[1:], root.shape[1])
        rest = self.within.transpose(2, 0, 1) - np.einsum("aik,bik->iab", by_cluster, by_cluster)
        return root, slopes, rest

    def _coloured(self, white: Callable[[int], Array]) -> Array:
        """`white` gives rows of so many further uncorrelated columns."""
        root, slopes, rest = self._parts()
        shared = white(root.shape[1])
        within = white(len(self.cross)).reshape(len(shared), *rest.shape[:2])
        within = np.einsum("iab,sib->sai", symmetric_root(rest), within)
        return np.hstack([shared @ root.T, shared @ slopes.T + within.reshape(len(shared), -1)])

    def of_effects(self, group: int) -> Array:
        """A factor's covariances within each level: effect by effect by level."""
        levels = np.arange(len(self.structure.groups[group].levels))
        return self._between(group, levels, group, levels)

    def with_rows(self, columns: Columns) -> tuple[Array, list[Array]]:
        """Each row's covariance with the matrix's coefficients, and with its own effects."""
        width = self.structure.width
        with_matrix = columns.matrix @ self.uneliminated[:width, :width]
        with_effects = []
        for group, codes in enumerate(columns.codes):
            places = self.structure.places_of(group, codes)
            source = self.uneliminated
            if self._is_largest(group):
                source, places = self.cross, places - len(self.uneliminated)
            result = np.empty(places.shape)
            for effect, covariate in enumerate(columns.covariates[group]):
                block = source[places[effect], :width]
                with_matrix += covariate[:, None] * block
                result[effect] = np.einsum("np,np->n", block, columns.matrix)
            for other, covariates in enumerate(columns.covariates):
                between = self._between(group, codes, other, columns.codes[other])
                result += np.einsum("abn,bn->an", between, covariates)
            with_effects.append(result)
        return with_matrix, with_effects

    def of_rows(self, columns: Columns, count: int = 1) -> Array:
        """Each row's covariances between its `count` predictors."""
        if not isinstance(columns.matrix, Banded):
            return row_covariances(columns, self.with_rows(columns), count)
        # Each row's covariance with the matrix's coefficients would be dense.
        width = self.structure.width
        blocks = columns.matrix.quadratics(self.uneliminated[:width, :width], count)
        for group, (codes, covariates) in enumerate(
            zip(columns.codes, columns.covariates, strict=True)
        ):
            source = (
                self.cross
                if self._is_largest(group)
                else self.uneliminated[self.structure.spans[group]]
            )
            for covariate, table in zip(
                covariates, np.split(source[:, :width], len(covariates)), strict=True
            ):
                with_matrix = level_products(columns.matrix, codes, table)
                half = products(covariate[None], with_matrix[None], count)
                blocks += half + half.transpose(1, 0, 2)
            for other, others in enumerate(columns.covariates):
                between = self._between(group, codes, other, columns.codes[other])
                blocks += products(covariates, np.einsum("abn,bn->an", between, others), count)
        return blocks

    def _is_largest(self, group: int) -> bool:
        return group == self.structure.order[-1]

    def _between(self, group: int, codes: Array, other: int, other_codes: Array) -> Array:
        if self._is_largest(other):
            if group == other:
                return self.within[:, :, codes]
            return self._between(other, other_codes, group, codes).transpose(1, 0, 2)
        left = self.structure.places_of(group, codes)[:, None]
        right = self.structure.places_of(other, other_codes)
        if self._is_largest(group):
            return self.cross[left - len(self.uneliminated), right]
        return self.uneliminated[left, right]


def uneliminated_covariance(given: Factor, of_matrix: Array) -> Array:
    """From that of the matrix's coefficients, which the smaller factors' effects follow. The factor
    holds the matrix's columns."""
    width = len(of_matrix)
    following = -given.covariance @ given.gram[:-1, :width]
    following[:width] = np.eye(width)
    return given.covariance + following @ of_matrix @ following.T


def row_covariances(columns: Columns, with_rows: tuple[Array, list[Array]], count: int) -> Array:
    """Each row's covariances between its `count` predictors, from `Covariance.with_rows`."""
    blocks = products(columns.matrix.T, with_rows[0].T, count)
    for covariates, covariances in zip(columns.covariates, with_rows[1], strict=True):
        blocks += products(covariates, covariances, count)
    return blocks


def degrees_of_freedom(factor: Factor) -> Array:
    """Effective degrees of freedom of each column of the matrix, then of each random term.

    A standardised coefficient has as many as the fraction of its prior variance that the data
    remove.
    """
    structure = factor.structure
    removed = 1 - factor.inverse.diagonal() * factor.root.precisions(structure.uneliminated_size)
    by_effect = {
        group: structure.effects_of(group, removed).sum(axis=1) for group in structure.order[:-1]
    }
    if factor.equations.pooled is not None:
        by_effect[structure.order[-1]] = factor.cluster_freedom(factor.covariance)
    groups = [by_effect[term.group][term.effects].sum() for term in structure.random_terms]
    return np.concatenate([removed[: structure.width], groups])
