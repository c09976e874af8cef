"""In place of the rows of a Dask DataFrame: sums over them, and a stand-in for their covariates."""

import numpy as np

from bayesmixed.design.design import Tally
from bayesmixed.design.frame import complete_rows
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.partitioned.rows.metadata import NO_LEVEL, Outline
from bayesmixed.storage.frames import table_from, table_record
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.data import without_unused_labels


def outline_record(outline: Outline) -> Plain:
    record = {
        "stand_in": table_record(without_unused_labels(outline.frame)),
        "stand_in_weights": outline.response.weights,
        "weights_column": outline.weights_column,
        "weight_scale": outline.weight_scale,
        "used_rows": outline.tally.used,
        "dropped_rows": outline.tally.dropped,
        "is_weighted": outline.tally.is_weighted,
        "observations": outline.count,
        "base_measure": outline.base_measure,
        "predictor_centre": outline.centre,
        "predictor_spread": outline.spread,
        "moments": np.array(outline.moments),
        "column_factors": [{"triangle": own} for own in outline.factors],
        "findings": outline.findings,
        "checksum": outline.known.get("checksum"),
    }
    return {"data": None, "outline": record}


def outline_from(fit: Record, structure: Structure, family: Family) -> Outline:
    record = fit.record("outline")
    frame = table_from(record.record("stand_in"))
    weights = record.floats("stand_in_weights", (len(frame),))
    names = list(structure.formula.covariate_columns())
    require(
        len(frame) and set(names) <= set(frame) and complete_rows(frame).all(),
        "the stand-in is complete",
    )
    require(family.takes_pieces and len(structure.predictors) == 1, "the model can lie in pieces")
    require(
        all(
            (own.levels == (NO_LEVEL,)) == (g == structure.order[-1])
            for g, own in enumerate(structure.groups)
        ),
        "the large factor has no levels",
    )
    known = {
        "tally": Tally(
            record.whole("used_rows", least=1),
            record.whole("dropped_rows"),
            record.flag("is_weighted"),
        ),
        "count": record.number("observations"),
        "base_measure": record.number("base_measure"),
        "centre": record.number("predictor_centre"),
        "spread": record.number("predictor_spread"),
        "moments": tuple(record.floats("moments", (4,)).tolist()),
        "checksum": record.optional_text("checksum") if record.has("checksum") else None,
    }
    return Outline.around(
        structure,
        family,
        frame,
        weights,
        known=known,
        weights_column=record.optional_text("weights_column"),
        weight_scale=record.number("weight_scale") if record.has("weight_scale") else 1.0,
        factors=tuple(
            own.floats("triangle", (None, None)) for own in record.records("column_factors")
        ),
        findings=record.values("findings", str),
    )
