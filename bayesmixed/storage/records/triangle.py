"""Sparse symmetric matrices. Kernels trust their positions, so those are checked in full."""

import numpy as np
from scipy import sparse

from bayesmixed.numerics.cholesky import Triangle
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.schema import Codec


def triangle_record(upper: Triangle) -> Plain:
    return {"starts": upper.starts, "rows": upper.rows, "values": upper.values}


def triangle_from(record: Record, size: int) -> Triangle:
    starts = record.integers("starts", (size + 1,))
    require(starts[0] == 0 and (np.diff(starts) >= 0).all(), "'starts' rise from 0")
    shape = (int(starts[-1]),)
    upper = Triangle(starts, record.integers("rows", shape), record.floats("values", shape))
    rows, columns = upper.rows, upper.columns
    is_upper = ((rows >= 0) & (rows <= columns)).all()
    require(is_upper and (np.diff(columns * size + rows) > 0).all(), "'rows' rise to the diagonal")
    return upper


def _symmetric_from(record: Record) -> sparse.csr_array:
    upper = triangle_from(record, len(record.integers("starts", (None,))) - 1).matrix()
    return sparse.csr_array(upper + sparse.triu(upper, 1).T)


SYMMETRIC = Codec(lambda matrix: triangle_record(Triangle.of(sparse.triu(matrix))), _symmetric_from)
