"""The shaped sampler's change of variables, read off a likelihood fit."""

import itertools

import numpy as np
from scipy import linalg

from bayesmixed.common import Array
from bayesmixed.compiled import as_table
from bayesmixed.design.design import Design
from bayesmixed.design.row_density import row_model
from bayesmixed.likelihood.objectives.protocol import Mode, dense_factor
from bayesmixed.predictors.protocol import STEP
from bayesmixed.priors.distribution import prior_table
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.kernels.hyper import theta_at
from bayesmixed.sampling.shaped.exact_mean import exact_effects, make_exact_mean
from bayesmixed.sampling.shaped.records import (
    MATRIX,
    Block,
    Blocks,
    Call,
    Calls,
    Data,
    ExactMean,
    Grouped,
    Groups,
    Rotation,
    Run,
    Shaping,
    Unpenalised,
)
from bayesmixed.sampling.shaped.repeated import by_patterns
from bayesmixed.sampling.shaped.risk_sets import by_risk_sets
from bayesmixed.sampling.shaped.series import make_series
from bayesmixed.sampling.start.point import Start

_MAX_ROTATED = 1500
_MAX_SLOPES = 10**6


def make_shaping(
    design: Design, priors: Priors, start: Start, exact: Array | None = None
) -> Shaping:
    """`exact` marks the columns that are integrated out, and so need no shaping."""
    exact = np.zeros(design.structure.width, dtype=bool) if exact is None else exact
    theta = theta_at(start.position, start.hyper)
    design, mode, risk_sets = by_risk_sets(design, start.objective.mode(theta))
    design, repeated = by_patterns(design, exact)
    working = (design.precisions, design.y) if design.is_linear else (mode.weights, mode.working)
    data = Data(
        *_columns(design, exact),
        design.rows.offset,
        row_model(design),
        ExactMean() if repeated.address else make_exact_mean(design, priors, mode, exact),
        make_series(design, mode, theta.family),
        risk_sets,
        repeated,
        *working,
        design.is_linear,
        design.population.weighs_clusters,
    )
    return Shaping(
        start.hyper,
        _blocks(design, mode.unconstrained, exact),
        _unpenalised(design, priors, mode.unconstrained, exact),
        _calls(design),
        _groups(design),
        data,
        design.structure.diagonal_prior,
        start.position,
        np.zeros((len(start.position), 0)),
        design.draw_size,
    )


def _columns(design: Design, exact: Array) -> tuple[Array, Array]:
    """The matrix without the rows in which a column is zero, and the runs of its columns."""
    owners, count = design.structure.owners, len(design.y)
    cuts = [*np.flatnonzero(np.diff(owners, prepend=-1)), len(owners)]
    runs = [Run(start, stop, owners[start] * count) for start, stop in itertools.pairwise(cuts)]
    columns = np.empty((len(owners), count))
    for start, stop, first in runs:
        columns[start:stop] = design.rows.matrix[first : first + count, start:stop].T
    return columns, as_table(Run, [run for run in runs if not exact[run.start]])


def non_centred(shaping: Shaping) -> Shaping:
    """With each penalised coefficient of the matrix as its prior sd times its noise."""
    blocks, width = shaping.blocks, shaping.column_prior.penalties.shape[1]
    information = blocks.information.copy()
    targets = blocks.targets.copy()
    shear = shaping.shear.copy()
    information[:width] = targets[:width] = 0
    shear[:, :width] = 0
    rotations = blocks.rotations[blocks.rotations["start"] >= width]
    blocks = blocks._replace(information=information, targets=targets, rotations=rotations)
    return shaping._replace(blocks=blocks, shear=shear)


