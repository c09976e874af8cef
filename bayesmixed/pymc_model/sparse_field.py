"""A Markov random field on a large map, in PyMC."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.interop.names import part
from bayesmixed.pymc_model.guides import CurveGuide
from bayesmixed.pymc_model.variables import name_coordinates, pm, positions, pt
from bayesmixed.terms.fields import Field
from bayesmixed.terms.mixed_form import SmoothBasis


def _from_eigenvectors(field: Field, basis: SmoothBasis) -> Array:
    """The square matrix that turns standard normal noise into z. The first entries are the
    coefficients of the field's eigenvectors. On a connected map, one more is the level of g."""
    levels = np.full((field.size, field.size - basis.size), field.pin_strength**-0.5)
    return np.hstack([field.pinned_noise(basis.transform[1:].T).T, levels])


def unit_field(name: str, field: Field, tau: Any, guide: CurveGuide | None) -> Any:
    """The field for τ = 1, from ``<name>_z``, which has the precision of `Field.pinned`."""
    edges, form = sparse.coo_array(sparse.triu(field.adjacency)), field.pinned_form
    pins, strength, size = field.pins, field.pin_strength, field.size
    constant = (field.pinned.log_determinant - size * np.log(2 * np.pi)) / 2

    def log_density(value: Any, *inputs: Any) -> Any:
        steps = value[..., edges.row] - value[..., edges.col]
        squares = pt.sum(edges.data * steps**2, axis=-1)
        return constant - (squares + strength * pt.sum(value[..., pins] ** 2, axis=-1)) / 2

    def draw(*inputs: Any, rng: np.random.Generator, size: Any = None) -> Array:
        shape = (*(size or ()), field.size)
        return field.pinned.coloured(
            rng.standard_normal(shape).reshape(-1, field.size).T
        ).T.reshape(shape)

    inputs, signature, transform = [np.zeros(size)], "(n)->(n)", None
    if guide:
        places, mixing = np.r_[guide.smooth.span], _from_eigenvectors(field, guide.smooth.basis)
        place = guide.shaper.scaled(places, tau, np.ones(len(places)), mixing)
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
    if guide:
        name_coordinates(noise, by_step)
        guide.shaper.settle(places, tau * pt.dot(np.linalg.inv(mixing)[: len(places)], noise))
    means = pt.inc_subtensor(pt.zeros(len(pins))[form.components], noise) / form.sizes
    values = form.scale * (noise + (form.level * noise[pins] - means)[form.components])
    return values - pt.dot(field.shares, values)
