"""A block of sparse precision, in PyMC."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesmixed.common import Array
from bayesmixed.interop.names import part
from bayesmixed.latent.sparse import SparsePrior
from bayesmixed.pymc_model.guides import CurveGuide
from bayesmixed.pymc_model.variables import name_coordinates, pm, positions, pt


def sparse_coefficients(name: str, prior: SparsePrior, tau: Any, guide: CurveGuide | None) -> Any:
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
    if guide:
        places, mixing = np.r_[guide.smooth.span], prior.noise_root(guide.smooth.basis)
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
    return tau * prior.from_noise(noise, pt)
