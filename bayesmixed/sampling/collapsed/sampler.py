"""Running NUTS on the collapsed density, and drawing the coefficients given each θ."""

from typing import Any

import numpy as np

from bayesmixed.compiled import bound
from bayesmixed.likelihood.gaussian import GaussianLikelihood
from bayesmixed.progress import tracked
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.collapsed.density import collapsed_density, make_collapsed
from bayesmixed.sampling.hyper import unpack, unpack_draws
from bayesmixed.sampling.jumps.moves import Moves
from bayesmixed.sampling.jumps.sweeps import with_jumps
from bayesmixed.sampling.nuts import sample_function, sample_kernel
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.regions import Region, rows_by_region, sample_regions, within_region
from bayesmixed.sampling.start import Start, marginal_density
from bayesmixed.system.variances import Variances

# More draws of the largest factor's effects than this are not stored.
MAX_KEPT = 4 * 10**7


def sample_collapsed(starts: list[Start], settings: Settings) -> Draws:
    start = starts[0]
    likelihood, count = start.objective, len(start.theta)
    assert isinstance(likelihood, GaussianLikelihood)
    structure, model = likelihood.design.structure, make_collapsed(likelihood, start.hyper)
    factors = [likelihood.factor(unpack(own.theta, own.hyper)) for own in starts]
    if any(factor.is_stiff or factor.loses_digits for factor in factors):
        model = None  # the kernel takes no care of digits
    evaluate: Any = marginal_density(start) if model is None else bound(collapsed_density, model)
    regions = [Region(own, within_region(evaluate, starts, m)) for m, own in enumerate(starts)]
    chosen = np.zeros(settings.chains * settings.draws, dtype=int)
    if len(regions) > 1:
        thetas, chosen, statistics = sample_regions(regions, count, settings)
    elif model is None:
        thetas, statistics = sample_function(evaluate, start, count, settings)
    else:
        thetas, statistics = sample_kernel(collapsed_density, model, start, count, settings)
    if start.select:
        statistics["jumps_settled"] = np.ones_like(statistics["diverging"])
        for index, rows, own_settings in rows_by_region(chosen, settings):
            own, within, _ = regions[index]
            moves = Moves(within, own, own.theta)
            thetas[rows], settled = with_jumps(moves, own, thetas[rows], own_settings)
            statistics["jumps_settled"] &= settled

    variances = unpack_draws(thetas, start.hyper)

    origin = np.pad(likelihood.origin, (0, structure.joint_size - structure.width))
    joint = settings.rng.standard_normal((len(thetas), structure.joint_size))
    for draw in tracked(range(len(thetas)), "Drawing coefficients", settings.progress):
        if model is None:
            factor = likelihood.factor(Variances(*(part[draw] for part in variances)))
            joint[draw] = origin + factor.joint + factor.deviation(joint[draw])
        else:
            found = evaluate(thetas[draw])
            joint[draw] = origin + found.mean + joint[draw] @ found.root
    if (clusters := likelihood.equations.clusters) is None:
        return Draws(joint, variances, statistics)

    cross = clusters.dense_cross()
    seed = int(settings.rng.integers(2**62))
    on_demand = ClusterDraws(structure.order[-1], clusters.information, cross, origin, seed)
    if len(joint) * (structure.size - structure.joint_size) > MAX_KEPT:
        return Draws(joint, variances, statistics, on_demand=on_demand)
    effects = on_demand(joint, variances, np.arange(cross.shape[1]))
    return Draws(np.hstack([joint, effects.reshape(len(joint), -1)]), variances, statistics)
