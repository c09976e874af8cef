"""Figures of fits, in matplotlib. Each takes axes and returns an array of them."""

from bayesmixed.plots.groups import caterpillar, clusters, normal_quantiles
from bayesmixed.plots.rows import category_probabilities, residuals
from bayesmixed.plots.survival import survival
from bayesmixed.plots.terms import smooths

__all__ = [
    "category_probabilities",
    "caterpillar",
    "clusters",
    "normal_quantiles",
    "residuals",
    "smooths",
    "survival",
]
