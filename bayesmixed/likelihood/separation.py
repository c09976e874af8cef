"""Responses that some term predicts perfectly, so that the likelihood has no maximum.

A row's density never falls along a direction of the coefficients if some linear functions of that
direction are zero, and others are not negative. Linear programming looks for one that suits all
rows.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmixed.common import Array, DataError, evenly_spaced, listing
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objectives.initial import initial_family

_FIRST_ROWS, _FURTHER_ROWS = 1000, 500


class _Constraints(NamedTuple):
    """Rows of such functions. Any columns beyond the coefficients' are of the thresholds' gaps."""

    zero: Array
    nonnegative: Array


_Rule = Callable[[Array, Design], _Constraints]


def separation(design: Design, columns: Array) -> str | None:
    """The message, if the marked columns have a direction in which no row's fit gets worse."""
    structure = design.structure
    for predictors, rule in _rules(design):
        marks = columns & np.isin(structure.owners, predictors)
        if marks.any() and (direction := _direction(design, partial(rule, marks))) is not None:
            sizes = np.zeros(structure.width)
            sizes[marks] = np.abs(direction[: marks.sum()])
            sizes[structure.constant] *= 1e-3
            names = [column.term for column in structure.fixed.parametric.columns]
            names += [
                smooth.label for smooth in structure.smooths for _ in range(smooth.basis.size)
            ]
            culprits = [names[i] for i in np.argsort(-sizes) if sizes[i] >= 0.25 * sizes.max()]
            return (
                f"Separation: {listing(dict.fromkeys(culprits))} predicts "
                f"{structure.formula.response.label} perfectly in some rows, so the likelihood has "
                "no maximum. Use sample(), whose priors keep the estimates finite, or remove the "
                "term."
            )
    return None


def refuse_separation(design: Design, columns: Array) -> None:
    if message := separation(design, columns):
        raise DataError(message)


def _rules(design: Design) -> Iterator[tuple[list[int], _Rule]]:
    """Each set of predictors that can run off together, and what its rows ask of a direction."""
    family, count = design.family, len(design.structure.predictors)
    if family.is_nominal:
        yield list(range(count)), _between_categories
        return
    if family.threshold_matrix.any():
        yield [0], _between_thresholds
    elif any(design.partitions(with_terms=False).gather(_has_extremes)):
        yield [0], _towards_extremes
    for predictor in range(1, count):
        if family.parameter_of(predictor).kind == "probability":
            yield [predictor], partial(_towards_zeros, predictor)


def _has_extremes(partition: Design) -> bool:
    return bool(partition.family.extremes(partition.outcomes).any())


def _by_side(matrix: Array, sides: Array) -> _Constraints:
    return _Constraints(matrix[sides == 0], matrix[sides != 0] * sides[sides != 0, None])


def _towards_extremes(columns: Array, partition: Design) -> _Constraints:
    """Rows in the middle of the scale must not move, and the others only towards their ends."""
    sides = partition.family.extremes(partition.outcomes)
    return _by_side(partition.rows.matrix[: len(sides), columns], sides)


def _towards_zeros(predictor: int, columns: Array, partition: Design) -> _Constraints:
    """A row's density is monotone in the chance of a zero, so any score shows which way."""
    scores = partition.row_terms(
        np.zeros(len(partition.rows.offset)), initial_family(partition)
    ).score
    sides = np.sign(np.nan_to_num(scores.reshape(-1, len(partition.y))[predictor]))
    return _by_side(partition.rows_of(predictor).matrix[:, columns], sides)


def _between_categories(columns: Array, partition: Design) -> _Constraints:
    """No category may gain on the one that was observed."""
    observed = partition.y.astype(int)
    matrices = partition.rows.matrix[:, columns].reshape(-1, len(observed), columns.sum())
    leads = matrices[observed, np.arange(len(observed))] - matrices
    leads = leads[np.arange(len(matrices))[:, None] != observed]
    return _Constraints(leads[:0], leads)


def _between_thresholds(columns: Array, partition: Design) -> _Constraints:
    """Neither threshold of a row's category may close in on its predictor."""
    observed, gaps = partition.y.astype(int), partition.family.threshold_matrix
    matrix = partition.rows.matrix[: len(observed), columns]
    has_lower, has_upper = observed > 0, observed < len(gaps)
    margins = np.block(
        [
            [matrix[has_lower], -gaps[observed[has_lower] - 1]],
            [-matrix[has_upper], gaps[observed[has_upper]]],
        ]
    )
    return _Constraints(margins[:0], margins)


def _direction(design: Design, constraints: Callable[[Design], _Constraints]) -> Array | None:
    """One that keeps all constraints, and suits some row better."""
    grams, totals, counts, samples = zip(
        *design.partitions().gather(partial(_survey, constraints)), strict=True
    )
    values, vectors = np.linalg.eigh(np.sum(grams, axis=0))
    if not (free := vectors[:, values < 1e-9 * design.row_count]).size or not sum(counts):
        return None

    # Most data are cleared by a few rows; others join as a direction turns out to hurt them.
    active, mean = np.vstack(samples), np.sum(totals, axis=0) @ free / sum(counts)
    active = active[evenly_spaced(len(active), _FIRST_ROWS)]
    while True:
        best = optimize.linprog(-mean, -active @ free, np.zeros(len(active)), bounds=(-1, 1))
        if not best.success or -best.fun * sum(counts) < 1e-5:
            return None
        direction = free @ best.x
        hurt = np.vstack(design.partitions().gather(partial(_most_hurt, constraints, direction)))
        if not len(hurt):
            return np.asarray(direction)
        active = np.vstack([active, hurt[np.argsort(hurt @ direction)[:_FURTHER_ROWS]]])


def _survey(
    constraints: Callable[[Design], _Constraints], partition: Design
) -> tuple[Array, Array, int, Array]:
    zero, moves = constraints(partition)
    sample = moves[evenly_spaced(len(moves), _FIRST_ROWS)] if len(moves) else moves
    return zero.T @ zero, moves.sum(axis=0), len(moves), sample


def _most_hurt(
    constraints: Callable[[Design], _Constraints], direction: Array, partition: Design
) -> Array:
    moves = constraints(partition).nonnegative
    worst = np.argsort(changes := moves @ direction)[:_FURTHER_ROWS]
    return moves[worst[changes[worst] <= -1e-6]]
