"""Penalised terms of every kind, fitted to the data and applied to rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmixed.common import Array, DataError, FormulaError, check_choice, warn
from bayesmixed.formula.records import Expression, SmoothSpec
from bayesmixed.formula.smooths import MAX_BASIS
from bayesmixed.terms.coverage import check_coverage
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.fields import Field
from bayesmixed.terms.graphs import Indicators, field_root, read_graph
from bayesmixed.terms.mixed_form import RawBasis, SmoothBasis, check_dense_regions, mixed_form
from bayesmixed.terms.parametric import known_codes
from bayesmixed.terms.splines import BSplines, spline_basis
from bayesmixed.terms.surfaces import Tensor
from bayesmixed.terms.values import find_levels, plain_label, refuse_numbers_as_text

MAX_BY_LEVELS = 100
SPARSE_REGIONS = 400  # a larger field keeps its sparse precision


@dataclass(frozen=True)
class Smooth:
    """A penalised term or, with a categorical `by`, one level's curve."""

    spec: SmoothSpec
    basis: SmoothBasis
    levels: tuple[Any, ...] = ()  # of a covariate that is not numeric
    by_levels: tuple[Any, ...] = ()
    by_index: int = 0
    start: int = 0  # its first column in the design
    # For a level with too few values for a trend: by covariate, the only values at which the data
    # determine its curve, or none if they do so everywhere.
    known_at: tuple[tuple[float, ...], ...] = ()

    @property
    def term(self) -> str:
        return self.spec.label

    @property
    def label(self) -> str:
        return f"{self.term}[{self.by_levels[self.by_index]}]" if self.by_levels else self.term

    @property
    def variance_labels(self) -> list[str]:
        if len(self.basis.strengths) <= 1:
            return [self.label] * len(self.basis.strengths)
        return [f"{self.label}[{covariate.label}]" for covariate in self.spec.covariates]

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.basis.size)

    @property
    def trend(self) -> slice:
        return slice(self.start, self.start + self.basis.free)

    @property
    def penalised(self) -> slice:
        return slice(self.trend.stop, self.span.stop)

    @property
    def trend_degree(self) -> int:
        return _order(self.spec.options) - 1

    def with_covariates(self, covariates: tuple[Expression, ...]) -> "Smooth":
        return replace(self, spec=replace(self.spec, covariates=covariates))

    def inputs(self, evaluator: Evaluator) -> Array:
        return _inputs(self.spec, self.levels, evaluator)

    def multiplier(self, evaluator: Evaluator) -> Array | None:
        if self.spec.by is None:
            return None
        if self.by_levels:
            return 1.0 * (known_codes(self.spec.by, self.by_levels, evaluator) == self.by_index)
        return evaluator.numbers(self.spec.by)

    def is_beyond(self, x: Array) -> Array:
        """Mark the values outside the fitted range."""
        low, high = np.transpose(self.basis.raw.limits)
        return ((x < low - 1e-9 * (high - low)) | (x > high + 1e-9 * (high - low))).any(axis=1)

    def is_known(self, x: Array) -> Array:
        """Mark the values at which the data determine the curve."""
        known, widths = np.ones(len(x), dtype=bool), np.ptp(self.basis.raw.limits, axis=1)
        for own, values, width in zip(x.T, self.known_at, widths, strict=False):
            if values:
                known &= np.abs(own[:, None] - values).min(axis=1) <= 1e-7 * width
        return known

    def columns_at(self, x: Array, derivative: int = 0) -> Array:
        """The basis, with a warning for values beyond the fitted range."""
        self._warn_if_beyond(x)
        return self.basis.columns(x, derivative)

    def _warn_if_beyond(self, x: Array) -> None:
        beyond = self.is_beyond(x)
        if beyond.any() and not self.by_index and not getattr(self.basis.raw, "cyclic", False):
            warn(
                f"{beyond.sum()} value(s) lie outside the range to which {self.term} was fitted. "
                "The curve continues there as a straight line."
            )

    def matrix(self, evaluator: Evaluator) -> Array:
        return self._multiplied(self.columns_at(self.inputs(evaluator)), evaluator)

    def banded(self, evaluator: Evaluator) -> tuple[Any, Any]:
        """`matrix`, as a sparse one times a transform."""
        self._warn_if_beyond(x := self.inputs(evaluator))
        raw, transform = self.basis.banded(x)
        if (multiplier := self.multiplier(evaluator)) is not None:
            raw = sparse.diags_array(multiplier) @ raw
            raw.eliminate_zeros()
        return raw, transform

    def trend_matrix(self, evaluator: Evaluator) -> Array:
        return self._multiplied(self.basis.trend().columns(self.inputs(evaluator)), evaluator)

    def _multiplied(self, columns: Array, evaluator: Evaluator) -> Array:
        multiplier = self.multiplier(evaluator)
        return columns if multiplier is None else columns * multiplier[:, None]


