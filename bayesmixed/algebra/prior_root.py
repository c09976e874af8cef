"""The variance parameters, and the square root of the prior covariance that they give."""

from dataclasses import dataclass

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta


def affordable_draws(structure: Structure, least: int) -> int:
    """As many, up to 100, as can be factorised in a moment."""
    return int(
        np.clip(5e7 / (structure.uneliminated_size**3 + 1000 * structure.size + 1), least, 100)
    )


def some_draws(structure: Structure, draws: Theta) -> list[Theta]:
    return spaced_draws(draws, affordable_draws(structure, 4))


def stratified_draws(draws: Theta, count: int) -> list[Theta]:
    """A Latin hypercube: evenly spaced draws, with each variance moved to the quantile of all its
    draws that its rank among these stands for. A function that follows mostly one variance then
    has almost no Monte Carlo error beyond the posterior's own."""
    chosen = draws.values[evenly_spaced(len(draws), count)]
    places = ((np.arange(len(chosen)) + 0.5) / len(chosen) * len(draws)).astype(int)
    ranks = chosen.argsort(axis=0, kind="stable").argsort(axis=0)
    moved = draws.map(lambda values: np.take_along_axis(np.sort(values, 0), places[ranks], 0))
    return [moved[k] for k in range(len(moved))]


def spaced_draws(draws: Theta, count: int) -> list[Theta]:
    return [draws[k] for k in evenly_spaced(len(draws), count)]


def typical_root(roots: Array, term: RandomTerm) -> Array:
    """Of what the effects add to the predictor, in a row whose covariates are of a typical size."""
    return term.grouping.spreads[:, None] * term.root_of(roots)


def singular_terms(structure: Structure, theta: Theta) -> tuple[str, ...]:
    """The effects with a variance of zero or a correlation of ±1, by their term's name."""
    return tuple(
        term.name
        for term in structure.random_terms
        if not term.root_of(theta.roots).diagonal().all()
    )


@dataclass(frozen=True)
class PriorRoot:
    """The block-diagonal Λ for which the coefficients are Λw, with w standard normal.

    A sparse block's w has that block's precision instead. Unpenalised columns have Λ = 1 and a flat
    prior. A column with Λ = 0 is held at zero. The methods take the whole vector of coefficients,
    or its part before the largest factor.
    """

    structure: Structure
    sds: Array
    slopes: Array
    roots: Array
    flat: Array

    @classmethod
    def of(cls, structure: Structure, theta: Theta) -> "PriorRoot":
        sds, slopes = structure.diagonal_prior.sds(theta.penalty)
        return cls(structure, sds, slopes, theta.roots, structure.unpenalised)

    def holding(self, columns: Array) -> "PriorRoot":
        sds, slopes = self.sds * ~columns, self.slopes * ~columns
        return PriorRoot(self.structure, sds, slopes, self.roots, self.flat & ~columns)

    def of_columns(self, columns: Array) -> "PriorRoot":
        """For some of the matrix's columns alone."""
        parts = self.sds[columns], self.slopes[:, columns], self.roots, self.flat[columns]
        return PriorRoot(self.structure, *parts)

    def precision_times(self, standardised: Array) -> Array:
        """The prior precision of all of w, times it."""
        product = self.precisions(len(standardised)) * standardised
        for block in self.structure.sparse_blocks:
            assert block.sparse_prior is not None
            product[block.span] = block.sparse_prior.times(standardised[block.span])
        return product

    def precisions(self, size: int) -> Array:
        """The prior precisions of w, outside sparse blocks: zero or one."""
        return np.concatenate([~self.flat, np.ones(size - len(self.flat))])

    def times(self, values: Array, transpose: bool = False) -> Array:
        """Λ, or its transpose, times a vector or matrix."""
        result = np.empty(values.shape)
        width = len(self.sds)
        result[:width] = (values[:width].T * self.sds).T
        for group, span in self._spans(len(values)):
            root = self.structure.root_of(self.roots, group)
            if len(root) == 1:  # the usual case, in which reshaping would copy a large matrix
                np.multiply(root[0, 0], values[span], out=result[span])
            else:
                block = (root.T if transpose else root) @ values[span].reshape(len(root), -1)
                result[span] = block.reshape(result[span].shape)
        return result

    def gradient(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Turn the gradient left·rightᵀ in Λ into gradients in τ and in the roots."""
        width = len(self.sds)
        diagonal = left[:width] * right[:width]
        roots = np.zeros(self.roots.shape)
        for group, span in self._spans(len(left)):
            size = len(self.structure.groups[group].effects)
            roots[group, :size, :size] = (
                left[span].reshape(size, -1) @ right[span].reshape(size, -1).T
            )
        return self.slopes @ (diagonal if diagonal.ndim == 1 else diagonal.sum(axis=1)), roots

    def _spans(self, size: int) -> list[tuple[int, slice]]:
        return [(g, span) for g, span in enumerate(self.structure.spans) if span.stop <= size]


def clusters_root(structure: Structure, roots: Array) -> PriorRoot:
    """With all uneliminated coefficients held."""
    largest = roots * np.isin(np.arange(len(roots)), structure.order[-1:])[:, None, None]
    root = PriorRoot.of(
        structure, Theta.joined(np.empty(0), np.ones(len(structure.penalties)), largest)
    )
    return root.holding(np.ones(structure.width, dtype=bool))
