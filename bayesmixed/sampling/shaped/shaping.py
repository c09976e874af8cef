"""The shaped sampler's change of variables, read off a likelihood fit."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objective import Mode
from bayesmixed.priors.distribution import prior_table
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.hyper import Hyper, unpack
from bayesmixed.sampling.row_density import RowModel, row_model
from bayesmixed.sampling.start import Start
from bayesmixed.system.variances import group_root

_MAX_ROTATED = 1500
_MAX_SLOPES = 10**6


class Blocks(NamedTuple):
    """The matrix's columns and the smaller grouping factors, each as levels of effects.

    Levels that share a prior are rotated so that the information about them is nearly diagonal.
    A factor's target follows the earlier factors' effects, which matters where they are nested.
    """

    # group (-1 for the matrix), effects, levels, start, offset in `slopes`, offset in
    # `information`, and the number of earlier effects that it follows
    table: Array
    slopes: Array  # of the targets on the earlier factors' rotated effects
    information: Array
    targets: Array  # laid out like the coefficients
    rotated: Array  # start, size, offset in `rotations`
    rotations: Array


class Unpenalised(NamedTuple):
    """β = centre + slopes·(the other joint coefficients) + root·u."""

    columns: Array
    centre: Array
    slopes: Array
    root: Array
    combinations: Array
    priors: Array


class Groups(NamedTuple):
    """The grouping factors, the largest last."""

    table: Array  # group, effects, levels, start, first row of `covariates`
    codes: Array
    covariates: Array
    scalings: Array  # row of `covariates`, first and last-plus-one column of the smooth


class Data(NamedTuple):
    columns: Array  # the matrix, transposed
    offset: Array
    rows: RowModel
    working_weights: Array
    working: Array
    exact: bool  # the working model is the model, so the largest factor integrates out
    robust: bool  # the clusters are multivariate t


class Shaping(NamedTuple):
    hyper: Hyper
    blocks: Blocks
    unpenalised: Unpenalised
    groups: Groups
    data: Data
    penalties: Array
    theta: Array
    shear: Array  # the noise moves by this times tanh(θ − `theta`), which spares the far tails
    size: int


def make_shaping(design: Design, priors: Priors, start: Start) -> Shaping:
    mode, family = start.objective.mode(unpack(start.theta, start.hyper)), design.family
    working = (design.precisions, design.y) if family.is_linear else (mode.weights, mode.working)
    data = Data(
        design.rows.matrix.T.copy(),
        design.rows.offset,
        row_model(design),
        *working,
        family.is_linear,
        family.clusters == "student",
    )
    return Shaping(
        start.hyper,
        _blocks(design, mode),
        _unpenalised(design, priors, mode),
        _groups(design),
        data,
        design.structure.penalties,
        start.theta,
        np.zeros((len(start.theta), 0)),
        design.structure.size,
    )


def non_centred(shaping: Shaping) -> Shaping:
    """With each penalised coefficient of the matrix as its prior deviation times its noise."""
    blocks, width = shaping.blocks, shaping.penalties.shape[1]
    information = blocks.information.copy()
    targets = blocks.targets.copy()
    shear = shaping.shear.copy()
    information[:width] = targets[:width] = 0
    if shear.size:
        shear[:, np.flatnonzero(shaping.penalties.any(axis=0))] = 0
    rotated = blocks.rotated[blocks.rotated[:, 0] >= width]
    blocks = blocks._replace(information=information, targets=targets, rotated=rotated)
    return shaping._replace(blocks=blocks, shear=shear)


def _blocks(design: Design, mode: Mode) -> Blocks:
    structure, root = design.structure, mode.factor.root
    table = [(-1, 1, structure.width, 0, 0, 0, 0)]
    slopes, earlier = [np.empty(0)], np.empty((0, 0))
    informations, rotations = [np.zeros(structure.width)], [np.empty(0)]
    rotated, (targets, standardised) = [], np.zeros((2, structure.joint_size))
    parts = [(-1, 1, span) for span in structure.penalised_spans]
    parts += [
        (g, len(structure.groups[g].effects), structure.spans[g]) for g in structure.order[:-1]
    ]
    for group, size, span in parts:
        levels = (span.stop - span.start) // size
        to_standard: Array
        if group < 0:
            to_standard = np.diag(1 / root.deviations[span])
        else:
            inverse = np.linalg.inv(group_root(structure, root.roots, group))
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
        priors = structure.penalties[:, span] if group < 0 else np.zeros((1, levels))
        cuts = [0, *np.flatnonzero(np.diff(priors).any(axis=0)) + 1, levels]
        for first, last in itertools.pairwise(cuts):
            if 1 < last - first <= _MAX_ROTATED:
                same = slice(first, last)
                rotation[same, same] = np.linalg.eigh(information[0, 0, same, same])[1]
                offset = sum(map(len, rotations))
                rotated += [
                    (span.start + k * levels + first, last - first, offset) for k in range(size)
                ]
                rotations.append(rotation[same, same].T.ravel())
        information = rotation.T @ information @ rotation
        target = (target.reshape(size, levels) @ rotation).ravel()
        values, vectors = np.linalg.eigh(np.einsum("abii->iab", information))
        diagonal = np.einsum("iak,ik,ibk->abi", vectors, values.clip(0), vectors).ravel()
        targets[span] = target
        if group < 0:
            informations[0][span] = diagonal
        else:
            offsets = sum(map(len, slopes)), sum(map(len, informations))
            table.append((group, size, levels, span.start, *offsets, given))
            informations.append(diagonal)
            from_rotated = to_standard @ np.kron(np.eye(size), rotation)
            slopes.append(-(from_rotated.T @ cross @ earlier[:given, :given]).ravel())
            earlier = linalg.block_diag(earlier, from_rotated)
            standardised[span] = to_standard @ mode.coefficients[span]
    return Blocks(
        _table(table, 7),
        np.concatenate(slopes),
        np.concatenate(informations),
        targets,
        _table(rotated, 3),
        np.concatenate(rotations),
    )


def _unpenalised(design: Design, priors: Priors, mode: Mode) -> Unpenalised:
    columns = np.flatnonzero(design.structure.unpenalised)
    gram = mode.factor.gram[columns, :-1]
    root = np.linalg.inv(np.linalg.cholesky(gram[:, columns])).T
    slopes = -root @ (root.T @ gram)
    slopes[:, columns] = 0
    centre = mode.coefficients[columns] - slopes @ mode.coefficients[: slopes.shape[1]]
    table = prior_table(priors.coefficients)
    return Unpenalised(columns, centre, slopes, root.copy(), priors.combinations, table)


def _groups(design: Design) -> Groups:
    structure, rows = design.structure, design.rows
    table, first = [], {}
    covariates = np.empty((0, len(design.y)))
    for group in structure.order:
        first[group] = len(covariates)
        table.append(
            (group, *structure.groups[group].shape, structure.spans[group].start, first[group])
        )
        covariates = np.vstack([covariates, rows.covariates[group]])
    scalings = [(first[g] + k, span.start, span.stop) for g, k, span in structure.scalings]
    codes = _table([rows.codes[group] for group in structure.order], len(design.y))
    return Groups(_table(table, 5), codes, covariates, _table(scalings, 3))


def _table(rows: list, width: int) -> Array:
    return np.array(rows, dtype=np.int64).reshape(-1, width)
