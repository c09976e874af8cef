"""Responses that some term predicts perfectly, so that the likelihood has no maximum."""

from functools import partial

import numpy as np
from scipy import optimize

from bayesmixed.common import Array, evenly_spaced, listing
from bayesmixed.design.design import Design

_FIRST_ROWS, _FURTHER_ROWS = 1000, 500


def separation(design: Design, columns: Array) -> str | None:
    """The message, if the marked columns have a direction in which no row's fit gets worse.

    Linear programming looks for it.
    """
    structure, columns = design.structure, columns & (design.structure.owners == 0)
    if not columns.any() or not any(design.over_pieces(_has_extremes, with_terms=False)):
        return None
    grams, totals, counts, samples = zip(
        *design.over_pieces(partial(_survey, columns)), strict=True
    )
    # Rows in the middle of the scale must not move at all.
    values, vectors = np.linalg.eigh(np.sum(grams, axis=0))
    if not (free := vectors[:, values < 1e-9 * design.row_count]).size:
        return None

    # Most data are cleared by a few rows; others join as a direction turns out to hurt them.
    active, mean = np.vstack(samples), np.sum(totals, axis=0) @ free / sum(counts)
    active = active[evenly_spaced(len(active), _FIRST_ROWS)]
    while True:
        found = optimize.linprog(-mean, -active @ free, np.zeros(len(active)), bounds=(-1, 1))
        if not found.success or -found.fun * sum(counts) < 1e-5:
            return None
        hurt = np.vstack(design.over_pieces(partial(_most_hurt, columns, free @ found.x)))
        if not len(hurt):
            break
        active = np.vstack([active, hurt[np.argsort(hurt @ free @ found.x)[:_FURTHER_ROWS]]])

    names = [column.term for column in structure.fixed.parametric.columns]
    names += [smooth.label for smooth in structure.smooths for _ in range(smooth.basis.size)]
    direction = np.zeros(structure.width)
    direction[columns] = np.abs(free @ found.x)
    direction[: structure.fixed.size][structure.fixed.constant] *= 1e-3
    culprits = [names[i] for i in np.argsort(-direction) if direction[i] > 0.25 * direction.max()]
    return (
        f"Separation: {listing(dict.fromkeys(culprits))} predicts "
        f"{structure.formula.response.label} perfectly in some rows, so the likelihood has no "
        "maximum. Use sample(), whose priors keep the estimates finite, or remove the term."
    )


def _has_extremes(piece: Design) -> bool:
    return bool(piece.family.extremes(piece.outcomes).any())


def _moves(columns: Array, piece: Design) -> tuple[Array, Array]:
    """The rows in the middle of the scale, and the others turned towards their ends."""
    sides = piece.family.extremes(piece.outcomes)
    matrix = piece.rows.matrix[: len(sides), columns]
    return matrix[sides == 0], matrix[sides != 0] * sides[sides != 0, None]


def _survey(columns: Array, piece: Design) -> tuple[Array, Array, int, Array]:
    middle, moves = _moves(columns, piece)
    sample = moves[evenly_spaced(len(moves), _FIRST_ROWS)] if len(moves) else moves
    return middle.T @ middle, moves.sum(axis=0), len(moves), sample


def _most_hurt(columns: Array, direction: Array, piece: Design) -> Array:
    moves = _moves(columns, piece)[1]
    worst = np.argsort(changes := moves @ direction)[:_FURTHER_ROWS]
    return moves[worst[changes[worst] <= -1e-6]]
