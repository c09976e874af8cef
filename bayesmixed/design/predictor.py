"""The frozen terms of one formula, and those of several joined into a model's.

The terms of several predictors, joined into those of one model.
Each label gains its predictor's prefix. A grouping factor that several predictors share becomes
one factor with all of their effects, so that its clusters are still eliminated one by one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesmixed.common import Array
from bayesmixed.data.labels import level_codes
from bayesmixed.formula.records import Formula
from bayesmixed.latent.grouping import Grouping
from bayesmixed.latent.smooth import Smooth
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric

# The hidden column that says which threshold a row has. No formula can spell this name.
STAGE = "`stage`"


@dataclass(frozen=True)
class Fixed:
    """The parametric terms. The fitters see their columns times `transform`."""

    parametric: Parametric
    transform: Array
    constant: Array  # marks the columns that add up to the intercept

    @property
    def labels(self) -> list[str]:
        return [column.label for column in self.parametric.columns]

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def thresholds(self) -> Array:
        return np.array([column.sign < 0 for column in self.parametric.columns], dtype=bool)


@dataclass(frozen=True)
class Predictor:
    """Its labels are as the formula has them. `Structure` joins the predictors of a model."""

    parameter: str | None  # None for the mean
    formula: Formula
    fixed: Fixed
    smooths: tuple[Smooth, ...]
    whole_smooths: tuple[Smooth, ...]  # with the trends that other terms alias
    groups: tuple[Grouping, ...]

    @property
    def prefix(self) -> str:
        """What its labels start with, wherever they stand beside another predictor's."""
        return "" if self.parameter is None else f"{self.parameter}_"

    def unknown_levels(self, evaluator: Evaluator) -> dict[str, Array]:
        """By fixed factor, marks for the rows with a level that the fit never saw."""
        levels = dict(self.fixed.parametric.levels)
        bars = [bar for group in self.groups for bar in group.bars]
        for bar in bars:
            levels |= bar.levels if isinstance(bar, Parametric) else {}
        factors = {
            (factor, levels.get(factor.label)) for factor in self.formula.parametric_factors()
        }
        for smooth in (*self.smooths, *(bar for bar in bars if isinstance(bar, Smooth))):
            if set(smooth.spec.covariates[0].columns) <= set(evaluator.frame):  # else left out
                factors |= {(smooth.spec.covariates[0], smooth.levels)}
            factors |= {(smooth.spec.by, smooth.by_levels)} if smooth.spec.by else set()
        marks: dict[str, Array] = {}
        for factor, known in sorted(factors, key=lambda pair: pair[0].label):
            if (
                known
                and (new := level_codes(evaluator.labels(factor), known)[0] >= len(known)).any()
            ):
                marks[factor.label] = marks.get(factor.label, False) | new
        return marks


class RandomTerm(NamedTuple):
    """One predictor's effects among those of a joined grouping factor."""

    predictor: int
    group: int
    effects: slice
    grouping: Grouping  # as that predictor has it
    prefix: str

    @property
    def name(self) -> str:
        return self.prefix + self.grouping.name

    def root_of(self, roots: Array) -> Array:
        return roots[..., self.group, self.effects, self.effects]


def placed(smooths: Sequence[Smooth], start: int) -> tuple[Smooth, ...]:
    starts = start + np.cumsum([0, *(smooth.basis.size for smooth in smooths)])
    return tuple(
        replace(smooth, start=int(at)) for smooth, at in zip(smooths, starts, strict=False)
    )


def joined_fixed(predictors: Sequence[Predictor]) -> Fixed:
    columns = tuple(
        replace(column, label=predictor.prefix + column.label, term=predictor.prefix + column.term)
        for predictor in predictors
        for column in predictor.fixed.parametric.columns
    )
    parts = [predictor.fixed for predictor in predictors]
    levels = {label: known for part in parts for label, known in part.parametric.levels.items()}
    transform = np.zeros((len(columns), len(columns)))
    for part, stop in zip(parts, np.cumsum([part.size for part in parts]), strict=True):
        transform[stop - part.size : stop, stop - part.size : stop] = part.transform
    constant = np.concatenate([part.constant for part in parts])
    return Fixed(Parametric(columns, levels), transform, constant)


def joined_smooths(predictors: Sequence[Predictor], start: int) -> tuple[Smooth, ...]:
    return placed(
        [_prefixed(s, predictor.prefix) for predictor in predictors for s in predictor.smooths],
        start,
    )


def joined_groups(predictors: Sequence[Predictor]) -> tuple[tuple[Grouping, ...], list[RandomTerm]]:
    """The factors in the order in which they first appear, and each predictor's terms in them."""
    groups: dict[str, Grouping] = {}
    random_terms = []
    for index, predictor in enumerate(predictors):
        for group in predictor.groups:
            added = _prefixed_group(group, predictor.prefix)
            earlier = groups.get(group.name)
            groups[group.name] = joined = added if earlier is None else _together(earlier, added)
            effects = slice(len(joined.effects) - len(group.effects), len(joined.effects))
            place = list(groups).index(group.name)
            random_terms.append(RandomTerm(index, place, effects, group, predictor.prefix))
    return tuple(groups.values()), random_terms


def _prefixed(smooth: Smooth, prefix: str) -> Smooth:
    return replace(smooth, spec=replace(smooth.spec, label=prefix + smooth.spec.label))


def _prefixed_group(group: Grouping, prefix: str) -> Grouping:
    return replace(
        group,
        bars=tuple(
            _prefixed(bar, prefix) if isinstance(bar, Smooth) else bar for bar in group.bars
        ),
        effects=tuple(prefix + label for label in group.effects),
        sds=tuple(prefix + label for label in group.sds),
    )


def _together(first: Grouping, second: Grouping) -> Grouping:
    """Effects of different predictors are independent."""
    return Grouping(
        replace(first.spec, bars=first.spec.bars + second.spec.bars),
        first.levels,
        first.bars + second.bars,
        first.effects + second.effects,
        first.sds + second.sds,
        np.append(first.blocks, second.blocks + len(first.effects)),
        np.append(first.observed, second.observed),
        block_diag(first.transform, second.transform),
        np.append(first.spreads, second.spreads),
    )