def _order(options: dict[str, Any]) -> int:
    """The number of polynomials in one covariate, from the constant up, that go unpenalised."""
    if options.get("bs") == "trunc":
        return int(options["degree"] + 1)
    return 1 if options.get("bs") == "cc" else int(options.get("order", 1))


def _inputs(spec: SmoothSpec, levels: tuple[Any, ...], evaluator: Evaluator) -> Array:
    if levels:
        return known_codes(spec.covariates[0], levels, evaluator)[:, None].astype(float)
    return np.column_stack([evaluator.numbers(covariate) for covariate in spec.covariates])


class Surroundings(NamedTuple):
    """What else the formula holds, which a term must leave to it."""

    graphs: Mapping[str, Any]
    has_main_effect: bool = False  # of the term's `by`
    covered: tuple[bool, bool] = (False, False)  # a surface's covariates that have their own curve
    dense_regions: int | None = None  # up to which a field is dense, if not SPARSE_REGIONS


class _Raw(NamedTuple):
    basis: RawBasis
    penalty: Array | list[Array] | Field
    levels: tuple[Any, ...] = ()
    hints: Array | None = None
    walk_order: int | None = None


def fit_smooths(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> list[Smooth]:
    weights = evaluator.weights
    assert weights is not None
    raw = {"te": _surface, "mrf": _field, "rw": _walk}.get(spec.kind, _spline)(
        spec, evaluator, around
    )
    x, by_levels = _inputs(spec, raw.levels, evaluator), _by_levels(spec, evaluator)
    if isinstance(penalty := raw.penalty, Field):
        return [Smooth(spec, SmoothBasis.of_field(penalty), raw.levels)]
    own_rows = {}
    if spec.by and by_levels:
        codes = known_codes(spec.by, by_levels, evaluator)
        own_rows = {f"{spec.label}[{level}]": codes == k for k, level in enumerate(by_levels)}
    check_coverage(spec, raw.basis, x, own_rows)

    def form(label: str, rows: slice | Array, few_values: int | None = None) -> SmoothBasis:
        centred = spec.by is None or around.has_main_effect
        return mixed_form(
            label,
            raw.basis,
            x[rows],
            weights[rows],
            penalty,
            centred,
            raw.hints,
            raw.walk_order,
            few_values,
        )

    if spec.by is None:
        return [Smooth(spec, form(spec.label, slice(None)), raw.levels)]
    if not by_levels:
        size = np.sqrt(np.average(evaluator.numbers(spec.by) ** 2, weights=weights))
        if size == 0:
            raise DataError(
                f"In {spec.label}, {spec.by.label} is zero in every row. Remove the term."
            )
        return [Smooth(spec, form(spec.label, slice(None)).scaled(1 / size), raw.levels)]

    smooths, order = [], _order(spec.options)
    for index, (label, rows) in enumerate(own_rows.items()):
        distinct = [np.unique(values) for values in x[rows].T]
        is_short = min(map(len, distinct)) <= order
        basis = form(label, rows, len(np.unique(x[rows], axis=0)) if is_short else None)
        known_at = tuple(
            tuple(own.tolist()) if len(own) < max(order, 2) else () for own in distinct
        )
        known_at = known_at if any(known_at) else ()
        smooths.append(Smooth(spec, basis, raw.levels, by_levels, index, known_at=known_at))
    _check_levels(smooths)
    return smooths


def _by_levels(spec: SmoothSpec, evaluator: Evaluator) -> tuple[Any, ...]:
    if spec.by is None or not evaluator.is_factor(spec.by):
        return ()
    if spec.by.kind == "column":
        refuse_numbers_as_text(evaluator.labels(spec.by), spec.by.label)
    levels = find_levels(evaluator.labels(spec.by), spec.by.label)
    if len(levels) > MAX_BY_LEVELS:
        raise DataError(
            f"{spec.label} would have {len(levels)} curves, above the limit of {MAX_BY_LEVELS}. "
            "For a curve in each of many clusters, use fs()."
        )
    return levels


def _check_levels(smooths: list[Smooth]) -> None:
    if not any(smooth.variance_labels for smooth in smooths):
        raise DataError(
            f"No level of {smooths[0].term} has enough distinct values to bend. Use a linear term "
            "or a factor."
        )
    for smooth in smooths:
        if smooth.known_at:
            warn(
                f"{smooth.label} has too few distinct values for a trend, so that level is fitted "
                "and can be predicted only at the values that it has."
            )
        elif not smooth.variance_labels:
            warn(
                f"{smooth.label} has too few distinct values to bend, so that level gets its "
                "trend alone, and its bands take that shape for granted."
            )


def _supported_size(label: str, x: Array, size: int, options: dict[str, Any]) -> int:
    distinct, order = len(np.unique(x)), _order(options)
    if distinct <= max(order, 2):
        raise DataError(
            f"{label} has only {distinct} distinct value(s), too few for a curve of order "
            f"{order}. Use the covariate as a linear term or a factor."
        )
    supported = min(size, max(distinct, options["degree"] + 1))
    if supported == size or not isinstance(options["knots"], str):
        return size
    warn(f"{label} has only {distinct} distinct values, so k={size} became k={supported}.")
    return supported


def _spline(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> _Raw:
    x, options = evaluator.numbers(spec.covariates[0]), spec.options
    basis, root = spline_basis(x, _supported_size(spec.label, x, options["k"], options), options)
    is_walk = options["bs"] == "ps" and options["knots"] == "equal"
    return _Raw(basis, root, walk_order=options["order"] if is_walk else None)


def _surface(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> _Raw:
    assert evaluator.weights is not None
    x, options = _inputs(spec, (), evaluator), spec.options
    margins: list[Any] = []
    for covariate, values, size in zip(spec.covariates, x.T, options["k"], strict=True):
        size = _supported_size(f"{covariate.label} in {spec.label}", values, size, options)
        margins.append(spline_basis(values, size, options)[0])
    tensor = Tensor.of(margins, x, evaluator.weights, list(around.covered))
    penalties = tensor.penalties(options["order"], options["neighbours"])
    return _Raw(tensor, penalties, hints=tensor.polynomials(options["order"]))


def _field(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> _Raw:
    name = spec.options["graph"]
    if not around.graphs or (name is None and len(around.graphs) > 1):
        raise FormulaError(
            f"{spec.label} needs a graph: write graph='name', and pass "
            f"Model(graphs={{'name': ...}})."
        )
    name = next(iter(around.graphs)) if name is None else name
    check_choice(f"graph of {spec.label}:", name, around.graphs, FormulaError)
    levels, adjacency = read_graph(
        around.graphs[name], evaluator.labels(spec.covariates[0]), spec.label
    )
    if spec.by is None and len(levels) > (around.dense_regions or SPARSE_REGIONS):
        codes = known_codes(spec.covariates[0], levels, evaluator)
        shares = np.bincount(codes, evaluator.weights, len(levels))
        if np.count_nonzero(shares) < 2:
            raise DataError(f"All rows lie in one region of {spec.label}. Remove the term.")
        return _Raw(Indicators(len(levels)), Field(adjacency, shares / shares.sum()), levels)
    check_dense_regions(spec.label, len(levels), "a field with by=")
    return _Raw(Indicators(len(levels)), field_root(adjacency.toarray()), levels)


def _walk(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> _Raw:
    """Straight lines between the levels: that is what a walk in continuous time expects there."""
    (covariate,), order = spec.covariates, spec.options["order"]
    levels: tuple[Any, ...] = ()
    if evaluator.is_factor(covariate):
        values = evaluator.labels(covariate)
        if not (isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered):
            raise DataError(
                f"{spec.label} needs numbers, dates or ordered labels. Declare the order with "
                "pandas.Categorical(values, categories, ordered=True)."
            )
        levels = tuple(map(plain_label, values.cat.categories))
    knots = np.arange(float(len(levels))) if levels else np.unique(evaluator.numbers(covariate))
    if not max(order, 1) < len(knots) <= MAX_BASIS:
        raise DataError(
            f"{spec.label} has {len(knots)} level(s), but needs from {max(order, 1) + 1} up to the "
            f"limit of {MAX_BASIS}. For a continuous covariate, use s()."
        )
    splines = BSplines.on(knots, 1)
    even = np.allclose(np.diff(knots), knots[1] - knots[0], rtol=1e-9, atol=0)
    return _Raw(splines, splines.differences(order), levels, walk_order=order if even else None)
