"""From a formula and a table to a checked design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError, listing
from bayesmixed.data.tables import as_source
from bayesmixed.design.checks.identification import warn_of_unidentified
from bayesmixed.design.checks.magnitudes import warn_of_magnitudes
from bayesmixed.design.checks.mass_points import carriers_of_means
from bayesmixed.design.design import Design
from bayesmixed.design.fitting.bars import fit_grouping
from bayesmixed.design.fitting.columns import fit_columns, with_intercept, without_intercept
from bayesmixed.design.fitting.surroundings import surroundings_of
from bayesmixed.design.frame import (
    read_fitted_rows,
    report_dropped,
    usable_rows,
)
from bayesmixed.design.predictor import Fixed, Predictor
from bayesmixed.design.responses.table import response_kind
from bayesmixed.design.responses.thresholds import is_category_specific, with_thresholds
from bayesmixed.design.responses.trials import is_proportion, with_weights_as_trials, without_trials
from bayesmixed.design.series import check_visit_sigmas, coupling_term, learn_series
from bayesmixed.design.structure import Structure
from bayesmixed.design.weights import (
    Weighting,
    effective_scale,
    precisions_of,
    read_response,
    read_weights,
    with_precision,
)
from bayesmixed.families.censoring import with_unused_ends_filled
from bayesmixed.families.protocol import Family
from bayesmixed.families.table import for_response
from bayesmixed.formula.records import Expression, Formula
from bayesmixed.latent.smooth import Smooth, Supplied
from bayesmixed.latent.table import check_supplied
from bayesmixed.populations.table import find_population
from bayesmixed.terms.evaluate import Evaluator

# The most dense columns, and the most for their number times that of the other coefficients.
MAX_DENSE = 8000
MAX_CROSS = 4 * 10**8


class Read(NamedTuple):
    """A table's rows, as the model reads them."""

    frame: pd.DataFrame
    learnt: dict[str, Any]
    precision: str | None  # its column
    weights: Array
    usable: Array
    dropped: dict[str, int]  # by cause


def read_rows(
    formulas: Sequence[Formula], data: Any, family: Family, weights: Any, precision: Any
) -> Read:
    source, response = as_source(data), formulas[0].response
    frame, learnt = read_fitted_rows(source, formulas)
    frame = with_unused_ends_filled(frame, response)
    frame, precision = with_precision(frame, precision, source, family)
    weights = read_weights(weights, source)
    lacks = {
        "the weight is missing": np.isnan(weights),
        "the weight is zero": weights == 0,
        "the precision is zero": precisions_of(frame, precision) == 0,
        "there are no trials": without_trials(response, frame),
    }
    return Read(frame, learnt, precision, weights, *usable_rows(frame, lacks))


def build_design(
    formulas: Sequence[Formula],
    data: Any,
    family: Family,
    weighting: Weighting,
    precision: Any,
    select: bool,
    supplied: Supplied,
) -> Design:
    family = for_response(family, formulas[0].response)
    weighting.check(family, formulas[0].response, data)
    read = read_rows(formulas, data, family, weighting.values, precision)
    report_dropped(read.usable.sum(), len(read.usable), read.dropped)
    if weighting.is_probability:
        read = read._replace(weights=read.weights * effective_scale(read.weights[read.usable]))
    design = fit_terms(formulas, read, family, weighting.trials, select, supplied)
    if weighting.is_probability:
        design = with_probability_weights(design)
    check_response(design)
    check_levels(design)
    if design.population.is_discrete:
        carriers_of_means(design)
    check_series(design)
    warn_of_magnitudes(design)
    warn_of_unidentified(design)
    return design


