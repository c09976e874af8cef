"""One immutable record of everything that a fitter needs."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import Array
from bayesmixed.design.bars import uncentred
from bayesmixed.design.estimability import Estimability, find_estimability
from bayesmixed.design.ordinal import at_stage
from bayesmixed.design.structure import Rows, Structure
from bayesmixed.families.table import Family, RowTerms


@dataclass(frozen=True)
class Design:
    """The design's rows are the usable rows of the data or, in a sequential model, their stages."""

    structure: Structure
    family: Family
    frame: pd.DataFrame  # the formula's columns, dropped rows included
    usable: Array
    observed: Array  # the usable rows' response
    source: Array  # each design row's place among the usable rows
    stage: Array
    rows: Rows
    y: Array
    trials: Array
    weights: Array

    @cached_property
    def count(self) -> float:
        """The number of observations: a weight repeats its row."""
        return float(self.weights @ (self.stage == 0))

    @cached_property
    def base_measure(self) -> float:
        return float(self.weights @ self.family.base_measure(self.y, self.trials))

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether the model is its own working model, which then never changes with the fit."""
        return self.family.is_linear and not self.structure.scalings

    def terms(self, predictor: Array, parameters: Array) -> RowTerms:
        """The rows' log-densities and their derivatives, weighted."""
        terms = self.family.terms(self.y, self.trials, predictor, parameters)
        return RowTerms(*(part * self.weights for part in terms))

    def average(self, values: Array) -> float:
        return float(self.weights @ values / self.weights.sum())

    @cached_property
    def centre(self) -> float:
        """A rough level of the predictor; zero if the model has no constant to carry it."""
        if not self.structure.fixed.constant.any():
            return 0.0
        if self.family.is_ordinal:
            return -self.average(self.rows.offset)
        mean = self.average(self.y if self.family.support == "real" else self.y / self.trials)
        if self.family.link == "log":
            exposure = special.logsumexp(self.rows.offset, b=self.weights / self.weights.sum())
            return float(np.log(mean) - exposure)
        return float(self.family.linked(mean)) - self.average(self.rows.offset)

    @property
    def intercept(self) -> float:
        """The constant's coefficient at that level. A threshold's column is −1."""
        return (-self.centre if self.family.is_ordinal else self.centre) + 0.0

    @cached_property
    def spread(self) -> float:
        """A rough size of the predictor's variation, to which priors and starts are scaled."""
        if self.family.link not in ("identity", "inverse", "sqrt"):
            return 1.0
        deviations = self.family.linked(self.y) - self.rows.offset - self.centre
        return self.average(deviations**2) ** 0.5

    @cached_property
    def response_spread(self) -> float:
        if self.family.link == "identity":
            return self.spread
        return self.average((self.y - self.average(self.y)) ** 2) ** 0.5

    @cached_property
    def estimability(self) -> Estimability:
        weights, trials = self.weights[self.stage == 0], self.trials[self.stage == 0]
        return find_estimability(self.structure, self.frame[self.usable], weights, trials)

    def with_uncentred(self, names: Collection[str]) -> "Design":
        """The same model, with these grouping factors' covariates as they were given."""
        if not names:
            return self
        groups = [uncentred(g) if g.name in names else g for g in self.structure.groups]
        return self.with_structure(replace(self.structure, groups=tuple(groups)))

    def with_structure(self, structure: Structure) -> "Design":
        frame = at_stage(self.frame[self.usable].iloc[self.source], self.stage)
        return replace(self, structure=structure, rows=structure.rows(frame))
