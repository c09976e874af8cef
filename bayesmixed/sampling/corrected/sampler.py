"""Sampling the stand-in, weighing its draws, and correcting them."""

import numpy as np
from scipy import optimize

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.compiled import bound
from bayesmixed.design.design import Design
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.chains.marginal import sample_variances
from bayesmixed.sampling.chains.regions import within_region
from bayesmixed.sampling.choice import largest_effects
from bayesmixed.sampling.corrected.clusters import AnyClusters, Clusters, clusters_at
from bayesmixed.sampling.corrected.expansion import Expansion, expand
from bayesmixed.sampling.corrected.integral import Rule, Values
from bayesmixed.sampling.corrected.moves import Particles, with_moves
from bayesmixed.sampling.corrected.stand_in import StandIn, make_stand_in, stand_in_density
from bayesmixed.sampling.importance import effective_share, pareto_k, resampled
from bayesmixed.sampling.kernels.hyper import theta_at, unpack_draws
from bayesmixed.sampling.kernels.marginal_kernel import MarginalKernel
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.start.point import Start

# By the number of effects: the rules that are tried, as points for each effect.
_POINTS = {
    0: (1,),
    1: (3, 5, 7, 9, 11, 15, 21, 31, 45, 65),
    2: (3, 4, 5, 7, 9, 12, 16, 22),
    3: (3, 4, 5, 7, 9, 12),
}
_EXPANSION_POINTS = {0: 1, 1: 11, 2: 7, 3: 5}
# A standard deviation of the error in the log weights moves no posterior mean by more than as many
# of its own standard deviations.
_QUADRATURE_ERROR, MAX_QUADRATURE_ERROR = 0.02, 0.1
_RULE_DRAWS, _PILOT_DRAWS = 20, 200
_MAX_EXPANSIONS, _NEAR = 6, 0.5  # the latter in standard deviations
# Below this effective share of the draws, or above this Pareto k, resampling is not enough.
_EVEN_SHARE, _MAX_K = 0.35, 0.7


