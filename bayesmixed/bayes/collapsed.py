"""The collapsed sampler: NUTS on the variances alone, then exact draws of the coefficients."""

from typing import Any

import numpy as np

from bayesmixed.bayes.cluster_draws import ClusterDraws
from bayesmixed.bayes.collapsed_density import collapsed_density, make_collapsed
from bayesmixed.bayes.hyper import unpack_draws
from bayesmixed.bayes.jump_moves import Moves
from bayesmixed.bayes.jumps import with_jumps
from bayesmixed.bayes.nuts import sample_function, sample_kernel
from bayesmixed.bayes.record import Draws, Settings
from bayesmixed.bayes.start import Start, marginal_density
from bayesmixed.compiled import bound
from bayesmixed.likelihood.gaussian import GaussianLikelihood
from bayesmixed.progress import tracked
from bayesmixed.system.variances import Variances

# More draws of the largest factor's effects than this are not stored.
MAX_KEPT = 4 * 10**7


def sample_collapsed(start: Start, settings: Settings) -> Draws:
    likelihood, count = start.objective, len(start.theta)
    assert isinstance(likelihood, GaussianLikelihood)
    structure, model = likelihood.design.structure, make_collapsed(likelihood, start.hyper)
    if model is None:
        evaluate: Any = marginal_density(start)
        thetas, statistics = sample_function(evaluate, start, count, settings)
    else:
        thetas, statistics = sample_kernel(collapsed_density, model, start, count, settings)
        evaluate = bound(collapsed_density, model)
    if start.select:
        thetas, settled = with_jumps(Moves(evaluate, start, start.theta), start, thetas, settings)
        statistics["jumps_settled"] = np.full_like(statistics["diverging"], settled)
    variances = unpack_draws(thetas, start.hyper)

    origin = np.pad(likelihood.origin, (0, structure.joint_size - structure.width))
    joint = settings.rng.standard_normal((len(thetas), structure.joint_size))
    for draw in tracked(range(len(thetas)), "Drawing coefficients", settings.progress):
        if model is None:
            factor = likelihood.factor(Variances(*(part[draw] for part in variances)))
            joint[draw] = origin + factor.joint + factor.deviation(joint[draw])
        else:
            mean, root = evaluate(thetas[draw])[2:]
            joint[draw] = origin + mean + joint[draw] @ root
    if (clusters := likelihood.equations.clusters) is None:
        return Draws(joint, variances, statistics)

    cross = clusters.dense_cross()
    seed = int(settings.rng.integers(2**62))
    on_demand = ClusterDraws(structure.order[-1], clusters.information, cross, origin, seed)
    if len(joint) * (structure.size - structure.joint_size) > MAX_KEPT:
        return Draws(joint, variances, statistics, on_demand=on_demand)
    effects = on_demand(joint, variances, np.arange(cross.shape[1]))
    return Draws(np.hstack([joint, effects.reshape(len(joint), -1)]), variances, statistics)