def fit_terms(
    formulas: Sequence[Formula],
    read: Read,
    family: Family,
    given: Any,
    select: bool,
    supplied: Supplied,
    evaluator: Evaluator | None = None,
) -> Design:
    """`given` is the argument weights=, which may be trials."""
    (formula, *others), (frame, learnt, precision, weights, usable, _) = formulas, read
    evaluator = evaluator or Evaluator(frame[usable], learnt, weights[usable])
    if given is not None and is_proportion(formula.response, family, evaluator):
        formula, frame = with_weights_as_trials(formula, frame, evaluator, weights, given)
        weights = np.ones(len(frame))
        evaluator = Evaluator(frame[usable], learnt, weights[usable])
    family = family.with_categories_of(formula.response, evaluator)
    if any(factor.calls("cs") for term in formula.terms for factor in term):
        family = family.with_specific_effects()
    response = read_response(formula.response, family, evaluator, precision, weights[usable])
    check_supplied(supplied, formulas)
    kind, given_columns = response_kind(family), frame
    if (frame := kind.with_columns(frame, formula, learnt)) is not given_columns:
        evaluator = Evaluator(frame[usable], learnt, weights[usable])
    formula, family = kind.completed(formula, response, evaluator)
    check_visit_sigmas(formula, family)
    formulas = _one_for_each_predictor(formula, others, family)
    family = family.with_predictors([formula.response.value for formula in formulas[1:]])
    learn_series(formula, family, evaluator)
    predictors = [
        fit_predictor(formula, parameter, family, evaluator, response.trials, select, supplied)
        for formula, parameter in zip(formulas, (None, *family.modelled), strict=True)
    ]
    structure = Structure.of(predictors, evaluator.learnt, select, precision)
    if structure.sparse_blocks and (obstacle := _obstacle_to_sparse_blocks(structure, family)):
        structure = structure.with_diagonal_blocks(f"a model with {obstacle}", for_good=True)
    _check_structure(structure, family)
    return Design.of(structure, family, frame, usable, response)


def _one_for_each_predictor(mean: Formula, others: list[Formula], family: Family) -> list[Formula]:
    """Unordered categories that have no formula of their own take the first one's terms."""

    def of_parameter(formula: Formula, name: str) -> Formula:
        return replace(formula, response=Expression(name, "column", name))

    others = [of_parameter(other, family.own_name(other.response.value)) for other in others]
    if not family.is_nominal:
        return [mean, *others]
    names = [parameter.name for parameter in family.declared]
    missing = [name for name in names if name not in [other.response.value for other in others]]
    others += [of_parameter(mean, name) for name in missing]
    others.sort(key=lambda other: [*names, other.response.value].index(other.response.value))
    return [replace(mean, terms=(), smooths=(), groups=(), offsets=()), *others]


def fit_predictor(
    formula: Formula,
    parameter: str | None,
    family: Family,
    evaluator: Evaluator,
    trials: Array,
    select: bool,
    supplied: Supplied,
    known: Sequence[Smooth] = (),
) -> Predictor:
    is_held = any(
        declared.name == parameter and declared.held is not None for declared in family.declared
    )
    if is_held:
        formula = with_intercept(formula)
    new = [spec for spec in formula.smooths if not any(old.term == spec.label for old in known)]
    specs = [(spec, surroundings_of(spec, formula, evaluator, supplied)) for spec in new]
    fitted = [*known, *response_kind(family).smooths(specs, formula, evaluator, trials)]

    def finished(fixed: Fixed) -> Fixed:
        if parameter is None:
            return with_thresholds(fixed, family)
        if any(map(is_category_specific, fixed.parametric.columns)):
            raise FormulaError(f"cs() cannot stand in the formula of {parameter}. Drop the cs().")
        return without_intercept(fixed, parameter, evaluator) if is_held else fixed

    fixed, smooths, whole = fit_columns(formula, evaluator, trials, finished, fitted)
    # Under selection the trends are penalised, so they may overlap.
    smooths = whole if select else smooths
    labels = [smooth.label for smooth in smooths]
    groups = tuple(fit_grouping(spec, labels, evaluator) for spec in formula.groups)
    for offset in formula.offsets:
        evaluator.numbers(offset)  # checks it, and learns what it needs
    if parameter is not None and not (fixed.size or smooths or groups or formula.offsets):
        cure = "It has no intercept, so name a covariate." if is_held else "Write a term, or 1."
        raise FormulaError(f"The formula of {parameter} has no terms left to fit. {cure}")
    return Predictor(parameter, formula, fixed, smooths, whole, groups)


def _obstacle_to_sparse_blocks(structure: Structure, family: Family) -> str | None:
    population = find_population(family, (term.grouping.spec for term in structure.random_terms))
    if family.modelled:
        return f"a predictor for {family.modelled[0]}"
    if family.has_gap_rows:
        return "cs()"
    if label := coupling_term(structure.formula):
        return label
    if structure.predictor_map.computed:
        return structure.predictor_map.label
    if not structure.fixed.constant.any():
        return "no intercept"
    return None if population.is_normal else population.description


