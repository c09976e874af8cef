"""Which new rows the fitted rows can determine.

Where columns are aliased, the fitted rows all satisfy some linear relations, such as "the indicator
of this empty cell is zero". The prediction for a row that breaks one would depend on which column
happened to be dropped. The relations are found from the formula and the fitted rows alone, which
every saved fit holds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.fitting.columns import seeks_all_aliases
from bayesmixed.design.predictor import Predictor
from bayesmixed.latent.smooth import Smooth
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric, code_terms
from bayesmixed.terms.standardise import independent_columns
from bayesmixed.terms.summaries import triangular_factor

_SAMPLE = 2000


class _Columns(NamedTuple):
    """The unpenalised columns of the fixed part or of a bracket, the aliased ones included."""

    parametric: Parametric
    smooths: tuple[Smooth, ...] = ()

    @property
    def terms(self) -> Array:
        trends = [smooth.term for smooth in self.smooths for _ in range(smooth.basis.free)]
        return np.array([column.term for column in self.parametric.columns] + trends)

    def matrix(self, evaluator: Evaluator) -> Array:
        trends = [smooth.trend_matrix(evaluator) for smooth in self.smooths]
        return np.hstack([self.parametric.matrix(evaluator), *trends])


class _Relations(NamedTuple):
    columns: _Columns
    coefficients: Array  # columns by relations; the fitted rows times these are zero
    tolerances: Array
    terms: Array  # the term of each relation's aliased column
    group: str = ""  # the grouping factor, for a bracket

    def broken(self, evaluator: Evaluator) -> Array:
        """Rows by relations."""
        matrix = self.columns.matrix(evaluator)
        rounding = 1e-10 * np.abs(matrix) @ np.abs(self.coefficients)
        broken = np.abs(matrix @ self.coefficients) > self.tolerances + rounding
        for smooth in self.columns.smooths:
            # Beyond its range a curved trend goes straight on, by design and unlike its alias.
            if smooth.trend_degree > 1:
                sizes = np.abs(self.coefficients[self.columns.terms == smooth.term])
                involved = sizes.max(axis=0) > self.tolerances
                broken &= ~np.outer(smooth.is_beyond(smooth.inputs(evaluator)), involved)
        return broken


@dataclass(frozen=True)
class Estimability:
    predictor: Predictor
    learnt: dict[str, Any]
    relations: tuple[_Relations, ...]

    def undetermined(self, frame: pd.DataFrame, with_effects: bool = True) -> dict[str, Array]:
        """By the term at fault, marks for the complete rows that the fit cannot determine."""
        marks_by_term = self.predictor.unknown_levels(Evaluator(frame, dict(self.learnt)))
        known = ~any_marks(marks_by_term, len(frame))
        evaluator = Evaluator(frame[known], dict(self.learnt))

        def add(term: str, marks: Array) -> None:
            if marks.any():
                marks_by_term.setdefault(term, np.zeros(len(frame), dtype=bool))[known] |= marks

        for smooth in self.predictor.smooths:
            if smooth.known_at:
                elsewhere = ~smooth.is_known(smooth.inputs(evaluator))
                add(smooth.label, elsewhere & (smooth.multiplier(evaluator) != 0))
        for relations in self.relations:
            if with_effects or not relations.group:
                for term, marks in zip(relations.terms, relations.broken(evaluator).T, strict=True):
                    add(f"({term} | {relations.group})" if relations.group else str(term), marks)
        return marks_by_term


def any_marks(marks: dict[str, Array], count: int) -> Array:
    return np.any([np.zeros(count, dtype=bool), *marks.values()], axis=0)


def find_estimability(
    predictor: Predictor, learnt: dict[str, Any], frame: pd.DataFrame, weights: Array, trials: Array
) -> Estimability:
    """From the fitted rows."""
    evaluator = Evaluator(frame, dict(learnt))
    sets = []
    for columns, group in column_sets(predictor, evaluator):
        in_turn = bool(group) or seeks_all_aliases(
            columns.parametric, len(columns.terms), weights, trials
        )
        sets.append(_relations(columns, group, evaluator, weights, in_turn))
    return Estimability(predictor, learnt, tuple(relations for relations in sets if relations))


def estimability_from(
    predictor: Predictor, evaluator: Evaluator, factors: Sequence[Array], count: int
) -> Estimability:
    """From the triangular factor of each of the `column_sets` over so many rows."""
    sets = []
    for (columns, group), factor in zip(column_sets(predictor, evaluator), factors, strict=True):
        if factor.shape != (len(columns.terms),) * 2:
            raise ValueError("A triangular factor does not suit its columns.")
        if not (kept := independent_columns(factor)).all():
            coefficients = _null_vectors(factor, kept, in_turn=True)
            # No one row's misfit exceeds the root of all rows' squares.
            sizes, misfits = (
                np.linalg.norm(part, axis=0) for part in (factor[1:, ~kept], factor @ coefficients)
            )
            tolerances = 1e-5 * sizes + 10 * count**0.5 * misfits
            sets.append(_Relations(columns, coefficients, tolerances, columns.terms[~kept], group))
    return Estimability(predictor, evaluator.learnt, tuple(sets))


def column_sets(predictor: Predictor, evaluator: Evaluator) -> Iterator[tuple[_Columns, str]]:
    """Those that may have aliases: the fixed part's, and some brackets' with their factor."""
    parametric = code_terms(predictor.formula.terms, predictor.fixed.parametric.levels, evaluator)
    fixed = _Columns(parametric, tuple(s for s in predictor.whole_smooths if s.basis.free))
    if len(fixed.terms):
        yield fixed, ""
    for group in predictor.groups:
        # A free curve may have put an intercept of its own before the formula's bars.
        specs = [spec for spec in reversed(group.spec.bars) if not spec.curve]
        bars = [bar for bar in reversed(group.bars) if isinstance(bar, Parametric)]
        for spec, bar in zip(specs, bars, strict=False):
            whole = _Columns(code_terms(spec.terms, bar.levels, evaluator))
            if len(whole.terms) > len(bar.columns):
                yield whole, group.name


def _relations(
    columns: _Columns, group: str, evaluator: Evaluator, weights: Array, in_turn: bool
) -> _Relations | None:
    # Columns that are independent in a sample of the rows are so in all, which saves time.
    sample = evenly_spaced(len(weights), _SAMPLE)
    for rows in (sample, slice(None)) if len(sample) < len(weights) else (sample,):
        matrix = columns.matrix(replace(evaluator, frame=evaluator.frame.iloc[rows]))
        factor = triangular_factor(matrix, weights[rows])
        if (kept := independent_columns(factor, in_turn)).all():
            return None
    coefficients = _null_vectors(factor, kept, in_turn)
    # New rows may have been rounded to single precision, and no fitted row may fail.
    tolerances = 1e-5 * matrix[:, ~kept].std(axis=0) + 10 * np.abs(matrix @ coefficients).max(
        axis=0
    )
    return _Relations(columns, coefficients, tolerances, columns.terms[~kept], group)


def _null_vectors(factor: Array, kept: Array, in_turn: bool) -> Array:
    basis = np.flatnonzero(kept)[: None if in_turn else 1]
    coefficients = np.eye(len(kept))[:, ~kept]
    orthogonal, triangle = np.linalg.qr(factor[:, basis])
    coefficients[basis] = -np.linalg.solve(triangle, orthogonal.T @ factor[:, ~kept])
    return coefficients
