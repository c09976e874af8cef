"""The frozen terms of a model: all that it takes to turn new rows into columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, suggestion
from bayesmixed.design.fixed import Fixed
from bayesmixed.design.grouping import Grouping, group_labels
from bayesmixed.formula.records import Formula
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric
from bayesmixed.terms.smooth import Smooth
from bayesmixed.terms.values import level_codes


class Shrinkage(NamedTuple):
    """One variance τ² of the matrix's coefficients."""

    label: str
    span: slice
    strengths: float | Array


class Rows(NamedTuple):
    """Rows as columns. Unseen groups have codes beyond the fitted levels."""

    offset: Array
    matrix: Array
    codes: tuple[Array, ...]
    covariates: tuple[Array, ...]
    unseen: tuple[list[str], ...]

    def take(self, rows: slice | Array) -> "Rows":
        codes = tuple(codes[rows] for codes in self.codes)
        covariates = tuple(np.ascontiguousarray(values[:, rows]) for values in self.covariates)
        return Rows(self.offset[rows], self.matrix[rows], codes, covariates, self.unseen)

    def are_finite(self) -> Array:
        parts = [self.offset[:, None], self.matrix, *(values.T for values in self.covariates)]
        return np.all([np.isfinite(part).all(axis=1) for part in parts], axis=0)


