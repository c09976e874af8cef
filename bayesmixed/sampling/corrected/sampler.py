"""Sampling the surrogate, weighing its draws, and correcting them."""

from functools import partial

import numpy as np
from scipy import optimize

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.compiled import bound
from bayesmixed.design.design import Design
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.sampling import obstacles
from bayesmixed.sampling.chains.marginal import marginal_gradient_cost, marginal_plan
from bayesmixed.sampling.chains.nuts import Chains
from bayesmixed.sampling.chains.regions import within_region
from bayesmixed.sampling.corrected.clusters import AllClusters
from bayesmixed.sampling.corrected.expansion import Expansion, expand
from bayesmixed.sampling.corrected.integral import Values
from bayesmixed.sampling.corrected.moves import Particles, with_moves
from bayesmixed.sampling.corrected.surrogate import Surrogate, make_surrogate, surrogate_density
from bayesmixed.sampling.importance import effective_fraction, pareto_k, resampled
from bayesmixed.sampling.kernels.hyper import theta_at, unpack_draws
from bayesmixed.sampling.kernels.normal_columns import MarginalKernel
from bayesmixed.sampling.obstacles import largest_effects
from bayesmixed.sampling.protocol import WORTH_SAVING, Cost, Plan, Problem, Sampler, Unsuitable
from bayesmixed.sampling.record import Draws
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
# Below this effective fraction of the draws, or above this Pareto k, resampling is not enough.
_EVEN_FRACTION, _MAX_K = 0.35, 0.7
_UNEVEN = "The surrogate's weights were uneven."
_NODES = (1, 7, 25, 64)  # of a typical rule, by the number of effects
_MOVES = 60  # draws that have to move cost about this many times as much


class CorrectedSampler(Sampler):
    name = "corrected"
    obstacles = (
        obstacles.discrete_effects,
        obstacles.non_normal_effects,
        obstacles.dependent_rows,
        obstacles.too_large_for_dense_algebra,
        obstacles.many_effects,
        obstacles.correlated_smaller_factor,
        obstacles.constrained_coefficients,
        obstacles.nonlinear_in_smaller_factor,
    )
    handicap = WORTH_SAVING
    stores_effects = False

    def cost(self, design: Design) -> Cost:
        structure, rows = design.structure, design.row_count * len(design.structure.predictors)
        weighing = rows * (structure.uneliminated_size / 20 + 10 * _NODES[largest_effects(design)])
        return Cost(marginal_gradient_cost(structure.uneliminated_size), 10, weighing)

    def plan(self, problem: Problem, starts: list[Start]) -> Plan:
        correction = Correction(problem, starts, self.cost(problem.design))
        return marginal_plan(
            correction.kernels, correction.starts, problem.settings, correction.draws
        )


