"""In place of the rows of a Dask DataFrame: sums over them, and a table of their covariates."""

import numpy as np

from bayesmixed.design.design import Tally
from bayesmixed.design.frame import complete_rows
from bayesmixed.design.structure import Structure
from bayesmixed.families.protocol import Family
from bayesmixed.partitioned.rows.metadata import NO_LEVEL, Metadata
from bayesmixed.storage.frames import table_from, table_record
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.data import without_unused_labels


def metadata_record(metadata: Metadata) -> Plain:
    record = {
        "stand_in": table_record(without_unused_labels(metadata.frame)),
        "stand_in_weights": metadata.response.weights,
        "weights_column": metadata.weights_column,
        "weight_scale": metadata.weight_scale,
        "used_rows": metadata.tally.used,
        "dropped_rows": metadata.tally.dropped,
        "is_weighted": metadata.tally.is_weighted,
        "observations": metadata.count,
        "base_measure": metadata.base_measure,
        "predictor_centre": metadata.centre,
        "predictor_spread": metadata.spread,
        "moments": np.array(metadata.moments),
        "column_factors": [{"triangle": factor} for factor in metadata.factors],
        "findings": metadata.findings,
        "checksum": metadata.known.get("checksum"),
    }
    return {"data": None, "outline": record}


def metadata_from(fit: Record, structure: Structure, family: Family) -> Metadata:
    record = fit.record("outline")
    frame = table_from(record.record("stand_in"))
    weights = record.floats("stand_in_weights", (len(frame),))
    names = list(structure.formula.covariate_columns())
    require(
        len(frame) and set(names) <= set(frame) and complete_rows(frame).all(),
        "the representative rows are complete",
    )
    require(
        family.takes_partitions and len(structure.predictors) == 1,
        "the model can lie in partitions",
    )
    require(
        all(
            (group.levels == (NO_LEVEL,)) == (g == structure.order[-1])
            for g, group in enumerate(structure.groups)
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
    return Metadata.around(
        structure,
        family,
        frame,
        weights,
        known=known,
        weights_column=record.optional_text("weights_column"),
        weight_scale=record.number("weight_scale") if record.has("weight_scale") else 1.0,
        factors=tuple(
            factor.floats("triangle", (None, None)) for factor in record.records("column_factors")
        ),
        findings=record.values("findings", str),
    )