@dataclass(frozen=True)
class Structure:
    """The terms, and where each one's coefficients lie in one long vector.

    The vector holds the matrix's coefficients (parametric, then smooth by smooth) and then each
    grouping factor's effects, effect by effect. The largest factor comes last: it is the one
    that the normal equations eliminate.
    """

    formula: Formula
    learnt: dict[str, Any]
    fixed: Fixed
    smooths: tuple[Smooth, ...]
    groups: tuple[Grouping, ...]
    select: bool = False  # whether linear terms and trends are penalised too
    whole_smooths: tuple[Smooth, ...] = ()  # with the trends that other terms alias
    precision: str | None = None  # the column of the rows' known precisions

    @property
    def width(self) -> int:
        """The number of columns of the matrix."""
        return self.smooths[-1].span.stop if self.smooths else self.fixed.size

    @property
    def mass_points(self) -> int:
        return max((group.spec.mass_points for group in self.groups), default=0)

    @cached_property
    def order(self) -> list[int]:
        """The grouping factors from the smallest to the largest."""
        return sorted(range(len(self.groups)), key=lambda g: int(np.prod(self.groups[g].shape)))

    @cached_property
    def spans(self) -> list[slice]:
        spans, start = {}, self.width
        for index in self.order:
            spans[index] = slice(start, start + int(np.prod(self.groups[index].shape)))
            start = spans[index].stop
        return [spans[index] for index in range(len(self.groups))]

    @cached_property
    def joint_size(self) -> int:
        """The number of coefficients before the largest factor's."""
        return self.spans[self.order[-1]].start if self.groups else self.width

    @cached_property
    def size(self) -> int:
        return self.spans[self.order[-1]].stop if self.groups else self.width

    @property
    def constant(self) -> Array:
        """Marks the matrix's columns that add up to the intercept."""
        return np.pad(self.fixed.constant, (0, self.width - self.fixed.size))

    @property
    def smooth_terms(self) -> list[str]:
        return list(dict.fromkeys(smooth.term for smooth in self.smooths))

    @cached_property
    def term_columns(self) -> dict[str, Array]:
        """The matrix's columns by term label, the intercept and thresholds apart."""
        found: dict[str, list[int]] = {}
        for index, column in enumerate(self.fixed.parametric.columns):
            if not self.fixed.constant[index]:
                found.setdefault(column.term, []).append(index)
        for smooth in self.smooths:
            found.setdefault(smooth.term, []).extend(range(smooth.span.start, smooth.span.stop))
        return {label: np.array(columns) for label, columns in found.items()}

    @cached_property
    def shrinkages(self) -> list[Shrinkage]:
        """The variances of the matrix's columns: each smooth's, and then those of selection."""
        found = [
            Shrinkage(label, smooth.penalised, strengths)
            for smooth in self.smooths
            for label, strengths in zip(smooth.variance_labels, smooth.basis.strengths, strict=True)
        ]
        if self.select:
            for label, columns in self.term_columns.items():
                if columns[0] < self.fixed.size:
                    found.append(Shrinkage(label, slice(columns[0], columns[-1] + 1), 1.0))
            found += [
                Shrinkage(f"trend({s.label})", s.trend, 1.0) for s in self.smooths if s.basis.free
            ]
        return found

    @cached_property
    def penalties(self) -> Array:
        """Variances by columns: a column's prior precision is the sum of these over τ²."""
        penalties = np.zeros((len(self.shrinkages), self.width))
        for index, shrinkage in enumerate(self.shrinkages):
            penalties[index, shrinkage.span] = shrinkage.strengths
        return penalties

    @property
    def penalised_spans(self) -> list[slice]:
        return list(
            {shrinkage.span.start: shrinkage.span for shrinkage in self.shrinkages}.values()
        )

    @cached_property
    def unpenalised(self) -> Array:
        return self.penalties.sum(axis=0) == 0

    @cached_property
    def scalings(self) -> list[tuple[int, int, slice]]:
        """The grouping factor, the effect and the smooth's columns of each cluster scaling."""
        return [
            (index, effect, self.smooths[smooth].span)
            for index, group in enumerate(self.groups)
            for effect, smooth in enumerate(group.scales)
            if smooth >= 0
        ]

    @property
    def free_curves(self) -> list[tuple[int, Smooth, slice]]:
        """The grouping factor, the basis and the effects of each `fs` term."""
        found = []
        for index, group in enumerate(self.groups):
            for bar in group.bars:
                if isinstance(bar, Smooth):
                    first = group.effects.index(f"{bar.term}[1]")
                    found.append((index, bar, slice(first, first + bar.basis.size)))
        return found

    def with_more_levels(self, groups: tuple[Grouping, ...]) -> "Structure":
        """With levels added after the fit, which must not change which factor counts as largest."""
        structure = replace(self, groups=groups)
        vars(structure)["order"] = self.order
        return structure

    def effects_of(self, group: int, coefficients: Array) -> Array:
        """A factor's part of the long vector (the last axis), as effects by levels."""
        part = coefficients[..., self.spans[group]]
        return part.reshape(*part.shape[:-1], *self.groups[group].shape)

    def find_group(self, name: str) -> int:
        for index, group in enumerate(self.groups):
            if sorted(str(name).split(":")) == sorted(group.name.split(":")):
                return index
        known = [group.name for group in self.groups]
        raise ValueError(f"Unknown grouping factor {name!r}. {suggestion(name, known)}")

    def unknown_levels(self, frame: pd.DataFrame) -> dict[str, Array]:
        """By fixed factor, marks for the rows with a level that the fit never saw."""
        evaluator = Evaluator(frame, dict(self.learnt))
        levels = dict(self.fixed.parametric.levels)
        for bar in (bar for group in self.groups for bar in group.bars):
            levels |= bar.levels if isinstance(bar, Parametric) else {}
        factors = {(own, levels.get(own.label)) for own in self.formula.parametric_factors()}
        for smooth in self.smooths:
            factors |= {(smooth.spec.covariates[0], smooth.levels)}
            factors |= {(smooth.spec.by, smooth.by_levels)} if smooth.spec.by else set()
        found: dict[str, Array] = {}
        for factor, known in sorted(factors, key=lambda pair: pair[0].label):
            if (
                known
                and (new := level_codes(evaluator.labels(factor), known)[0] >= len(known)).any()
            ):
                found[factor.label] = found.get(factor.label, False) | new
        return found

    def rows(self, frame: pd.DataFrame, grouped: bool = True) -> Rows:
        """Encode complete rows. Unless `grouped`, they need no grouping columns."""
        evaluator = Evaluator(frame, dict(self.learnt))
        matrix = np.empty((len(frame), self.width))
        matrix[:, : self.fixed.size] = (
            self.fixed.parametric.matrix(evaluator) @ self.fixed.transform
        )
        for smooth in self.smooths:
            matrix[:, smooth.span] = smooth.matrix(evaluator)
        offset = sum(map(evaluator.numbers, self.formula.offsets), np.zeros(len(frame)))
        coded = [
            level_codes(group_labels(group.spec, evaluator), group.levels)
            if grouped
            else (np.full(len(frame), len(group.levels)), [""])
            for group in self.groups
        ]
        return Rows(
            offset,
            matrix,
            tuple(codes for codes, _ in coded),
            tuple(group.covariates(evaluator) for group in self.groups),
            tuple(unseen for _, unseen in coded),
        )
