"""Fits to a few of the clusters, which spare many passes over all of them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.design.design import Design, Guess
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.initial import initial_coefficients, off_plateaus
from bayesmixed.likelihood.search.maximise import make_objective, maximise
from bayesmixed.likelihood.smoothing.basis_choice import chosen_specs
from bayesmixed.partitioned.objectives import SAMPLE_ROWS
from bayesmixed.partitioned.rows import shuffle
from bayesmixed.partitioned.rows.metadata import Outline, regrouped


def with_variances_guessed(outline: Outline, prior: NormalPrior | None = None) -> Design:
    if outline.guess is not None or outline.is_small or outline.is_linear_gaussian:
        return outline
    (theta,) = outline.some_clusters(SAMPLE_ROWS).then(_alone).gather(partial(_variances, prior))
    # The coefficients soon follow, and a sample may have too few events for some of them.
    matrix = initial_coefficients(outline)[: outline.structure.width]
    return outline if theta is None else replace(outline, guess=Guess(matrix, theta))


def specs_for_some_clusters(outline: Outline) -> tuple[Design, Any]:
    sample = outline.some_clusters(shuffle.PIECE_ROWS).then(_alone)
    return outline, sample.gather(lambda piece: chosen_specs(piece)[1])[0]


def _alone(piece: Design) -> Design:
    """To be fitted as if there were no other partitions."""
    return replace(piece, structure=regrouped(piece.structure, total_levels=None))


def _variances(prior: NormalPrior | None, piece: Design) -> Theta | None:
    try:
        theta = maximise(make_objective(piece, True, prior), False, rough=True).theta
    except np.linalg.LinAlgError:
        return None
    return theta.replace(family=off_plateaus(piece, theta.family))
