"""One immutable record of everything that a fitter needs."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.design.columns import fit_columns
from bayesmixed.design.frame import as_frame, read_columns, read_weights, usable_rows
from bayesmixed.design.groups import fit_grouping, uncentred
from bayesmixed.design.structure import Rows, Structure
from bayesmixed.families.table import Family
from bayesmixed.formula.records import Formula
from bayesmixed.terms.evaluate import Evaluator

MAX_JOINT = 8000
MAX_CROSS = 4 * 10**8


@dataclass(frozen=True)
class Design:
    structure: Structure
    family: Family
    frame: pd.DataFrame  # the formula's columns, dropped rows included
    usable: Array
    rows: Rows
    y: Array
    weights: Array

    @cached_property
    def count(self) -> float:
        """The number of observations: a weight repeats its row."""
        return float(self.weights.sum())

    @cached_property
    def centre(self) -> float:
        """A rough level of the predictor; zero if the model has no constant to carry it."""
        level = np.average(self.y - self.rows.offset, weights=self.weights)
        return float(level) if self.structure.fixed.constant.any() else 0.0

    @cached_property
    def spread(self) -> float:
        """A rough size of the predictor's variation, to which priors and starts are scaled."""
        deviations = self.y - self.rows.offset - self.centre
        return float(np.sqrt(np.average(deviations**2, weights=self.weights)))

    def with_uncentred(self, names: Collection[str]) -> "Design":
        """The same model, with these grouping factors' covariates as they were given."""
        if not names:
            return self
        groups = [uncentred(g) if g.name in names else g for g in self.structure.groups]
        structure = replace(self.structure, groups=tuple(groups))
        return replace(self, structure=structure, rows=structure.rows(self.frame[self.usable]))


def build_design(formula: Formula, data: Any, family: Family, weights: Any) -> Design:
    table = as_frame(data)
    names = (*formula.response.columns, *formula.covariate_columns(), *formula.group_columns())
    frame = read_columns(table, names)
    weights = read_weights(weights, table)
    usable = usable_rows(frame, weights)
    evaluator = Evaluator(frame[usable], {}, weights[usable])

    y = evaluator.numbers(formula.response)
    fixed, smooths = fit_columns(formula, evaluator)
    labels = [smooth.label for smooth in smooths]
    groups = tuple(fit_grouping(spec, labels, evaluator) for spec in formula.groups)
    structure = Structure(formula, evaluator.learnt, fixed, smooths, groups)
    _check_size(structure)
    rows = structure.rows(evaluator.frame)
    design = Design(structure, family, frame, usable, rows, y, weights[usable])
    _check_information(design)
    return design


def _check_size(structure: Structure) -> None:
    if not structure.size:
        raise FormulaError("The formula has no terms left to fit. Write 'y ~ 1' for a mean.")
    joint, eliminated = structure.joint_size, structure.size - structure.joint_size
    if joint > MAX_JOINT or joint * eliminated > MAX_CROSS:
        raise DataError(
            f"The model has {eliminated} effects of its largest grouping factor and {joint} other "
            f"coefficients. The limits are {MAX_JOINT} for the latter and {MAX_CROSS:.0e} for "
            "their product. Use smaller bases or fewer grouping factors."
        )


def _check_information(design: Design) -> None:
    formula = design.structure.formula
    if np.ptp(design.y - design.rows.offset) == 0:
        raise DataError(f"The response {formula.response.label} is constant: nothing to model.")
    for group in design.structure.groups:
        if len(group.levels) >= max(design.count, len(design.y)):
            raise DataError(
                f"{group.name} has one row for each level, so its variance cannot be told from "
                "the residual variance. Remove its random effects."
            )
