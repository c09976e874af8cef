"""Responses that some term predicts perfectly, so that the likelihood has no maximum."""

import numpy as np
from scipy import optimize

from bayesmixed.common import Array, evenly_spaced, listing
from bayesmixed.design.design import Design


def separation(design: Design, columns: Array) -> str | None:
    """The message, if the marked columns have a direction in which no row's fit gets worse.

    Linear programming looks for it.
    """
    structure, sides = design.structure, design.family.extremes(design.outcomes)
    columns = columns & (structure.owners == 0)
    matrix = design.rows.matrix[: len(sides), columns]
    if not (matrix.size and sides.any()):
        return None
    # Rows in the middle of the scale must not move at all.
    values, vectors = np.linalg.eigh(matrix[sides == 0].T @ matrix[sides == 0])
    free = vectors[:, values < 1e-9 * len(matrix)]
    moves = (matrix[sides != 0] * sides[sides != 0, None]) @ free
    if not moves.size:
        return None

    # Most data are cleared by a few rows; others join as a direction turns out to hurt them.
    active = evenly_spaced(len(moves), 1000)
    while True:
        found = optimize.linprog(
            -moves.mean(axis=0), -moves[active], np.zeros(len(active)), bounds=(-1, 1)
        )
        if not found.success or -found.fun * len(moves) < 1e-5:
            return None
        changes = moves @ found.x
        if changes.min() > -1e-6:
            break
        active = np.union1d(active, np.argsort(changes)[:500])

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
