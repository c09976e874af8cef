"""Tallied rows, as they would stand written out."""

from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design

_MOST_COPIES = 3 * 10**7


def is_tallied(design: Design) -> bool:
    """Whether the weights count rows, and some row several times. Fits that earlier releases saved
    may have fractions, which count nothing."""
    weights = design.response.weights
    is_whole = np.allclose(weights, weights.round(), rtol=1e-8, atol=0)
    return bool(is_whole and weights.max() > 1.5) and not design.structure.has_probability_weights


def copies(design: Design) -> Array:
    """The observation behind each written-out row."""
    weights = design.response.weights
    if not is_tallied(design):
        return np.arange(len(weights))
    if design.count > _MOST_COPIES:
        raise ValueError(
            f"The repeats make {design.count:.1e} rows, and at most {_MOST_COPIES:.0e} can be "
            "scored one by one. Score whole clusters, with by=."
        )
    return np.repeat(np.arange(len(weights)), weights.round().astype(np.int64))


def some_copies(design: Design, most: int, rng: np.random.Generator) -> Array:
    """`copies` or, if those are more than `most` and than the observations, a sample of them."""
    weights = design.response.weights
    if not is_tallied(design) or design.count <= (size := max(most, len(weights))):
        return copies(design)
    return np.repeat(np.arange(len(weights)), rng.multinomial(size, weights / weights.sum()))


def with_weights(design: Design, weights: Array) -> Design:
    """The observations whose new weight is positive, under the same frozen terms."""
    return replace(design, response=design.response._replace(weights=weights)).of_rows(weights > 0)


def copy_weights(design: Design) -> Array:
    """By observation: the weight of one of its copies."""
    weights = design.response.weights
    return np.ones(len(weights)) if is_tallied(design) else weights
