"""The sparse terms of a model, and which of their coefficients meet in some row."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.columns import Columns
from bayesmixed.design.structure import Structure
from bayesmixed.latent.sparse import SparsePrior
from bayesmixed.numerics.cholesky import Ordering, Triangle, factor_work


class Term(NamedTuple):
    """A grouping factor, or a block of the matrix with one effect for each level."""

    effects: int
    levels: int
    start: int  # among the sparse coefficients
    span: slice  # among all coefficients
    group: int  # or −1
    prior: SparsePrior | None  # None where the levels are independent

    @property
    def among_sparse(self) -> slice:
        return slice(self.start, self.start + self.effects * self.levels)

    def places(self, codes: Array) -> Array:
        """Effects by the given levels, among the sparse coefficients."""
        return self.start + self.levels * np.arange(self.effects)[:, None] + codes

    def root(self, root: PriorRoot) -> Array:
        if self.prior is not None:
            return root.sds[self.span.start].reshape(1, 1)
        return root.structure.root_of(root.roots, self.group)


def sparse_terms(structure: Structure) -> list[Term]:
    """In the order of their coefficients."""
    terms, start = [], 0
    for smooth in structure.sparse_blocks:
        terms.append(Term(1, smooth.basis.size, start, smooth.span, -1, smooth.sparse_prior))
        start = terms[-1].among_sparse.stop
    for group in structure.order:
        terms.append(
            Term(*structure.groups[group].shape, start, structure.spans[group], group, None)
        )
        start = terms[-1].among_sparse.stop
    return terms


def sparse_places(structure: Structure) -> Array:
    """Where the sparse coefficients lie among all."""
    return np.setdiff1d(np.arange(structure.size), structure.dense_columns)


def times_roots(terms: list[Term], roots: list[Array], values: Array) -> Array:
    """A matrix with a row for each sparse coefficient, with each level's rows times its root."""
    product = np.empty(values.shape)
    for term, root in zip(terms, roots, strict=True):
        block = root @ values[term.among_sparse].reshape(len(root), term.levels * values.shape[1])
        product[term.among_sparse] = block.reshape(product[term.among_sparse].shape)
    return product


def term_rows(columns: Columns) -> list[tuple[Array, Array]]:
    """For each sparse term, the rows' levels and covariates."""
    of_matrix = [(codes, np.ones((1, len(codes)))) for codes in columns.sparse_codes]
    order = columns.structure.order
    return of_matrix + [(columns.codes[group], columns.covariates[group]) for group in order]


class Meeting(NamedTuple):
    """The pairs of levels that two terms share a row in; for a term and itself, its levels."""

    first: int
    second: int
    of_rows: Array  # each row's pair
    entries: Array  # the first's effects by the second's by pairs


class Pattern:
    def __init__(self, columns: Columns) -> None:
        self.structure = columns.structure
        self.terms, self.places = sparse_terms(self.structure), sparse_places(self.structure)
        size, codes = len(self.places), [codes for codes, _ in term_rows(columns)]
        met = []
        for first, second in itertools.combinations_with_replacement(range(len(codes)), 2):
            left, right = self.terms[first], self.terms[second]
            pairs, of_rows = np.arange(left.levels) * (left.levels + 1), codes[first]
            if first != second:
                pairs, of_rows = np.unique(
                    codes[first] * right.levels + codes[second], return_inverse=True
                )
            ends = left.places(pairs // right.levels)[:, None], right.places(pairs % right.levels)
            met.append((first, second, of_rows, np.maximum(*ends) * size + np.minimum(*ends)))

        priors = [
            sparse.eye_array(term.effects * term.levels)
            if term.prior is None
            else term.prior.precision.sparse
            for term in self.terms
        ]
        prior = Triangle.of(sparse.triu(sparse.block_diag(priors)))
        wanted = [*(meeting[-1] for meeting in met), prior.columns * size + prior.rows]
        keys, positions = np.unique(
            np.concatenate([key.ravel() for key in wanted]), return_inverse=True
        )
        *entries, of_prior = np.split(positions, np.cumsum([key.size for key in wanted])[:-1])
        self.meetings = [
            Meeting(*meeting[:-1], places.reshape(meeting[-1].shape))
            for meeting, places in zip(met, entries, strict=True)
        ]
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self.prior = Triangle(starts, keys % size, np.bincount(of_prior, prior.values, len(keys)))

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering(self.prior)

    def work(self, most: float) -> float:
        """About the multiplications of a Cholesky factorisation, counted until they pass `most`.

        The terms are taken from the largest down, and each one's levels so that those that share
        rows lie close. A prior's own neighbours are left out: on a map, they fill in little.
        """
        used = np.zeros(len(self.prior.rows))
        for meeting in self.meetings:
            used[meeting.entries] = 1
        graph = self.prior._replace(values=used).matrix()
        graph = sparse.csr_array(graph + graph.T)
        graph.eliminate_zeros()
        close = sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        sizes = np.concatenate([np.full(t.effects * t.levels, t.levels) for t in self.terms])
        order = close[np.argsort(-sizes[close], kind="stable")]
        return factor_work(Triangle.of(sparse.triu(graph[order][:, order])), most)
