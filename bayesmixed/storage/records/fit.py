"""A whole fit: its model, its data and its result."""

from typing import Any

from bayesmixed.design.design import Design
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.boosting import path_from, path_record
from bayesmixed.storage.records.data import ROW_READERS, rows_record
from bayesmixed.storage.records.estimate import estimate_from, estimate_record
from bayesmixed.storage.records.model import model_from, model_record
from bayesmixed.storage.records.posterior import posterior_from, posterior_record
from bayesmixed.storage.records.priors import priors_from, priors_record


def fit_record(design: Design, contents: dict[str, Any]) -> Plain:
    """`contents` are the arguments, but for the design, of the fit's class."""
    return {
        "model": model_record(design),
        **rows_record(design),
        "result": _result_record(contents),
        "seconds": contents["seconds"],
    }


def fit_from(plain: Plain) -> tuple[Design, dict[str, Any]]:
    record = Record(plain)
    structure, family = model_from(record.record("model"))
    (kind,) = (key for key in ROW_READERS if record.has(key) and not record.is_null(key))
    design = ROW_READERS[kind](record, structure, family)
    contents = _result_from(record.record("result"), design)
    contents["seconds"] = record.number("seconds")
    record.check_all_read()
    return design, contents


def _result_record(contents: dict[str, Any]) -> Plain:
    if "path" in contents:
        optional = {
            "selection_frequencies": contents.get("frequencies"),
            "left_out_terms": contents.get("left_out"),
        }
        return {
            "kind": "boosting",
            "path": path_record(contents["path"]),
            "step": contents["step"],
            "estimate": estimate_record(contents["estimate"]),
        } | {key: value for key, value in optional.items() if value is not None}
    if "estimate" in contents:
        return {"kind": "likelihood", "estimate": estimate_record(contents["estimate"])}
    return {
        "kind": "sampling",
        "posterior": posterior_record(contents["posterior"]),
        "priors": priors_record(contents["priors"]),
    }


def _result_from(record: Record, design: Design) -> dict[str, Any]:
    kind = record.choice("kind", ("likelihood", "sampling", "boosting"))
    if kind == "likelihood":
        return {"estimate": estimate_from(record.record("estimate"), design)}
    if kind == "sampling":
        return {
            "posterior": posterior_from(record.record("posterior"), design),
            "priors": priors_from(record.record("priors"), design),
        }
    path = path_from(record.record("path"), design)
    estimate = (
        None if record.is_null("estimate") else estimate_from(record.record("estimate"), design)
    )
    contents = {
        "path": path,
        "step": record.whole("step", below=len(path.stages)),
        "estimate": estimate,
    }
    if record.has("selection_frequencies"):
        fractions = record.floats("selection_frequencies", (len(design.structure.term_columns),))
        require(((fractions >= 0) & (fractions <= 1)).all(), "frequencies are shares")
        contents["frequencies"] = fractions
    if record.has("left_out_terms"):
        left_out = record.values("left_out_terms", str)
        require(set(left_out) <= design.structure.term_columns.keys(), "the terms are the model's")
        contents["left_out"] = left_out
    return contents
