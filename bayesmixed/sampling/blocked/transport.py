"""Changing a field's τ, with all sparse coefficients following as their posterior does.

A field's broad waves are fixed by the data and its fine ones by the prior, so neither holding it
nor scaling it lets τ move far. Let Q(s) be the working model's precision of the sparse coefficients
b at s = log τ, and m their mean at a typical s₀. A step of δ goes with

    b′ + m = T·(b + m),    T = Q(s₀ + δ/4)⁻¹·Q(s₀ − δ/4),

which to first order moves b's mean and spread to those at s + δ. The step of −δ undoes it, and
det T is known, so the true density can judge the pair. A few sizes of step are factorised once.
"""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.algebra.sparse.factor import SparseFactor
from bayesmixed.common import Array
from bayesmixed.compiled import as_table, kernel
from bayesmixed.numerics.cholesky import Cholesky, Triangle, substitute
from bayesmixed.numerics.products import add_product, add_transposed_product, dot
from bayesmixed.sampling.blocked.layout import compressed
from bayesmixed.sampling.blocked.likelihood import adopt, fit_rows, gain, row_times, through_term
from bayesmixed.sampling.blocked.priors import sparse_prior, structured
from bayesmixed.sampling.blocked.records import Blocked, Chain, Step, Transports
from bayesmixed.sampling.blocked.steps import chance_of
from bayesmixed.sampling.kernels.hyper import log_hyperprior, unpack

_SIZES = 1.0, 2.2  # in standard deviations
_LONGEST = 1.5
_PROBE = 0.2  # for the differences that measure those


def plan_transports(factor: SparseFactor, owners: Array, mean: Array) -> Transports:
    """For each field. `owners` are the terms of θ's entries."""
    terms, equations = factor.equations.pattern.terms, factor.equations
    roots = [term.root(factor.root) for term in terms]

    def at(index: int, shift: float) -> tuple[list[Array], Any]:
        moved = [root * np.exp(shift * (other == index)) for other, root in enumerate(roots)]
        return moved, equations.eliminate([root * factor.scale**0.5 for root in moved])

    steps = []
    made: list[tuple[list[Array], Any]] = []
    for index in (index for index, term in enumerate(terms) if term.prior is not None):
        low, middle, high = (at(index, shift)[1].log_determinant for shift in (-_PROBE, 0, _PROBE))
        # Fisher's information is the log determinant's slope less half its curvature.
        information = (high - low) / (2 * _PROBE) - (high - 2 * middle + low) / (2 * _PROBE**2)
        entry, rank = np.flatnonzero(owners == index)[0], terms[index].levels - 1
        for size in np.array(_SIZES) * max(information, (max(_SIZES) / _LONGEST) ** 2) ** -0.5:
            ends = at(index, size / 4), at(index, -size / 4)
            log_jacobian = ends[1][1].log_determinant - ends[0][1].log_determinant + rank * size
            strength = 2 * np.sinh(size / 2) / roots[index].item() ** 2
            steps += [
                Step(index, entry, *(sign * np.array([size, strength, log_jacobian])))
                for sign in (1, -1)
            ]
            made += ends
    factors: list[Cholesky] = [elimination.solver for _, elimination in made]
    # Row k of each root gives what the factor has in its kth place.
    whole = [
        sparse.block_diag(
            [
                sparse.kron(root.T, sparse.eye_array(term.levels))
                for root, term in zip(transport, terms, strict=True)
            ],
            "csr",
        )
        for transport, _ in made
    ]
    order = factors[0].order
    width = max(elimination.removed.shape[1] for _, elimination in made)
    outer = np.zeros((len(made), 2, width, len(order)))
    for marks, (_, elimination) in zip(outer, made, strict=True):
        for side, vectors in zip(marks, (elimination.added, elimination.removed), strict=True):
            side[: vectors.shape[1]] = vectors[order].T
    return Transports(
        as_table(Step, steps),
        mean,
        compressed(sparse.vstack([root[order] for root in whole])),
        factors[0].lower.starts,
        factors[0].lower.rows,
        np.array([factor.lower.values for factor in factors]),
        np.array([factor.pivots for factor in factors]),
        outer,
    )


@kernel
def _divided(moves: Transports, move: int, gradients: Array) -> Array:
    """By Q, as in `Elimination.solve`."""
    size, roots = len(gradients), moves.roots
    values, solved = np.empty(size), np.empty((size, 1))
    for place in range(size):
        values[place] = solved[place, 0] = row_times(roots, move * size + place, gradients)
    lower = Triangle(moves.starts, moves.rows, moves.lower[move])
    substitute(lower, solved, False)
    for place in range(size):
        solved[place, 0] /= moves.pivots[move, place]
    substitute(lower, solved, True)
    for side in range(2):
        loadings = np.zeros(moves.outer.shape[2])
        add_product(loadings, moves.outer[move, side], 0, values)
        for index in range(len(loadings)):
            loadings[index] *= 1 - 2 * side
        add_transposed_product(solved.reshape(-1), moves.outer[move, side], 0, loadings)
    solution = np.zeros(size)
    for place in range(size):
        for entry in range(
            roots.starts[move * size + place], roots.starts[move * size + place + 1]
        ):
            solution[roots.columns[entry]] += roots.values[entry] * solved[place, 0]
    return solution


@kernel
def _linear_gain(model: Blocked, chain: Chain, change: Array) -> float:
    """Half the fall in the residual sum of squares."""
    total, of_terms, cross = 0.0, model.sums.of_terms, model.sums.cross
    for row in range(len(change)):
        slope = (
            cross[row, -1] - dot(cross[row], chain.dense) - row_times(of_terms, row, chain.sparse)
        )
        total += change[row] * (slope - row_times(of_terms, row, change) / 2)
    return total


@kernel
def transport(model: Blocked, chain: Chain, rng: Any) -> None:
    moves, effects, hyper = model.transports, chain.sparse, model.hyper
    choices = 2 * len(_SIZES)
    for first in range(0, len(moves.steps), choices):
        move = first + int(rng.random() * choices)
        step, position = moves.steps[move], chain.position.copy()
        term = model.terms.table[step.term]
        moved = np.empty(len(effects))
        gradients = np.zeros(len(effects))
        for place in range(len(moved)):
            moved[place] = effects[place] + moves.mean[place]
        product = structured(model.fields, term, moved)
        for level in range(term.levels):
            gradients[term.start + level] = step.strength * product[level]
        change = _divided(moves, move, gradients)
        for place in range(len(moved)):
            moved[place] = effects[place] + change[place]
        position[step.entry] += step.size

        ratio = (
            step.log_jacobian
            + log_hyperprior(position, hyper)[0]
            - log_hyperprior(chain.position, hyper)[0]
        )
        ratio += sparse_prior(model, position, moved) - sparse_prior(model, chain.position, effects)
        trial, gained = chain.fitted, 0.0
        if model.is_linear:
            gained = _linear_gain(model, chain, change)
            ratio += gained * np.exp(-2 * position[0])
        else:
            predictor = trial.predictor.copy()
            for index in range(len(model.terms.table)):
                of_term = change[model.terms.table[index].start :]
                through_term(model.rows, model.terms, index, predictor, of_term, False)
            trial = fit_rows(model.rows.model, predictor, unpack(position, hyper).family)
            ratio += gain(chain.fitted, trial)
        if rng.random() < chance_of(ratio):
            chain.position[step.entry] = position[step.entry]
            for place in range(len(moved)):
                effects[place] = moved[place]
            adopt(chain.fitted, trial)
            chain.squares[0] -= 2 * gained
