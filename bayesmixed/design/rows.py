"""Rows of data as columns of the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.data.labels import level_codes
from bayesmixed.design.banded import Banded, Matrix, check_cells, one_after_another, side_by_side
from bayesmixed.design.series import coupling_term
from bayesmixed.design.structure import Structure
from bayesmixed.latent.grouping import group_labels
from bayesmixed.terms.evaluate import Evaluator

BANDED_CELLS = 500_000  # from here on, banded rows are faster


class Rows(NamedTuple):
    """One predictor's rows, in which the other predictors' columns are zero, or several
    predictors' rows one after another. Unseen groups have codes beyond the fitted levels."""

    offset: Array
    matrix: Matrix
    codes: tuple[Array, ...]
    covariates: tuple[Array, ...]
    unseen: tuple[list[str], ...]
    sparse_codes: tuple[Array, ...] = ()  # the rows' levels, for each block of sparse precision
    # For each random effect in the matrix that the rows leave out, `Smooth.typical_sds`.
    left_out: tuple[Array, ...] = ()

    def take(self, rows: slice | Array) -> "Rows":
        codes = tuple(codes[rows] for codes in self.codes)
        covariates = tuple(np.ascontiguousarray(values[:, rows]) for values in self.covariates)
        matrix = self.matrix.take(rows) if isinstance(self.matrix, Banded) else self.matrix[rows]
        levels = tuple(codes[rows] for codes in self.sparse_codes)
        left_out = tuple(sds[rows] for sds in self.left_out)
        return Rows(self.offset[rows], matrix, codes, covariates, self.unseen, levels, left_out)

    def are_finite(self) -> Array:
        matrix = self.matrix
        if isinstance(matrix, Banded):
            matrix = matrix.raw @ np.zeros((matrix.raw.shape[1], 1))
        parts = [self.offset[:, None], matrix, *(values.T for values in self.covariates)]
        return np.all([np.isfinite(part).all(axis=1) for part in parts], axis=0)


def stacked(parts: Sequence[Rows]) -> Rows:
    """The same rows' parts for several predictors, one after another."""
    if len(parts) == 1:
        return parts[0]
    matrices = [part.matrix for part in parts]
    return Rows(
        np.concatenate([part.offset for part in parts]),
        one_after_another(matrices) if isinstance(matrices[0], Banded) else np.vstack(matrices),
        tuple(map(np.concatenate, zip(*(part.codes for part in parts), strict=True))),
        tuple(map(np.hstack, zip(*(part.covariates for part in parts), strict=True))),
        parts[0].unseen,
    )


def encode(
    structure: Structure, frame: pd.DataFrame, predictors: Sequence[int], grouped: bool = True
) -> list[Rows]:
    """Complete rows, for each of these predictors. They need no other predictor's columns and,
    unless `grouped`, no grouping columns."""
    evaluator, count = Evaluator(frame, dict(structure.learnt)), len(frame)
    used = {term.group for term in structure.random_terms if term.predictor in predictors}
    coded: list[tuple[Array, list[str]]] = []
    for index, group in enumerate(structure.groups):
        if index not in used:
            coded.append((np.zeros(count, dtype=int), []))  # any level, since its covariates are 0
        elif grouped:
            coded.append(level_codes(group_labels(group.spec, evaluator), group.levels))
        else:
            coded.append((np.full(count, len(group.levels)), [""]))
    codes, unseen = tuple(known for known, _ in coded), tuple(new for _, new in coded)
    return [
        Rows(
            sum(
                map(evaluator.numbers, structure.predictors[index].formula.offsets), np.zeros(count)
            ),
            _matrix(structure, index, evaluator, grouped),
            codes,
            _covariates(structure, index, evaluator),
            unseen,
            tuple(block.inputs(evaluator)[:, 0].astype(int) for block in structure.sparse_blocks),
            () if grouped else _left_out(structure, index, evaluator),
        )
        for index in predictors
    ]


def _left_out(structure: Structure, predictor: int, evaluator: Evaluator) -> tuple[Array, ...]:
    zeros = np.zeros(len(evaluator.frame))
    return tuple(
        block.typical_sds(evaluator) if structure.owner_of(block) == predictor else zeros
        for block in structure.random_blocks
    )


def _is_banded(structure: Structure, rows: int) -> bool:
    """Computed covariates and coupled rows need dense columns to reweigh."""
    is_large = rows * (structure.width - 4 * structure.fixed.size) > BANDED_CELLS
    is_plain = not (structure.predictor_map.computed or coupling_term(structure.formula))
    return bool(structure.sparse_blocks or (is_large and is_plain))


def _banded(structure: Structure, predictor: int, evaluator: Evaluator, grouped: bool) -> Banded:
    fixed, span = structure.predictors[predictor].fixed, structure.fixed_spans[predictor]
    parametric = sparse.csr_array(fixed.parametric.matrix(evaluator) @ fixed.transform)
    smooths = [s for s in structure.smooths_of(predictor) if grouped or not s.spec.is_random]
    parts = [(parametric, np.eye(fixed.size)), *(smooth.banded(evaluator) for smooth in smooths)]
    raws, transforms = zip(*parts, strict=True)
    used = np.r_[(span, *(smooth.span for smooth in smooths))]
    transform = sparse.block_diag(list(map(sparse.csr_array, transforms)), format="csr")
    into_all = sparse.eye_array(structure.width, format="csr")[used]
    return Banded(
        side_by_side(list(map(sparse.csr_array, raws))), sparse.csr_array(transform) @ into_all
    )


def _matrix(structure: Structure, predictor: int, evaluator: Evaluator, grouped: bool) -> Matrix:
    if _is_banded(structure, len(evaluator.frame)):
        return _banded(structure, predictor, evaluator, grouped)
    check_cells(len(evaluator.frame) * len(structure.predictors), structure.width)
    matrix = np.zeros((len(evaluator.frame), structure.width))
    fixed = structure.predictors[predictor].fixed
    matrix[:, structure.fixed_spans[predictor]] = (
        fixed.parametric.matrix(evaluator) @ fixed.transform
    )
    for smooth in structure.smooths_of(predictor):
        if grouped or not smooth.spec.is_random:
            matrix[:, smooth.span] = smooth.matrix(evaluator)
    return matrix


def _covariates(structure: Structure, predictor: int, evaluator: Evaluator) -> tuple[Array, ...]:
    covariates = [
        np.zeros((len(group.effects), len(evaluator.frame))) for group in structure.groups
    ]
    for term in structure.random_terms_of(predictor):
        covariates[term.group][term.effects] = term.grouping.covariates(evaluator)
    return tuple(covariates)