def _check_labels(structure: Structure) -> None:
    """A column such as sigma_x would share its label with x in the formula of sigma."""
    mean, *others = structure.predictors

    def labels(predictor: Predictor) -> set[str]:
        columns = predictor.fixed.parametric.columns
        names = {label for column in columns for label in (column.label, column.term)}
        names |= {name for group in predictor.groups for name in (group.name, *group.effects)}
        return {predictor.prefix + label for label in names}

    for other in others:
        if shared := sorted(labels(mean) & labels(other)):
            raise FormulaError(
                f"{listing(shared)} would name both a term of the mean and one of "
                f"{other.parameter}. Rename that column."
            )


def _check_structure(structure: Structure, family: Family) -> None:
    if not structure.size:
        raise FormulaError("The formula has no terms left to fit. Write 'y ~ 1' for a mean.")
    _check_labels(structure)
    if structure.select:
        structure.require("select=True")
    check_population(structure, family)
    dense = len(structure.dense_columns)
    if dense > MAX_DENSE or dense * (structure.size - dense) > MAX_CROSS:
        raise DataError(
            f"The model has {structure.size - dense} random effects and regions, and {dense} other "
            f"coefficients. The limits are {MAX_DENSE} for the latter and {MAX_CROSS:.0e} for "
            "their product. Use smaller bases, or random effects for large factors."
        )


def with_probability_weights(design: Design) -> Design:
    structure = design.structure
    structure.require("probability_weights=")
    ties = [f"random effects for {group.name}" for group in structure.groups]
    ties += design.residuals.ties
    if ties:
        # Within a cluster's integral a weight has a bounded effect, so it would not undo the
        # unequal sampling.
        raise FormulaError(
            f"probability_weights= cannot be joined with {ties[0]}: a weight for each row does not "
            "say how the clusters were sampled. Leave that term out, and allow for the clusters "
            "with fit.robust(by=data[...])."
        )
    if structure.sparse_blocks:
        design = design.with_structure(
            structure.with_diagonal_blocks("probability_weights=", for_good=True)
        )
    return replace(design, structure=replace(design.structure, has_probability_weights=True))


def check_population(structure: Structure, family: Family) -> None:
    random_terms = structure.random_terms
    owners = [structure.predictors[term.predictor] for term in random_terms]
    population = find_population(family, (term.grouping.spec for term in random_terms))
    if population.is_discrete:
        structure.require("A model of mass points")
    population.check(len(random_terms), all(owner.fixed.constant.any() for owner in owners))


def check_series(design: Design) -> None:
    pairs = zip(design.structure.groups, design.rows.codes, strict=True)
    factors = ((group.name, codes[design.leading]) for group, codes in pairs)
    design.residuals.check_fitted(design.population, factors)
    design.residuals.check_rows(design.family, design.weights)


def check_response(design: Design) -> None:
    name, family = design.structure.formula.response.label, design.family
    centres = design.rough_centres
    # Equal proportions still hold both successes and failures, and a lone count gives a rate.
    may_be_equal = family.support == "binary" or (not family.declared and len(centres) == 1)
    varies = np.ptp(centres) > 0 or (
        (may_be_equal or np.ptp(design.offset) > 0) and centres[0] not in (0, 1)
    )
    # Estimates with known errors may all agree.
    varies |= design.structure.formula.response.calls("se")
    if not varies and np.ptp(design.y) > 0 and family.support != "binary":
        raise DataError(
            f"All positive values of {name} are alike, so only whether it is zero can be modelled. "
            "Use family='bernoulli'."
        )
    if not varies or design.spread == 0:
        raise DataError(f"The response {name} is constant: nothing to model.")
    if family.link == "log" and design.average(design.y) <= 0:
        raise DataError(f"The log link needs a positive mean of {name}. Use the identity link.")


def check_levels(design: Design) -> None:
    family = design.family
    if family.support != "real" or family.declared[0].held is not None:
        return
    structure, rows = design.structure, max(design.count, design.row_count)
    names = [group.name for group in structure.predictors[0].groups if group.level_count >= rows]
    for block in structure.random_blocks:
        if block.basis.size >= rows and not structure.owner_of(block):
            columns = design.rows_of(0).matrix[:, block.span]
            covariance = columns @ columns.T
            if np.allclose(covariance / covariance[0, 0], np.eye(len(covariance))):
                names.append(block.factor)
    for name in names:
        raise DataError(
            f"{name} has one row for each level, so its variance cannot be told from "
            "the residual variance. Remove its random effects."
        )
