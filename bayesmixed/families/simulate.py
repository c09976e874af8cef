"""Category probabilities and random responses."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.table import Family


def category_probabilities(family: Family, distances: Array) -> Array:
    """From each threshold's distance above the predictor (last axis), each category's chance."""
    below = family.mean(distances)[0]
    beyond = 1 - below if family.name == "cumulative" else np.cumprod(1 - below, axis=-1)
    return -np.diff(beyond, axis=-1, prepend=1, append=0)


def draw_categories(probabilities: Array, rng: np.random.Generator) -> Array:
    uniform = rng.uniform(size=(*probabilities.shape[:-1], 1))
    return np.sum(uniform > np.cumsum(probabilities, axis=-1)[..., :-1], axis=-1)


def draw_response(
    family: Family, mean: Array, trials: Array, parameters: Array, rng: np.random.Generator
) -> Array:
    """One response for each mean; `parameters` has the family's on its first axis."""
    valid = np.isfinite(mean) & ((mean >= 0) | (family.support == "real"))
    mean = np.where(valid, mean, 0.5)
    values: Array
    if family.name == "student":
        values = mean + parameters[0] * rng.standard_t(parameters[1], mean.shape)
    elif family.support == "real":
        values = mean + parameters[0] / np.sqrt(trials) * rng.standard_normal(mean.shape)
    elif family.support == "binary":
        values = np.asarray(rng.binomial(np.asarray(trials).astype(int), mean))
    elif family.name == "quasipoisson":
        raise ValueError("quasipoisson has no distribution to draw from. Use family='negbinomial'.")
    else:
        values = mean
        if family.name != "poisson":
            values = rng.gamma(parameters[0], mean / parameters[0])
        if family.support == "count":
            values = rng.poisson(np.minimum(values, 1e18))
    return np.where(valid, values, np.nan)
