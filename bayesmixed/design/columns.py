"""The parametric and smooth terms, fitted together so that aliased columns drop out."""

from dataclasses import replace

import numpy as np

from bayesmixed.common import DataError, listing, warn
from bayesmixed.design.ordinal import with_thresholds
from bayesmixed.design.structure import Fixed, Smooth
from bayesmixed.families.table import Family
from bayesmixed.formula.records import Formula
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import fit_parametric
from bayesmixed.terms.smooth import fit_smooth
from bayesmixed.terms.standardise import (
    constant_columns,
    independent_columns,
    standardise,
    triangular_factor,
)

MAX_CELLS = 10**9


def fit_columns(
    formula: Formula, family: Family, evaluator: Evaluator
) -> tuple[Fixed, tuple[Smooth, ...]]:
    weights = evaluator.weights
    assert weights is not None
    parametric = fit_parametric(formula.terms, evaluator)
    width = len(parametric.columns) + sum(spec.options["k"] for spec in formula.smooths)
    if width * len(weights) > MAX_CELLS:
        raise DataError(
            f"{len(weights)} rows by {width} columns is above the limit of {MAX_CELLS:.0e} cells. "
            "Use smaller bases, or random effects for large factors."
        )
    matrix = parametric.matrix(evaluator)
    constant = constant_columns(parametric.columns, matrix)

    bases, trends = [], []
    for spec in formula.smooths:
        x = evaluator.numbers(*spec.covariates)
        bases.append(basis := fit_smooth(spec.label, x, weights, spec.options))
        trends.append(basis.splines(x) @ basis.transform[:, : basis.free])

    # Earlier columns win, so a smooth keeps its trend and `x` beside `s(x)` gives way.
    ranked = np.hstack([matrix[:, constant], *trends, matrix[:, ~constant]])
    factor = triangular_factor(ranked, weights)
    independent = independent_columns(factor, in_turn=ranked.shape[1] < len(weights))
    first, last = constant.sum(), ranked.shape[1] - (~constant).sum()
    places = np.empty(len(constant), dtype=int)
    places[constant], places[~constant] = range(first), range(last, ranked.shape[1])
    kept = independent[places]

    aliased = [c.label for c, keep in zip(parametric.columns, kept, strict=True) if not keep]
    columns = tuple(c for c, keep in zip(parametric.columns, kept, strict=True) if keep)
    transform, spreads = standardise(columns, factor[:, places[kept]], constant[kept])
    fixed = Fixed(replace(parametric, columns=columns), transform / spreads, constant[kept])
    fixed = with_thresholds(fixed, family)

    smooths: list[Smooth] = []
    for spec, basis in zip(formula.smooths, bases, strict=True):
        own, first = independent[first : first + basis.free], first + basis.free
        if not own.all():
            aliased.append(f"the trend of {spec.label}")
            transform = np.delete(basis.transform, np.flatnonzero(~own), axis=1)
            basis = replace(basis, transform=transform, free=int(own.sum()))
        smooths.append(Smooth(spec, basis, smooths[-1].span.stop if smooths else fixed.size))
    if aliased:
        warn(
            f"Dropped the aliased column(s) {listing(aliased)}: each is constant or a combination "
            "of other terms, which take over its effect. A smooth includes its own linear term."
        )
    return fixed, tuple(smooths)
