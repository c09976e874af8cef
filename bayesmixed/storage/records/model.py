"""The model: its family and its predictors."""

from dataclasses import replace

from bayesmixed.design.build import check_population
from bayesmixed.design.design import Design
from bayesmixed.design.fixed import STAGE
from bayesmixed.design.predictor import Predictor
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.table import find_family, for_response
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.formula import FORMULA
from bayesmixed.storage.records.groups import grouping_from, grouping_record
from bayesmixed.storage.records.learnt import learnt_from, learnt_record
from bayesmixed.storage.records.parametric import fixed_from, fixed_record
from bayesmixed.storage.records.smooths import smooth_record, smooths_from
from bayesmixed.storage.records.timeline import timeline_from, timeline_record


def model_record(design: Design) -> Plain:
    structure = design.structure
    return {
        "family": _family_record(design.family),
        "predictors": [_predictor_record(own) for own in structure.predictors],
        "precision": structure.precision,
        "select": structure.select,
        "learnt": learnt_record(structure.learnt),
    } | ({"probability_weights": True} if structure.has_probability_weights else {})


def model_from(record: Record) -> tuple[Structure, Family]:
    family = _family_from(record.record("family"))
    precision = record.optional_text("precision")
    require(precision is None or family.takes_precision, "the family takes precisions")
    predictors = [_predictor_from(saved) for saved in record.records("predictors")]
    require(predictors and predictors[0].parameter is None, "the first predictor is the mean's")
    family = for_response(family, predictors[0].formula.response)
    family = family.with_predictors([str(own.parameter) for own in predictors[1:]])
    learnt = learnt_from(record.record("learnt"))
    is_weighted = record.has("probability_weights") and record.flag("probability_weights")
    structure = Structure.of(predictors, learnt, record.flag("select"), precision, is_weighted)
    _check_together(structure, family)
    return structure, family


def _family_record(family: Family) -> Plain:
    record = {"name": family.name, "link": family.link, "categories": family.categories}
    return record | ({"timeline": timeline_record(family.timeline)} if family.is_hazard else {})


def _family_from(record: Record) -> Family:
    family = find_family(record.text("name"), record.text("link"))
    categories = record.levels("categories")
    if family.is_hazard:
        return family.with_timeline(timeline_from(record))
    if family.has_categories:
        require(len(categories) >= 2, "the family has its categories")
    elif categories:
        require(family.support == "binary" and len(categories) == 2, "categories suit the family")
    return replace(family, categories=categories)


def _predictor_record(predictor: Predictor) -> Plain:
    return {
        "parameter": predictor.parameter,
        "formula": FORMULA.write(predictor.formula),
        "parametric": fixed_record(predictor.fixed),
        "smooths": [smooth_record(smooth) for smooth in predictor.smooths],
        "whole_smooths": [smooth_record(smooth) for smooth in predictor.whole_smooths],
        "grouping_factors": [
            grouping_record(group, predictor.smooths) for group in predictor.groups
        ],
    }


def _predictor_from(record: Record) -> Predictor:
    formula = FORMULA.read(record.record("formula"))
    fixed = fixed_from(record.record("parametric"))
    smooths = smooths_from(record.records("smooths"), formula, fixed.size)
    whole_smooths = smooths_from(record.records("whole_smooths"), formula, fixed.size)
    saved_groups = record.records("grouping_factors", len(formula.groups))
    groups = tuple(
        grouping_from(saved, spec, smooths)
        for saved, spec in zip(saved_groups, formula.groups, strict=True)
    )
    return Predictor(
        parameter=record.optional_text("parameter"),
        formula=formula,
        fixed=fixed,
        smooths=smooths,
        whole_smooths=whole_smooths,
        groups=groups,
    )


def _check_together(structure: Structure, family: Family) -> None:
    require(structure.size, "a model has coefficients")
    thresholds = [own.fixed.thresholds.sum() for own in structure.predictors]
    expected = [len(family.threshold_columns)] + [0] * len(family.modelled)
    stages = structure.predictors[0].fixed.parametric.levels.get(STAGE, (0,))
    require(len(stages) - 1 == family.stages, "the stages suit the family")
    require(not (family.is_nominal and family.constants), "each category has a predictor")
    require(thresholds == expected, "the thresholds suit the family")
    for share in structure.shares:
        require(
            share.own.levels == structure.groups[share.group].levels,
            "a factor has one set of levels",
        )
    check_population(structure, family)
