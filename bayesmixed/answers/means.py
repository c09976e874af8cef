"""The model's mean at some values of some covariates, with the others held or averaged over."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.algebra.products import indicators, level_sums
from bayesmixed.answers.additive import AdditiveMeans
from bayesmixed.answers.covariates import Covariates, by_name, crossed, side_by_side
from bayesmixed.answers.nesting import Nest, find_nests
from bayesmixed.answers.spread import spread_of
from bayesmixed.common import Array, DataError, check_choice, listing, redirected, warn
from bayesmixed.design.design import Design
from bayesmixed.families.censoring import entry_of
from bayesmixed.formula.records import covariate_columns, group_columns, interacting
from bayesmixed.formula.response import measured
from bayesmixed.progress import tracked
from bayesmixed.results.densities.pointwise import check_cells
from bayesmixed.results.inference import DrawsInference, Inference
from bayesmixed.results.prediction.lattice import Unfit
from bayesmixed.results.prediction.requests import Request, explain_gaps, needs_of
from bayesmixed.results.prediction.responses import Predictive, rule_for
from bayesmixed.results.prediction.survival import cells_of_a_row, check_times, survival_rule
from bayesmixed.results.prediction.targets import Chunk, Targets

_BATCH_CELLS = 10**7
_MOST_CELLS = 10**6  # of the other factors, in a least-squares mean
_MANY_CELLS = 10**7  # evaluations, beyond which it pays to bin the rows

# From rows, those at which to evaluate the model in their place, and each one's multiplier.
Stencil = Callable[[pd.DataFrame], Iterable[tuple[pd.DataFrame, Any]]]


class Question(NamedTuple):
    average: bool | str
    scale: str
    groups: str
    simultaneous: bool
    level: float
    predictor: int
    within: Any = None

    @property
    def averages_rows(self) -> bool:
        return bool(self.average) and self.average != "equal"


class Means:
    """A cell is one combination of the covariates that the question names."""

    def __init__(self, inference: Inference, design: Design, question: Question) -> None:
        if not (isinstance(question.average, bool | np.bool_) or question.average == "equal"):
            raise TypeError(f"average must be True, False or 'equal', not {question.average!r}.")
        if not isinstance(question.simultaneous, bool | np.bool_):
            raise TypeError(f"simultaneous must be True or False, not {question.simultaneous!r}.")
        if question.simultaneous and question.within is not None:
            raise ValueError(
                "within= judges each row by itself. Drop simultaneous=True: to claim that all rows "
                "are equivalent, the largest p needs no adjustment."
            )
        self.inference = inference
        self.design, self.question, self.covariates = design, question, Covariates(design)
        family, structure = design.family, design.structure
        self._request = Request(
            question.scale, question.groups, "mean", question.level, 0, question.predictor
        )
        # An answer is no forecast, so it follows no series.
        self._needs = needs_of(design, self._request)._replace(series_seed=None)
        self.is_of_response = question.scale == "response" and not question.predictor
        self.categories = family.categories if self._request.is_categorical(family) else ()
        self.clock = measured(structure.formula.response).columns if family.is_hazard else ()

        with redirected(lambda *_: None):
            read = Targets(design, self.covariates.frame[:1], self._needs).frame
        self.columns = [name for name in read if name in self.covariates.frame]
        names = [name for name in self.columns if name not in self.clock]
        self._nests = find_nests(design, self.covariates, names, self._needs.predictors)
        if question.average == "equal":
            self._nests = [nest._replace(counts=np.ones(len(nest.counts))) for nest in self._nests]
        self._has_effects = question.groups == "conditional" and structure.has_random_effects
        has_products = self._has_effects and bool(structure.predictor_map.computed)
        self._is_linear = self.link == "identity" and not has_products
        self.spread = spread_of(inference, design, self._has_effects, self._is_linear)

    @property
    def link(self) -> str:
        """A scale on which the means are unbounded."""
        family, question = self.design.family, self.question
        if question.scale == "link":
            return "identity"
        if question.predictor:
            return family.parameter_of(question.predictor).link
        return "logit" if self.categories or family.is_hazard else family.mean_scale

    @property
    def are_chances(self) -> bool:
        bounded = self.is_of_response and self.design.family.support in ("binary", "unit")
        return bounded or self.link == "logit"

    def check_name(self, name: Any) -> None:
        if name in self.columns:
            return
        structure = self.design.structure
        if name in group_columns(structure.formulas) and self.question.groups != "conditional":
            raise ValueError(
                f"{name} is a grouping factor, whose levels differ only with groups='conditional'."
            )
        for predictor in structure.predictors:
            if name in covariate_columns([predictor.formula]) + group_columns([predictor.formula]):
                raise ValueError(
                    f"{name} has no bearing on this quantity. It is in the formula "
                    f"{predictor.formula.text!r}: pass parameter={predictor.parameter!r}."
                )
        check_choice("covariate", name, self.columns)

    def cells(self, at: Any) -> pd.DataFrame:
        named = by_name(at)
        for name in named:
            self.check_name(name)
        columns = [self.covariates.given(name, values) for name, values in named.items()]
        count = np.prod(list(map(len, columns)), dtype=float) * (len(self.categories) or 1)
        check_cells(len(self.spread.points.result.coefficients), int(count))
        return crossed(*columns)

    def nested(self, named: Collection[str]) -> list[str]:
        """The columns that take the values which go with the named ones in the fitted rows."""
        return [name for nest in self._open_nests(named) for name in nest.left_open(named)]

    def _open_nests(self, named: Collection[str]) -> list[Nest]:
        """A number that a factor decides cannot be varied, so nothing follows it."""
        numbers = {name for name in named if not self.covariates.is_discrete(name)}
        return [
            nest
            for nest in self._nests
            if nest.left_open(named) and not numbers & set(nest.combinations)
        ]

    def held_at(self, name: str) -> str:
        is_nested = any(name in nest.combinations for nest in self._nests)
        return "mode" if is_nested else self.covariates.held_at(name)

    def balanced(self, named: Collection[str]) -> list[str]:
        """For least-squares means: the other factors, whose levels all count alike."""
        if self.question.average != "equal":
            return []
        settled = {*named, *self.nested(named), *self.clock}
        others = [name for name in self.columns if name not in settled]
        return [name for name in others if self.held_at(name) == "mode"]

    def held(self, named: Collection[str]) -> pd.DataFrame:
        """One row, of the columns that are neither named nor averaged over."""
        settled = {*named, *self.nested(named), *self.balanced(named)}
        others = [name for name in self.columns if name not in settled]
        if self.question.averages_rows:
            # A row's own time is its outcome, and nothing to average over.
            return self.covariates.typical_row(name for name in others if name in self.clock)
        formulas = self.design.structure.formulas
        clusters = set(group_columns(formulas)) - set(covariate_columns(formulas))
        if unnamed := [name for name in others if name in clusters]:
            raise ValueError(
                f"groups='conditional' needs to know whose effects to take. Add {listing(unnamed)} "
                "to `at`, or pass average=True for each fitted row's own."
            )
        row = self.covariates.typical_row(others)
        for nest in self._nests:
            row = row.assign(**{k: v[:1] for k, v in nest.combinations.items() if k in others})
        return row

    def at(
        self,
        cells: pd.DataFrame,
        stencil: Stencil = lambda rows: [(rows, 1.0)],
        moved: Collection[str] = (),
    ) -> Array:
        """A quantity for each cell and, within that, for each category. The stencil may change
        the `moved` columns."""
        owners, fractions, named = np.arange(len(cells)), np.ones(len(cells)), list(cells)
        for nest in self._open_nests(named):
            cells, source, within = nest.completed(cells)
            owners, fractions = owners[source], fractions[source] * within
        cells = crossed(cells, self.held(named))
        others, weights = self._others(cells)
        points, width = len(self.spread.points.result.coefficients), len(self.categories) or 1
        totals, count = np.zeros((owners[-1] + 1, points, width)), len(cells) * len(others)
        cost = self.design.structure.width + (0 if self._averages_columns else points * width)
        step = int(np.clip(_BATCH_CELLS // cost, 1, 100_000))
        with _each_warning_once():
            if (by_cell := self._additively(cells, others, weights, stencil, moved)) is not None:
                np.add.at(totals, owners, by_cell.transpose(1, 0, 2) * fractions[:, None, None])
                count = 0
            for start in tracked(range(0, count, step), "Evaluating the model"):
                cell, other = np.divmod(np.arange(start, min(start + step, count)), len(others))
                frame = side_by_side(cells.iloc[cell], others.iloc[other])
                owner, weight = owners[cell], fractions[cell] * weights[other]
                for rows, multiplier in stencil(frame):
                    sums = self._sums(rows, owner - owner[0], weight * multiplier)
                    totals[owner[0] : owner[-1] + 1] += sums
        return self.spread.read(totals.transpose(1, 0, 2).reshape(points, -1))

    def _additively(
        self,
        cells: pd.DataFrame,
        others: pd.DataFrame,
        weights: Array,
        stencil: Stencil,
        moved: Collection[str],
    ) -> Array | None:
        """Points by cells by categories; None unless that way is open, and saves time."""
        design, points = self.design, self.spread.points
        size = len(points.result.coefficients)
        is_large = size * len(cells) * len(others) > _MANY_CELLS
        if self._is_linear or not (is_large and self.is_of_response):
            return None
        formula, named = design.structure.formula, set(cells) - set(self.clock)
        if design.family.is_hazard and entry_of(formula.response):
            return None
        # A cumulative hazard mixes all effects that change with time.
        if interacting(formula, named, self._has_effects) & set(self.clock) or any(
            cells[name].nunique() > 1 or name in moved for name in self.clock
        ):
            named |= set(self.clock)
        strata = interacting(formula, named, self._has_effects)
        cells_a_row = size * cells_of_a_row(design, self._request)
        means = AdditiveMeans(self._targets, self._rule, cells_a_row, bool(self.categories))
        with contextlib.suppress(Unfit):
            if set(moved) <= set(cells):
                return means.at(cells, others, weights, sorted(strata & set(others)), stencil)
            # A likelihood fit's errors would take the interpolation's second derivatives.
            if isinstance(self.inference, DrawsInference):
                return means.cell_by_cell(cells, others, weights, stencil)
        return None

    def _targets(self, rows: pd.DataFrame) -> Targets:
        targets = Targets(self.design, rows, self._needs)
        if self._has_effects and targets.has_new_groups:
            raise DataError(
                "groups='conditional' takes the effects of fitted clusters, but some of these were "
                "not in the fit. For a cluster in general, pass groups='marginal' or 'zero'."
            )
        return targets

    def _others(self, cells: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """The distinct fitted rows of the columns that the cells lack, and their shares."""
        frame, weights = self.covariates.frame, self.covariates.counts
        if not (names := [name for name in self.columns if name not in cells]):
            return pd.DataFrame(index=[0]), np.ones(1)
        if self.question.average == "equal":
            return self._balanced_rows(names)
        codes = frame.groupby(names, sort=False, observed=True).ngroup().to_numpy()
        firsts = np.unique(codes, return_index=True)[1]
        return frame[names].iloc[firsts], np.bincount(codes, weights) / weights.sum()

    def _balanced_rows(self, names: list[str]) -> tuple[pd.DataFrame, Array]:
        nests = [n.combinations for n in self._nests if set(n.combinations) <= set(names)]
        alone = [name for name in names if not any(name in nest for nest in nests)]
        parts = [*nests, *map(self.covariates.levels, alone)]
        if (count := np.prod(list(map(len, parts)), dtype=float)) > _MOST_CELLS:
            raise ValueError(
                f"The levels of {listing(names)} have {count:.0f} combinations, too many to weigh "
                "equally. Name some of them in `at`, or pass average=True."
            )
        return crossed(*parts), np.full(int(count), 1 / count)

    @property
    def _averages_columns(self) -> bool:
        """Whether the mean of the rows' values is the value at the mean of their columns."""
        return self._is_linear and not self._has_effects

    def _sums(self, rows: pd.DataFrame, cell: Array, weights: Array) -> Array:
        """Cells by points by categories: the weighted sums of the rows' means."""
        design, result = self.design, self.spread.points.result
        targets, count = self._targets(rows), cell[-1] + 1
        sums = np.zeros((count, len(result.coefficients), len(self.categories) or 1))
        sums[np.delete(cell, targets.places)] = np.nan
        if targets.whole is not None and self._averages_columns:
            whole, places = targets.whole.rows[self.question.predictor], targets.places
            columns = level_sums(whole.matrix, whole.offset, cell[places], count, weights[places])
            coefficients = result.coefficients[:, : design.structure.width]
            return sums + (columns[:, :-1] @ coefficients.T + columns[:, -1:])[:, :, None]
        gaps = np.zeros((len(rows), 1))
        # Small chunks stay in the cache, but a hazard's rows are encoded anew for each.
        width = 4 * cells_of_a_row(design, self._request) if design.family.is_hazard else 10
        cells_a_row = sums[0].size * width

        def of_chunk(chunk: Chunk) -> tuple[Array, Array]:
            values = np.moveaxis(self._values(targets, chunk), 1, 0).reshape(len(chunk.places), -1)
            gaps[chunk.places, 0] = values.sum(axis=1)
            cells, codes = np.unique(cell[chunk.places], return_inverse=True)
            return cells, indicators(codes, len(cells), weights[chunk.places]) @ values

        for cells, totals in targets.map(of_chunk, cells_a_row):
            sums[cells] += totals.reshape(len(cells), *sums.shape[1:])
        explain_gaps(gaps, targets, design.family, self._request)
        return sums

    def _rule(self, targets: Targets, chunk: Chunk) -> Predictive:
        design, points, request = self.design, self.spread.points, self._request
        if not (design.family.is_hazard and self.is_of_response):
            return rule_for(points, design.family, chunk, request)
        check_times(design, times := targets.times[chunk.places])
        return survival_rule(points, design, targets, chunk, request).accumulated(times)

    def _values(self, targets: Targets, chunk: Chunk) -> Array:
        """Points by rows, and by categories if there are any."""
        rule, request = self._rule(targets, chunk), self._request
        if self.design.family.is_hazard and self.is_of_response:
            return rule.beyond_hazard()
        if self.categories:
            return rule.probabilities(chunk.differences)
        return rule.linear.centre if request.scale == "link" else rule.mean()[0]


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Batches of rows repeat a warning, with other counts."""
    heard: dict[str, tuple[str, type[Warning]]] = {}
    with redirected(lambda text, kind: heard.setdefault(re.sub(r"\d+", "", text), (text, kind))):
        yield
    for warning in heard.values():
        warn(*warning)
