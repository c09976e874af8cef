"""The coefficients of a penalised term, as PyMC variables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.interop.names import basis_axis, part
from bayesmixed.latent.sparse import SparseBasis, SparsePrior
from bayesmixed.priors.distribution import Prior
from bayesmixed.pymc_model.shaping import CurvePreconditioner, Shaper
from bayesmixed.pymc_model.variables import (
    array,
    each_prior,
    name_coordinates,
    named_dimension,
    pm,
    positions,
    pt,
    vector,
)
from bayesmixed.terms.mixed_form import SmoothBasis


def add_coefficients(
    name: str,
    basis: SmoothBasis,
    form: str,
    taus: list[Any],
    trend: Any,
    preconditioner: CurvePreconditioner | None,
    smooths: int = 1,
    factors: Any = None,
    constrain: Callable[[Any], Any] = lambda coefficients: coefficients,
) -> Any:
    """Returns ``<name>_coef``. `trend` is a prior, or the sd of a normal one, and `smooths`
    counts those of the model. `factors` multiply the penalised columns' sds."""
    if isinstance(basis, SparseBasis):
        parts = [sparse_coefficients(name, basis.prior, taus[0], preconditioner)]
    else:
        parts = [_trend(name, basis.free, trend, preconditioner)] if basis.free else []
        if taus:  # else a level has too few distinct values to bend
            parts.append(_wiggly(name, basis, form, taus, factors, preconditioner))
    by_column = named_dimension(basis_axis(name, basis.size, smooths), range(basis.size))
    return pm.Deterministic(
        part(name, "coef"), constrain(pt.concatenate(parts or [pt.zeros(0)])), dims=by_column
    )


def shrunk(
    name: str, dims: str, size: Any, pattern: Any, shaper: Shaper | None, span: slice
) -> Any:
    """Coefficients that are size·pattern·`name`, where that is standard normal."""
    place = shaper.scaled(np.r_[span], size, pattern) if shaper else None
    coefficients = size * pattern * array("Normal", name, place, dims)
    if shaper:
        shaper.settle(np.r_[span], coefficients)
    return coefficients


def _trend(name: str, count: int, prior: Any, preconditioner: CurvePreconditioner | None) -> Any:
    labels = [str(index + 1) for index in range(count)]
    shaper = preconditioner and preconditioner.shaper
    by_degree, span = positions(count), preconditioner.smooth.trend if preconditioner else slice(0)
    if not isinstance(prior, Prior | Mapping):
        return shrunk(part(name, "trend"), by_degree, prior, np.ones(count), shaper, span)
    place = shaper.free(np.r_[span], np.eye(count)) if shaper else None
    trend = vector(part(name, "trend"), each_prior(prior, labels, "real"), labels, by_degree, place)
    if shaper:
        shaper.settle(np.r_[span], trend)
    return trend


def _wiggly(
    name: str,
    basis: SmoothBasis,
    form: str,
    taus: list[Any],
    factors: Any,
    preconditioner: CurvePreconditioner | None,
) -> Any:
    by_step = positions(basis.size - basis.free)
    shaper, span = (
        (preconditioner.shaper, preconditioner.smooth.penalised)
        if preconditioner
        else (None, slice(0))
    )
    if len(taus) == 1 and factors is None:
        coefficients = shrunk(
            part(name, "z"), by_step, taus[0], basis.strengths[0] ** -0.5, shaper, span
        )
    else:
        precisions = sum(row / tau**2 for row, tau in zip(basis.strengths, taus, strict=True))
        sds = precisions**-0.5 * (1 if factors is None else factors)
        place = shaper.weighted(np.r_[span], sds) if shaper else None
        coefficients = sds * array("Normal", part(name, "z"), place, by_step)
        if shaper:
            shaper.settle(np.r_[span], coefficients)
    return coefficients if form == "mixed" else _through_walk(name, basis, coefficients)


def _through_walk(name: str, basis: SmoothBasis, coefficients: Any) -> Any:
    """The walk's independent steps are a rotation of the mixed form's coefficients. So the free
    variables mean the same in both forms, and the draws of either suit the other."""
    if (walk := basis.walk) is None:
        raise ValueError(
            f"{name} is not a random walk on equally spaced knots. Use the mixed form."
        )
    steps = pt.dot(np.linalg.inv(walk.from_steps), coefficients)
    path = pt.concatenate([np.zeros(walk.order), steps])
    for _ in range(walk.order):
        path = pt.cumsum(path)
    by_knot = positions(len(walk.from_steps) + walk.order)
    path = pm.Deterministic(part(name, "walk"), path, dims=by_knot)
    return pt.dot(walk.from_steps, pt.diff(path, walk.order))


def sparse_coefficients(
    name: str, prior: SparsePrior, tau: Any, preconditioner: CurvePreconditioner | None
) -> Any:
    """From the noise ``<name>_z``."""
    size, factor = prior.size, prior.noise_factor
    entries = sparse.coo_array(sparse.triu(prior.noise_precision, 1))
    row_sums = prior.noise_precision.sum(axis=1)
    constant = (factor.log_determinant - size * np.log(2 * np.pi)) / 2

    def log_density(value: Any, *inputs: Any) -> Any:
        # In differences, so that nothing cancels where neighbours are alike.
        steps = value[..., entries.row] - value[..., entries.col]
        squares = pt.sum(row_sums * value**2, axis=-1) - pt.sum(entries.data * steps**2, axis=-1)
        return constant - squares / 2

    def draw(*inputs: Any, rng: np.random.Generator, size: Any = None) -> Array:
        normal = rng.standard_normal((*(size or ()), prior.size))
        return factor.coloured(normal.reshape(-1, prior.size).T).T.reshape(normal.shape)

    inputs, signature, transform = [np.zeros(size)], "(n)->(n)", None
    if preconditioner:
        places = np.r_[preconditioner.smooth.span]
        mixing = prior.noise_root(preconditioner.smooth.basis)
        place = preconditioner.shaper.scaled(places, tau, np.ones(len(places)), mixing)
        inputs, signature = [place.start, *place.inputs], "(n),(n,n),(n,n),(n)->(n)"
        transform = place.transform
    by_step = positions(size)
    noise = pm.CustomDist(
        part(name, "z"),
        *inputs,
        logp=log_density,
        random=draw,
        support_point=lambda variable, size, start, *others: start,
        signature=signature,
        default_transform=transform,
        dims=by_step,
    )
    if preconditioner:
        name_coordinates(noise, by_step)
        preconditioner.shaper.settle(
            places, tau * pt.dot(np.linalg.inv(mixing)[: len(places)], noise)
        )
    return tau * prior.from_noise(noise, pt)
