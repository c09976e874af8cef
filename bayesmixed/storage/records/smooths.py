"""The blocks of the matrix, with their bases frozen."""

import dataclasses

import numpy as np
from scipy import sparse

from bayesmixed.formula.bases import MAX_ORDER
from bayesmixed.formula.kinds import MAX_COVARIATES
from bayesmixed.formula.records import Formula, SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.latent.smooth import Smooth, first_curve
from bayesmixed.latent.sparse import EigenBasis, SparseBasis, SparsePrior
from bayesmixed.latent.table import BLOCKS
from bayesmixed.numerics.cholesky import Triangle
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.schema import Codec, Schema
from bayesmixed.terms.graphs import Indicators
from bayesmixed.terms.mixed_form import RawBasis, SmoothBasis, Walk
from bayesmixed.terms.splines import BSplines, Radial
from bayesmixed.terms.surfaces import Tensor
from bayesmixed.terms.thin_plates import ThinPlate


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


def smooths_from(records: list[Record], formula: Formula, start: int) -> tuple[Smooth, ...]:
    """A predictor's smooths, whose columns follow each other from `start` on."""
    specs, smooths = {spec.label: spec for spec in formula.smooths}, []
    for record in records:
        smooths.append(smooth_from(record, specs, start))
        start = smooths[-1].span.stop
    curves = {s.term: range(first_curve(s.spec), len(s.by_levels)) for s in smooths if s.by_levels}
    expected = [(term, level) for term in specs for level in curves.get(term, [0])]
    saved = [(smooth.term, smooth.by_index) for smooth in smooths]
    require(saved == expected, "the smooths are the formula's, in its order")
    return tuple(smooths)


def smooth_record(smooth: Smooth) -> Plain:
    record = {
        "term": smooth.spec.label,
        "basis": _basis_record(smooth.basis, type(smooth)),
        "levels": smooth.levels,
        "by_levels": smooth.by_levels,
        "by_position": smooth.by_index,
        "known_at": [{"values": values} for values in smooth.known_at],
    }
    if smooth.held is not None:
        record["held_deviation"] = smooth.held
    return record | _added_fields(type(smooth)).write(smooth)


def _added_fields(kind: type[Smooth]) -> Schema[Smooth]:
    return Schema(kind, omit=[field.name for field in dataclasses.fields(Smooth)])


def _sparse_prior(kind: type[Smooth]) -> Schema[SparsePrior]:
    if kind.prior_class is None:
        raise ValueError("This kind of term has no sparse precision.")
    keys = {"adjacency": "edges", "weights": "shares"}
    return Schema(kind.prior_class, keys, parts={sparse.csr_array: SYMMETRIC})


def smooth_from(record: Record, specs: dict[str, SmoothSpec], start: int) -> Smooth:
    spec = specs[record.choice("term", specs)]
    kind = BLOCKS[spec.kind]
    basis = _basis_from(record.record("basis"), kind)
    levels, by_levels = record.levels("levels"), record.levels("by_levels")
    known_at = tuple(saved.values("values", int, float) for saved in record.records("known_at"))
    covariates = len(spec.covariates)
    require(len(basis.raw.limits) == covariates, "a basis suits its covariates")
    penalties = spec.options.get("penalties", len(margins_of(spec)))
    require(len(basis.strengths) <= penalties, "a term has no more penalties than its formula")
    require(len(known_at) in (0, covariates), "'known_at' goes by covariate")
    require(spec.by is not None or not by_levels, "'by_levels' belong to a 'by'")
    require(spec.by is None or not isinstance(basis, SparseBasis), "a sparse term has no 'by'")
    if levels or not spec.is_ordered or isinstance(basis, SparseBasis):
        require(len(levels) == basis.raw.size, "each level has one basis function")
    held = record.number("held_deviation") if record.has("held_deviation") else None
    require(held is None or held > 0, "a held deviation is positive")
    return _added_fields(kind).read(
        record,
        spec=spec,
        basis=basis,
        levels=levels,
        by_levels=by_levels,
        by_index=record.whole("by_position", below=max(len(by_levels), 1)),
        start=start,
        known_at=known_at,
        held=held,
    )


def _basis_record(basis: SmoothBasis, kind: type[Smooth]) -> Plain:
    if isinstance(basis, SparseBasis):
        return {"kind": "field"} | _sparse_prior(kind).write(basis.prior)
    return {
        "kind": "columns",
        "functions": (Schema(kind.functions).write if kind.functions else _functions_record)(
            basis.raw
        ),
        "transform": basis.transform,
        "trend_columns": basis.free,
        "penalties": basis.strengths,
        "random_walk": None if basis.walk is None else Schema(Walk).write(basis.walk),
    } | (
        {"eigenvectors_of": _sparse_prior(kind).write(basis.prior)}
        if isinstance(basis, EigenBasis)
        else {}
    )


