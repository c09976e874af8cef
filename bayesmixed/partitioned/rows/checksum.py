"""A number by which a Dask DataFrame's rows are known again.

It is a sum of the rows' hashes, so it depends on neither their order nor their partitions. Nor does
it depend on the dtypes, which can differ from one reading of a file to the next.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.util import hash_array

from bayesmixed.common import Array
from bayesmixed.data.labels import plain_label
from bayesmixed.design.build import Read


def checksum(read: Read) -> int:
    """Of one piece."""
    rows = _of_numbers(read.weights[read.usable])
    for name in sorted(read.frame):
        rows = hash_array(rows) + _of_column(read.frame[name][read.usable])
    return int(hash_array(rows).sum())


def joined_checksum(pieces: Iterable[int]) -> str:
    return f"{sum(pieces) % 2**64:016x}"


def _of_numbers(values: Array) -> Array:
    return hash_array(values.astype(float) + 0.0)  # which makes −0 into 0


def _of_column(values: pd.Series) -> Array:
    if values.dtype.kind in "biuf":
        return _of_numbers(values.to_numpy(float))
    if values.dtype.kind in "Mm":
        return _of_numbers(pd.Index(values).as_unit("us").asi8)
    codes, distinct = pd.factorize(values)
    labels = np.array([plain_label(label) for label in distinct.tolist()], dtype=object)
    is_text = np.array([isinstance(label, str) for label in labels], dtype=bool)
    hashes = np.empty(len(labels), np.uint64)
    hashes[is_text] = hash_array(labels[is_text], categorize=False)
    hashes[~is_text] = _of_numbers(labels[~is_text])
    return hashes[codes]
