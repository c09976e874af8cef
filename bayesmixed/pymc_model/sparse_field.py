"""A Markov random field on a large map, in PyMC."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.interop.names import part
from bayesmixed.pymc_model.variables import dimension, pm, pt
from bayesmixed.terms.fields import Field


def unit_field(name: str, field: Field) -> Any:
    """The field for τ = 1, from ``<name>_z``, which has the precision of `Field.pinned`."""
    edges, form = sparse.coo_array(sparse.triu(field.adjacency)), field.pinned_form
    pins, strength, size = field.pins, field.pin_strength, field.size
    constant = (field.pinned.log_determinant - size * np.log(2 * np.pi)) / 2

    def log_density(value: Any, mean: Any) -> Any:
        steps = value[..., edges.row] - value[..., edges.col]
        squares = pt.sum(edges.data * steps**2, axis=-1)
        return constant - (squares + strength * pt.sum(value[..., pins] ** 2, axis=-1)) / 2

    def draw(mean: Array, rng: np.random.Generator, size: Any = None) -> Array:
        shape = (*(size or ()), field.size)
        return field.pinned.coloured(
            rng.standard_normal(shape).reshape(-1, field.size).T
        ).T.reshape(shape)

    noise = pm.CustomDist(
        part(name, "z"),
        np.zeros(size),  # it only tells PyMC the length
        logp=log_density,
        random=draw,
        support_point=lambda variable, size, mean: mean,
        signature="(n)->(n)",
        dims=dimension(name, "step", range(size)),
    )
    means = pt.inc_subtensor(pt.zeros(len(pins))[form.components], noise) / form.sizes
    values = form.scale * (noise + (form.level * noise[pins] - means)[form.components])
    return values - pt.dot(field.shares, values)
