"""Sampling a density of θ alone, across all of its modes."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bayesmixed.sampling.chains.independent import sample_independently, suits_proposals
from bayesmixed.sampling.chains.nuts import Chains, nuts_plan, sample_function, sample_kernel
from bayesmixed.sampling.chains.regions import (
    Evaluate,
    Region,
    rows_by_region,
    sample_regions,
    within_region,
)
from bayesmixed.sampling.jumps.moves import Moves
from bayesmixed.sampling.jumps.sweeps import with_jumps
from bayesmixed.sampling.kernels.normal_columns import MarginalKernel
from bayesmixed.sampling.protocol import Plan, Run
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.start.point import Start

_DEARER = 4  # NUTS's evaluations for each of the independent proposals


def marginal_gradient_cost(columns: int) -> float:
    """Each gradient factorises the precision of so many columns."""
    return 1e4 + columns**3 / 10 + 5 * columns**2


def marginal_plan(
    densities: Sequence[Evaluate],
    starts: list[Start],
    settings: Settings,
    finish: Callable[[Chains], Draws],
    step_cost: float,
) -> Plan:
    """Independent proposals where they suit, and else NUTS. Each mode has its density."""
    start, density, count = starts[0], densities[0], len(starts[0].position)
    regions = [
        Region(starts[m], within_region(each, starts, m)) for m, each in enumerate(densities)
    ]

    def sample(settings: Settings) -> Chains:
        if len(regions) > 1:
            return sample_regions(regions, count, settings)
        if isinstance(density, MarginalKernel):
            return sample_kernel(density.function, density.record, start, count, settings)
        return sample_function(density, start, count, settings)

    def after_jumps(chains: Chains) -> Draws:
        positions, chosen, statistics = chains
        statistics["jumps_settled"] = np.full(settings.shape, True)
        for index, rows, regional in rows_by_region(chosen, settings):
            mode, within, _ = regions[index]
            moves = Moves(within, mode, mode.position)
            positions[rows], settled = with_jumps(moves, mode, positions[rows], regional)
            statistics["jumps_settled"] &= settled
        return finish(chains)

    def propose() -> Run:
        if (chains := sample_independently(density, start, settings, step_cost)) is None:
            return Run(None, "the proposals' weights were uneven", by_nuts._replace(growth=_DEARER))
        return Run(partial(finish, chains))

    by_nuts = nuts_plan(sample, after_jumps if start.select else finish, start, settings)
    return Plan("independent proposals", propose) if suits_proposals(starts, settings) else by_nuts
