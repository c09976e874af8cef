"""Which of a fit's terms a block is, when it is given ``start=fit``. Its columns tell."""

from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from bayesmixed.common import Array
from bayesmixed.pymc_model.shaping import CurvePreconditioner, EffectsPreconditioner, Shaper
from bayesmixed.pymc_model.variables import pm, pt

# By PyMC model, since a block follows those that were added before it.
_shapers: WeakKeyDictionary[Any, dict[int, Shaper]] = WeakKeyDictionary()


def _shaper(start: Any) -> Shaper:
    if not hasattr(type(start), "_approximation"):
        raise TypeError("start must be a fit from reml(), ml(), pql() or boost().")
    known = _shapers.setdefault(pm.modelcontext(None).root, {})
    return known.setdefault(id(start._approximation), Shaper(start._approximation))


def _refuse(name: str, shaper: Shaper, what: str) -> NoReturn:
    raise ValueError(
        f"{name} cannot start from the fit of {shaper.structure.text!r}, which has no {what} on "
        "the same rows, or has given them to an earlier block. Fit a formula with the same term to "
        "the same rows, or leave start= out of this block."
    )


def _matrix(shaper: Shaper, predictor: int, columns: Any) -> Array:
    design = shaper.gaussian.design
    return np.asarray(design.rows_of(predictor).matrix[:, columns])[design.leading]


def _combination(theirs: Array, ours: Array) -> Array | None:
    """The matrix that turns their columns into ours, if both span the same."""
    if theirs.shape != ours.shape:
        return None
    lengths = np.linalg.norm(ours, axis=0).clip(1e-300)
    mapping = np.linalg.lstsq(theirs, ours / lengths, rcond=None)[0]
    is_same = np.abs(theirs @ mapping - ours / lengths).max(initial=0) < 1e-9
    return mapping * lengths if is_same and np.linalg.matrix_rank(mapping) == len(mapping) else None


def like_parametric(name: str, start: Any, columns: Array) -> tuple[Shaper, Array, Array]:
    """With the places of a predictor's parametric coefficients, and the matrix that gives them."""
    shaper = _shaper(start)
    for predictor, span in enumerate(shaper.structure.fixed_spans):
        mapping = _combination(_matrix(shaper, predictor, span), columns)
        if mapping is not None and not shaper.has_settled(np.r_[span]):
            return shaper, np.r_[span], mapping
    _refuse(name, shaper, "intercept and linear terms that span just these columns")


def like_smooth(name: str, start: Any, columns: Array, variances: int) -> CurvePreconditioner:
    shaper = _shaper(start)
    for smooth in shaper.structure.smooths:
        theirs = _matrix(shaper, shaper.structure.owner_of(smooth), smooth.span)
        is_alike = theirs.shape == columns.shape and len(smooth.variance_labels) == variances
        is_same = is_alike and np.allclose(theirs, columns, atol=1e-7)
        if is_same and not shaper.has_settled(np.r_[smooth.span]):
            return CurvePreconditioner(shaper, smooth)
    _refuse(name, shaper, "smooth with these covariates and options")


def like_effects(
    name: str, start: Any, codes: Array, covariates: list[Any]
) -> EffectsPreconditioner:
    """Covariates that are tensors stand for the fit's computed ones, in their order."""
    shaper = _shaper(start)
    design = shaper.gaussian.design
    are_curves = [isinstance(covariate, pt.TensorVariable) for covariate in covariates]
    given = [
        covariate
        for covariate, is_curve in zip(covariates, are_curves, strict=True)
        if not is_curve
    ]
    ours = np.reshape(
        [np.broadcast_to(column, codes.shape) for column in given], (-1, len(codes))
    ).T
    for term in shaper.structure.random_terms:
        rows, observed = design.rows_of(term.predictor), term.grouping.observed
        theirs = rows.covariates[term.group][term.effects][observed][:, design.leading].T
        is_alike = len(observed) == len(covariates) and not shaper.has_settled(
            shaper.places_of(term)
        )
        if not (is_alike and np.array_equal(rows.codes[term.group][design.leading], codes)):
            continue
        if (mapping := _combination(theirs, ours)) is not None:
            to_fit = np.zeros((len(observed),) * 2)
            to_fit[np.ix_(observed, np.logical_not(are_curves))] = mapping
            to_fit[np.flatnonzero(~observed), np.flatnonzero(are_curves)] = 1
            return EffectsPreconditioner(shaper, term, to_fit)
    _refuse(name, shaper, "random effects for these groups and covariates")
