"""Sampling the collapsed density, and drawing the coefficients given each θ."""

from functools import partial

import numpy as np

from bayesmixed.algebra.equations import Equations
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.progress import tracked
from bayesmixed.sampling import obstacles
from bayesmixed.sampling.chains.marginal import marginal_gradient_cost, marginal_plan
from bayesmixed.sampling.chains.nuts import Chains
from bayesmixed.sampling.chains.regions import Evaluate
from bayesmixed.sampling.collapsed.cluster_draws import ClusterDraws
from bayesmixed.sampling.collapsed.density import (
    MAX_KERNEL_COLUMNS,
    collapsed_density,
    make_collapsed,
)
from bayesmixed.sampling.kernels.hyper import Hyper, theta_at, unpack_draws
from bayesmixed.sampling.kernels.normal_columns import MarginalKernel, has_independent_priors
from bayesmixed.sampling.protocol import Cost, Plan, Problem, Sampler, Unsuitable
from bayesmixed.sampling.record import MAX_KEPT, Draws, Settings
from bayesmixed.sampling.start.point import Start, marginal_density

# Where σ may vanish, the likelihood is flat at this multiple of what the data could detect.
_NEGLIGIBLE_NOISE = 1e-4


class CollapsedSampler(Sampler):
    name = "collapsed"
    obstacles = (
        obstacles.discrete_effects,
        obstacles.non_normal_effects,
        obstacles.dependent_rows,
        obstacles.too_large_for_dense_algebra,
        obstacles.non_gaussian_rows,
        obstacles.nonlinear_predictor,
        obstacles.non_normal_priors,
    )
    stores_effects = False
    is_marginal = is_rescue = True

    def cost(self, design: Design) -> Cost:
        structure, uneliminated = design.structure, design.structure.uneliminated_size
        gradient = marginal_gradient_cost(uneliminated)
        if uneliminated >= MAX_KERNEL_COLUMNS or not has_independent_priors(structure):
            gradient += 6e5  # Python's overhead, on one core
        if len(structure.groups) > 1:
            gradient += (structure.size - uneliminated) * min(uneliminated, 100) * uneliminated / 10
        elif structure.groups and not design.rows_elsewhere and design.once(_has_unlike_clusters):
            gradient += (structure.size - uneliminated) * uneliminated**2 / 10
        return Cost(gradient, 10)

    def plan(self, problem: Problem, starts: list[Start]) -> Plan:
        start, likelihood = starts[0], starts[0].objective
        assert isinstance(likelihood, GaussianLikelihood)
        if not isinstance(likelihood.equations, Equations):
            raise Unsuitable(
                "The clusters differ so much that the collapsed sampler would need a pass over "
                "the partitions for each of its steps. Use sampler='auto'."
            )
        least_sigma = _NEGLIGIBLE_NOISE * start.units[0] if start.noise_may_vanish else 0.0
        model = make_collapsed(likelihood, start.hyper, least_sigma)
        factors = [likelihood.dense_factor(theta_at(at.position, at.hyper)) for at in starts]
        if any(factor.is_stiff or factor.loses_digits for factor in factors):
            model = None  # the kernel takes no care of digits
        density = (
            marginal_density(start) if model is None else MarginalKernel(collapsed_density, model)
        )
        finish = partial(_with_coefficients, likelihood, start.hyper, density, problem.settings)
        return marginal_plan(
            [density] * len(starts),
            starts,
            problem.settings,
            finish,
            self.cost(problem.design).step,
        )


def _has_unlike_clusters(design: Design) -> bool:
    """Whether few have the same information, so that pooling them would save little."""
    largest = design.structure.order[-1]
    squares = design.precisions * np.sum(design.rows.covariates[largest] ** 2, axis=0)
    sizes = np.bincount(design.rows.codes[largest], squares)
    return len(np.unique(sizes.astype(np.float32))) > len(sizes) / 4


def _with_coefficients(
    likelihood: GaussianLikelihood,
    hyper: Hyper,
    density: Evaluate,
    settings: Settings,
    chains: Chains,
) -> Draws:
    structure, (positions, _, statistics) = likelihood.design.structure, chains
    theta = unpack_draws(positions, hyper)
    settings.spend(len(positions))
    origin = np.pad(likelihood.origin, (0, structure.uneliminated_size - structure.width))
    uneliminated = settings.rng.standard_normal((len(positions), structure.uneliminated_size))
    if isinstance(density, MarginalKernel):
        uneliminated = (
            origin
            + density.draws(positions, uneliminated, "Drawing coefficients", settings.progress)[1]
        )
    else:
        for draw in tracked(range(len(positions)), "Drawing coefficients", settings.progress):
            factor = likelihood.dense_factor(theta[draw])
            uneliminated[draw] = origin + factor.uneliminated + factor.sd(uneliminated[draw])
    assert isinstance(likelihood.equations, Equations)
    if (clusters := likelihood.equations.clusters) is None:
        return Draws(uneliminated, theta, statistics)

    cross = clusters.dense_cross()
    seed = int(settings.rng.integers(2**62))
    on_demand = ClusterDraws(structure.order[-1], clusters.information, cross, origin, seed)
    if len(uneliminated) * (structure.size - structure.uneliminated_size) > MAX_KEPT:
        return Draws(uneliminated, theta, statistics, on_demand=on_demand)
    effects = on_demand(uneliminated, theta, np.arange(cross.shape[1]))
    return Draws(
        np.hstack([uneliminated, effects.reshape(len(uneliminated), -1)]), theta, statistics
    )
