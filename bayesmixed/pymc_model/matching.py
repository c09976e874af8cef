"""Which of a fit's terms a block is, when it is given ``start=fit``. Its columns tell."""

from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from bayesmixed.common import Array
from bayesmixed.pymc_model.shaping import CurveGuide, EffectsGuide, Shaper
from bayesmixed.pymc_model.variables import pm, pt

# By PyMC model, since a block follows those that were added before it.
_shapers: WeakKeyDictionary[Any, dict[int, Shaper]] = WeakKeyDictionary()


def _shaper(start: Any) -> Shaper:
    if not hasattr(type(start), "_sketch"):
        raise TypeError("start must be a fit from reml(), ml(), pql() or boost().")
    known = _shapers.setdefault(pm.modelcontext(None).root, {})
    return known.setdefault(id(start._sketch), Shaper(start._sketch))


def _refuse(name: str, shaper: Shaper, what: str) -> NoReturn:
    raise ValueError(
        f"{name} cannot start from the fit of {shaper.structure.text!r}, which has no {what} on "
        "the same rows, or has given them to an earlier block. Fit a formula with the same term to "
        "the same rows, or leave start= out of this block."
    )


def _matrix(shaper: Shaper, predictor: int, columns: Any) -> Array:
    design = shaper.sketch.design
    return np.asarray(design.rows_of(predictor).matrix[:, columns])[design.leading]


def _combination(theirs: Array, ours: Array) -> Array | None:
    """The matrix that turns their columns into ours, if both span the same."""
    if theirs.shape != ours.shape:
        return None
    lengths = np.linalg.norm(ours, axis=0).clip(1e-300)
    found = np.linalg.lstsq(theirs, ours / lengths, rcond=None)[0]
    is_same = np.abs(theirs @ found - ours / lengths).max(initial=0) < 1e-9
    return found * lengths if is_same and np.linalg.matrix_rank(found) == len(found) else None


def like_parametric(name: str, start: Any, columns: Array) -> tuple[Shaper, Array, Array]:
    """With the places of a predictor's parametric coefficients, and the matrix that gives them."""
    shaper = _shaper(start)
    for predictor, span in enumerate(shaper.structure.fixed_spans):
        found = _combination(_matrix(shaper, predictor, span), columns)
        if found is not None and not shaper.has_settled(np.r_[span]):
            return shaper, np.r_[span], found
    _refuse(name, shaper, "intercept and linear terms that span just these columns")


def like_smooth(name: str, start: Any, columns: Array, variances: int) -> CurveGuide:
    shaper = _shaper(start)
    for smooth in shaper.structure.smooths:
        theirs = _matrix(shaper, shaper.structure.owner_of(smooth), smooth.span)
        is_alike = theirs.shape == columns.shape and len(smooth.variance_labels) == variances
        is_same = is_alike and np.allclose(theirs, columns, atol=1e-7)
        if is_same and not shaper.has_settled(np.r_[smooth.span]):
            return CurveGuide(shaper, smooth)
    _refuse(name, shaper, "smooth with these covariates and options")


def like_effects(name: str, start: Any, codes: Array, covariates: list[Any]) -> EffectsGuide:
    """Covariates that are tensors stand for the fit's computed ones, in their order."""
    shaper = _shaper(start)
    design = shaper.sketch.design
    are_curves = [isinstance(own, pt.TensorVariable) for own in covariates]
    given = [own for own, is_curve in zip(covariates, are_curves, strict=True) if not is_curve]
    ours = np.reshape([np.broadcast_to(own, codes.shape) for own in given], (-1, len(codes))).T
    for share in shaper.structure.shares:
        rows, observed = design.rows_of(share.predictor), share.own.observed
        theirs = rows.covariates[share.group][share.effects][observed][:, design.leading].T
        is_alike = len(observed) == len(covariates) and not shaper.has_settled(
            shaper.places_of(share)
        )
        if not (is_alike and np.array_equal(rows.codes[share.group][design.leading], codes)):
            continue
        if (found := _combination(theirs, ours)) is not None:
            to_sketch = np.zeros((len(observed),) * 2)
            to_sketch[np.ix_(observed, np.logical_not(are_curves))] = found
            to_sketch[np.flatnonzero(~observed), np.flatnonzero(are_curves)] = 1
            return EffectsGuide(shaper, share, to_sketch)
    _refuse(name, shaper, "random effects for these groups and covariates")
