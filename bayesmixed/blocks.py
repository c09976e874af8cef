"""The terms of a formula as functions to call inside your own ``with pm.Model():``."""

from bayesmixed.pymc_model.blocks import linear, random_effects
from bayesmixed.pymc_model.smooth_blocks import (
    free_curves,
    markov_field,
    penalised,
    random_walk,
    spline,
    spline_basis,
    surface,
)

__all__ = [
    "free_curves",
    "linear",
    "markov_field",
    "penalised",
    "random_effects",
    "random_walk",
    "spline",
    "spline_basis",
    "surface",
]
