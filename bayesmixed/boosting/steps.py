"""Choosing and taking a step, without hat matrices.

With A = XᵀV⁻¹X, a step changes the coefficients by G times the score, for a small matrix G. The
fit is linear in y, and K is that map times X: each step adds GA(I − K), and the degrees of
freedom are tr K, exactly, however V moves.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesmixed.boosting.criteria import Criterion
from bayesmixed.boosting.learners import Batch, Learner, Learners
from bayesmixed.common import Array


class Local(NamedTuple):
    """The quadratic model at the current variances, with the base refitted."""

    information: Array  # A, less what the base explains
    score: Array
    directions: Array  # the base, D
    base_inverse: Array  # (DᵀAD)⁻¹
    slopes: Array  # of the base on each column
    floor: Array  # for each column, an information that counts as none


class Step(NamedTuple):
    learner: Learner
    columns: Array
    smoother: Array
    change: float  # in the criterion


def refit_base(
    information: Array, score: Array, directions: Array, operator: Array
) -> tuple[Local, Array]:
    """The local model and the coefficients' change; K is updated in place."""
    product = directions.T @ information
    inverse = np.linalg.inv(product @ directions)
    slopes = inverse @ product
    move = directions @ (inverse @ (score @ directions))
    operator += directions @ (slopes - slopes @ operator)
    floor = 1e-12 * information.diagonal() + 1e-300
    return Local(
        information - product.T @ slopes,
        score - information @ move,
        directions,
        inverse,
        slopes,
        floor,
    ), move


def unfitted_information(local: Local, operator: Array) -> Array:
    """The part of A that the steps so far have not used up."""
    active = np.flatnonzero(operator.any(axis=1))
    unfitted = local.information - local.information[:, active] @ operator[active]
    return unfitted - unfitted @ local.directions @ local.slopes


def offers(
    learners: Learners, batch: Batch, local: Local, unfitted: Array, freedom: float
) -> tuple[Array, Array, Array]:
    """For each learner: its smoother, the fall in −2·log-likelihood, and the freedom it adds."""
    smoothers = learners.smoothers(batch, local.information, unfitted, local.floor, freedom)
    scores = local.score[batch.columns]
    moves = np.einsum("kab,kb->ka", smoothers, scores)
    gains = 2 * np.einsum("ka,ka->k", moves, scores)
    gains -= np.einsum("ka,kab,kb->k", moves, batch.blocks(local.information), moves)
    return smoothers, gains, np.einsum("kab,kba->k", smoothers, batch.blocks(unfitted))


def best_step(
    learners: Learners,
    batches: list[Batch],
    local: Local,
    operator: Array,
    criterion: Criterion,
    entry_prices: Mapping[str, float],
) -> Step | None:
    """The weak step with the lowest −2·log-likelihood plus the prices of what it adds."""
    unfitted, best = unfitted_information(local, operator), None
    for batch in batches:
        smoothers, gains, added = offers(learners, batch, local, unfitted, learners.freedom)
        entries = [entry_prices.get(learner.term, 0.0) for learner in batch.learners]
        changes = criterion.stopping * added - gains + entries
        index = int(np.argmin(changes))
        if best is None or changes[index] < best.change:
            best = Step(
                batch.learners[index], batch.columns[index], smoothers[index], changes[index]
            )
    return best


def step_direction(step: Step, local: Local) -> Array:
    """What turns the term's scores into a change of all coefficients, the base making way."""
    direction = -local.directions @ (local.slopes[:, step.columns] @ step.smoother)
    direction[step.columns] += step.smoother
    return direction
