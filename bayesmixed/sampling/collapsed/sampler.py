"""Sampling the collapsed density, and drawing the coefficients given each θ."""

import numpy as np

from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.progress import tracked
from bayesmixed.sampling.chains.marginal import sample_variances
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.collapsed.density import collapsed_density, make_collapsed
from bayesmixed.sampling.kernels.hyper import theta_at, unpack_draws
from bayesmixed.sampling.kernels.marginal_kernel import MarginalKernel
from bayesmixed.sampling.record import MAX_KEPT, Draws, Settings
from bayesmixed.sampling.start.point import Start, marginal_density


def sample_collapsed(starts: list[Start], settings: Settings) -> Draws:
    start = starts[0]
    likelihood = start.objective
    assert isinstance(likelihood, GaussianLikelihood)
    structure, model = likelihood.design.structure, make_collapsed(likelihood, start.hyper)
    factors = [likelihood.dense_factor(theta_at(own.position, own.hyper)) for own in starts]
    if any(factor.is_stiff or factor.loses_digits for factor in factors):
        model = None  # the kernel takes no care of digits
    evaluate = (
        marginal_density(start) if model is None else MarginalKernel(collapsed_density, model)
    )
    positions, _, statistics = sample_variances([evaluate] * len(starts), starts, settings)
    theta = unpack_draws(positions, start.hyper)

    origin = np.pad(likelihood.origin, (0, structure.joint_size - structure.width))
    joint = settings.rng.standard_normal((len(positions), structure.joint_size))
    if isinstance(evaluate, MarginalKernel):
        joint = (
            origin + evaluate.draws(positions, joint, "Drawing coefficients", settings.progress)[1]
        )
    else:
        for draw in tracked(range(len(positions)), "Drawing coefficients", settings.progress):
            factor = likelihood.dense_factor(theta[draw])
            joint[draw] = origin + factor.joint + factor.deviation(joint[draw])
    if (clusters := factors[0].equations.clusters) is None:
        return Draws(joint, theta, statistics)

    cross = clusters.dense_cross()
    seed = int(settings.rng.integers(2**62))
    on_demand = ClusterDraws(structure.order[-1], clusters.information, cross, origin, seed)
    if len(joint) * (structure.size - structure.joint_size) > MAX_KEPT:
        return Draws(joint, theta, statistics, on_demand=on_demand)
    effects = on_demand(joint, theta, np.arange(cross.shape[1]))
    return Draws(np.hstack([joint, effects.reshape(len(joint), -1)]), theta, statistics)
