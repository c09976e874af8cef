"""One immutable record of everything that a fitter needs."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.checks.estimability import Estimability, find_estimability
from bayesmixed.design.columns import Columns, given_curves
from bayesmixed.design.fitting.bars import uncentred
from bayesmixed.design.partitions import Partitions
from bayesmixed.design.responses.table import response_kind
from bayesmixed.design.rows import Rows, encode, stacked
from bayesmixed.design.series import residuals_of
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Outcomes, Parameter, Response, Sample, StartingValue
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.latent.series import LatentSeries
from bayesmixed.latent.theta import Theta
from bayesmixed.populations.normal import Population
from bayesmixed.populations.table import find_population
from bayesmixed.residuals.independent import INDEPENDENT, Residuals
from bayesmixed.terms.evaluate import Evaluator


class Guess(NamedTuple):
    """A simpler fit, to start from. Variances that it lacks are NaN."""

    coefficients: Array  # of the matrix's unpenalised columns
    theta: Theta


class Tally(NamedTuple):
    """Of the data's rows."""

    used: int
    dropped: int
    is_weighted: bool


def _exposure(design: "Design") -> tuple[float, float]:
    """The logarithm of the mean of exp(offset), and the rows' weight."""
    total = design.weights.sum()
    return special.logsumexp(design.offset, b=design.weights / total), total


