"""New rows for the PyMC model, read and checked as those of a prediction are."""

from typing import Any

import numpy as np

from bayesmixed.common import DataError, check_choice, listing, redirected, warn
from bayesmixed.design.design import Design
from bayesmixed.interop.labels import index_labels
from bayesmixed.pymc_model.inputs import Inputs, inputs_of
from bayesmixed.results.prediction.targets import Needs, Targets


def new_inputs(design: Design, data: Any, groups: str, observed: bool) -> tuple[Inputs, Any]:
    """With the rows' labels. An `observed` response needs their trials and precision."""
    check_choice("choice of groups", groups, ("conditional", "zero"))
    design.residuals.require("PyMC's new rows")
    grouped, predictors = groups == "conditional", list(range(len(design.structure.predictors)))
    needs = Needs(
        predictors,
        groups=grouped,
        effects=grouped,
        trials=observed,
        precision=observed,
        threshold=0,
        time=False,
        series_seed=None,
    )
    notices: dict[str, Any] = {}
    with redirected(notices.setdefault):
        targets = Targets(design, data, needs)
        if not 0 < len(targets.places) == len(targets.index):
            causes = (
                " ".join(notice for notice in notices if "NaN" in notice)
                or "They have missing values."
            )
            left = targets.index.delete(targets.places)
            raise DataError(
                f"PyMC needs rows that all have a prediction, unlike {listing(left)}. "
                f"{causes} Drop them first."
            )
        rows = targets.whole
        assert rows is not None
        # No density of these rows can be had by mistake.
        unknown = np.full(len(rows.places), np.nan if design.family.is_continuous else -1)
        known = rows.trials, rows.precision, targets.entries
        inputs = inputs_of(design, targets.frame, unknown, *known, grouped)
    for message, category in notices.items():
        warn(message, category)
    return inputs, index_labels(targets.index, np.ones(len(targets.index), dtype=bool))
