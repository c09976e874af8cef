"""The parametric and smooth terms, fitted together so that aliased columns drop out.

The predictor of a parameter that is otherwise held, such as an ordinal scale.
The data cannot tell its level from the size of the mean's predictor. So it is coded as if it had an
intercept, which is then left out: the parameter keeps its held value where all covariates are zero
or at their first level.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayesmixed.common import Array, listing, warn
from bayesmixed.design.banded import check_cells
from bayesmixed.design.fitting.surroundings import FAR_FROM_ZERO, check_by
from bayesmixed.design.predictor import Fixed, placed
from bayesmixed.formula.records import Formula, Product, factors_of
from bayesmixed.latent.smooth import Smooth
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.parametric import Parametric, code_terms, fit_parametric
from bayesmixed.terms.standardise import constant_columns, independent_columns, standardise
from bayesmixed.terms.summaries import triangular_factor


def seeks_all_aliases(parametric: Parametric, width: int, weights: Array, trials: Array) -> bool:
    """Whether to drop every column that earlier ones span, and not the constant columns only.

    More columns than rows are candidates for selection, unless each row is a cell of a table that
    sums up many observations.
    """
    factors = {factor.label for column in parametric.columns for factor, _ in column.parts}
    is_table = width == len(parametric.columns) and factors <= parametric.levels.keys()
    return bool(width < len(weights) or (is_table and width < weights @ trials))


def fit_columns(
    formula: Formula,
    evaluator: Evaluator,
    trials: Array,
    finished: Callable[[Fixed], Fixed],
    fitted: Sequence[Smooth],
) -> tuple[Fixed, tuple[Smooth, ...], tuple[Smooth, ...]]:
    """The parametric terms, the smooths, and the smooths with their aliased trends still in.

    `finished` may change the parametric terms before the smooths are placed behind them.
    """
    weights = evaluator.fitted_weights
    parametric = fit_parametric(formula.terms, evaluator)
    whole = [smooth for spec in formula.smooths for smooth in fitted if smooth.term == spec.label]
    for spec in formula.smooths:
        check_by(spec, formula, evaluator)
    check_cells(len(weights), len(parametric.columns) + sum(smooth.basis.free for smooth in whole))

    # Earlier columns win. A smooth keeps its trend, so `x` beside `s(x)` gives way, and a plain
    # curve comes before those that vary it. Indicators come first: trends that are centred level
    # by level can mimic their factor, but only through coefficients far beyond any prior.
    order = sorted(
        range(len(whole)),
        key=lambda i: (whole[i].spec.by is not None, len(whole[i].spec.covariates)),
    )
    trends = [whole[i].trend_matrix(evaluator) for i in order]
    parametric = with_plain_booleans(parametric, formula.terms, evaluator, trends)
    matrix = parametric.matrix(evaluator)
    constant = constant_columns(parametric.columns, matrix)
    two_valued = ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)
    leading = np.r_[np.flatnonzero(constant), np.flatnonzero(two_valued & ~constant)]
    trailing = np.setdiff1d(np.arange(len(constant)), leading)

    def in_rank(matrix: Array, trends: list[Array]) -> Array:
        return np.hstack([matrix[:, leading], *trends, matrix[:, trailing]])

    factor = evaluator.factor_of(
        lambda part: in_rank(parametric.matrix(part), [whole[i].trend_matrix(part) for i in order]),
        ranked := in_rank(matrix, trends),
    )
    independent = independent_columns(
        factor, seeks_all_aliases(parametric, ranked.shape[1], weights, trials)
    )
    first, last = len(leading), ranked.shape[1] - len(trailing)
    places = np.empty(len(constant), dtype=int)
    places[leading], places[trailing] = range(first), range(last, ranked.shape[1])
    kept = independent[places]

    aliased = [c.label for c, keep in zip(parametric.columns, kept, strict=True) if not keep]
    columns = tuple(c for c, keep in zip(parametric.columns, kept, strict=True) if keep)
    transform, spreads = standardise(columns, factor[:, places[kept]], constant[kept])
    fixed = Fixed(replace(parametric, columns=columns), transform / spreads, constant[kept])
    fixed = finished(fixed)

    smooths = list(whole)
    for index in order:
        smooth = whole[index]
        dropped, first = ~independent[first : first + smooth.basis.free], first + smooth.basis.free
        smooths[index] = replace(smooth, basis=smooth.basis.without_trends(dropped))
        # Surfaces and varying coefficients are meant to overlap other terms.
        if dropped.any() and smooth.spec.by is None and len(smooth.spec.covariates) == 1:
            aliased.append(f"the trend of {smooth.label}")
    if aliased:
        warn(
            f"Dropped the aliased column(s) {listing(aliased)}: each is constant or a combination "
            "of other terms, which take over its effect. A smooth includes its own linear term."
        )
    return fixed, placed(smooths, fixed.size), placed(whole, fixed.size)


def with_plain_booleans(
    coded: Parametric,
    terms: tuple[Product, ...],
    evaluator: Evaluator,
    trends: Sequence[Array] = (),
) -> Parametric:
    """`trends` are the unpenalised columns beside the terms.

    In ``x + I(x > 2):I(x - 2)`` the false rows' column is aliased. Dropping the later column
    instead would turn the hinge round.
    """
    written, weights = factors_of(terms), evaluator.fitted_weights
    if all(part in written for column in coded.columns for part, _ in column.parts):
        return coded
    plain = code_terms(terms, coded.levels, evaluator, booleans_as_factors=False)
    matrix = np.hstack([*trends, plain.matrix(evaluator), coded.matrix(evaluator)])
    independent = independent_columns(triangular_factor(matrix, weights))
    # With as many columns as rows, anything is spanned.
    is_enough = independent.sum() < len(weights) and not independent[-len(coded.columns) :].any()
    return plain if is_enough else coded


def with_intercept(formula: Formula) -> Formula:
    return formula if () in formula.terms else replace(formula, terms=((), *formula.terms))


def without_intercept(fixed: Fixed, parameter: str, evaluator: Evaluator) -> Fixed:
    columns = tuple(column for column in fixed.parametric.columns if column.parts)
    parametric, constant = replace(fixed.parametric, columns=columns), np.zeros(len(columns), bool)
    matrix = parametric.matrix(evaluator)
    for column, values in zip(columns, matrix.T, strict=True):
        if values.all() and abs(values.mean()) > FAR_FROM_ZERO * values.std():
            warn(
                f"{parameter} has no intercept, so the coefficients and their priors are in the "
                f"units of a row whose {column.label} is 0, far from the data. Write "
                f"center({column.label})."
            )
    factor = triangular_factor(matrix, evaluator.fitted_weights)
    transform, spreads = standardise(columns, factor, constant)
    return Fixed(parametric, transform / spreads, constant)
