"""``s()``, ``te()``, ``ti()`` and ``fs()``: the basis and the penalties of a curve or a surface."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, distinct_rows, warn
from bayesmixed.formula.bases import NATURAL, THIN_PLATES, Options
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.latent.centring import rows_by_level
from bayesmixed.latent.smooth import Draft, Penalised, Smooth, Surroundings, free_order, inputs_of
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.knots import check_coverage, known_period, with_uncrowded_knots
from bayesmixed.terms.margins import adaptive, fit_margin, product_of
from bayesmixed.terms.mixed_form import Split
from bayesmixed.terms.splines import spline_basis
from bayesmixed.terms.surfaces import Tensor

_PLENTY = 5000  # rows, which mostly show that a covariate has enough values


@dataclass(frozen=True)
class Spline(Smooth):
    example = "s(x, k=6)"

    @classmethod
    def draft(cls, spec: SmoothSpec, evaluator: Evaluator, around: Surroundings) -> Draft:
        x, levels = inputs_of(spec, (), evaluator), rows_by_level(spec, evaluator)
        in_order = list(map(np.unique, x.T))
        spec = with_uncrowded_knots(spec, x, in_order, levels)
        splines = splines_of(spec, evaluator, around)
        check_coverage(spec, x, in_order, levels)
        return splines._replace(spec=spec)


def _supported_size(label: str, x: Array, options: Options) -> int:
    size, order = options["k"], free_order(options)
    if len(x) > _PLENTY and min(len(np.unique(values)) for values in x[:_PLENTY].T) > size + order:
        return size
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
    values, options = [x[:, spec.places] for spec in specs], [spec.options for spec in specs]
    labels = [f"{margin.label} in {spec.label}" if specs[1:] else spec.label for margin in specs]
    sizes = list(map(_supported_size, labels, values, options))
    options = list(map(_with_period, labels, values, options))
    first = options[0]
    if "neighbours" in first:
        splines: list[Any] = [
            spline_basis(*margin)[0] for margin in zip(x.T, sizes, options, strict=True)
        ]

        def totals(index: int) -> Array:
            margin, covariate = splines[index], spec.covariates[index]
            return np.sum(
                evaluator.everywhere(lambda part, w: w @ margin(part.numbers(covariate))), 0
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
    centred = [
        bool(margin.get("mc") or other) for margin, other in zip(options, beside, strict=True)
    ]
    margins = []
    for label, value, size, chosen, is_centred in zip(
        labels, values, sizes, options, centred, strict=True
    ):
        margin = fit_margin(label, value, weights, size, chosen, in_tensor=len(specs) > 1)
        margins.append(margin.centred(value, weights) if is_centred else margin)
    return Penalised(*product_of(margins, options, centred))
