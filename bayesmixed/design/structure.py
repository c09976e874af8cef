"""The frozen terms of all of a model's predictors, and the layout of their coefficients."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, suggestion
from bayesmixed.design.predictor import (
    Fixed,
    Predictor,
    RandomTerm,
    joined_fixed,
    joined_groups,
    joined_smooths,
    placed,
)
from bayesmixed.formula.records import Formula
from bayesmixed.latent.diagonal import DiagonalPrior, Shaped
from bayesmixed.latent.grouping import Grouping
from bayesmixed.latent.protocol import Block, Form, Hyperparameter
from bayesmixed.latent.selection import Selection
from bayesmixed.latent.smooth import Smooth
from bayesmixed.latent.theta import Theta
from bayesmixed.predictors.protocol import PredictorMap
from bayesmixed.predictors.table import find_map
from bayesmixed.terms.parametric import Parametric


def wrapped(function: str, label: str, prefix: str) -> str:
    """Such as ``sd(s(x))``, with the label's prefix kept in front."""
    return f"{prefix}{function}({label.removeprefix(prefix)})"


class FreeCurve(NamedTuple):
    term: RandomTerm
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
    random_terms: list[RandomTerm]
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
        stops = np.cumsum([0, *(predictor.fixed.size for predictor in self.predictors)]).tolist()
        return [slice(*ends) for ends in itertools.pairwise(stops)]

    @cached_property
    def owners(self) -> Array:
        """For each column of the matrix, the predictor that it belongs to."""
        sizes = [predictor.fixed.size for predictor in self.predictors]
        sizes += [
            sum(smooth.basis.size for smooth in predictor.smooths) for predictor in self.predictors
        ]
        return np.repeat(np.tile(np.arange(len(self.predictors)), 2), sizes)

    def effect_owners(self, group: int) -> Array:
        """The same for each of a factor's effects."""
        random_terms = [term for term in self.random_terms if term.group == group]
        return np.concatenate(
            [[term.predictor] * len(term.grouping.effects) for term in random_terms]
        )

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
        before = sum(len(earlier.smooths) for earlier in self.predictors[:predictor])
        return list(self.smooths[before : before + len(self.predictors[predictor].smooths)])

    def random_terms_of(self, predictor: int) -> list[RandomTerm]:
        return [term for term in self.random_terms if term.predictor == predictor]

    @cached_property
    def order(self) -> list[int]:
        """The grouping factors from the smallest to the largest."""
        sizes = [(group.total_levels or 0, int(np.prod(group.shape))) for group in self.groups]
        return sorted(range(len(sizes)), key=sizes.__getitem__)

    @cached_property
    def spans(self) -> list[slice]:
        spans, start = {}, self.width
        for index in self.order:
            spans[index] = slice(start, start + int(np.prod(self.groups[index].shape)))
            start = spans[index].stop
        return [spans[index] for index in range(len(self.groups))]

    @cached_property
    def uneliminated_size(self) -> int:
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
    def sparse_blocks(self) -> list[Smooth]:
        """Those of the matrix whose precision is sparse."""
        return [smooth for smooth in self.smooths if smooth.form is Form.SPARSE]

    @cached_property
    def random_blocks(self) -> list[Smooth]:
        """Those of the matrix that are random effects."""
        return [smooth for smooth in self.smooths if smooth.spec.is_random]

    @property
    def has_random_effects(self) -> bool:
        return bool(self.groups or self.random_blocks)

    def tau_of(self, block: Smooth, theta: Theta) -> Array:
        """For a block that has one; by draw, if θ has draws."""
        return theta.penalty[..., self.sds_of(block).argmax()]

    @cached_property
    def dense_columns(self) -> Array:
        """The matrix's columns but for theirs."""
        spans = (block.span for block in self.sparse_blocks)
        return np.delete(np.arange(self.width), np.r_[:0, *spans])

    def with_diagonal_blocks(self, reason: str, for_good: bool = False) -> "Structure":
        """See `Smooth.as_diagonal`."""
        return self._with_bases(lambda smooth: smooth.as_diagonal(reason, for_good))

    def as_modelled(self) -> "Structure":
        """The model's own structure, where a fitter has changed it."""
        return self._with_bases(Smooth.as_modelled)

    def _with_bases(self, change: Callable[[Smooth], Smooth]) -> "Structure":
        predictors = []
        for predictor in self.predictors:
            bases = {s.label: change(s).basis for s in predictor.smooths if s.sparse_prior}
            smooths, whole = (
                placed(
                    [replace(s, basis=bases.get(s.label, s.basis)) for s in given],
                    predictor.fixed.size,
                )
                for given in (predictor.smooths, predictor.whole_smooths)
            )
            predictors.append(replace(predictor, smooths=smooths, whole_smooths=whole))
        return self.with_predictors(predictors)

    @property
    def smooth_terms(self) -> list[str]:
        return list(dict.fromkeys(smooth.term for smooth in self.smooths))

    @cached_property
    def term_columns(self) -> dict[str, Array]:
        """The matrix's columns by term label, the intercept and thresholds apart."""
        by_term: dict[str, list[int]] = {}
        for index, column in enumerate(self.fixed.parametric.columns):
            if not self.fixed.constant[index]:
                by_term.setdefault(column.term, []).append(index)
        for smooth in self.smooths:
            by_term.setdefault(smooth.term, []).extend(range(smooth.span.start, smooth.span.stop))
        return {label: np.array(columns) for label, columns in by_term.items()}

    @cached_property
    def blocks(self) -> list[Block]:
        """In the order of their parts of θ."""
        selected = []
        if self.select:
            for label, columns in self.term_columns.items():
                if columns[0] < self.fixed.size:
                    selected.append(Selection(label, slice(columns[0], columns[-1] + 1)))
            selected += [
                Selection(self.trend_label(s), s.trend) for s in self.smooths if s.basis.free
            ]
        return [*self.smooths, *selected, *self.groups]

    def obstacle_to(self, need: str, call: str = "") -> str | None:
        """Why a block or a map cannot meet a need, if so. Most needs are named by their call."""
        parts: list[Block | PredictorMap] = [*self.blocks, *self.predictor_map.parts]
        for part in parts:
            if cause := part.obstacles.get(need):
                return f"{call or need} cannot take {part.label}: {cause}"
        return None

    def require(self, need: str, call: str = "") -> None:
        if obstacle := self.obstacle_to(need, call):
            raise ValueError(obstacle)

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The entries of `Theta.penalty`."""
        return [entry for block in self.blocks for entry in block.hyperparameters]

    @cached_property
    def are_sds(self) -> Array:
        """Marks those that are no shapes."""
        return np.array([entry.is_sd for entry in self.hyperparameters], dtype=bool)

    def sds_of(self, smooth: Smooth) -> Array:
        """Marks the τ of its wiggly part."""
        return self.penalties[:, smooth.penalised].sum(axis=1) > 0

    def shapes_of(self, smooth: Smooth) -> Array:
        """Their places."""
        labels = [entry.label for entry in self.hyperparameters]
        return np.flatnonzero(~self.are_sds & (np.array(labels, dtype=str) == smooth.label))

    @cached_property
    def held(self) -> Array:
        """Each hyperparameter's value if it is held, and else NaN."""
        return np.array([entry.held for entry in self.hyperparameters], dtype=float)

    def with_held(self, sds: Array) -> Array:
        """The hyperparameters, with the held ones in their places."""
        return np.where(np.isnan(self.held), sds, self.held)

    def holding(self, sds: Mapping[str, float]) -> "Structure":
        """With the smooths of these labels held at these τ."""

        def changed(smooths: Sequence[Smooth], prefix: str) -> tuple[Smooth, ...]:
            return tuple(replace(s, held=sds.get(prefix + s.label, s.held)) for s in smooths)

        return self.with_predictors(
            [
                replace(predictor, smooths=changed(predictor.smooths, predictor.prefix))
                for predictor in self.predictors
            ]
        )

    @property
    def sd_owners(self) -> Array:
        """For each hyperparameter, the predictor in whose units it is; −1 for a shape."""
        owners = self.owners[[entry.span.start for entry in self.hyperparameters]]
        return np.where(self.are_sds, owners, -1)

    def trend_label(self, smooth: Smooth) -> str:
        return wrapped("trend", smooth.label, self.predictors[self.owner_of(smooth)].prefix)

    @cached_property
    def penalties(self) -> Array:
        """Hyperparameters by columns; see `latent.diagonal`."""
        penalties = np.zeros((len(self.hyperparameters), self.width))
        for index, entry in enumerate(self.hyperparameters):
            penalties[index, entry.span] = entry.strengths
        return penalties

    @cached_property
    def _shaped(self) -> list[Shaped]:
        return [
            Shaped(np.r_[s.penalised], self.shapes_of(s), type(s).relative_sd, s.constants)
            for s in self.smooths
            if s.shapes
        ]

    @cached_property
    def _unshaped_prior(self) -> DiagonalPrior:
        return DiagonalPrior.of(self.penalties)

    @property
    def diagonal_prior(self) -> DiagonalPrior:
        """Addresses are not kept, since a structure may be sent to another process."""
        return (
            DiagonalPrior.of(self.penalties, self._shaped) if self._shaped else self._unshaped_prior
        )

    def penalties_at(self, values: Array) -> Array:
        """`penalties`, with the shapes at these values of the hyperparameters worked in."""
        penalties = self.penalties.copy()
        for smooth in (smooth for smooth in self.smooths if smooth.shapes):
            factors = smooth.relative_sds(values[self.shapes_of(smooth)].clip(1e-100))
            penalties[:, smooth.penalised] /= factors.clip(1e-100) ** 2
        return penalties

    @property
    def penalised_spans(self) -> list[slice]:
        return list({entry.span.start: entry.span for entry in self.hyperparameters}.values())

    @cached_property
    def unpenalised(self) -> Array:
        return self.penalties.sum(axis=0) == 0

    @cached_property
    def predictor_map(self) -> PredictorMap:
        """From the coefficients to the predictors."""
        return find_map(self)

    @cached_property
    def free_curves(self) -> list[FreeCurve]:
        """The `fs` terms."""
        curves = []
        for term in self.random_terms:
            group = self.groups[term.group]
            for bar in group.bars:
                if isinstance(bar, Smooth):
                    first = group.effects.index(f"{bar.label}[1]")
                    if term.effects.start <= first < term.effects.stop:
                        curves.append(FreeCurve(term, bar, slice(first, first + bar.basis.size)))
        return curves

    def with_more_levels(self, groups: tuple[Grouping, ...]) -> "Structure":
        """With levels added after the fit, which must not change which factor counts as largest."""
        structure = replace(self, groups=groups)
        vars(structure)["order"] = self.order
        return structure

    def with_largest(self, **changes: Any) -> "Structure":
        """With other levels of the largest factor, or another total of them."""
        name = self.groups[self.order[-1]].name
        return self.with_predictors(
            [
                replace(
                    predictor,
                    groups=tuple(
                        replace(group, **changes) if group.name == name else group
                        for group in predictor.groups
                    ),
                )
                for predictor in self.predictors
            ]
        )

    def narrowed(self, width: int) -> "Structure":
        """The same random effects, all covariates taken as known, beside `width` free columns."""
        fixed = Fixed(Parametric((), {}), np.eye(width), np.zeros(width, dtype=bool))
        groups = tuple(replace(g, observed=np.ones_like(g.observed)) for g in self.groups)
        return replace(self, fixed=fixed, smooths=(), groups=groups, select=False)

    @property
    def roots_shape(self) -> tuple[int, int, int]:
        """Of `Theta.roots`."""
        size = max((len(group.effects) for group in self.groups), default=0)
        return len(self.groups), size, size

    def root_of(self, roots: Array, group: int) -> Array:
        size = len(self.groups[group].effects)
        return roots[..., group, :size, :size]

    def places_of(self, group: int, codes: Array) -> Array:
        """Effects by the given levels: where each lies in the long vector."""
        size, levels = self.groups[group].shape
        return self.spans[group].start + levels * np.arange(size)[:, None] + codes

    def effects_of(self, group: int, coefficients: Array) -> Array:
        """A factor's part of the long vector (the last axis), as effects by levels."""
        part = coefficients[..., self.spans[group]]
        return part.reshape(*part.shape[:-1], *self.groups[group].shape)

    def find_predictor(self, parameter: str | None) -> int:
        names = [predictor.parameter for predictor in self.predictors]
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
        return _matching(name, self.random_terms, "").group

    def find_random_blocks(self, name: str, parameter: str | None) -> list[Smooth]:
        """Those of one factor. A bare column's name stands for its independent effects, if any."""
        predictor = self.find_predictor(parameter)
        is_taken = any(_is_named(term, name) for term in self.random_terms_of(predictor))
        return [
            block
            for block in self.random_blocks
            if self.owner_of(block) == predictor
            if name == block.factor or (name == block.spec.covariates[0].label and not is_taken)
        ]

    def find_random_term(self, name: str, parameter: str | None) -> RandomTerm:
        candidates = self.random_terms_of(self.find_predictor(parameter))
        advice = ""
        for other in self.random_terms:
            if _is_named(other, name):
                owner = self.predictors[other.predictor].parameter
                advice = f" It is in another formula: pass parameter={owner!r}."
        return _matching(name, candidates, advice)


def _is_named(term: RandomTerm, name: str) -> bool:
    return sorted(str(name).split(":")) == sorted(term.grouping.name.split(":"))


def _matching(name: str, random_terms: list[RandomTerm], advice: str) -> RandomTerm:
    for term in random_terms:
        if _is_named(term, name):
            return term
    advice = advice or f" {suggestion(name, [term.grouping.name for term in random_terms])}"
    raise ValueError(f"Unknown grouping factor {name!r}.{advice}")
