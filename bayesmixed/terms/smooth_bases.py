"""The raw basis and the penalty that each kind of penalised term gets from the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, FormulaError, check_choice, distinct_rows, warn
from bayesmixed.formula.bases import MAX_BASIS, NATURAL, THIN_PLATES, Options
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.terms.cycles import known_period
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.fields import Field
from bayesmixed.terms.graphs import Indicators, field_root, read_graph
from bayesmixed.terms.margins import adaptive, fit_margin, product_of
from bayesmixed.terms.mixed_form import RawBasis, Split, check_dense_regions
from bayesmixed.terms.parametric import known_codes
from bayesmixed.terms.splines import BSplines, spline_basis
from bayesmixed.terms.surfaces import Tensor
from bayesmixed.terms.values import plain_label


class Surroundings(NamedTuple):
    """What else the formula holds, which a term must leave to it."""

    graphs: Mapping[str, Any]
    has_main_effect: bool = False  # of the term's `by`
    covered: tuple[bool, bool] = (False, False)  # a surface's margins that have their own curve
    dense_regions: int | None = None  # up to which a field is dense, if not SPARSE_REGIONS


class Penalised(NamedTuple):
    basis: RawBasis
    penalty: Array | Split | Field  # an array is one penalty's root
    levels: tuple[Any, ...] = ()
    walk_order: int | None = None


def free_order(options: Options) -> int:
    """The number of polynomials in one covariate, from the constant up, that go unpenalised."""
    if options.get("bs") == "trunc":
        return int(options["degree"] + 1)
    return 1 if options.get("bs") == "cc" else int(options.get("order", 1))


def _supported_size(label: str, x: Array, options: Options) -> int:
    size, order = options["k"], free_order(options)
    for values in x.T:
        if (distinct := len(np.unique(values))) <= (max(order, 2) if x.shape[1] == 1 else 1):
            raise DataError(
                f"{label} has only {distinct} distinct value(s), too few for a curve of order "
                f"{order}. Use the covariate as a linear term or a factor."
            )
    distinct = distinct if x.shape[1] == 1 else len(distinct_rows(x)[0])
    least = 0 if options["bs"] in (*THIN_PLATES, *NATURAL) else options["degree"] + 1
    supported = min(size, max(distinct, least))
    if supported == size or not isinstance(options["knots"], str):
        return size
    warn(f"{label} has only {distinct} distinct values, so k={size} became k={supported}.")
    return supported


def _with_period(label: str, x: Array, options: Options) -> Options:
    if options["bs"] != "cc" or options["period"]:
        return options
    return options | {"period": known_period(label, x)}


def splines_of(spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> Penalised:
    """For a curve or a surface."""
    weights, specs = evaluator.weights, margins_of(spec)
    assert weights is not None
    x = np.column_stack([evaluator.numbers(covariate) for covariate in spec.covariates])
    values, options = [x[:, own.places] for own in specs], [own.options for own in specs]
    labels = [f"{own.label} in {spec.label}" if specs[1:] else spec.label for own in specs]
    sizes = list(map(_supported_size, labels, values, options))
    options = list(map(_with_period, labels, values, options))
    first = options[0]
    if "neighbours" in first:
        splines: list[Any] = [
            spline_basis(*own)[0] for own in zip(x.T, sizes, options, strict=True)
        ]

        def totals(index: int) -> Array:
            margin, covariate = splines[index], spec.covariates[index]
            return np.sum(
                evaluator.everywhere(lambda own, w: w @ margin(own.numbers(covariate))), 0
            )

        tensor = Tensor.of(splines, totals, list(around.covered))
        penalties = tensor.penalties(first["order"], first["neighbours"])
        return Penalised(tensor, Split.of_pair(penalties, tensor.polynomials(first["order"])))
    if first["bs"] == "ad":
        return Penalised(*adaptive(x[:, 0], sizes[0], first))
    if (
        spec.kind in ("s", "fs")
        and first["bs"] not in (*THIN_PLATES, *NATURAL)
        and "fx" not in first
    ):
        is_walk = first["bs"] == "ps" and first["knots"] == "equal"
        basis, root = spline_basis(x[:, 0], sizes[0], first)
        return Penalised(basis, root, walk_order=first["order"] if is_walk else None)

    # Centring the other margin removes all functions of a covered one alone.
    beside = around.covered[::-1] if (spec.kind, len(specs)) == ("te", 2) else [False] * len(specs)
    centred = [bool(own.get("mc") or other) for own, other in zip(options, beside, strict=True)]
    margins = []
    for label, own, size, chosen, is_centred in zip(
        labels, values, sizes, options, centred, strict=True
    ):
        margin = fit_margin(label, own, weights, size, chosen, in_tensor=len(specs) > 1)
        margins.append(margin.centred(own, weights) if is_centred else margin)
    return Penalised(*product_of(margins, options, centred))


def field_of(
    spec: SmoothSpec, evaluator: Evaluator, around: Surroundings, dense_regions: int
) -> Penalised:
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
    if spec.by is None and len(levels) > dense_regions:
        codes = known_codes(spec.covariates[0], levels, evaluator)
        shares = np.bincount(codes, evaluator.weights, len(levels))
        if np.count_nonzero(shares) < 2:
            raise DataError(f"All rows lie in one region of {spec.label}. Remove the term.")
        return Penalised(Indicators(len(levels)), Field(adjacency, shares / shares.sum()), levels)
    check_dense_regions(spec.label, len(levels), "a field with by=")
    return Penalised(Indicators(len(levels)), field_root(adjacency.toarray()), levels)


def walk_of(spec: SmoothSpec, evaluator: Evaluator) -> Penalised:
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
    return Penalised(
        splines, splines.differences(order), levels, walk_order=order if even else None
    )