def _basis_from(record: Record, kind: type[Smooth]) -> SmoothBasis:
    if record.choice("kind", ("columns", "field")) == "field":
        return SparseBasis.of(_sparse_prior(kind).read(record))
    saved = record.record("functions")
    raw = Schema(kind.functions).read(saved) if kind.functions else _functions_from(saved)
    transform = record.floats("transform", (raw.size + 1, None))
    free = record.whole("trend_columns", below=transform.shape[1] + 1)
    penalised = transform.shape[1] - free
    strengths = record.floats("penalties", (None, penalised))
    is_penalty = (strengths >= 0).all() and strengths.any(axis=0).all()
    require(is_penalty, "each column beyond the trend has a positive penalty")
    walk = None
    if not record.is_null("random_walk"):
        shapes = {"detrending": (raw.size + 1, raw.size), "from_steps": (penalised, penalised)}
        walk = Schema(Walk).read(record.record("random_walk"), shapes)
        require(0 <= walk.order < raw.size, "a walk's order is below its length")
    if not record.has("eigenvectors_of"):
        return SmoothBasis(raw, transform, free, strengths, walk)
    prior = _sparse_prior(kind).read(record.record("eigenvectors_of"))
    require(prior.size == raw.size, "each level has one basis function")
    return EigenBasis(raw, transform, free, strengths, walk, prior=prior)


def _functions_record(raw: RawBasis) -> Plain:
    if isinstance(raw, BSplines):
        return {"kind": "b_splines", "knots": raw.knots, "degree": raw.degree, "cyclic": raw.cyclic}
    if isinstance(raw, Radial):
        return {"kind": "radial", "knots": raw.knots, "contrasts": raw.contrasts}
    if isinstance(raw, ThinPlate):
        arrays = {"points": raw.knots, "weights": raw.weights, "ranges": raw.ranges}
        return {"kind": "thin_plate", "order": raw.order, "log_offset": raw.log_offset, **arrays}
    if isinstance(raw, Indicators):
        return {"kind": "indicators", "count": raw.size}
    assert isinstance(raw, Tensor)
    margins = [
        {"functions": _functions_record(margin), "reduction": reduction}
        for margin, reduction in zip(raw.margins, raw.reductions, strict=True)
    ]
    return {"kind": "tensor", "margins": margins}


def _functions_from(record: Record) -> RawBasis:
    kind = record.choice("kind", ("b_splines", "radial", "thin_plate", "indicators", "tensor"))
    if kind == "indicators":
        return Indicators(size=record.whole("count", least=1))
    if kind == "tensor":
        return _tensor_from(record.records("margins"))
    if kind == "thin_plate":
        return _thin_plate_from(record)
    knots = record.floats("knots", (None,))
    require(len(knots) > 1 and (np.diff(knots) >= 0).all(), "knots are in rising order")
    if kind == "radial":
        contrasts = record.floats("contrasts", (len(knots), len(knots) - 2))
        return Radial(knots=knots, contrasts=contrasts)
    degree = record.whole("degree", below=len(knots) // 2)
    return BSplines(knots=knots, degree=degree, cyclic=record.flag("cyclic"))


def _thin_plate_from(record: Record) -> ThinPlate:
    ranges = record.floats("ranges", (None, 2))
    require(0 < len(ranges) <= MAX_COVARIATES and (np.diff(ranges) > 0).all(), "ranges rise")
    knots = record.floats("points", (None, len(ranges)))
    order = record.whole("order", least=len(ranges) // 2 + 1, below=MAX_ORDER + 1)
    offset = (
        record.number("log_offset") if record.has("log_offset") else np.log(np.diff(ranges).max())
    )
    return ThinPlate(knots, record.floats("weights", (len(knots), None)), order, ranges, offset)


def _tensor_from(records: list[Record]) -> Tensor:
    require(len(records) > 1, "a tensor has several margins")
    margins, reductions = [], []
    for record in records:
        margin = _functions_from(record.record("functions"))
        if not isinstance(margin, BSplines | ThinPlate):
            raise ValueError("A tensor's margins must be B-splines or thin plates.")
        margins.append(margin)
        reductions.append(record.floats("reduction", (margin.size, None)))
    return Tensor(margins=tuple(margins), reductions=tuple(reductions))