@dataclass(frozen=True)
class Design:
    """The observations are the usable rows of the data. The family makes the design's rows of
    them, mostly one of each."""

    structure: Structure
    family: Family
    frame: pd.DataFrame  # the formula's columns, dropped rows included
    usable: Array
    response: Response  # by observation
    source: Array  # each design row's observation
    rows: Rows  # of all predictors, one after another
    outcomes: Outcomes
    weights: Array
    residuals: Residuals = INDEPENDENT
    guess: Guess | None = None
    # What a fitter needs of the normal equations: "exact" where that is affordable, "rough" for a
    # start, or the "dense" or the "sparse" form.
    equations: str = "exact"
    given: "Design | None" = None  # further rows, from which a forecast follows their series
    # A loaded fit's frame lacks the dropped rows, and then this marks its rows among the data's.
    saved_rows: Array | None = None

    rows_elsewhere: ClassVar[str | None] = None  # where, for the samplers' table of obstacles

    @classmethod
    def of(
        cls,
        structure: Structure,
        family: Family,
        frame: pd.DataFrame,
        usable: Array,
        response: Response,
    ) -> "Design":
        source, stage, outcomes = family.design_rows(response)
        observed = frame.take(np.flatnonzero(usable)[source])
        by_row = (kind := response_kind(family)).at_stages(structure, observed, stage)
        rows = stacked(encode(structure, by_row, range(len(structure.predictors))))
        rows = kind.finished(structure, by_row, rows, outcomes)
        # Fresh arrays, since a kernel is compiled anew for those that it may not write to.
        outcomes = Outcomes(*(np.array(part, dtype=float) for part in outcomes))
        weights = response.weights[source]
        residuals = residuals_of(structure.formula, family, structure.learnt, frame, usable, source)
        return cls(
            structure, family, frame, usable, response, source, rows, outcomes, weights, residuals
        )

    @property
    def y(self) -> Array:
        return self.outcomes.y

    @property
    def row_frame(self) -> pd.DataFrame:
        """The data of each design row."""
        source, stage, _ = self.family.design_rows(self.response)
        observed = self.frame[self.usable].take(source)
        return response_kind(self.family).at_stages(self.structure, observed, stage)

    def observation_rows(self, stage: int | None = None) -> list[Rows]:
        """By predictor, one row for each observation: at this stage, or at a typical one."""
        kind, predictors = response_kind(self.family), range(len(self.structure.predictors))
        stage = kind.typical_stage(self.response) if stage is None else stage
        staged = kind.at_stages(self.structure, frame := self.frame[self.usable], stage)
        if staged is frame:
            return list(map(self.rows_of, predictors))
        return encode(self.structure, staged, predictors)

    @property
    def rough_centres(self) -> Array:
        return self.family.rough_centres(self.outcomes)

    @property
    def precisions(self) -> Array:
        """The rows' weights in a least-squares fit."""
        return self.weights * self.outcomes.precision

    def rows_of(self, predictor: int) -> Rows:
        if not self.family.modelled:
            return self.rows
        return self.rows.take(slice(predictor * len(self.y), (predictor + 1) * len(self.y)))

    @cached_property
    def offset(self) -> Array:
        """The mean's."""
        return self.rows.offset[: len(self.y)]

    @cached_property
    def leading(self) -> Array:
        """Each observation's first design row."""
        return np.flatnonzero(np.diff(self.source, prepend=-1))

    @cached_property
    def count(self) -> float:
        """The number of observations: a weight repeats its row."""
        return float(self.response.weights.sum())

    @property
    def sample_size(self) -> float:
        """What BIC takes for it. A hazard's is its events, however the spells are cut. Trials
        count one by one, unless a dispersion ties those of a row together."""
        if self.family.is_hazard:
            return float(self.weights @ self.y)
        return self.count if self.family.declared else self.count * self.moments[3]

    @cached_property
    def row_count(self) -> int:
        """Of the design's rows, for each predictor."""
        return len(self.y)

    @property
    def fitted_rows(self) -> Array:
        """Marks the observations among the rows of the data as they were given."""
        return self.usable if self.saved_rows is None else self.saved_rows

    @cached_property
    def tally(self) -> Tally:
        used = int(self.usable.sum())
        return Tally(used, len(self.fitted_rows) - used, bool((self.weights != 1).any()))

    def require_rows(self, what: str, cure: str | None = None) -> None:
        """For what cannot be done by passes over the partitions."""

    def partitions(self, with_terms: bool = True) -> Partitions:
        """Their designs. A pass that needs only the response and offsets can spare the terms."""
        return Partitions(self)

    def lasting_partitions(self) -> Partitions:
        """The same for many passes."""
        return self.partitions()

    def evaluator(self, is_fitting: bool = False) -> Evaluator:
        """Of the observations."""
        weights = self.response.weights if is_fitting else None
        return Evaluator(self.frame[self.usable], dict(self.structure.learnt), weights)

    def some_rows(self, most: int) -> Array:
        """The positions of observations to plot."""
        return evenly_spaced(self.usable.sum(), most)

    def with_problems(self, problems: Callable[[], tuple[str, ...]]) -> "Design":
        """For saving, with those of a fit's warnings that could not be found again."""
        return self

    def once(self, function: Callable[["Design"], Any]) -> Any:
        """Its value for this design, remembered, for what would take a pass over the rows."""
        known = vars(self).setdefault("_once", {})
        if function not in known:
            known[function] = function(self)
        return known[function]

    def remember(self, function: Callable[["Design"], Any], value: Any) -> Any:
        """As its value for `once`, which a quicker way has found."""
        return vars(self).setdefault("_once", {}).setdefault(function, value)

    def mean_of(self, values: Callable[["Design"], Array]) -> float:
        """Over the rows, of a function of their responses and offsets."""
        return self.means_of(lambda rows: [values(rows)])[0]

    def means_of(self, columns: Callable[["Design"], Iterable[Array]]) -> list[float]:
        """Several such means from one pass."""

        def sums(rows: "Design") -> list[Any]:
            return [rows.weights.sum(), *(rows.weights @ values for values in columns(rows))]

        weight, *totals = np.sum(self.partitions(with_terms=False).gather(sums), axis=0)
        return [float(total / weight) for total in totals]

    @cached_property
    def _means(self) -> dict[str, float]:
        names = "y", "rough_centres", "offset", "outcomes.precision", "outcomes.trials"
        return dict(zip(names, self.means_of(attrgetter(*names)), strict=True))

    @cached_property
    def base_measure(self) -> float:
        partitions, measure = self.partitions(with_terms=False), self.family.base_measure
        return float(sum(partitions.gather(lambda part: part.weights @ measure(part.outcomes))))

    @cached_property
    def population(self) -> type[Population]:
        """The distribution of the largest grouping factor's effects."""
        return find_population(
            self.family, (term.grouping.spec for term in self.structure.random_terms)
        )

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether the model is its own working model, which then never changes with the fit."""
        return self.is_linear and self.structure.predictor_map.is_linear

    @property
    def has_integrals(self) -> bool:
        """Whether even maximum likelihood has something to integrate out."""
        structure = self.structure
        return bool(structure.groups or structure.hyperparameters or self.banded_blocks)

    @property
    def is_normal_given_curves(self) -> bool:
        """Whether the rows are Gaussian in the random effects, which then integrate out exactly."""
        return self.is_normal and not any(term.predictor for term in self.structure.random_terms)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those of `Theta.family`: the family's constant ones, and then the residuals'."""
        return [*self.family.constants, *self.residuals.parameters]

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def banded_blocks(self) -> list[LatentSeries]:
        """The blocks that `terms` eliminates, and that so lie outside the normal equations."""
        return self.residuals.blocks

    @property
    def draw_size(self) -> int:
        """A posterior keeps those blocks' coefficients after the structure's."""
        return self.structure.size + sum(block.size for block in self.banded_blocks)

    @property
    def is_normal(self) -> bool:
        """Whether the rows are Gaussian around the predictor, given the other parameters."""
        return self.family.is_normal and not self.banded_blocks

    @property
    def is_linear(self) -> bool:
        """Whether they are, and are independent with one σ."""
        return self.family.is_homoscedastic and self.residuals.are_independent

    @property
    def is_orthogonal(self) -> bool:
        return self.residuals.is_orthogonal(self.family)

    @property
    def laplace_by_curvature(self) -> bool:
        return self.family.laplace_by_curvature and self.residuals.factorises

    @property
    def has_dispersion(self) -> bool:
        """Whether some parameter widens the rows, and so could take a pattern for noise."""
        is_wider = bool(self.residuals.parameters) and not self.family.has_categories
        return self.family.has_dispersion or is_wider

    def columns(self, coefficients: Array | None = None) -> Columns:
        """With the computed covariates taken as known: at these coefficients, or at zero."""
        known = np.zeros(self.structure.size) if coefficients is None else coefficients
        return given_curves(self.structure, self.rows, known)

    def predictor(self, coefficients: Array) -> Array:
        return self.rows.offset + self.columns(coefficients).times(coefficients)

    def row_terms(self, predictor: Array, parameters: Array) -> RowTerms:
        """The log-densities of independent rows and their derivatives, weighted."""
        return RowTerms(self.family, self.outcomes, predictor, parameters, self.weights)

    def terms(self, predictor: Array, parameters: Array) -> Any:
        """The same under the rows' dependence, which makes the weights `Coupled`."""
        return self.residuals.terms(self, predictor, parameters)

    def with_banded(self, predictor: Array, parameters: Array) -> Array:
        """The predictors, plus the banded blocks at their mode."""
        for block in self.banded_blocks:
            predictor = block.terms(self, predictor, parameters).with_path()
        return predictor

    def average(self, values: Array) -> float:
        return float(self.weights @ values / self.weights.sum())

    @cached_property
    def centre(self) -> float:
        """A rough level of the mean's predictor; zero if the model has no constant to carry it."""
        if not self.structure.predictors[0].fixed.constant.any():
            return 0.0
        if self.family.is_ordinal:
            return -self._means["offset"]
        mean, offset = self._means["rough_centres"], self._means["offset"]
        if self.family.link == "log":
            logs, weights = np.transpose(self.partitions(with_terms=False).gather(_exposure))
            return float(np.log(mean) - special.logsumexp(logs, b=weights / weights.sum()))
        return float(self.family.linked(mean)) - offset

    @cached_property
    def intercepts(self) -> Array:
        """Rough coefficients for each predictor's constant. A threshold's column is −1."""
        levels = [(-self.centre if self.family.is_ordinal else self.centre) + 0.0]
        for index, initial in enumerate(self._modelled_starts, start=1):
            offset = self.rows.offset.reshape(-1, len(self.y))[index]
            levels.append(np.log(initial.start) - self.average(offset))
        return np.array(levels)

    @property
    def flat_coefficients(self) -> Array:
        """Of the matrix, for predictors that are the same in all rows."""
        structure = self.structure
        coefficients = self.intercepts[structure.owners] * structure.constant
        thresholds = np.flatnonzero(structure.predictors[0].fixed.thresholds)
        coefficients[thresholds] += self.family.threshold_starts
        return coefficients

    @cached_property
    def spread(self) -> float:
        """A rough size of the predictor's variation, to which priors and starts are scaled."""
        if self.family.link not in ("identity", "inverse", "sqrt"):
            return 1.0
        linked, centre = self.family.linked, self.centre
        variance = self.mean_of(
            lambda rows: (linked(rows.rough_centres) - rows.offset - centre) ** 2
        )
        if self.structure.formula.response.calls("se"):  # estimates may agree by chance
            variance = max(variance, 1 / self._means["outcomes.precision"])
        return variance**0.5

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.y, self.weights, self.count, *self.moments)

    @cached_property
    def moments(self) -> tuple[float, float, float, float]:
        """The response's mean and spread, and the mean precision and trials."""
        mean, spread = self._means["y"], self.spread
        if self.family.link != "identity":
            spread = self.mean_of(lambda rows: (rows.y - mean) ** 2) ** 0.5
        return mean, spread, self._means["outcomes.precision"], self._means["outcomes.trials"]

    @cached_property
    def starting_values(self) -> list[StartingValue]:
        """For each of `parameters`."""
        initials = self.family.starting_values(self.sample)
        of_family = [initials[constant.name] for constant in self.family.constants]
        return of_family + self.residuals.starting_values(self.spread)

    @cached_property
    def _modelled_starts(self) -> list[StartingValue]:
        initials = self.family.starting_values(self.sample)
        return [initials[name] for name in self.family.modelled]

    @cached_property
    def spreads(self) -> Array:
        """`spread` for each predictor."""
        return np.array([self.spread, *(initial.spread for initial in self._modelled_starts)])

    @cached_property
    def locations(self) -> Array:
        """Marks the predictors whose coefficients REML integrates out: the mean's, and its like."""
        others = range(1, len(self.structure.predictors))
        return np.array([True, *(self.family.parameter_of(k).is_location for k in others)])

    def reach(self, change: Array) -> float:
        """The largest of some changes to the predictors, in units of their spreads."""
        return float(np.max(np.abs(change).reshape(-1, len(self.y)).max(axis=1) / self.spreads))

    @cached_property
    def estimability(self) -> list[Estimability]:
        frame, learnt = self.frame[self.usable], self.structure.learnt
        return [
            find_estimability(predictor, learnt, frame, self.response.weights, self.response.trials)
            for predictor in self.structure.predictors
        ]

    def undetermined(
        self,
        frame: pd.DataFrame,
        predictors: Iterable[int] | None = None,
        with_effects: bool = True,
    ) -> dict[str, Array]:
        """By the term at fault, marks for the complete rows that the fit cannot determine."""
        by_term: dict[str, Array] = {}
        for index in range(len(self.estimability)) if predictors is None else predictors:
            prefix = self.structure.predictors[index].prefix
            marks = self.estimability[index].undetermined(frame, with_effects)
            by_term |= {prefix + term: rows for term, rows in marks.items()}
        return by_term

    def with_uncentred(self, names: Collection[str]) -> "Design":
        """The same model, with these terms' covariates as they were given."""
        if not names:
            return self
        predictors = [
            replace(
                predictor,
                groups=tuple(
                    uncentred(g) if predictor.prefix + g.name in names else g
                    for g in predictor.groups
                ),
            )
            for predictor in self.structure.predictors
        ]
        return self.with_structure(self.structure.with_predictors(predictors))

    def with_structure(self, structure: Structure) -> "Design":
        return Design.of(structure, self.family, self.frame, self.usable, self.response)

    def respelled(self, structure: Structure) -> "Design":
        """With other formulas for the same columns, so all that it remembers still holds."""
        design = replace(self, structure=structure)
        vars(design)["_once"] = vars(self).setdefault("_once", {})
        return design

    def of_rows(self, marks: Array) -> "Design":
        """With the same frozen terms, for the marked observations."""
        usable = self.usable.copy()
        usable[usable] = marks
        return Design.of(self.structure, self.family, self.frame, usable, self.response.take(marks))

    def with_diagonal_blocks(self, reason: str) -> "Design":
        if not self.structure.sparse_blocks:
            return self
        return self.with_structure(self.structure.with_diagonal_blocks(reason))

    @property
    def has_pilot(self) -> bool:
        """Whether there are several predictors, of which the mean's makes a model alone."""
        return bool(self.family.modelled) and not self.family.is_nominal

    def with_constant_parameters(self) -> "Design":
        """The model with the mean's predictor alone."""
        structure = self.structure.with_predictors(self.structure.predictors[:1])
        family = replace(self.family, modelled=())
        return Design.of(structure, family, self.frame, self.usable, self.response)
