"""The model: its family and its predictors."""

from dataclasses import replace
from typing import Any

from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.table import find_family
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.formula import formula_from, formula_record
from bayesmixed.storage.records.groups import grouping_from, grouping_record
from bayesmixed.storage.records.learnt import learnt_from, learnt_record
from bayesmixed.storage.records.parametric import fixed_from, fixed_record
from bayesmixed.storage.records.smooths import smooth_record, smooths_from


def model_record(design: Design) -> Plain:
    structure = design.structure
    return {
        "family": _family_record(design.family),
        "predictors": [_predictor_record(structure, parameter=None)],
        "precision": structure.precision,
        "select": structure.select,
        "learnt": learnt_record(structure.learnt),
    }


def model_from(record: Record) -> tuple[Structure, Family]:
    family = _family_from(record.record("family"))
    precision = record.optional_text("precision")
    require(precision is None or family.takes_precision, "the family takes precisions")
    (mean,) = record.records("predictors", count=1)
    require(mean.is_null("parameter"), "the first predictor is the mean's")
    structure = _predictor_from(mean, learnt_from(record.record("learnt")), record.flag("select"))
    structure = replace(structure, precision=precision)
    _check_together(structure, family)
    return structure, family


def _family_record(family: Family) -> Plain:
    return {"name": family.name, "link": family.link, "categories": family.categories}


def _family_from(record: Record) -> Family:
    family = find_family(record.text("name"), record.text("link"))
    categories = record.levels("categories")
    if family.is_ordinal:
        require(len(categories) >= 2, "an ordinal family has categories")
    elif categories:
        require(family.support == "binary" and len(categories) == 2, "categories suit the family")
    return replace(family, categories=categories)


def _predictor_record(structure: Structure, parameter: str | None) -> Plain:
    return {
        "parameter": parameter,
        "formula": formula_record(structure.formula),
        "parametric": fixed_record(structure.fixed),
        "smooths": [smooth_record(smooth) for smooth in structure.smooths],
        "whole_smooths": [smooth_record(smooth) for smooth in structure.whole_smooths],
        "grouping_factors": [grouping_record(group) for group in structure.groups],
    }


def _predictor_from(record: Record, learnt: dict[str, Any], select: bool) -> Structure:
    formula = formula_from(record.record("formula"))
    fixed = fixed_from(record.record("parametric"))
    smooths = smooths_from(record.records("smooths"), formula, fixed.size)
    whole_smooths = smooths_from(record.records("whole_smooths"), formula, fixed.size)
    saved_groups = record.records("grouping_factors", len(formula.groups))
    groups = tuple(
        grouping_from(saved, spec, smooths)
        for saved, spec in zip(saved_groups, formula.groups, strict=True)
    )
    return Structure(
        formula=formula,
        learnt=learnt,
        fixed=fixed,
        smooths=smooths,
        groups=groups,
        select=select,
        whole_smooths=whole_smooths,
    )


def _check_together(structure: Structure, family: Family) -> None:
    require(structure.size, "a model has coefficients")
    thresholds = len(family.threshold_columns)
    require(structure.fixed.thresholds.sum() == thresholds, "the thresholds suit the family")
    if family.clusters == "student":
        require(structure.groups and not structure.mass_points, "cluster_t has normal clusters")
    if structure.mass_points:
        effects = [effect for group in structure.groups for effect in group.effects]
        require(len(effects) == 1, "mass points carry the only random effect")
