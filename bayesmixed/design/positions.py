"""The rows' series, and their positions in them for an ``ar()`` that has no time."""

import numpy as np
import pandas as pd

from bayesmixed.formula.records import GroupSpec, SerialSpec
from bayesmixed.latent.grouping import group_labels
from bayesmixed.terms.evaluate import Evaluator

# The column that holds the positions. No formula can spell this name.
POSITION = "`position`"


def series_labels(spec: SerialSpec, evaluator: Evaluator) -> pd.Series:
    if not spec.factors:
        return pd.Series(np.zeros(len(evaluator.frame), dtype=int))
    return group_labels(GroupSpec(spec.label, spec.factors, ()), evaluator)


def with_positions(frame: pd.DataFrame, spec: SerialSpec) -> pd.DataFrame:
    """Counted before any row is dropped, so that a dropped row leaves a gap."""
    is_named = frame[list(spec.columns)].notna().all(axis="columns").to_numpy()
    series = pd.Series(np.nan, range(len(frame)))
    if is_named.any():
        evaluator = Evaluator(frame[is_named], {}, np.ones(is_named.sum()), in_branch=True)
        series[is_named] = pd.factorize(series_labels(spec, evaluator))[0]
    # A row that names no series belongs to the one that surrounds it, if any.
    series = series.ffill().where(series.ffill() == series.bfill(), -1)
    return frame.assign(**{POSITION: series.groupby(series).cumcount().to_numpy(dtype=float)})
