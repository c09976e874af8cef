"""What a file must not hold: anything of the rows that were not fitted.

pandas remembers the labels of rows that a filter has removed, among a column's categories and an
index's levels.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmixed.design.design import Design


def fitted_rows_only(design: Design) -> Design:
    frame = design.frame if design.usable.all() else design.frame[design.usable]
    return replace(design, frame=without_unused_labels(frame), usable=np.ones(len(frame), bool))


def without_unused_labels(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.set_axis(_used_index(frame.index))
    for name, values in frame.select_dtypes("category").items():
        frame[name] = values.array.remove_unused_categories()
    return frame


def _used_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.CategoricalIndex):
        return index.remove_unused_categories()
    if not isinstance(index, pd.MultiIndex):
        return index
    levels, codes = [], []
    for labels, places in zip(index.levels, index.codes, strict=True):
        used = np.unique(places[places >= 0])
        levels.append(_used_index(labels if len(used) == len(labels) else labels[used]))
        codes.append(np.where(places >= 0, np.searchsorted(used, places), -1))
    return pd.MultiIndex(levels, codes, names=index.names, verify_integrity=False)
