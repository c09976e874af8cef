"""Where the surrogate's expansions lie: at the posterior's centre, and if need be around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.partitions import Partitions
from bayesmixed.likelihood.expansion.parts import Clusters
from bayesmixed.likelihood.expansion.peak import is_near, off_boundary
from bayesmixed.likelihood.expansion.quadratic import Expansion, expand, total_sums
from bayesmixed.likelihood.expansion.sums import Values, sums_of
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.numerics.matrices import covariance_roots
from bayesmixed.sampling.corrected.surrogate import Blend, surrogate_kernel
from bayesmixed.sampling.kernels.hyper import Hyper, theta_at, unpack_draws
from bayesmixed.sampling.kernels.normal_columns import MarginalKernel
from bayesmixed.threads import in_threads

_MAX_EXPANSIONS = 6
_CANDIDATES = 300  # for each parameter in φ
_PLAUSIBLE = 5.0  # how far the log posterior may fall, and one more for each such parameter
_MAX_ANCHORS, _ROUNDS = 25, 10
_BANDWIDTH = 0.4  # of the weights, as a fraction of the anchors' spacing
_REACH = 1.5  # of an anchor, as a multiple of that spacing
_INFORMED = 0.15  # the share of a direction's precision that the rows must give, for it to matter


class Expander(NamedTuple):
    """One model's means of expanding ℓ, and of integrating β out of the result."""

    design: Design
    clusters: Partitions
    rule: Rule
    hyper: Hyper
    prior: NormalPrior

    def kernel(self, blend: Blend) -> MarginalKernel:
        return surrogate_kernel(self.design.structure, self.hyper, self.prior, blend.concave())

    def values(self, positions: Array, uneliminated: Array) -> Values:
        return Values.of(self.design.structure, uneliminated, unpack_draws(positions, self.hyper))

    def centre_at(self, kernel: MarginalKernel, position: Array) -> Values:
        """This θ with the mean of β."""
        noise = np.zeros((1, self.design.structure.uneliminated_size))
        mean = kernel.draws(position[None], noise)[1][0]
        return Values.of(self.design.structure, mean, theta_at(position, self.hyper))

    def root_at(self, kernel: MarginalKernel, position: Array) -> Array:
        """Rows whose Gram matrix is the covariance of β given this θ."""
        size = self.design.structure.uneliminated_size
        noise = np.eye(size + 1, size, -1)
        draws = kernel.draws(np.tile(position, (size + 1, 1)), noise)[1]
        return draws[1:] - draws[0]


def centred(expander: Expander, expansion: Expansion, position: Array) -> tuple[Expansion, Array]:
    """Move to the centre of the expansion's posterior and expand again, until that is near."""
    for remaining in reversed(range(_MAX_EXPANSIONS)):
        kernel = expander.kernel(Blend.of_one(expansion))
        position = nearby_mode(kernel, position)
        point = expander.centre_at(kernel, position)
        if is_near(expansion, point) or not remaining:
            break
        expansion = expand(expander.design, expander.clusters, expander.rule, point)
    return expansion, position


def nearby_mode(density: MarginalKernel, position: Array) -> Array:
    """An expansion can be trusted only so far."""
    if not len(position):
        return position

    def depth(point: Array) -> tuple[float, Array]:
        value, gradient = density(point)[:2]
        return height - value, -gradient

    height, bounds = density(position)[0], optimize.Bounds(position - 1, position + 1)
    return optimize.minimize(depth, position, jac=True, method="L-BFGS-B", bounds=bounds).x


def plausible_positions(
    expander: Expander, kernel: MarginalKernel, position: Array, rng: np.random.Generator
) -> Array:
    """Values of θ that differ in φ alone, and fill the region where its posterior has mass."""
    hyper, order = expander.hyper, expander.design.structure.order
    places = np.union1d(np.arange(hyper.family_count), hyper.places[order[-1:]])
    places = places[places >= 0]
    if not len(places):
        return position[None]
    (height, slope), axes = kernel(position)[:2], np.eye(len(position))[places]
    hessian = (
        np.array([slope - kernel(position + 1e-3 * axis)[1] for axis in axes])[:, places] / 1e-3
    )
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    steps = rng.standard_t(3, (_CANDIDATES * len(places), len(places))) / np.sqrt(values.clip(0.5))
    positions = position + 1.5 * steps @ vectors.T @ axes
    heights = kernel.draws(positions, np.empty((len(positions), 0)))[0]
    return np.vstack([position, positions[heights > height - _PLAUSIBLE - len(places)]])


