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
from bayesmixed.design.response import Response
from bayesmixed.design.structure import Rows, Structure
from bayesmixed.design.thresholds import at_threshold
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Guide, Outcomes, Sample
from bayesmixed.families.rows import RowTerms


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
    rows: Rows
    outcomes: Outcomes
    weights: Array

    @classmethod
    def of(
        cls,
        structure: Structure,
        family: Family,
        frame: pd.DataFrame,
        usable: Array,
        response: Response,
    ) -> "Design":
        source, threshold, y = family.design_rows(response.y)
        rows = structure.rows(at_threshold(frame[usable].iloc[source], threshold))
        outcomes = Outcomes(y.copy(), response.trials[source], response.precision[source])
        weights = response.weights[source]
        return cls(structure, family, frame, usable, response, source, rows, outcomes, weights)

    @property
    def y(self) -> Array:
        return self.outcomes.y

    @property
    def precisions(self) -> Array:
        """The rows' weights in a least-squares fit."""
        return self.weights * self.outcomes.precision

    @cached_property
    def leading(self) -> Array:
        """Each observation's first design row."""
        return np.flatnonzero(np.diff(self.source, prepend=-1))

    @cached_property
    def count(self) -> float:
        """The number of observations: a weight repeats its row."""
        return float(self.response.weights.sum())

    @cached_property
    def base_measure(self) -> float:
        return float(self.weights @ self.family.base_measure(self.outcomes))

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether the model is its own working model, which then never changes with the fit."""
        return self.family.is_linear and not self.structure.scalings

    def terms(self, predictor: Array, parameters: Array) -> RowTerms:
        """The rows' log-densities and their derivatives, weighted."""
        return RowTerms(self.family, self.outcomes, predictor, parameters, self.weights)

    def average(self, values: Array) -> float:
        return float(self.weights @ values / self.weights.sum())

    @cached_property
    def centre(self) -> float:
        """A rough level of the predictor; zero if the model has no constant to carry it."""
        if not self.structure.fixed.constant.any():
            return 0.0
        if self.family.is_ordinal:
            return -self.average(self.rows.offset)
        mean = self.average(self.y / self.outcomes.trials)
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
    def sample(self) -> Sample:
        mean = self.average(self.y)
        spread = self.spread
        if self.family.link != "identity":
            spread = self.average((self.y - mean) ** 2) ** 0.5
        precision = self.average(self.outcomes.precision)
        return Sample(self.y, self.weights, self.count, mean, spread, precision)

    @cached_property
    def guides(self) -> list[Guide]:
        """For each of the family's constant parameters."""
        guides = self.family.guides(self.sample)
        return [guides[name] for name in self.family.parameters]

    @cached_property
    def estimability(self) -> Estimability:
        weights, trials = self.response.weights, self.response.trials
        return find_estimability(self.structure, self.frame[self.usable], weights, trials)

    def with_uncentred(self, names: Collection[str]) -> "Design":
        """The same model, with these grouping factors' covariates as they were given."""
        if not names:
            return self
        groups = [uncentred(g) if g.name in names else g for g in self.structure.groups]
        return self.with_structure(replace(self.structure, groups=tuple(groups)))

    def with_structure(self, structure: Structure) -> "Design":
        return Design.of(structure, self.family, self.frame, self.usable, self.response)
