"""Sampling a density of θ alone, across all of its modes."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.sampling.chains.independent import sample_independently
from bayesmixed.sampling.chains.nuts import sample_function, sample_kernel
from bayesmixed.sampling.chains.regions import (
    Evaluate,
    Region,
    rows_by_region,
    sample_regions,
    within_region,
)
from bayesmixed.sampling.jumps.moves import Moves
from bayesmixed.sampling.jumps.sweeps import with_jumps
from bayesmixed.sampling.kernels.marginal_kernel import MarginalKernel
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import Start


def sample_variances(
    densities: list[Evaluate],
    starts: list[Start],
    settings: Settings,
) -> tuple[Array, Array, dict[str, Array]]:
    """The draws of θ, the mode that each belongs to, and the sampler's statistics.

    Each mode has its density.
    """
    start, count = starts[0], len(starts[0].position)
    regions = [Region(own, within_region(densities[m], starts, m)) for m, own in enumerate(starts)]
    chosen = np.zeros(settings.chains * settings.draws, dtype=int)
    if len(regions) > 1:
        positions, chosen, statistics = sample_regions(regions, count, settings)
    elif (found := sample_independently(densities[0], start, settings)) is not None:
        positions, statistics = found
    elif isinstance(density := densities[0], MarginalKernel):
        positions, statistics = sample_kernel(
            density.function, density.record, start, count, settings
        )
    else:
        positions, statistics = sample_function(density, start, count, settings)
    if start.select:
        statistics["jumps_settled"] = np.full(settings.shape, True)
        for index, rows, own_settings in rows_by_region(chosen, settings):
            own, within, _ = regions[index]
            moves = Moves(within, own, own.position)
            positions[rows], settled = with_jumps(moves, own, positions[rows], own_settings)
            statistics["jumps_settled"] &= settled
    return positions, chosen, statistics