def blended(
    expander: Expander, earlier: Blend, positions: Array, averaging: Sequence[Clusters]
) -> tuple[Blend, Blend]:
    """Expansions at some of these positions, as they are and with their slopes averaged.

    Where ℓ is skewed, its mean slope over β's Gaussian gives a better centre than its slope at the
    middle. The difference is small, so each anchor may find it on a sample from `averaging`.
    """
    design, chart, kernel = expander.design, earlier.expansions[0].chart, expander.kernel(earlier)
    chosen, metric = _spread_out(_psi_of(expander, earlier, positions))

    def at(index: int) -> tuple[Expansion, Expansion]:
        position, latest = positions[chosen[index]], kernel
        for _ in range(_MAX_EXPANSIONS):
            point = expander.centre_at(latest, position)
            point = off_boundary(design, point.uneliminated, theta_at(position, expander.hyper))
            sums = total_sums(expander.clusters, expander.rule, point)
            expansion = Expansion.of(sums, chart, point)
            latest = expander.kernel(Blend.of_one(expansion))
            mean = expander.centre_at(latest, position).uneliminated
            if is_near(expansion, point._replace(uneliminated=mean)):
                break
        root, clusters = expander.root_at(latest, position), averaging[index % len(averaging)]
        shift = _averaging_shift(expander.rule, expansion, root, clusters)
        return expansion, expansion._replace(slope=expansion.slope + shift)

    as_they_are, averaged = zip(*in_threads(at, range(len(chosen))), strict=True)
    return Blend(as_they_are, metric), Blend(averaged, metric)


def _psi_of(expander: Expander, blend: Blend, positions: Array) -> Array:
    values = expander.values(positions, np.empty((len(positions), 0)))
    return blend.expansions[0].chart.coordinates(values)


def covers(expander: Expander, blend: Blend, positions: Array) -> bool:
    """Whether nine in ten of them lie among the anchors."""
    psi = _psi_of(expander, blend, positions)
    anchors = np.array([each.centre[len(each.point.uneliminated) :] for each in blend.expansions])
    steps = psi[:, None] - anchors
    squares = np.sum(steps @ blend.metric * steps, axis=2).min(axis=1)
    return bool(np.quantile(squares, 0.9) < (_REACH / _BANDWIDTH) ** 2)


def _spread_out(psi: Array) -> tuple[Array, Array]:
    """The first point and others that stand for the rest, by k-means, and the weights' metric."""
    if len(psi) == 1:
        return np.zeros(1, dtype=int), np.eye(psi.shape[1])
    whitening = covariance_roots(np.atleast_2d(np.cov(psi.T)))[1]
    white, chosen = psi @ whitening, [0]
    for _ in range(min(4 + 4 * white.shape[1], _MAX_ANCHORS - 1, len(psi) - 1)):
        chosen.append(int(cdist(white, white[chosen]).min(axis=1).argmax()))
    centres = white[chosen]
    for _ in range(_ROUNDS):
        members = cdist(white, centres).argmin(axis=1) == np.arange(len(centres))[:, None]
        centres[1:] = (members @ white / members.sum(axis=1, keepdims=True).clip(1))[1:]
    anchors = np.unique(cdist(centres, white).argmin(axis=1))
    between = np.sort(cdist(white[anchors], white[anchors]), axis=1)
    return anchors, whitening @ whitening.T / (_BANDWIDTH * np.median(between[:, 1])) ** 2


def _averaging_shift(fine: Rule, expansion: Expansion, root: Array, clusters: Clusters) -> Array:
    """The slope's second differences over one sd along each axis, halved and summed."""
    point, size = expansion.point, len(root)
    shares, vectors = np.linalg.eigh(root @ expansion.curvature[:size, :size] @ root.T)
    axes = vectors[:, shares > _INFORMED].T @ root
    # A coarse rule will do, since most of its error cancels in the differences.
    points = round(len(fine.nodes) ** (1 / max(len(point.root), 1)))
    rule = Rule.gauss_hermite(max(points // 2 - 1, 4), len(point.root))

    middle, *others = (
        sums_of(rule, point._replace(uneliminated=point.uneliminated + step), False, clusters)
        for step in np.vstack([np.zeros(size), axes, -axes])
    )
    rise = sum((other.slope - middle.slope for other in others), 0 * middle.slope) / 2
    return Expansion.of(middle._replace(slope=rise, clusters=0), expansion.chart, point).slope
