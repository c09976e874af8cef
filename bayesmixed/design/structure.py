"""The frozen terms of all of a model's predictors, and the layout of their coefficients."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, suggestion
from bayesmixed.design.fixed import Fixed
from bayesmixed.design.grouping import Grouping
from bayesmixed.design.joining import Share, joined_fixed, joined_groups, joined_smooths, placed
from bayesmixed.design.predictor import Predictor
from bayesmixed.formula.records import Formula, SerialSpec
from bayesmixed.predictors.protocol import PredictorMap
from bayesmixed.predictors.table import find_map
from bayesmixed.terms.mixed_form import SmoothBasis, in_eigenvectors
from bayesmixed.terms.parametric import Parametric
from bayesmixed.terms.smooth import Smooth


def wrapped(function: str, label: str, prefix: str) -> str:
    """Such as ``sd(s(x))``, with the label's prefix kept in front."""
    return f"{prefix}{function}({label.removeprefix(prefix)})"


class Shrinkage(NamedTuple):
    """One variance τ² of the matrix's coefficients."""

    label: str
    span: slice
    strengths: float | Array


class FreeCurve(NamedTuple):
    share: Share
    smooth: Smooth
    effects: slice  # among those of the joined factor


@dataclass(frozen=True)
class Structure:
    """The terms, and where each one's coefficients lie in one long vector.

    The vector holds the matrix's coefficients (all predictors' parametric ones, then smooth by
    smooth) and then each grouping factor's effects, effect by effect. The largest factor comes
    last: it is the one that the normal equations eliminate.
    """

    predictors: tuple[Predictor, ...]  # the mean's first
    learnt: dict[str, Any]
    select: bool  # whether linear terms and trends are penalised too
    precision: str | None  # the column of the rows' known precisions
    # The predictors' terms, joined.
    fixed: Fixed
    smooths: tuple[Smooth, ...]
    groups: tuple[Grouping, ...]
    shares: list[Share]
    has_probability_weights: bool = False  # the rows' weights are such, and no repeats

    @classmethod
    def of(
        cls,
        predictors: Sequence[Predictor],
        learnt: dict[str, Any],
        select: bool,
        precision: str | None,
        has_probability_weights: bool = False,
    ) -> "Structure":
        fixed = joined_fixed(predictors)
        terms = fixed, joined_smooths(predictors, fixed.size), *joined_groups(predictors)
        return cls(tuple(predictors), learnt, select, precision, *terms, has_probability_weights)

    def with_predictors(self, predictors: Sequence[Predictor]) -> "Structure":
        return Structure.of(
            predictors, self.learnt, self.select, self.precision, self.has_probability_weights
        )

    @property
    def formula(self) -> Formula:
        """The mean's."""
        return self.predictors[0].formula

    @property
    def serial(self) -> SerialSpec:
        """For a model that has one."""
        assert self.formula.serial is not None
        return self.formula.serial

    @property
    def formulas(self) -> list[Formula]:
        return [predictor.formula for predictor in self.predictors]

    @property
    def text(self) -> str:
        return "; ".join(dict.fromkeys(formula.text for formula in self.formulas))

    @property
    def width(self) -> int:
        """The number of columns of the matrix."""
        return self.smooths[-1].span.stop if self.smooths else self.fixed.size

    @cached_property
    def fixed_spans(self) -> list[slice]:
        """Each predictor's parametric columns."""
        stops = np.cumsum([0, *(own.fixed.size for own in self.predictors)]).tolist()
        return [slice(*ends) for ends in itertools.pairwise(stops)]

    @cached_property
    def owners(self) -> Array:
        """For each column of the matrix, the predictor that it belongs to."""
        sizes = [own.fixed.size for own in self.predictors]
        sizes += [sum(smooth.basis.size for smooth in own.smooths) for own in self.predictors]
        return np.repeat(np.tile(np.arange(len(self.predictors)), 2), sizes)

    def effect_owners(self, group: int) -> Array:
        """The same for each of a factor's effects."""
        shares = [share for share in self.shares if share.group == group]
        return np.concatenate([[share.predictor] * len(share.own.effects) for share in shares])

    @property
    def all_owners(self) -> Array:
        """The same for the whole vector."""
        effects = [np.repeat(self.effect_owners(g), len(self.groups[g].levels)) for g in self.order]
        return np.concatenate([self.owners, *effects])

    @cached_property
    def _smooth_owners(self) -> dict[str, int]:
        return {s.label: k for k in range(len(self.predictors)) for s in self.smooths_of(k)}

    def owner_of(self, smooth: Smooth) -> int:
        """By its label, since a level's curve may have no columns."""
        return self._smooth_owners[smooth.label]

    def smooths_of(self, predictor: int) -> list[Smooth]:
        before = sum(len(own.smooths) for own in self.predictors[:predictor])
        return list(self.smooths[before : before + len(self.predictors[predictor].smooths)])

    def shares_of(self, predictor: int) -> list[Share]:
        return [share for share in self.shares if share.predictor == predictor]

    @cached_property
    def order(self) -> list[int]:
        """The grouping factors from the smallest to the largest."""
        sizes = [(own.total_levels or 0, int(np.prod(own.shape))) for own in self.groups]
        return sorted(range(len(sizes)), key=sizes.__getitem__)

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

    @cached_property
    def fields(self) -> list[Smooth]:
        """The fields that keep their sparse precision."""
        return [smooth for smooth in self.smooths if smooth.basis.field is not None]

    @cached_property
    def dense_columns(self) -> Array:
        """The matrix's columns but for theirs."""
        return np.delete(np.arange(self.width), np.r_[:0, *(own.span for own in self.fields)])

    def with_dense_fields(self, reason: str, for_good: bool = False) -> "Structure":
        """For what needs independent priors on all columns, which `reason` names. Unless that is
        the model itself, each basis remembers its map."""

        def dense(smooth: Smooth) -> SmoothBasis | None:
            if (field := smooth.basis.field) is None:
                return None
            basis = in_eigenvectors(smooth.label, field, reason)
            return basis if for_good else replace(basis, source=field)

        return self._with_bases(dense)

    def with_sparse_fields(self) -> "Structure":
        """The model's own structure, where a fitter has changed it."""
        return self._with_bases(
            lambda own: own.basis.source and SmoothBasis.of_field(own.basis.source)
        )

    def _with_bases(self, change: Callable[[Smooth], Any]) -> "Structure":
        """`change` gives a smooth's new basis, or None."""
        predictors = []
        for own in self.predictors:
            bases = {smooth.label: new for smooth in own.smooths if (new := change(smooth))}
            smooths, whole = (
                placed(
                    [replace(s, basis=bases.get(s.label, s.basis)) for s in given], own.fixed.size
                )
                for given in (own.smooths, own.whole_smooths)
            )
            predictors.append(replace(own, smooths=smooths, whole_smooths=whole))
        return self.with_predictors(predictors)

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
                Shrinkage(self.trend_label(s), s.trend, 1.0) for s in self.smooths if s.basis.free
            ]
        return found

    def shrinkages_of(self, smooth: Smooth) -> Array:
        """Marks those of its wiggly part."""
        return self.penalties[:, smooth.penalised].sum(axis=1) > 0

    @cached_property
    def held(self) -> Array:
        """Each shrinkage's τ if it is held, and else NaN."""
        known = {label: s.held for s in self.smooths for label in s.variance_labels}
        return np.array([known.get(own.label) for own in self.shrinkages], dtype=float)

    def with_held(self, deviations: Array) -> Array:
        """The shrinkages' τ, with the held ones in their places."""
        return np.where(np.isnan(self.held), deviations, self.held)

    def holding(self, deviations: Mapping[str, float]) -> "Structure":
        """With the smooths of these labels held at these τ."""

        def changed(smooths: Sequence[Smooth], prefix: str) -> tuple[Smooth, ...]:
            return tuple(replace(s, held=deviations.get(prefix + s.label, s.held)) for s in smooths)

        return self.with_predictors(
            [replace(own, smooths=changed(own.smooths, own.prefix)) for own in self.predictors]
        )

    @property
    def shrinkage_owners(self) -> Array:
        return self.owners[[shrinkage.span.start for shrinkage in self.shrinkages]]

    def trend_label(self, smooth: Smooth) -> str:
        return wrapped("trend", smooth.label, self.predictors[self.owner_of(smooth)].prefix)

    @cached_property
    def penalties(self) -> Array:
        """Theta by columns: a column's prior precision is the sum of these over τ²."""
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
    def predictor_map(self) -> PredictorMap:
        """From the coefficients to the predictors."""
        return find_map(self)

    @property
    def scalings(self) -> list[tuple[int, int, slice]]:
        """The grouping factor, the effect and the smooth's columns of each cluster scaling."""
        pairs = zip(self.predictor_map.computed, self.predictor_map.input_spans, strict=True)
        return [(*effect, span) for effect, span in pairs]

    @cached_property
    def free_curves(self) -> list[FreeCurve]:
        """The `fs` terms."""
        found = []
        for share in self.shares:
            group = self.groups[share.group]
            for bar in group.bars:
                if isinstance(bar, Smooth):
                    first = group.effects.index(f"{bar.label}[1]")
                    if share.effects.start <= first < share.effects.stop:
                        found.append(FreeCurve(share, bar, slice(first, first + bar.basis.size)))
        return found

    def with_more_levels(self, groups: tuple[Grouping, ...]) -> "Structure":
        """With levels added after the fit, which must not change which factor counts as largest."""
        structure = replace(self, groups=groups)
        vars(structure)["order"] = self.order
        return structure

    def with_largest(self, levels: tuple[Any, ...]) -> "Structure":
        """For one predictor: with other levels of the largest factor."""
        groups, (mean,) = list(self.groups), self.predictors
        groups[self.order[-1]] = replace(groups[self.order[-1]], levels=levels)
        return self.with_predictors([replace(mean, groups=tuple(groups))])

    def narrowed(self, width: int) -> "Structure":
        """The same random effects, all covariates taken as known, beside `width` free columns."""
        fixed = Fixed(Parametric((), {}), np.eye(width), np.zeros(width, dtype=bool))
        groups = tuple(replace(g, observed=np.ones_like(g.observed)) for g in self.groups)
        return replace(self, fixed=fixed, smooths=(), groups=groups, select=False)

    def places_of(self, group: int, codes: Array) -> Array:
        """Effects by the given levels: where each lies in the long vector."""
        size, levels = self.groups[group].shape
        return self.spans[group].start + levels * np.arange(size)[:, None] + codes

    def effects_of(self, group: int, coefficients: Array) -> Array:
        """A factor's part of the long vector (the last axis), as effects by levels."""
        part = coefficients[..., self.spans[group]]
        return part.reshape(*part.shape[:-1], *self.groups[group].shape)

    def find_predictor(self, parameter: str | None) -> int:
        names = [own.parameter for own in self.predictors]
        parameter = parameter if parameter is None else str(parameter)  # a category's label
        if parameter not in names:
            others = [name for name in names if name is not None]
            advice = f"{suggestion(parameter, others)} " if others else ""
            raise ValueError(
                f"The model has no formula for the parameter {parameter!r}. {advice}Leave "
                "`parameter` out for the mean; family_parameters() has the constant ones."
            )
        return names.index(parameter)

    def find_group(self, name: str) -> int:
        """Of any predictor."""
        return _matching(name, self.shares, "").group

    def find_share(self, name: str, parameter: str | None) -> Share:
        own = self.shares_of(self.find_predictor(parameter))
        advice = ""
        for other in self.shares:
            if _is_named(other, name):
                owner = self.predictors[other.predictor].parameter
                advice = f" It is in another formula: pass parameter={owner!r}."
        return _matching(name, own, advice)


def _is_named(share: Share, name: str) -> bool:
    return sorted(str(name).split(":")) == sorted(share.own.name.split(":"))


def _matching(name: str, shares: list[Share], advice: str) -> Share:
    for share in shares:
        if _is_named(share, name):
            return share
    advice = advice or f" {suggestion(name, [share.own.name for share in shares])}"
    raise ValueError(f"Unknown grouping factor {name!r}.{advice}")
