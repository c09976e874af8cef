"""Warming the chains up, and sweeping until their draws are nearly independent."""

from functools import partial

import numpy as np

from bayesmixed._numba.views import as_argument
from bayesmixed.algebra.sparse.pattern import sparse_terms
from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.progress import tracked
from bayesmixed.residuals.weights import positive_diagonal
from bayesmixed.sampling import obstacles
from bayesmixed.sampling.blocked.records import Blocked, Chain, Fitted, Tuning
from bayesmixed.sampling.blocked.setup import Setup
from bayesmixed.sampling.blocked.steps import FAMILY, LARGEST_ANGLE, LEVELS
from bayesmixed.sampling.blocked.sweep import Kept, run_sweeps
from bayesmixed.sampling.chains.convergence import CHECKED_LEVELS, have_mixed
from bayesmixed.sampling.kernels.hyper import theta_at, unpack_draws
from bayesmixed.sampling.protocol import WORTH_SAVING, Cost, Plan, Problem, Run, Sampler
from bayesmixed.sampling.record import Draws, Settings
from bayesmixed.sampling.start.point import Start
from bayesmixed.threads import in_threads

_RATES = 0.4, 0.1  # of adaptation, in the two halves of the warm-up
# Costs in about nanoseconds: of a spell between looks at the keyboard, and the most for one draw.
_SPELL, _DEAREST_DRAW = 2e8, 5e7
_SWEEP_LIMITS = 4, 256
_LINEAR_SWEEPS, _SWEEPS = 3, 6  # for each draw, typically


class BlockedSampler(Sampler):
    name = "blocked"
    obstacles = (
        obstacles.rows_out_of_memory,
        obstacles.discrete_effects,
        obstacles.non_normal_effects,
        obstacles.dependent_rows,
        obstacles.acceptance_rate,
        obstacles.hyperparameter_other_than_sd,
        obstacles.nonlinear_predictor,
    )
    is_sparse = is_rescue = True

    def handicap(self, design: Design) -> float:
        return WORTH_SAVING

    def cost(self, design: Design) -> Cost:
        return Cost(_sweep_cost(design), _LINEAR_SWEEPS if design.is_linear_gaussian else _SWEEPS)

    def visited(self, starts: list[Start], settings: Settings) -> list[Start]:
        return starts[: settings.chains]

    def plan(self, problem: Problem, starts: list[Start]) -> Plan:
        return _Chains(problem, starts).plan(1)


def _sweep_cost(design: Design) -> float:
    structure, rows = design.structure, len(design.rows.offset)
    terms, dense = sparse_terms(structure), len(structure.dense_columns)
    cost = 2e4 * (1 + len(terms)) + (1 + 2 * len(structure.hyperparameters)) * (
        dense**3 / 10 + 5 * dense**2
    )
    cost += sum(term.levels * term.effects * (25 * term.effects + dense) for term in terms)
    if design.is_linear_gaussian:
        return cost + rows * len(terms) * (len(terms) - 1) / 2
    passes = 2 + sum(1 + term.effects for term in terms) + 4 * bool(design.parameters)
    return cost + rows * (15 * passes + 3 * min(dense, 20))


