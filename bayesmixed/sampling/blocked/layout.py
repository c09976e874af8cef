"""The terms and rows of a design, laid out for the blocked sampler's kernels."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.algebra.sparse import pattern
from bayesmixed.common import Array
from bayesmixed.compiled import as_table
from bayesmixed.design.banded import Banded
from bayesmixed.design.design import Design
from bayesmixed.design.row_density import row_model
from bayesmixed.sampling.blocked.records import Batch, Fields, Nesting, Rows, Sparse, Term, Terms
from bayesmixed.sampling.kernels.hyper import Hyper


def compressed(matrix: Any) -> Sparse:
    matrix = sparse.csr_array(matrix)
    return Sparse(
        matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data.astype(float)
    )


def _joined(parts: list[Array], dtype: Any) -> Array:
    return np.concatenate([np.empty(0), *(part.ravel() for part in parts)]).astype(dtype)


def _colours(matrix: Any) -> Array:
    """For each region, the first colour that no earlier neighbour has."""
    colours, starts, near = [-1] * matrix.shape[0], matrix.indptr.tolist(), matrix.indices.tolist()
    for region in range(len(colours)):
        taken = {colours[other] for other in near[starts[region] : starts[region + 1]]}
        colours[region] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours)


def lay_out(design: Design, hyper: Hyper) -> tuple[Terms, Rows]:
    """The terms still lack their information."""
    structure, count = design.structure, len(design.y)
    terms = pattern.sparse_terms(structure)
    rows = pattern.term_rows(design.columns())
    firsts, owners = np.arange(0, len(design.rows.offset), count), np.full(hyper.size, -1)
    table, information = [], 0
    batches: list[Batch] = []
    members: list[Array] = []
    observations: list[Array] = []
    places: list[Array] = []
    codes: list[Array] = []
    covariates: list[Array] = []
    for index, (term, (own_codes, own_covariates)) in enumerate(zip(terms, rows, strict=True)):
        field, colours = -1, np.zeros(term.levels, dtype=int)
        if term.prior is None:
            owners[hyper.places[term.group][hyper.places[term.group] >= 0]] = index
        else:
            field = hyper.family_count + int(structure.penalties[:, term.span.start].argmax())
            owners[field], colours = index, _colours(term.prior.proper.sparse)
        first_batch = len(batches)
        for colour in range(colours.max() + 1):
            levels = np.flatnonzero(colours == colour)
            chosen = np.flatnonzero(
                (colours[own_codes[:count]] == colour) & (not design.is_linear_gaussian)
            )
            starts = [
                sum(part.size for part in parts) for parts in (members, observations, covariates)
            ]
            batches.append(Batch(starts[0], len(levels), starts[1], len(chosen), starts[2]))
            members.append(levels)
            observations.append(chosen)
            places.append((firsts[:, None] + chosen).ravel())
            codes.append(np.searchsorted(levels, own_codes[places[-1]]))
            covariates.append(own_covariates[:, places[-1]])
        table.append(Term(term.group, field, *term[:3], first_batch, len(batches), information))
        information += term.effects**2 * term.levels

    laid_out = Terms(
        as_table(Term, table),
        as_table(Batch, batches),
        _joined(members, np.int64),
        np.empty(0),
        owners,
        *_nestings(terms, rows),
    )
    model = row_model(design)
    return laid_out, Rows(
        model,
        model.take(_joined(observations, int)),
        _joined(places, np.uint32),
        _joined(codes, np.uint32),
        _joined(covariates, float),
        *_dense_columns(design),
    )


def _dense_columns(design: Design) -> tuple[Sparse, Array]:
    matrix, columns = design.rows.matrix, design.structure.dense_columns
    if design.is_linear_gaussian:
        return compressed((1, 1)), np.empty((0, 0))
    if not isinstance(matrix, Banded):
        return compressed(matrix), np.eye(len(columns))
    part = matrix.columns(columns)
    return compressed(part.raw), np.ascontiguousarray(part.transform.toarray())


def _nestings(
    terms: list[pattern.Term], rows: list[tuple[Array, Array]]
) -> tuple[Array, Array, Array]:
    """The pairs in which each inner level has all its rows in one outer level."""
    table: list[Nesting] = []
    parents: list[Array] = []
    partners = np.full((len(terms) ** 2, max((term.effects for term in terms), default=0)), -1)
    for outer, inner in itertools.permutations(range(len(terms)), 2):
        (outer_codes, outer_covariates), (codes, covariates) = rows[outer], rows[inner]
        outer_level = np.zeros(terms[inner].levels, dtype=int)
        outer_level[codes] = outer_codes
        if terms[inner].prior is not None or not np.array_equal(outer_level[codes], outer_codes):
            continue
        for effect, covariate in enumerate(outer_covariates):
            same = [k for k, other in enumerate(covariates) if np.array_equal(other, covariate)]
            if same and same[0] not in partners[len(table)]:
                partners[len(table), effect] = same[0]
        if partners[len(table)].max() >= 0:
            table.append(Nesting(outer, inner, sum(map(len, parents))))
            parents.append(outer_level)
    return as_table(Nesting, table), _joined(parents, np.int64), partners


def lay_out_fields(design: Design) -> Fields:
    terms = pattern.sparse_terms(design.structure)
    size = terms[-1].among_sparse.stop if terms else 0
    blocks, means, (level, fractions) = [], [np.empty((0, size))], np.zeros((2, size))
    for term in terms:
        if term.prior is not None:
            matrix, vectors, inverses = term.prior.proper
            blocks.append(matrix)
            means.append(
                np.pad(
                    (vectors / inverses**0.5).T,
                    ((0, 0), (term.start, size - term.among_sparse.stop)),
                )
            )
            level[term.among_sparse], fractions[term.among_sparse] = (
                term.prior.level,
                term.prior.weights,
            )
    matrix = sparse.block_diag(blocks) if blocks else sparse.csr_array((1, 1))
    return Fields(
        compressed(matrix),
        matrix.diagonal().copy(),
        np.ascontiguousarray(np.vstack(means)),
        level,
        fractions,
    )
