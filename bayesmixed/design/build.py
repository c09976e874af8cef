"""From a formula and a table to a checked design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError
from bayesmixed.design.bars import fit_grouping
from bayesmixed.design.columns import fit_columns
from bayesmixed.design.design import Design
from bayesmixed.design.frame import as_frame, read_columns, read_weights, usable_rows
from bayesmixed.design.identification import warn_of_unidentified
from bayesmixed.design.magnitudes import warn_of_magnitudes
from bayesmixed.design.ordinal import at_stage, stages_passed
from bayesmixed.design.response import Response, fit_categories, read_response
from bayesmixed.design.structure import Structure
from bayesmixed.families.table import Family
from bayesmixed.formula.records import Formula
from bayesmixed.terms.evaluate import Evaluator

MAX_JOINT = 8000
MAX_CROSS = 4 * 10**8


def build_design(
    formula: Formula,
    data: Any,
    family: Family,
    weights: Any,
    select: bool,
    graphs: Mapping[str, Any],
) -> Design:
    table = as_frame(data)
    names = (*formula.response.columns, *formula.covariate_columns(), *formula.group_columns())
    frame = read_columns(table, names)
    weights = read_weights(weights, table)
    usable = usable_rows(frame, weights)
    evaluator = Evaluator(frame[usable], {}, weights[usable])

    family = fit_categories(formula.response, family, evaluator)
    response = read_response(formula.response, family, evaluator)
    if graphs and not any(spec.kind == "mrf" for spec in formula.smooths):
        raise FormulaError("graphs is given, but the formula has no mrf() term to use it.")
    fixed, smooths, whole = fit_columns(formula, family, evaluator, graphs)
    # Under selection the trends are penalised, so they may overlap.
    smooths = whole if select else smooths
    labels = [smooth.label for smooth in smooths]
    groups = tuple(fit_grouping(spec, labels, evaluator) for spec in formula.groups)
    for offset in formula.offsets:
        evaluator.numbers(offset)  # checks it, and learns what it needs
    structure = Structure(formula, evaluator.learnt, fixed, smooths, groups, select, whole)
    _check_structure(structure, family)
    design = design_of_rows(structure, family, frame, usable, response, weights[usable])
    _check_information(design)
    warn_of_magnitudes(design)
    warn_of_unidentified(design)
    return design


def design_of_rows(
    structure: Structure,
    family: Family,
    frame: pd.DataFrame,
    usable: Array,
    response: Response,
    weights: Array,
) -> Design:
    source, stage, y = stages_passed(family, response.y)
    rows = structure.rows(at_stage(frame[usable].iloc[source], stage))
    trials, weights = response.trials[source], weights[source]
    return Design(
        structure, family, frame, usable, response.y, source, stage, rows, y, trials, weights
    )


def _check_structure(structure: Structure, family: Family) -> None:
    if not structure.size:
        raise FormulaError("The formula has no terms left to fit. Write 'y ~ 1' for a mean.")
    if family.name == "cluster_t" and (not structure.groups or structure.mass_points):
        raise FormulaError("cluster_t needs clusters with normal effects, such as (1 | group).")
    if structure.mass_points and (len(structure.groups) > 1 or not structure.fixed.constant.any()):
        raise FormulaError(
            "Mass points need an intercept, and no other grouping factor beside them."
        )
    joint, eliminated = structure.joint_size, structure.size - structure.joint_size
    if joint > MAX_JOINT or joint * eliminated > MAX_CROSS:
        raise DataError(
            f"The model has {eliminated} effects of its largest grouping factor and {joint} other "
            f"coefficients. The limits are {MAX_JOINT} for the latter and {MAX_CROSS:.0e} for "
            "their product. Use smaller bases or fewer grouping factors."
        )


def _check_information(design: Design) -> None:
    name, family = design.structure.formula.response.label, design.family
    shares = design.y / design.trials
    varies = np.ptp(shares) > 0 or (
        np.ptp(design.rows.offset) + np.ptp(design.trials) > 0 and shares[0] not in (0, 1)
    )
    if not varies or design.spread == 0:
        raise DataError(f"The response {name} is constant: nothing to model.")
    if family.link == "log" and design.average(design.y) <= 0:
        raise DataError(f"The log link needs a positive mean of {name}. Use the identity link.")
    for group in design.structure.groups:
        if family.support == "real" and len(group.levels) >= max(design.count, len(design.y)):
            raise DataError(
                f"{group.name} has one row for each level, so its variance cannot be told from "
                "the residual variance. Remove its random effects."
            )


def observed_design(design: Design, data: Any, weights: Array | None = None) -> Design:
    """Other complete rows, response included, under the fitted design's frozen terms."""
    frame = read_columns(as_frame(data), design.frame.columns)
    usable = frame.notna().all(axis="columns").to_numpy()
    if not usable.any():
        raise DataError("None of the given rows is complete, response included.")
    evaluator = Evaluator(frame[usable], dict(design.structure.learnt))
    response = read_response(design.structure.formula.response, design.family, evaluator)
    weights = np.ones(usable.sum()) if weights is None else weights[usable]
    found = design_of_rows(design.structure, design.family, frame, usable, response, weights)
    if not all(
        np.isfinite(part).all()
        for part in (found.y, found.rows.matrix, found.rows.offset, *found.rows.covariates)
    ):
        raise DataError("Some of the given rows have infinite or undefined terms. Drop them.")
    return found