def _blocks(design: Design, mode: Mode, exact: Array) -> Blocks:
    structure, root = design.structure, mode.factor.root
    table = [Block(MATRIX, 1, structure.width, 0, 0, 0, 0)]
    slopes, earlier = [np.empty(0)], np.empty((0, 0))
    informations, rotations = [np.zeros(structure.width)], [np.empty(0)]
    rotated, (targets, standardised) = [], np.zeros((2, structure.uneliminated_size))
    parts = [(MATRIX, 1, span) for span in structure.penalised_spans if not exact[span.start]]
    parts += [
        (g, len(structure.groups[g].effects), structure.spans[g]) for g in structure.order[:-1]
    ]
    for group, size, span in parts:
        levels = (span.stop - span.start) // size
        to_standard: Array
        if group == MATRIX:
            to_standard = np.diag(1 / root.sds[span])
        else:
            inverse = np.linalg.inv(structure.root_of(root.roots, group))
            to_standard = np.kron(inverse, np.eye(levels))
        # The information for this block, given the earlier factors' effects and nothing else.
        given = len(earlier) if len(earlier) * size * levels <= _MAX_SLOPES else 0
        both = slice(span.start - given, span.stop)
        cross, precision = np.split(
            np.linalg.inv(mode.factor.inverse[both, both])[given:], [given], axis=1
        )
        target = precision @ (to_standard @ mode.coefficients[span])
        target = to_standard.T @ (target + cross @ standardised[both][:given])
        information = to_standard.T @ (precision - np.eye(len(precision))) @ to_standard
        information = information.reshape(size, levels, size, levels).transpose(0, 2, 1, 3)

        rotation = np.eye(levels)
        priors = np.zeros((1, levels))
        if group == MATRIX:
            priors = np.vstack([structure.penalties[:, span], root.sds[span]])
        cuts = [0, *np.flatnonzero(np.diff(priors).any(axis=0)) + 1, levels]
        for first, last in itertools.pairwise(cuts):
            if 1 < last - first <= _MAX_ROTATED:
                same = slice(first, last)
                rotation[same, same] = np.linalg.eigh(information[0, 0, same, same])[1]
                offset = sum(map(len, rotations))
                rotated += [
                    Rotation(span.start + k * levels + first, last - first, offset)
                    for k in range(size)
                ]
                rotations.append(rotation[same, same].T.ravel())
        information = rotation.T @ information @ rotation
        target = (target.reshape(size, levels) @ rotation).ravel()
        values, vectors = np.linalg.eigh(np.einsum("abii->iab", information))
        diagonal = np.einsum("iak,ik,ibk->abi", vectors, values.clip(0), vectors).ravel()
        targets[span] = target
        if group == MATRIX:
            informations[0][span] = diagonal
        else:
            offsets = sum(map(len, slopes)), sum(map(len, informations))
            table.append(Block(group, size, levels, span.start, given, *offsets))
            informations.append(diagonal)
            from_rotated = to_standard @ np.kron(np.eye(size), rotation)
            slopes.append(-(from_rotated.T @ cross @ earlier[:given, :given]).ravel())
            earlier = linalg.block_diag(earlier, from_rotated)
            standardised[span] = to_standard @ mode.coefficients[span]
    return Blocks(
        as_table(Block, table),
        np.concatenate(slopes),
        np.concatenate(informations),
        targets,
        as_table(Rotation, rotated),
        np.concatenate(rotations),
    )


def _unpenalised(design: Design, priors: Priors, mode: Mode, exact: Array) -> Unpenalised:
    unpenalised = design.structure.unpenalised
    columns, kept = np.flatnonzero(unpenalised & ~exact), ~exact[unpenalised]
    gram = dense_factor(mode).gram[columns, :-1]
    root = np.linalg.inv(np.linalg.cholesky(gram[:, columns])).T
    slopes = -root @ (root.T @ gram)
    slopes[:, columns] = slopes[:, np.flatnonzero(exact)] = 0
    centre = mode.coefficients[columns] - slopes @ mode.coefficients[: slopes.shape[1]]
    table = prior_table(priors.coefficients)[kept]
    combinations = priors.combinations[np.ix_(kept, kept)]
    return Unpenalised(columns, centre, slopes, root.copy(), combinations, table)


def _calls(design: Design) -> Calls:
    predictor_map, table = design.structure.predictor_map, []
    places, numbers = np.empty(0, dtype=np.int64), np.empty(0)
    for step in predictor_map.steps(
        predictor_map.computed, design.structure.owners * len(design.y)
    ):
        addresses = STEP.address_of(step.forward), STEP.address_of(step.reverse)
        first_place, first_number = len(places), len(numbers)
        places, numbers = np.append(places, step.places), np.append(numbers, step.numbers)
        table.append(Call(*addresses, first_place, len(places), first_number, len(numbers)))
    return Calls(as_table(Call, table), places, numbers)


def _groups(design: Design) -> Groups:
    structure, rows = design.structure, design.rows
    table, first = [], {}
    covariates = np.empty((0, len(rows.offset)))
    for group in structure.order:
        first[group] = len(covariates)
        effects, levels = structure.groups[group].shape
        skipped = exact_effects(design) if group == structure.order[-1] else 0
        start = structure.spans[group].start + skipped * levels
        table.append(
            Grouped(group, skipped, effects - skipped, levels, start, first[group] + skipped)
        )
        covariates = np.vstack([covariates, rows.covariates[group]])
    computed = [first[group] + effect for group, effect in structure.predictor_map.computed]
    codes = np.array([rows.codes[group] for group in structure.order], dtype=np.int64)
    codes = codes.reshape(len(table), len(rows.offset))
    return Groups(as_table(Grouped, table), codes, covariates, np.array(computed, dtype=np.int64))
