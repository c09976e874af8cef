"""Which data are Dask's, and the version that each generic function has for their design."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmixed.algebra.choice import factorise, summed
from bayesmixed.answers.nesting import find_nests
from bayesmixed.boosting.at_stage import with_effects
from bayesmixed.boosting.engine import new_booster
from bayesmixed.data.tables import Source, as_source
from bayesmixed.design.build import build_design
from bayesmixed.design.design import Design
from bayesmixed.interop.imports import import_quietly
from bayesmixed.likelihood.errors.sandwich import with_row_sandwich
from bayesmixed.likelihood.errors.working_model import working_equations
from bayesmixed.likelihood.expansion.excerpt import pilot_excerpt
from bayesmixed.likelihood.failure import cause_of_failure, is_degenerate
from bayesmixed.likelihood.integrals.fit import broad_columns, suits_quadrature
from bayesmixed.likelihood.search.maximise import make_objective
from bayesmixed.likelihood.search.pilot import with_pilot
from bayesmixed.likelihood.smoothing.basis_choice import chosen_specs
from bayesmixed.partitioned import booster, equations, lazy_tables, objectives, pilots, record
from bayesmixed.partitioned.rows.build import build_metadata, with_rows_again
from bayesmixed.partitioned.rows.metadata import Metadata
from bayesmixed.partitioned.rows.partitions import DaskPartitions
from bayesmixed.partitioned.rows.reading import blank_of, is_dask_frame
from bayesmixed.partitioned.sandwich import partitioned_robust_estimate
from bayesmixed.results import by_row
from bayesmixed.results.idata.datasets import row_datasets
from bayesmixed.storage.records.data import ROW_READERS, rows_record

Builder = Callable[..., Design]

_VERSIONS: dict[Any, Callable[..., Any]] = {
    make_objective: objectives.partitioned_objective,
    working_equations: objectives.partitioned_working_equations,
    with_row_sandwich: partitioned_robust_estimate,
    with_pilot: pilots.with_variances_guessed,
    pilot_excerpt: pilots.excerpt_for_a_pilot,
    chosen_specs: pilots.specs_for_some_clusters,
    new_booster: booster.PartitionedBooster,
    with_effects: booster.stage_with_effects,
    by_row.effects_table: lazy_tables.lazy_effects,
    by_row.predictions: lazy_tables.lazy_predict,
    by_row.problems: lazy_tables.fit_problems,
    rows_record: record.metadata_record,
    # Only quadrature is a sum over clusters.
    broad_columns: lambda design: np.ones(design.structure.width, dtype=bool),
    suits_quadrature: lambda *_: True,
    # These would need all rows at once.
    row_datasets: lambda *_: (import_quietly("xarray").Dataset(), {}),
    find_nests: lambda *_: [],
    is_degenerate: lambda _: False,
    cause_of_failure: lambda *_: (
        "For the cause, fit a part of the rows in memory, as with data.head(100_000)."
    ),
}
for function, version in _VERSIONS.items():
    function.register(Metadata, version)
summed.register(DaskPartitions, equations.summed_equations)
factorise.register(equations.PartitionedEquations, equations.PartitionedFactor)
ROW_READERS["outline"] = record.metadata_from


def reader_of(data: Any) -> tuple[Any, Source, Builder]:
    """The data, their columns, and what builds a design of them."""
    if is_dask_frame(data):
        return data, as_source(blank_of(data)), build_metadata
    return (source := as_source(data)), source, build_design


def attach_rows(design: Design, data: Any) -> Design:
    """A saved design whose file has no rows, with those of the frame that was fitted."""
    if not (isinstance(design, Metadata) and is_dask_frame(data)):
        raise ValueError("data= is for the fit of a Dask DataFrame, and must be that frame.")
    return with_rows_again(design, data)
