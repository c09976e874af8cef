"""The covariance of an estimate's coefficients. Its numbers need not be finite."""

import numpy as np

from bayesmixed.algebra.choice import AnyCovariance
from bayesmixed.algebra.sparse.covariance import SparseCovariance
from bayesmixed.algebra.sparse.pattern import sparse_terms
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.design.structure import Structure
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.records.triangle import triangle_from, triangle_record


def covariance_record(covariance: AnyCovariance) -> Plain:
    if isinstance(covariance, Covariance):
        parts = {"joint": covariance.joint, "cross": covariance.cross, "within": covariance.within}
        return {"kind": "dense"} | parts
    return {
        "kind": "sparse",
        "roots": np.concatenate([root.ravel() for root in covariance.roots]),
        "precision": triangle_record(covariance.precision),
        "inverse": covariance.inverse,
        "is_exact": covariance.is_exact,
        "removed_count": covariance.removed.shape[1],
        "removed": covariance.removed,
        "direction_count": covariance.directions.shape[1],
        "directions": covariance.directions,
    }


def covariance_from(record: Record, structure: Structure) -> AnyCovariance:
    if record.choice("kind", ("dense", "sparse")) == "sparse":
        return _sparse_from(record, structure)
    require(not structure.sparse_blocks, "a sparse field has a sparse covariance")
    joint = structure.joint_size
    effects, levels = structure.groups[structure.order[-1]].shape if structure.groups else (0, 0)
    return Covariance(
        structure=structure,
        joint=record.floats("joint", (joint, joint), finite=False),
        cross=record.floats("cross", (effects * levels, joint), finite=False),
        within=record.floats("within", (effects, effects, levels), finite=False),
    )


def _sparse_from(record: Record, structure: Structure) -> SparseCovariance:
    terms = sparse_terms(structure)
    require(terms, "a sparse covariance has a grouping factor or a field")
    size, ends = terms[-1].own.stop, np.cumsum([term.effects**2 for term in terms])
    roots = np.split(record.floats("roots", (ends[-1],), finite=False), ends[:-1])
    precision = triangle_from(record.record("precision"), size)
    is_on_diagonal = np.array_equal(
        np.flatnonzero(precision.rows == precision.columns), precision.diagonal
    )
    require(is_on_diagonal, "a precision has its whole diagonal")
    removed, directions = record.whole("removed_count"), record.whole("direction_count")
    return SparseCovariance(
        structure=structure,
        roots=[root.reshape(term.effects, -1) for root, term in zip(roots, terms, strict=True)],
        precision=precision,
        inverse=record.floats("inverse", precision.values.shape, finite=False),
        removed=record.floats("removed", (size, removed), finite=False),
        directions=record.floats("directions", (structure.size, directions), finite=False),
        is_exact=record.flag("is_exact"),
    )