class _Chains:
    def __init__(self, problem: Problem, starts: list[Start]) -> None:
        design, priors, settings, _ = problem
        self._design, self._settings, self._hyper = design, settings, starts[0].hyper
        self._generators = settings.rng.spawn(settings.chains)
        modes = [start.objective.mode(theta_at(start.position, self._hyper)) for start in starts]
        self._setup, mode = Setup(design, priors, self._hyper, modes[0]), modes[0]
        predictor = self._predictor(mode.coefficients)
        self._model = self._setup.record(
            theta_at(starts[0].position, self._hyper), mode.weights, mode.working, predictor
        )
        # The modes take turns, so that R-hat shows if the chains cannot cross between them.
        self._chains = [
            self._new_chain(
                starts[index % len(starts)].position, modes[index % len(starts)].coefficients, rng
            )
            for index, rng in enumerate(self._generators)
        ]
        self._kept = self._empty(settings.draws, design.structure.size)

    def plan(self, sweeps: int) -> Plan:
        """A retry makes half as many draws as the first run, with twice the last one's sweeps."""
        words = f"{sweeps} sweep{'s' * (sweeps > 1)} a draw"
        return Plan(words, partial(self._run, sweeps), growth=min(sweeps / 2, 2))

    def _run(self, sweeps: int) -> Run:
        draws = self._settings.draws
        if sweeps == 1:
            self._warm_up()
            self._fill(self._kept, 0, sweeps, "Sampling")
        else:
            # Every other draw stays, and the chains go on with twice the sweeps between draws.
            for values in self._kept:
                for chain in values:
                    chain[: draws // 2] = chain[draws % 2 + 1 :: 2]
            self._fill(self._kept, draws // 2, sweeps, f"Sampling, with {sweeps} sweeps a draw")
        if _has_mixed(self._design, self._kept):
            return Run(partial(self._draws, sweeps, True))
        most = np.clip(_DEAREST_DRAW / _sweep_cost(self._design), *_SWEEP_LIMITS)
        retry = self.plan(2 * sweeps) if 2 * sweeps <= most else None
        return Run(partial(self._draws, sweeps, False), "the chains had not mixed", retry)

    def _draws(self, sweeps: int, settled: bool) -> Draws:
        kept, shape, width = self._kept, self._settings.shape, self._design.structure.width
        statistics = {
            "lp": kept.log_densities,
            "accepted": kept.acceptance,
            "sweeps": np.full(shape, sweeps),
            "settled": np.full(shape, settled),
        }
        coefficients = kept.coefficients.reshape(kept.log_densities.size, -1)
        coefficients[:, :width] += self._setup.origin[:width]
        theta = unpack_draws(kept.positions.reshape(len(coefficients), -1), self._hyper)
        return Draws(coefficients, theta, statistics)

    def _predictor(self, coefficients: Array) -> Array:
        return self._design.rows.offset + self._setup.columns.times(coefficients)

    def _new_chain(self, position: Array, coefficients: Array, rng: np.random.Generator) -> Chain:
        design, model = self._design, self._model
        sizes = np.ones((FAMILY + 1, max(len(position), len(model.terms.table), 1)))
        owned = np.flatnonzero(model.terms.owners >= 0)
        sizes[:LEVELS, owned] = model.terms.table["levels"][model.terms.owners[owned]] ** -0.5
        sizes[:LEVELS, : self._hyper.family_count] = model.observations**-0.5
        sizes[LEVELS:] = LARGEST_ANGLE
        position = position + sizes[0, : len(position)] * rng.uniform(-1, 1, len(position))
        predictor, empty = self._predictor(coefficients), np.empty(0)
        if model.is_linear:
            fitted = Fitted(empty, empty, empty)
            squares = design.precisions @ (design.y - predictor) ** 2
        else:
            terms = design.terms(predictor, theta_at(position, self._hyper).family)
            fitted, squares = Fitted(predictor, terms.log_density.copy(), terms.score.copy()), 0.0
        ordered = (coefficients - self._setup.origin)[self._setup.order]
        dense, sparse = np.split(ordered, [len(design.structure.dense_columns)])
        tuning = Tuning(sizes, np.exp(position), np.zeros(1), np.zeros((FAMILY + 1, 2)))
        return Chain(dense, sparse, position, fitted, np.array([squares]), tuning)

    def _empty(self, draws: int, size: int) -> Kept:
        shape = self._settings.chains, draws
        return Kept(
            np.empty((*shape, size)), np.empty((*shape, self._hyper.size)), *np.empty((2, *shape))
        )

    def _fill(self, kept: Kept, first: int, sweeps: int, description: str) -> None:
        """From this draw on."""
        spell = max(int(_SPELL / _sweep_cost(self._design) / sweeps), 1)
        self._settings.spend(sweeps * kept.log_densities[:, first:].size)
        model, views = as_argument(self._model), list(map(as_argument, self._chains))

        def run(task: tuple[int, int]) -> None:
            chain, start = task
            part = Kept(*(values[chain, start : start + spell] for values in kept))
            run_sweeps(
                model, views[chain], sweeps, self._setup.order, part, self._generators[chain]
            )

        for start in tracked(
            range(first, kept.positions.shape[1], spell), description, self._settings.progress
        ):
            list(in_threads(run, [(chain, start) for chain in range(len(self._chains))]))

    def _warm_up(self) -> None:
        kept = self._empty(-(-self._settings.tune // 2), 0)
        for half, rate in enumerate(_RATES):
            if half:
                self._learn(kept.positions[:, kept.positions.shape[1] // 2 :])
            for chain in self._chains:
                chain.tuning.rate[0] = rate
            self._fill(kept, 0, 1, "Warming up")
        for chain in self._chains:
            chain.tuning.rate[0] = 0

    def _learn(self, positions: Array) -> None:
        for chain in self._chains:
            chain.tuning.typical[:] = np.exp(positions).mean(axis=(0, 1))
        if self._design.structure.sparse_blocks or not self._model.is_linear:
            self._model = self._refitted(positions)

    def _refitted(self, positions: Array) -> Blocked:
        """With the working model averaged over the chains, which a mode's is not typical of."""
        theta = theta_at(positions.mean(axis=(0, 1)), self._hyper)
        if self._model.is_linear:
            design, scale = self._design, theta.family[0] ** -2
            return self._setup.record(theta, design.precisions * scale, design.y, design.y)
        predictors = [chain.fitted.predictor for chain in self._chains]
        terms = [self._design.terms(predictor, theta.family) for predictor in predictors]
        weights = positive_diagonal(np.mean([term.weight for term in terms], axis=0))
        predictor = np.mean(predictors, axis=0)
        working = predictor + np.mean([term.score for term in terms], axis=0) / weights
        return self._setup.record(theta, weights, working, predictor)


def _has_mixed(design: Design, kept: Kept) -> bool:
    checked = [design.structure.dense_columns]
    for term in sparse_terms(design.structure):
        places = term.places(evenly_spaced(term.levels, CHECKED_LEVELS)) - term.start
        checked.append(term.span.start + places.ravel())
    draws = np.concatenate(
        [kept.positions, kept.coefficients[:, :, np.concatenate(checked)]], axis=2
    )
    return have_mixed(draws)
