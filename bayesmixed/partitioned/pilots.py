"""Fits to a few of the clusters, which spare many passes over all of them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.design.design import Design, Guess
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.excerpt import Excerpt, pilot_excerpt
from bayesmixed.likelihood.objectives.initial import initial_coefficients, off_plateaus
from bayesmixed.likelihood.search.maximise import make_objective, maximise
from bayesmixed.likelihood.smoothing.basis_choice import chosen_specs
from bayesmixed.partitioned.objectives import SAMPLE_ROWS
from bayesmixed.partitioned.rows import shuffle
from bayesmixed.partitioned.rows.metadata import Metadata, regrouped


def with_variances_guessed(metadata: Metadata, prior: NormalPrior | None = None) -> Design:
    if metadata.guess is not None or metadata.is_small or metadata.is_linear_gaussian:
        return metadata
    (theta,) = metadata.some_clusters(SAMPLE_ROWS).then(_alone).gather(partial(_variances, prior))
    # The coefficients soon follow, and a sample may have too few events for some of them.
    matrix = initial_coefficients(metadata)[: metadata.structure.width]
    return metadata if theta is None else replace(metadata, guess=Guess(matrix, theta))


def specs_for_some_clusters(metadata: Metadata) -> tuple[Design, Any]:
    sample = metadata.some_clusters(shuffle.PARTITION_ROWS).then(_alone)
    return metadata, sample.gather(lambda partition: chosen_specs(partition)[1])[0]


def excerpt_for_a_pilot(metadata: Metadata, rows: int) -> Excerpt:
    """From enough clusters to hold some of each rare level."""
    sample = metadata.some_clusters(max(rows, shuffle.PARTITION_ROWS))
    return sample.gather(lambda partition: pilot_excerpt(partition, rows))[0]


def _alone(partition: Design) -> Design:
    """To be fitted as if there were no other partitions."""
    return replace(partition, structure=regrouped(partition.structure, total_levels=None))


def _variances(prior: NormalPrior | None, partition: Design) -> Theta | None:
    try:
        theta = maximise(make_objective(partition, True, prior), False, rough=True).theta
    except np.linalg.LinAlgError:
        return None
    return theta.replace(family=off_plateaus(partition, theta.family))
