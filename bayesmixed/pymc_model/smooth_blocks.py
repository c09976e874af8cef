"""Penalised terms as functions that add variables to the current PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import DataError, check_choice
from bayesmixed.design.frame import read_columns
from bayesmixed.formula.records import Expression, SmoothSpec
from bayesmixed.formula.smooths import MAX_COVARIATES, checked_options
from bayesmixed.interop.names import part
from bayesmixed.priors.defaults import default_coefficient, default_deviation
from bayesmixed.priors.distribution import Prior, check_support
from bayesmixed.pymc_model.blocks import random_effects
from bayesmixed.pymc_model.sparse_field import unit_field
from bayesmixed.pymc_model.variables import dimension, each_prior, numbers, pm, pt, scalar, vector
from bayesmixed.terms.evaluate import Evaluator
from bayesmixed.terms.graphs import MAX_DENSE_REGIONS
from bayesmixed.terms.mixed_form import SmoothBasis
from bayesmixed.terms.smooth import Smooth, fit_smooths
from bayesmixed.terms.smooth_bases import Surroundings


def penalised(
    name: str,
    basis: SmoothBasis,
    x: Any,
    *,
    form: str = "mixed",
    sd: Any = None,
    trend: Any = None,
) -> Any:
    """Add a term on a given basis. The other smooth blocks come down to this one.

    Parameters
    ----------
    name : str
        The prefix of the variables ``<name>_sd`` (τ) and ``<name>_coef``.
    basis
        Such as `spline_basis` returns.
    x : array
        The covariate.
    form : {"mixed", "random_walk"}
        Independent coefficients on orthogonal columns or, for P-splines and walks on equally
        spaced knots, a random walk on the raw coefficients. The curve's prior is the same; the
        mixed form samples faster.
    sd : Prior, TensorVariable or a list of them, optional
        The prior of τ, the root mean square of the wiggly part, or τ itself; for a surface, one
        for each margin, and for an adaptive curve, one for each of its penalties.
    trend : Prior or TensorVariable, optional
        The prior of the standardised polynomial trend, or its normal prior's standard deviation.
        Both defaults suit a predictor that varies by about 1.

    Returns
    -------
    TensorVariable
        The term at `x`.
    """
    check_choice("spline form", form, ("mixed", "random_walk"))
    x = np.asarray(x, dtype=float)
    columns, free, count = basis.columns(x), basis.free, len(basis.strengths)
    given = (
        list(sd)
        if isinstance(sd, Sequence)
        else [default_deviation(1) if sd is None else sd] * count
    )
    roles = ["sd"] if count == 1 else [f"sd{index + 1}" for index in range(count)]
    taus = [
        tau
        if isinstance(tau, pt.TensorVariable)
        else scalar(part(name, role), check_support(tau, "positive", name))
        for role, tau in zip(roles, given, strict=True)
    ]
    if basis.field is not None:
        by_region = dimension(name, "basis", range(basis.size))
        field = pm.Deterministic(
            part(name, "coef"), taus[0] * unit_field(name, basis.field), dims=by_region
        )
        return field[x.astype(int).ravel()]
    if count:
        noise = pm.Normal(part(name, "z"), dims=dimension(name, "step", range(basis.size - free)))
    if not count:  # a level with too few distinct values to bend
        curve, wiggly = pt.zeros(len(x)), pt.zeros(0)
    elif form == "mixed":
        wiggly = (
            noise
            * sum(strength / tau**2 for strength, tau in zip(basis.strengths, taus, strict=True))
            ** -0.5
        )
        curve = pt.dot(columns[:, free:], wiggly)
    elif (walk := basis.walk) is None:
        raise ValueError(
            f"{name} is not a random walk on equally spaced knots. Use the mixed form."
        )
    else:
        steps = taus[0] * walk.step_size * noise
        path = pt.concatenate([np.zeros(walk.order), steps])
        for _ in range(walk.order):
            path = pt.cumsum(path)
        curve = pt.dot(basis.raw(x) @ walk.detrending[1:] + walk.detrending[0], path)
        wiggly = pt.dot(walk.from_steps, steps)

    parts = [wiggly]
    if free:
        labels = [str(index + 1) for index in range(free)]
        size = 1.0
        if isinstance(trend, pt.TensorVariable):
            size, trend = trend, Prior("Normal")
        priors = each_prior(trend or default_coefficient(1), labels, "real")
        slopes = size * vector(
            part(name, "trend"), priors, labels, dimension(name, "degree", labels)
        )
        curve, parts = curve + pt.dot(columns[:, :free], slopes), [slopes, wiggly]
    pm.Deterministic(
        part(name, "coef"), pt.concatenate(parts), dims=dimension(name, "basis", range(basis.size))
    )
    return curve


def _fitted(
    kind: str,
    name: str,
    covariates: list[Any],
    options: dict[str, Any],
    by: Any = None,
    graph: Any = None,
) -> tuple[list[Smooth], Evaluator]:
    names = ["x", "z", *(f"covariate {place + 1}" for place in range(2, len(covariates)))]
    values = dict(zip(names, covariates, strict=False)) | ({} if by is None else {"by": by})
    by_position = {key: v.array if isinstance(v, pd.Series) else v for key, v in values.items()}
    frame = read_columns(by_position, values)
    if frame.isna().any(axis=None):
        raise DataError(f"The covariates of {name} have missing values. Drop those rows first.")
    columns = [Expression(key, "column", key) for key in values]
    options = {k: tuple(v) if isinstance(v, list | np.ndarray) else v for k, v in options.items()}
    spec = SmoothSpec(
        name,
        kind,
        tuple(columns[: len(covariates)]),
        checked_options(kind, name, options, len(covariates)),
        *columns[len(covariates) :],
    )
    evaluator = Evaluator(frame, {}, np.ones(len(frame)))
    # NUTS does better on independent coefficients, as long as their columns are affordable.
    around = Surroundings({"graph": graph}, dense_regions=MAX_DENSE_REGIONS)
    return fit_smooths(spec, evaluator, around), evaluator


def _add(smooths: list[Smooth], evaluator: Evaluator, **priors: Any) -> Any:
    return sum(add_smooth(smooth.label, smooth, evaluator, **priors) for smooth in smooths)


def add_smooth(name: str, smooth: Smooth, evaluator: Evaluator, **priors: Any) -> Any:
    curve = penalised(name, smooth.basis, smooth.inputs(evaluator), **priors)
    multiplier = smooth.multiplier(evaluator)
    return curve if multiplier is None else curve * multiplier


def spline_basis(x: Any, **options: Any) -> SmoothBasis:
    """Make the centred basis of ``s(x, **options)``, for `penalised`.

    Returns
    -------
    basis
        ``basis.columns(new_x)`` times the draws of ``<name>_coef`` is the curve at ``new_x``.
    """
    return _fitted("s", "the spline", [x], options)[0][0].basis


def spline(
    name: str,
    x: Any,
    *,
    by: Any = None,
    form: str = "mixed",
    sd: Any = None,
    trend: Any = None,
    **options: Any,
) -> Any:
    """Add the penalised spline ``s(x, by=by, **options)``.

    Without `by`, it sums to zero over the rows. With it, the term includes the main effect of
    `by`. For the other arguments and the result, see `penalised`.
    """
    return _add(*_fitted("s", name, [x], options, by), form=form, sd=sd, trend=trend)


def surface(
    name: str,
    x: Any,
    z: Any,
    *,
    sd: Any = None,
    trend: Any = None,
    others: Sequence[Any] = (),
    kind: str = "te",
    **options: Any,
) -> Any:
    """Add the surface ``te(x, z, *others, **options)``.

    `others` lists any further covariates, and `kind` may also be ``"ti"``, or ``"s"`` for an
    isotropic thin plate. For the other arguments and the result, see `penalised`.
    """
    check_choice("kind of surface", kind, ("te", "ti", "s"))
    if len(others) > MAX_COVARIATES - 2:
        raise ValueError(f"others must be a list of up to {MAX_COVARIATES - 2} more covariates.")
    return _add(*_fitted(kind, name, [x, z, *others], options), sd=sd, trend=trend)


def markov_field(name: str, regions: Any, graph: Any, *, sd: Any = None) -> Any:
    """Add ``mrf(regions)`` on a graph in any form that `Model` takes; see `penalised`."""
    return _add(*_fitted("mrf", name, [regions], {}, graph=graph), sd=sd)


def random_walk(
    name: str,
    levels: Any,
    *,
    order: int = 1,
    by: Any = None,
    form: str = "mixed",
    sd: Any = None,
    trend: Any = None,
) -> Any:
    """Add ``rw(levels, order=order, by=by)``; see `spline`."""
    return _add(*_fitted("rw", name, [levels], {"order": order}, by), form=form, sd=sd, trend=trend)


def free_curves(name: str, x: Any, groups: Any, *, sd: Prior | None = None, **options: Any) -> Any:
    """Add ``fs(x, groups, **options)``; `sd` is the prior of each of its three deviations.

    The variables and the result are those of `random_effects`.
    """
    basis = _fitted("fs", name, [x], options)[0][0].basis
    effects = {"Intercept": 1.0} | {
        str(i + 1): c for i, c in enumerate(basis.columns(numbers(x, name)).T)
    }
    shared = [0] + [1] * basis.free + [2] * (basis.size - basis.free)
    return random_effects(name, groups, effects, sd=sd, correlated=False, shared=shared)