class Correction:
    """The surrogate at each mode, and the way from its draws to the posterior's."""

    def __init__(self, problem: Problem, starts: list[Start], cost: Cost) -> None:
        self._design, self._priors, self._settings, self._fallback = problem
        self._effects, self._cost = largest_effects(self._design), cost
        self._prior = self._priors.as_normal(self._design.structure.unpenalised)
        self._hyper = starts[0].hyper
        self._expansions, models, centred = zip(*map(self._centred, starts), strict=True)
        self._clusters: AllClusters = self._expansions[0].clusters
        self.starts = list(centred)
        self.kernels = [MarginalKernel(surrogate_density, model) for model in models]

    def draws(self, chains: Chains) -> Draws:
        """It gives up where another sampler would do better, which a pilot mostly shows early."""
        (positions, regions, statistics), settings = chains, self._settings
        noise = settings.rng.standard_normal(
            (len(positions), self._design.structure.uneliminated_size)
        )
        draws, shape = self._unweighed(positions, noise, regions), settings.shape
        rule, error = self._fewest_points(draws)
        if not error < MAX_QUADRATURE_ERROR and self._fallback < np.inf:
            raise Unsuitable("The quadrature was not exact enough.")
        if not (may_move := self._fallback > _MOVES):
            pilot = draws.take(evenly_spaced(len(positions), _PILOT_DRAWS))
            if effective_fraction(self._weighed(rule, pilot).log_weights) < _EVEN_FRACTION:
                raise Unsuitable(_UNEVEN)
        draws = self._weighed(rule, draws, settings.progress)
        logs = draws.log_weights
        if not np.isfinite(logs.reshape(shape)).any(axis=1).all():
            raise np.linalg.LinAlgError("No draw of the surrogate is possible.")
        # Weights that hardly vary have no tail to speak of.
        tail = pareto_k(logs) if np.ptp(logs) > 1e-6 else 0.0
        sources = resampled(logs.reshape(shape), settings.rng)
        draws, accepted = draws.take(sources), np.diff(sources, prepend=-1) > 0
        statistics |= {
            "log_weight": (logs - logs.max()).reshape(shape),
            "pareto_k": np.full(shape, tail),
            "quadrature_error": np.full(shape, error),
        }
        fraction = effective_fraction(logs)
        if fraction < _EVEN_FRACTION or (tail > _MAX_K and fraction < 0.95):
            if not may_move:
                raise Unsuitable(_UNEVEN)
            draws, accepted, settled = with_moves(draws, partial(self._moved, rule), settings)
            statistics["settled"] = np.full(shape, settled)
        statistics["accepted"] = 1.0 * accepted.reshape(shape)
        theta, values = unpack_draws(draws.positions, self._hyper), self._values(draws)
        effects = self._effects and self._clusters.partitions.whole(
            lambda clusters: clusters.on_demand(values, settings.rng), None
        )
        coefficients = np.pad(draws.uneliminated, ((0, 0), (0, 0 if effects else self._effects)))
        return Draws(coefficients, theta, statistics, on_demand=effects or None)

    def _centred(self, start: Start) -> tuple[Expansion, Surrogate, Start]:
        """Expand, move to the centre of the surrogate's posterior, and repeat until that is
        near."""
        structure, theta = self._design.structure, theta_at(start.position, self._hyper)
        mode = start.objective.mode(theta)
        uneliminated, position = mode.coefficients[: structure.uneliminated_size], start.position
        clusters = AllClusters.at(self._design, mode, theta)
        rule = Rule.gauss_hermite(_EXPANSION_POINTS[self._effects], self._effects)
        for _ in range(_MAX_EXPANSIONS):
            point = Values.of(
                structure, uneliminated[None], unpack_draws(position[None], self._hyper)
            )
            expansion = expand(clusters, rule, point)
            model = make_surrogate(structure, self._hyper, self._prior, expansion)
            position = _nearby_mode(model, position)
            uneliminated = bound(surrogate_density, model)(position).mean
            clusters = expansion.clusters
            moved = Values.of(
                structure, uneliminated[None], unpack_draws(position[None], self._hyper)
            )
            (step,) = expansion.distances(moved)
            if step @ expansion.curvature @ step < _NEAR**2 * len(step):
                break
        return expansion, model, start._replace(position=position)

    def _values(self, draws: Particles) -> Values:
        return Values.of(
            self._design.structure, draws.uneliminated, unpack_draws(draws.positions, self._hyper)
        )

    def _unweighed(self, positions: Array, noise: Array, regions: Array) -> Particles:
        uneliminated, densities = np.empty(noise.shape), np.empty(len(noise))
        for region, density in enumerate(self.kernels):
            inside, progress = np.flatnonzero(regions == region), self._settings.progress
            densities[inside], uneliminated[inside] = density.draws(
                positions[inside], noise[inside], "Drawing coefficients", progress
            )
            if len(self.kernels) > 1:
                fraction = within_region(lambda position: (0.0, 0 * position), self.starts, region)
                densities[inside] += [fraction(position)[0] for position in positions[inside]]
        return Particles(positions, noise, regions, uneliminated, densities, np.zeros(len(noise)))

    def _moved(self, rule: Rule, positions: Array, noise: Array, regions: Array) -> Particles:
        self._settings.spend(len(positions) * (1 + self._cost.finish / self._cost.step))
        return self._weighed(rule, self._unweighed(positions, noise, regions))

    def _weighed(self, rule: Rule, draws: Particles, progress: bool = False) -> Particles:
        values, structure = self._values(draws), self._design.structure
        logs = self._clusters.log_likelihoods(rule, values, progress)
        for region, expansion in enumerate(self._expansions):
            inside = np.flatnonzero(draws.regions == region)
            logs[inside] -= expansion(values.take(inside)) if len(inside) else 0
        free = draws.uneliminated[:, : structure.width][:, structure.unpenalised]
        logs += self._priors.beyond_normal(free)
        return draws._replace(log_weights=np.where(np.isnan(logs), -np.inf, logs))

    def _fewest_points(self, draws: Particles) -> tuple[Rule, float]:
        """The first rule that two finer ones confirm, and its error; or else the finest."""
        values = self._values(draws.take(evenly_spaced(len(draws.positions), _RULE_DRAWS)))
        rules, logliks, error = [], [], 0.0
        for points in _POINTS[self._effects]:
            rules.append(Rule.gauss_hermite(points, self._effects))
            logliks.append(self._clusters.log_likelihoods(rules[-1], values))
            if len(logliks) > 2:
                if (
                    error := max(_spread(finer - logliks[-3]) for finer in logliks[-2:])
                ) < _QUADRATURE_ERROR:
                    return rules[-3], error
                error = _spread(logliks[-1] - logliks[-2])
        return rules[-1], error


def _spread(differences: Array) -> float:
    possible = differences[np.isfinite(differences)]
    return float(possible.std()) if len(possible) > 1 else np.inf


def _nearby_mode(model: Surrogate, position: Array) -> Array:
    """An expansion can be trusted only so far."""
    if not len(position):
        return position

    def depth(point: Array) -> tuple[float, Array]:
        value, gradient = density(point)[:2]
        return height - value, -gradient

    density = bound(surrogate_density, model)
    height, bounds = density(position)[0], optimize.Bounds(position - 1, position + 1)
    return optimize.minimize(depth, position, jac=True, method="L-BFGS-B", bounds=bounds).x
