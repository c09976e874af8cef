"""The model: its family and its predictors."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.design.build import check_population
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import STAGE, Predictor
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.families.table import find_family, for_response
from bayesmixed.families.timeline import Grid, Timeline
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.formula import FORMULA
from bayesmixed.storage.records.parametric import (
    fixed_from,
    fixed_record,
    grouping_from,
    grouping_record,
)
from bayesmixed.storage.records.smooths import smooth_record, smooths_from


def model_record(design: Design) -> Plain:
    structure = design.structure
    return {
        "family": _family_record(design.family),
        "predictors": [_predictor_record(predictor) for predictor in structure.predictors],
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
    family = family.with_predictors([str(predictor.parameter) for predictor in predictors[1:]])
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
    thresholds = [predictor.fixed.thresholds.sum() for predictor in structure.predictors]
    expected = [len(family.threshold_columns)] + [0] * len(family.modelled)
    stages = structure.predictors[0].fixed.parametric.levels.get(STAGE, (0,))
    require(len(stages) - 1 == family.stages, "the stages suit the family")
    require(not (family.is_nominal and family.constants), "each category has a predictor")
    require(thresholds == expected, "the thresholds suit the family")
    for term in structure.random_terms:
        require(
            term.grouping.levels == structure.groups[term.group].levels,
            "a factor has one set of levels",
        )
    check_population(structure, family)


def timeline_record(timeline: Timeline) -> Plain:
    return {
        "origin": timeline.origin,
        "starts": np.array(timeline.starts),
        "ends": np.array(timeline.ends),
        "moments": np.array(timeline.moments),
        "knots": np.array(timeline.grid.knots, dtype=float),
        "widths": np.array(timeline.grid.widths, dtype=float),
        "counts_from_entry": timeline.counts_from_entry,
    }


def timeline_from(family: Record) -> Timeline:
    """From the family's record."""
    if not family.has("timeline"):
        return _from_breaks(family.values("categories", float))
    record = family.record("timeline")
    starts, knots = record.floats("starts", (None,)), record.floats("knots", (None,))
    ends, moments = (record.floats(key, starts.shape) for key in ("ends", "moments"))
    widths, edges = record.floats("widths", knots.shape), np.c_[starts, ends].ravel()
    require(len(starts) and (np.diff(edges) >= 0).all(), "a hazard has its intervals")
    require((np.diff(knots) > 0).all() and (widths >= 0).all(), "a hazard's cells are in order")
    return Timeline(
        record.number("origin"),
        tuple(starts.tolist()),
        tuple(ends.tolist()),
        tuple(moments.tolist()),
        Grid(tuple(knots.tolist()), tuple(widths.tolist())),
        record.flag("counts_from_entry"),
    )


def _from_breaks(breaks: tuple[float, ...]) -> Timeline:
    """Before version 4, times were exact, and all counted from zero."""
    require(len(breaks) >= 2 and sorted(breaks) == list(breaks), "a hazard has its intervals")
    moments = tuple(np.convolve(breaks, [0.5, 0.5], "valid").tolist())
    return Timeline(0.0, (0.0, *breaks[1:-1]), breaks[1:], moments, counts_from_entry=False)


def learnt_record(learnt: dict[str, Any]) -> Plain:
    quantities, clocks, moments, polynomials, frozen = [], [], [], [], []
    for key, value in learnt.items():
        prefix, _, name = key.partition(":")
        if prefix == "kind":
            quantities.append({"column": name, "holds": value})
        elif prefix == "zone":
            clocks.append({"column": name, "zone": value or None})
        elif prefix == "moments":
            moments.append({"expression": name, "mean": value[0], "deviation": value[1]})
        elif prefix == "values":
            frozen.append({"expression": name, "values": value})
        elif "poly" in key.partition("(")[0]:
            polynomials.append({"expression": key, "coefficients": value})
        elif prefix != "origin":
            raise TypeError(f"Cannot save what was learnt as {key!r}.")
    return {
        "quantities": quantities,
        "time_origin": learnt.get("origin:"),
        "clocks": clocks,
        "moments": moments,
        "polynomials": polynomials,
        "frozen": frozen,
    }


def learnt_from(record: Record) -> dict[str, Any]:
    learnt: dict[str, Any] = {}
    for quantity in record.records("quantities"):
        holds = quantity.choice("holds", ("number", "date", "duration"))
        learnt[f"kind:{quantity.text('column')}"] = holds
    if record.is_null("time_origin"):
        require("date" not in learnt.values(), "dates have an origin")
    else:
        learnt["origin:"] = record.text("time_origin")
    for clock in record.records("clocks"):
        zone = clock.optional_text("zone") or ""
        require(not zone.startswith("dateutil/"), "a zone names no file for pandas to open")
        learnt[f"zone:{clock.text('column')}"] = zone
    for moments in record.records("moments"):
        both = np.array([moments.number("mean"), moments.number("deviation", finite=False)])
        learnt[f"moments:{moments.text('expression')}"] = both
    for polynomial in record.records("polynomials"):
        coefficients = polynomial.floats("coefficients", (None, None))
        require(len(coefficients) == coefficients.shape[1], "a polynomial's matrix is square")
        learnt[polynomial.text("expression")] = coefficients
    for call in record.records("frozen") if record.has("frozen") else ():
        learnt[f"values:{call.text('expression')}"] = call.values("values", bool, int, float, str)
    return learnt
