"""Penalised terms of every kind, fitted to the data and applied to rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmixed.common import Array, DataError, distinct_rows, warn
from bayesmixed.formula.records import Expression, SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.terms.coverage import check_coverage
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.factors import is_ordered
from bayesmixed.terms.fields import Field
from bayesmixed.terms.knots import with_uncrowded_knots
from bayesmixed.terms.mixed_form import Constant, SmoothBasis, margins, mean_products, mixed_form
from bayesmixed.terms.parametric import known_codes
from bayesmixed.terms.smooth_bases import (
    Penalised,
    Surroundings,
    field_of,
    free_order,
    splines_of,
    walk_of,
)
from bayesmixed.terms.thin_plates import ThinPlate
from bayesmixed.terms.values import find_levels, refuse_numbers_as_text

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
    held: float | None = None  # τ, if the formula sets the smoothness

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
        names: Any = [own.label for own in margins_of(self.spec) if not own.options.get("fx")]
        if "penalties" in self.spec.options:
            names = range(1, len(self.basis.strengths) + 1)
        return [f"{self.label}[{name}]" for name in names]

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
        """The trend's polynomial degree; at least 3 without a penalty, where all is trend."""
        return max(max(_orders(self.spec)) - 1, 3 * _is_unpenalised(self.spec))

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
        """Mark the values outside the fitted range. A cycle has no outside."""
        low, high = np.transpose(self.basis.raw.limits)
        outside = (x < low - 1e-9 * (high - low)) | (x > high + 1e-9 * (high - low))
        is_open = [
            own.options["bs"] != "cc" for own in margins_of(self.spec) for _ in x.T[own.places]
        ]
        return (outside & is_open).any(axis=1)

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
        if beyond.any() and self.by_index <= first_curve(self.spec):
            plates = [own for own in margins(self.basis.raw) if isinstance(own, ThinPlate)]
            is_straight = all(own.order <= 2 and len(own.limits) == 1 for own in plates)
            shape = "a straight line" if is_straight else "a thin plate"
            warn(
                f"{beyond.sum()} value(s) lie outside the range to which {self.term} was fitted. "
                f"The curve continues there as {shape}."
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


def first_curve(spec: SmoothSpec) -> int:
    """As in mgcv, the first level of an ordered `by` has none: the others' are differences."""
    return int(spec.by is not None and is_ordered(spec.by))


def _orders(spec: SmoothSpec) -> list[int]:
    """`free_order` for each covariate."""
    return [free_order(own.options) for own in margins_of(spec) for _ in range(own.options["d"])]


def _is_unpenalised(spec: SmoothSpec) -> bool:
    """Along some margin, at least."""
    return any(own.options.get("fx") for own in margins_of(spec))


def _inputs(spec: SmoothSpec, levels: tuple[Any, ...], evaluator: Evaluator) -> Array:
    if levels:
        return known_codes(spec.covariates[0], levels, evaluator)[:, None].astype(float)
    return np.column_stack([evaluator.numbers(covariate) for covariate in spec.covariates])


class _Draft(NamedTuple):
    """A term before it is centred and scaled over the rows."""

    spec: SmoothSpec
    raw: Penalised
    by_levels: tuple[Any, ...]
    constant: Constant


def fit_smooths(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> list[Smooth]:
    return fit_together([(spec, around)], evaluator)


def fit_together(
    terms: list[tuple[SmoothSpec, Surroundings]], evaluator: Evaluator
) -> list[Smooth]:
    """From one pass over the rows."""
    drafts = [_draft(spec, evaluator, around) for spec, around in terms]
    if not drafts:
        return []
    pieces = evaluator.everywhere(lambda *rows: [_products(own, *rows) for own in drafts])
    return [
        smooth
        for draft, *products in zip(drafts, *pieces, strict=True)
        for smooth in _finished(draft, _grams(products), evaluator)
    ]


def _draft(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> _Draft:
    by_levels = _by_levels(spec, evaluator)
    if spec.kind == "mrf":
        raw = field_of(spec, evaluator, around, around.dense_regions or SPARSE_REGIONS)
    elif spec.kind == "rw":
        raw = walk_of(spec, evaluator)
    else:
        x, levels = _inputs(spec, (), evaluator), _own_rows(spec, by_levels, evaluator)
        spec = with_uncrowded_knots(spec, x, levels)
        raw = splines_of(spec, evaluator, around)
        check_coverage(spec, x, levels)
    constant = Constant.REMOVED if spec.by is None or around.has_main_effect else Constant.KEPT
    if any(spec.options.get("mc", ())):
        constant = Constant.ABSENT
    return _Draft(spec, raw, by_levels, constant)


def _own_rows(
    spec: SmoothSpec, by_levels: tuple[Any, ...], evaluator: Evaluator
) -> dict[str, Array]:
    """Marks for the rows of each level that has a curve, by that curve's label."""
    if not (spec.by and by_levels):
        return {}
    codes = known_codes(spec.by, by_levels, evaluator)
    with_curves = list(enumerate(by_levels))[first_curve(spec) :]
    return {f"{spec.label}[{level}]": codes == index for index, level in with_curves}


def _finished(draft: _Draft, grams: dict[int, Array], evaluator: Evaluator) -> list[Smooth]:
    spec, raw, by_levels, constant = draft
    if isinstance(penalty := raw.penalty, Field):
        return [Smooth(spec, SmoothBasis.of_field(penalty), raw.levels)]

    def form(label: str, level: int = 0, few_values: int | None = None) -> SmoothBasis:
        return mixed_form(
            label, raw.basis, grams[level], penalty, constant, raw.walk_order, few_values
        )

    if spec.by is None:
        return [Smooth(spec, form(spec.label), raw.levels)]
    if not by_levels:
        values, weights = evaluator.condensed(spec.by)
        size = np.sqrt(np.average(values**2, weights=weights))
        if size == 0:
            raise DataError(
                f"In {spec.label}, {spec.by.label} is zero in every row. Remove the term."
            )
        return [Smooth(spec, form(spec.label).scaled(1 / size), raw.levels)]

    smooths, orders = [], _orders(spec)
    x, own_rows = _inputs(spec, raw.levels, evaluator), _own_rows(spec, by_levels, evaluator)
    for index, (label, rows) in enumerate(own_rows.items(), first_curve(spec)):
        distinct = list(zip(map(np.unique, x[rows].T), orders, strict=True))
        is_short = any(len(own) <= order for own, order in distinct) and not _is_unpenalised(spec)
        basis = form(label, index, len(distinct_rows(x[rows])[0]) if is_short else None)
        known_at = tuple(
            tuple(own.tolist()) if len(own) < max(order, 2) else () for own, order in distinct
        )
        known_at = known_at if any(known_at) else ()
        smooths.append(Smooth(spec, basis, raw.levels, by_levels, index, known_at=known_at))
    if not _is_unpenalised(spec):
        _check_levels(smooths)
    return smooths


def _products(draft: _Draft, piece: Evaluator, weights: Array) -> dict[int, tuple[Array, float]]:
    """For each curve that has rows in this piece: their `mean_products`, and their weight."""
    spec, raw, by_levels, _ = draft
    if isinstance(raw.penalty, Field):
        return {}
    x = _inputs(spec, raw.levels, piece)
    if not (spec.by and by_levels):
        return {0: (mean_products(raw.basis, x, weights), weights.sum())}
    codes = known_codes(spec.by, by_levels, piece)
    marks = {int(level): codes == level for level in np.unique(codes)}
    return {
        level: (mean_products(raw.basis, x[rows], weights[rows]), weights[rows].sum())
        for level, rows in marks.items()
    }


def _grams(pieces: list[dict[int, tuple[Array, float]]]) -> dict[int, Array]:
    """Each curve's mean over the pieces."""
    found = {}
    for level in set().union(*pieces):
        grams, weights = zip(*(own[level] for own in pieces if level in own), strict=True)
        found[level] = np.tensordot(np.divide(weights, sum(weights)), grams, 1)
    return found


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
    if len(levels) <= first_curve(spec):
        raise DataError(f"{spec.by.label} has one level only, so {spec.label} has no curve.")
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
