"""Laird and Ware's EM for a linear Gaussian model.

Each variance becomes the mean of its effects' conditional second moments. By Fisher's identity,
these can be read off the likelihood's gradient: for n levels with the covariance Q = LLᵀ,

    Q ← L·(I + Lᵀ·∂ℓ/∂L / n)·Lᵀ.

The coefficients are at their best values throughout.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.em.iteration import Step, iterate
from bayesmixed.likelihood.gather import gather
from bayesmixed.likelihood.objectives.gaussian import GaussianLikelihood
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import Search, highest_peak, in_coordinates
from bayesmixed.likelihood.search.optimise import TOLERANCE, assess
from bayesmixed.progress import ticker

_SMALL = 0.1  # an sd's coordinate, from which zero is tried


def em_step(likelihood: GaussianLikelihood, theta: Theta, gradient: Theta) -> Theta:
    """Set each covariance to the mean of its effects' second moments, read off the gradient."""
    structure = likelihood.design.structure
    roots = np.zeros(theta.roots.shape)
    for index, group in enumerate(structure.groups):
        root, slope = (structure.root_of(r, index) for r in (theta.roots, gradient.roots))
        moments = root @ (np.eye(len(root)) - root.T @ slope / group.level_count) @ root.T
        moments = (moments + moments.T) / 2 * (group.blocks[:, None] == group.blocks)
        tied = np.equal.outer(group.ties, group.ties)
        np.fill_diagonal(moments, tied @ moments.diagonal() / tied.sum(axis=1))
        moments += np.diag(1e-12 * moments.diagonal() + 1e-100)
        structure.root_of(roots, index)[:] = np.linalg.cholesky(moments)
    family = theta.family * np.sqrt(1 - theta.family * gradient.family / likelihood.total)
    # Where penalties overlap, each counts a column by its fraction of the precision.
    sds, slopes = structure.diagonal_prior.sds(theta.penalty)
    counts = (theta.penalty * (slopes / sds).sum(axis=1)).clip(1e-300)
    smooth = theta.penalty * np.sqrt((1 - theta.penalty * gradient.penalty / counts).clip(1e-4))
    return Theta.joined(family, smooth, roots)


def fit_laird_ware(design: Design) -> Estimate:
    likelihood, coordinates = GaussianLikelihood.of(design, False, None), Coordinates(design)
    with ticker("Maximising the likelihood", None) as tick:
        search = _climb(likelihood, coordinates, coordinates.start(), tick)
        # EM cannot cross a valley, so it starts again from any higher peak that the scan finds.
        if (higher := highest_peak(search, tick)).minimum is not search.minimum:
            search = _climb(likelihood, coordinates, coordinates.locate(higher.theta), tick)
    estimate = gather(design, search, False)
    return replace(estimate, method=estimate.method.replace("ML", "ML by EM"))


def _climb(
    likelihood: GaussianLikelihood, coordinates: Coordinates, start: Array, tick: Callable[[], None]
) -> Search:
    curvatures = coordinates.curvatures()

    def step_from(x: Array) -> Step:
        tick()
        theta = coordinates.theta(x)
        value, gradient = likelihood(theta)
        slope = coordinates.gradient(x, theta, gradient)
        end = coordinates.locate(em_step(likelihood, theta, gradient), nearest=0.0)
        return Step(value, slope**2 @ (1 / curvatures), end)

    x, last = iterate(step_from, start, 1e-4 * TOLERANCE)
    function = in_coordinates(likelihood, coordinates, tick)
    # EM only creeps towards a variance of zero.
    for place in range(coordinates.cuts[0], coordinates.cuts[2]):
        at_zero = np.where(np.arange(len(x)) == place, 0, x)
        if abs(x[place]) < _SMALL and function(at_zero)[0] <= last.value + TOLERANCE / 10:
            x = at_zero
    return Search(likelihood, coordinates, assess(function, coordinates.snapped(x), curvatures))
