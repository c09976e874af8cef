"""From a formula and a table to a checked design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, FormulaError, listing
from bayesmixed.design.bars import fit_grouping
from bayesmixed.design.columns import fit_columns
from bayesmixed.design.design import Design
from bayesmixed.design.frame import (
    complete_rows,
    read_fitted_rows,
    read_new_rows,
    usable_rows,
)
from bayesmixed.design.identification import warn_of_unidentified
from bayesmixed.design.magnitudes import warn_of_magnitudes
from bayesmixed.design.response import read_response, without_trials
from bayesmixed.design.structure import Structure
from bayesmixed.design.tables import as_source
from bayesmixed.design.weights import precision_columns, precisions_of, read_weights, with_precision
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Formula
from bayesmixed.terms.evaluate import Evaluator

MAX_JOINT = 8000
MAX_CROSS = 4 * 10**8


def build_design(
    formula: Formula,
    data: Any,
    family: Family,
    weights: Any,
    precision: Any,
    select: bool,
    graphs: Mapping[str, Any],
) -> Design:
    source = as_source(data)
    frame, learnt = read_fitted_rows(source, formula)
    frame, precision = with_precision(frame, precision, source, family)
    weights = read_weights(weights, source)
    lacks = {
        "the weight is missing": np.isnan(weights),
        "the weight is zero": weights == 0,
        "the precision is zero": precisions_of(frame, precision) == 0,
        "there are no trials": without_trials(formula.response, frame),
    }
    usable = usable_rows(frame, lacks)
    evaluator = Evaluator(frame[usable], learnt, weights[usable])
    family = family.with_categories_of(formula.response, evaluator)
    response = read_response(formula.response, family, evaluator, precision, weights[usable])
    if graphs and not any(spec.kind == "mrf" for spec in formula.smooths):
        raise FormulaError("graphs is given, but the formula has no mrf() term to use it.")
    fixed, smooths, whole = fit_columns(formula, family, evaluator, response.trials, graphs)
    # Under selection the trends are penalised, so they may overlap.
    smooths = whole if select else smooths
    labels = [smooth.label for smooth in smooths]
    groups = tuple(fit_grouping(spec, labels, evaluator) for spec in formula.groups)
    for offset in formula.offsets:
        evaluator.numbers(offset)  # checks it, and learns what it needs
    structure = Structure(
        formula, evaluator.learnt, fixed, smooths, groups, select, whole, precision
    )
    _check_structure(structure, family)
    design = Design.of(structure, family, frame, usable, response)
    _check_information(design)
    warn_of_magnitudes(design)
    warn_of_unidentified(design)
    return design


def _check_structure(structure: Structure, family: Family) -> None:
    if not structure.size:
        raise FormulaError("The formula has no terms left to fit. Write 'y ~ 1' for a mean.")
    if family.clusters == "student" and (not structure.groups or structure.mass_points):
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
    shares = design.y / design.outcomes.trials
    # Equal proportions still hold both successes and failures, and a lone count gives a rate.
    is_total = family.support == "binary" or (not family.declared and len(shares) == 1)
    varies = np.ptp(shares) > 0 or (
        (is_total or np.ptp(design.rows.offset) > 0) and shares[0] not in (0, 1)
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
    structure, counts = design.structure, design.structure.formula.response
    source = as_source(data)
    names = [name for name in design.frame if name != structure.precision]
    names += precision_columns(structure.precision, source)
    frame = read_new_rows(structure, source, names)
    usable = complete_rows(frame) & ~without_trials(counts, frame)
    if structure.precision in frame:
        usable &= precisions_of(frame, structure.precision) != 0
    if not usable.any():
        raise DataError("None of the given rows is complete and has an observed response.")
    evaluator = Evaluator(frame[usable], dict(structure.learnt))
    weights = np.ones(usable.sum()) if weights is None else weights[usable]
    response = read_response(counts, design.family, evaluator, structure.precision, weights)
    found = Design.of(structure, design.family, frame, usable, response)
    if not (np.isfinite(found.y) & found.rows.are_finite()).all():
        raise DataError("Some of the given rows have infinite or undefined terms. Drop them.")
    if undetermined := design.estimability.undetermined(frame[usable]):
        raise DataError(
            f"The fitted rows cannot determine {listing(undetermined)} for some of the given "
            "rows, such as those in an empty cell. Drop them."
        )
    return found