class Correction:
    """The stand-in's draws, ready to be weighed."""

    def __init__(
        self, design: Design, priors: Priors, starts: list[Start], settings: Settings
    ) -> None:
        self._design, self._priors, self._settings = design, priors, settings
        self._effects = largest_effects(design)
        self._prior, self._hyper = priors.as_normal(design.structure.unpenalised), starts[0].hyper
        self._expansions, models, centred = zip(*map(self._centred, starts), strict=True)
        starts = list(centred)
        self._clusters: AnyClusters = self._expansions[0].clusters
        self._kernels = [MarginalKernel(stand_in_density, model) for model in models]
        self._starts = starts
        positions, regions, self._statistics = sample_variances(
            list(self._kernels), starts, settings
        )
        noise = settings.rng.standard_normal((len(positions), design.structure.joint_size))
        self._draws = self._unweighed(positions, noise, regions)
        self._rule, self._error = self._fewest_points()

    @property
    def is_exact_enough(self) -> bool:
        return self._error < MAX_QUADRATURE_ERROR

    def draws(self, may_move: bool) -> Draws | None:
        """None if the draws would have to move, but may not. A pilot mostly shows that early."""
        if not may_move:
            pilot = self._draws.take(evenly_spaced(len(self._draws.positions), _PILOT_DRAWS))
            if effective_share(self._weighed(pilot).log_weights) < _EVEN_SHARE:
                return None
        settings, shape = self._settings, self._settings.shape
        draws = self._weighed(self._draws, settings.progress)
        logs = draws.log_weights
        if not np.isfinite(logs.reshape(shape)).any(axis=1).all():
            raise np.linalg.LinAlgError("No draw of the stand-in is possible.")
        # Weights that hardly vary have no tail to speak of.
        tail = pareto_k(logs) if np.ptp(logs) > 1e-6 else 0.0
        sources = resampled(logs.reshape(shape), settings.rng)
        draws, accepted = draws.take(sources), np.diff(sources, prepend=-1) > 0
        statistics = self._statistics | {
            "log_weight": (logs - logs.max()).reshape(shape),
            "pareto_k": np.full(shape, tail),
            "quadrature_error": np.full(shape, self._error),
        }
        share = effective_share(logs)
        if share < _EVEN_SHARE or (tail > _MAX_K and share < 0.95):
            if not may_move:
                return None
            draws, accepted, settled = with_moves(
                draws, lambda *given: self._weighed(self._unweighed(*given)), settings
            )
            statistics["settled"] = np.full(shape, settled)
        statistics["accepted"] = 1.0 * accepted.reshape(shape)
        theta, effects = unpack_draws(draws.positions, self._hyper), None
        coefficients = draws.joint
        if not isinstance(self._clusters, Clusters):  # the outline's one level has no effects
            coefficients = np.pad(coefficients, ((0, 0), (0, self._effects)))
        elif self._effects:
            effects = self._clusters.on_demand(self._values(draws), settings.rng)
        return Draws(coefficients, theta, statistics, on_demand=effects)

    def _centred(self, start: Start) -> tuple[Expansion, StandIn, Start]:
        """Expand, move to the centre of the stand-in's posterior, and repeat until that is near."""
        structure, theta = self._design.structure, theta_at(start.position, self._hyper)
        mode = start.objective.mode(theta)
        joint, position = mode.coefficients[: structure.joint_size], start.position
        clusters = clusters_at(self._design, start.objective, mode, theta)
        rule = Rule.of(_EXPANSION_POINTS[self._effects], self._effects)
        for _ in range(_MAX_EXPANSIONS):
            point = Values.of(structure, joint[None], unpack_draws(position[None], self._hyper))
            expansion = expand(clusters, rule, point)
            model = make_stand_in(structure, self._hyper, self._prior, expansion)
            position = _nearby_mode(model, position)
            joint, clusters = bound(stand_in_density, model)(position).mean, expansion.clusters
            moved = Values.of(structure, joint[None], unpack_draws(position[None], self._hyper))
            (step,) = expansion.distances(moved)
            if step @ expansion.curvature @ step < _NEAR**2 * len(step):
                break
        return expansion, model, start._replace(position=position)

    def _values(self, draws: Particles) -> Values:
        return Values.of(
            self._design.structure, draws.joint, unpack_draws(draws.positions, self._hyper)
        )

    def _unweighed(self, positions: Array, noise: Array, regions: Array) -> Particles:
        joint, densities = np.empty(noise.shape), np.empty(len(noise))
        for region, density in enumerate(self._kernels):
            own, progress = np.flatnonzero(regions == region), self._settings.progress
            densities[own], joint[own] = density.draws(
                positions[own], noise[own], "Drawing coefficients", progress
            )
            if len(self._kernels) > 1:
                share = within_region(lambda position: (0.0, 0 * position), self._starts, region)
                densities[own] += [share(position)[0] for position in positions[own]]
        return Particles(positions, noise, regions, joint, densities, np.zeros(len(noise)))

    def _weighed(self, draws: Particles, progress: bool = False) -> Particles:
        values, structure = self._values(draws), self._design.structure
        logs = self._clusters.log_likelihoods(self._rule, values, progress)
        for region, expansion in enumerate(self._expansions):
            own = np.flatnonzero(draws.regions == region)
            logs[own] -= expansion(values.take(own)) if len(own) else 0
        free = draws.joint[:, : structure.width][:, structure.unpenalised]
        logs += self._priors.beyond_normal(free)
        return draws._replace(log_weights=np.where(np.isnan(logs), -np.inf, logs))

    def _fewest_points(self) -> tuple[Rule, float]:
        """The first rule that two finer ones confirm, and its error; or else the finest."""
        values = self._values(
            self._draws.take(evenly_spaced(len(self._draws.positions), _RULE_DRAWS))
        )
        rules, found, error = [], [], 0.0
        for points in _POINTS[self._effects]:
            rules.append(Rule.of(points, self._effects))
            found.append(self._clusters.log_likelihoods(rules[-1], values))
            if len(found) > 2:
                if (
                    error := max(_spread(finer - found[-3]) for finer in found[-2:])
                ) < _QUADRATURE_ERROR:
                    return rules[-3], error
                error = _spread(found[-1] - found[-2])
        return rules[-1], error


def _spread(differences: Array) -> float:
    possible = differences[np.isfinite(differences)]
    return float(possible.std()) if len(possible) > 1 else np.inf


def _nearby_mode(model: StandIn, position: Array) -> Array:
    """An expansion can be trusted only so far."""
    if not len(position):
        return position

    def depth(point: Array) -> tuple[float, Array]:
        value, gradient = density(point)[:2]
        return height - value, -gradient

    density = bound(stand_in_density, model)
    height, bounds = density(position)[0], optimize.Bounds(position - 1, position + 1)
    return optimize.minimize(depth, position, jac=True, method="L-BFGS-B", bounds=bounds).x
