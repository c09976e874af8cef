"""Sampling the surrogate, weighing its draws, and correcting them."""

from functools import partial

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.likelihood.expansion.peak import largest_effects
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.sampling import obstacles
from bayesmixed.sampling.chains.marginal import marginal_gradient_cost, marginal_plan
from bayesmixed.sampling.chains.nuts import Chains
from bayesmixed.sampling.chains.regions import within_region
from bayesmixed.sampling.corrected.effects import effects_on_demand
from bayesmixed.sampling.corrected.moves import Particles, with_moves
from bayesmixed.sampling.corrected.weights import FOLD_ROWS, MAX_ERROR, Weigher
from bayesmixed.sampling.importance import effective_fraction, pareto_k, resampled
from bayesmixed.sampling.kernels.hyper import unpack_draws
from bayesmixed.sampling.protocol import WORTH_SAVING, Cost, Plan, Problem, Sampler, Unsuitable
from bayesmixed.sampling.record import Draws
from bayesmixed.sampling.start.point import Start

_PILOT_DRAWS = 200
# Below this effective fraction of the draws, or above this Pareto k, resampling is not enough.
_EVEN_FRACTION, _MAX_K = 0.35, 0.7
_MOST_COPIES = 20  # of one among 4,000 draws; more would spoil the effective size of a tail
_UNEVEN = "The surrogate's weights were uneven."
_NODES = (1, 7, 25, 64)  # of a typical rule, by the number of effects
_MOVES = 60  # draws that have to move cost about this many times as much
_MANY_CLUSTERS = 30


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
    stores_effects = False
    starts_from_expansion = True

    def handicap(self, design: Design) -> float:
        """The surrogate seldom fails for many intercepts beside one predictor."""
        structure = design.structure
        is_simple = (
            largest_effects(design) == len(structure.groups) == len(structure.predictors) == 1
            and structure.groups[0].level_count >= _MANY_CLUSTERS
            and structure.predictor_map.is_linear
            and not (design.family.is_multimodal or design.is_linear_gaussian or structure.select)
        )
        return 0.0 if is_simple else WORTH_SAVING

    def cost(self, design: Design) -> Cost:
        structure, rows = design.structure, min(design.row_count, 3 * FOLD_ROWS)
        for_a_row = structure.uneliminated_size / 20 + 5 * _NODES[largest_effects(design)]
        weighing = rows * len(structure.predictors) * for_a_row
        return Cost(marginal_gradient_cost(structure.uneliminated_size), 10, weighing)

    def plan(self, problem: Problem, starts: list[Start]) -> Plan:
        correction = Correction(problem, starts, cost := self.cost(problem.design))
        kernels = [weigher.kernel for weigher in correction.weighers]
        return marginal_plan(
            kernels, correction.starts, problem.settings, correction.draws, cost.step
        )


class Correction:
    """The surrogate at each mode, and the way from its draws to the posterior's."""

    def __init__(self, problem: Problem, starts: list[Start], cost: Cost) -> None:
        self._design, self._priors, self._settings, self._fallback = problem
        self._cost, self._hyper = cost, starts[0].hyper
        self.weighers = [Weigher(problem, start) for start in starts]
        self.starts = [weigher.start for weigher in self.weighers]

    def draws(self, chains: Chains) -> Draws:
        """It gives up where another sampler would do better, which a pilot mostly shows early."""
        (positions, regions, statistics), settings = chains, self._settings
        size, shape = self._design.structure.uneliminated_size, settings.shape
        draws = self._unweighed(
            positions, settings.rng.standard_normal((len(positions), size)), regions
        )
        errors = [
            weigher.refine(self._values(draws.take(rows)))
            for weigher, rows in self._by_region(regions)
        ]
        of_quadrature, of_subsample = np.max(errors, axis=0)
        if not of_quadrature < MAX_ERROR and self._fallback < np.inf:
            raise Unsuitable("The quadrature was not exact enough.")
        if not (may_move := self._fallback > _MOVES):
            pilot = draws.take(evenly_spaced(len(positions), _PILOT_DRAWS))
            if effective_fraction(self._weighed(pilot).log_weights) < _EVEN_FRACTION:
                raise Unsuitable(_UNEVEN)
        draws = self._weighed(draws, settings.progress)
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
            "quadrature_error": np.full(shape, of_quadrature),
            "subsample_error": np.full(shape, of_subsample),
        }
        fraction = effective_fraction(logs)
        is_heavy = np.bincount(sources).max() > _MOST_COPIES * max(len(logs) / 4000, 1) ** 0.5
        if fraction < _EVEN_FRACTION or (tail > _MAX_K and fraction < 0.95) or is_heavy:
            if not may_move:
                raise Unsuitable(_UNEVEN)
            draws, accepted, settled = with_moves(draws, self._moved, settings)
            statistics["settled"] = np.full(shape, settled)
        statistics["accepted"] = 1.0 * accepted.reshape(shape)
        theta, effects = unpack_draws(draws.positions, self._hyper), largest_effects(self._design)
        on_demand = effects and self._design.partitions().whole(
            partial(effects_on_demand, draws.uneliminated, theta, settings.rng), None
        )
        coefficients = np.pad(draws.uneliminated, ((0, 0), (0, 0 if on_demand else effects)))
        return Draws(coefficients, theta, statistics, on_demand=on_demand or None)

    def _values(self, draws: Particles) -> Values:
        return self.weighers[0].expander.values(draws.positions, draws.uneliminated)

    def _by_region(self, regions: Array) -> list[tuple[Weigher, Array]]:
        return [(self.weighers[m], np.flatnonzero(regions == m)) for m in np.unique(regions)]

    def _unweighed(self, positions: Array, noise: Array, regions: Array) -> Particles:
        uneliminated, densities = np.empty(noise.shape), np.empty(len(noise))
        for weigher, rows in self._by_region(regions):
            densities[rows], uneliminated[rows] = weigher.kernel.draws(
                positions[rows], noise[rows], "Drawing coefficients", self._settings.progress
            )
            if len(self.starts) > 1:
                share = within_region(lambda at: (0.0, 0 * at), self.starts, regions[rows[0]])
                densities[rows] += [share(position)[0] for position in positions[rows]]
        return Particles(positions, noise, regions, uneliminated, densities, np.zeros(len(noise)))

    def _moved(self, positions: Array, noise: Array, regions: Array) -> Particles:
        self._settings.spend(len(positions) * (1 + self._cost.finish / self._cost.step))
        return self._weighed(self._unweighed(positions, noise, regions))

    def _weighed(self, draws: Particles, progress: bool = False) -> Particles:
        values, structure = self._values(draws), self._design.structure
        free = draws.uneliminated[:, : structure.width][:, structure.unpenalised]
        logs = np.zeros(len(free)) + self._priors.beyond_normal(free)
        for weigher, rows in self._by_region(draws.regions):
            logs[rows] += weigher.log_weights(values.take(rows), progress)
        return draws._replace(log_weights=np.where(np.isnan(logs), -np.inf, logs))
