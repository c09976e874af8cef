"""The policy for retries: one loop over attempts, within a budget of work.

An attempt is a sampler with its settings. One that falls short is followed by the cure that its
sampler proposes, or else by the next sampler. Work is counted in gradients and sweeps at their
modelled cost, and never by a clock, so a seed repeats a call.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from bayesmixed.common import evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.peak import has_many_rows
from bayesmixed.likelihood.failure import require_finite
from bayesmixed.sampling.chains.convergence import (
    CHECKED_LEVELS,
    JUDGED_DRAWS,
    MAX_RHAT,
    MIN_ESS,
    convergence,
    have_mixed,
)
from bayesmixed.sampling.choice import cheapest_first, draw_cost
from bayesmixed.sampling.freedom import mean_freedom
from bayesmixed.sampling.protocol import THINNING, Plan, Problem, Sampler, Unsuitable
from bayesmixed.sampling.record import Attempt, Draws, Posterior, Settings
from bayesmixed.sampling.start.modes import Modes, find_modes, strayed
from bayesmixed.sampling.start.point import find_start, for_starting, start_at_peak
from bayesmixed.threads import blas_threads

_COVERED = 0.97  # the proportion of the posterior that the sampled modes must hold
# The budget is this many times the first sampler's expected work, and at least so much for each
# draw, which is 100 seconds of one core for the usual number. Shorter runs get as much as that one.
_BUDGET_RATIO, _LEAST_BUDGET, _USUAL_DRAWS = 20, 2.5e7, 4000
_OVERDRAFT = 7  # further budgets, as long as there are no draws at all
_MOST_THINNED = 10**8  # numbers that a thinned run holds for a while


class _Pending(NamedTuple):
    sampler: Sampler
    plan: Plan | None  # None stands for its first
    work: float  # as expected


class _Finished(NamedTuple):
    sampler: Sampler
    draws: Draws
    attempt: int


class _Ledger:
    """The attempts so far, and the work that they have left of the budget."""

    def __init__(self, budget: float) -> None:
        self.attempts: list[Attempt] = []
        self.left = budget
        self.work = 0.0  # of the attempt that is under way

    def spend(self, work: float) -> None:
        self.work += work
        self.left -= work

    def close(self, sampler: Sampler, plan: Plan | None, reason: str) -> None:
        settings = plan.settings if plan else ""
        self.attempts.append(Attempt(sampler.name, settings, self.work / 1e9, "dropped", reason))
        self.work = 0.0

    def skip(self, pending: _Pending) -> None:
        self.close(pending.sampler, pending.plan, "its expected work exceeds the budget")
        self.attempts[-1] = self.attempts[-1]._replace(work=pending.work / 1e9, outcome="skipped")

    def keeping(self, index: int) -> tuple[Attempt, ...]:
        self.attempts[index] = self.attempts[index]._replace(outcome="kept")
        return tuple(self.attempts)


class _Starts:
    """The design as a sampler takes it, and its modes. Samplers of one algebra share them."""

    def __init__(self, problem: Problem, theta: Theta | None) -> None:
        self._problem, self._theta = problem, theta
        self._known: dict[tuple[bool, bool], tuple[Design, Modes]] = {}

    def __getitem__(self, sampler: Sampler) -> tuple[Design, Modes]:
        design, priors, settings, _ = self._problem
        kind = sampler.is_sparse, sampler.starts_from_expansion and has_many_rows(design)
        if kind not in self._known:
            with _blas_for(design, sampler):
                start = start_at_peak(design, priors, self._theta) if kind[1] else None
                if start is None:
                    dense_for = None if sampler.is_sparse else f"the {sampler.name} sampler"
                    design = for_starting(design, priors, dense_for)
                    start = find_start(design, priors, self._theta, settings.progress)
                self._known[kind] = design, find_modes(design, start)
        return self._known[kind]


def sample_posterior(
    problem: Problem, samplers: list[Sampler], theta: Theta | None = None
) -> tuple[Design, Posterior]:
    """Most samplers need a sparse block in its eigenvectors, so the design is returned too."""
    starts = _Starts(problem, theta)
    noise_may_vanish = starts[samplers[0]][1].starts[0].noise_may_vanish
    samplers = cheapest_first(problem.design, samplers, noise_may_vanish)
    (sampler, draws, _), attempts = _best_attempt(problem, samplers, starts, noise_may_vanish)
    require_finite(draws.coefficients.sum(axis=0), draws.theta.values)
    design, modes = starts[sampler]
    visited, settings = sampler.visited(modes.starts, problem.settings), problem.settings
    with _blas_for(problem.design, sampler):
        if modes.masses[: len(visited)].sum() < _COVERED or (
            len(visited) == 1 and strayed(design, visited[0], draws.theta)
        ):
            draws.statistics["mode_missed"] = np.full(settings.shape, True)
        freedom = mean_freedom(design, problem.priors, draws, visited[0].objective)
    return design, Posterior(*draws, freedom, sampler.name, settings.chains, attempts=attempts)


def _best_attempt(
    problem: Problem, samplers: list[Sampler], starts: _Starts, noise_may_vanish: bool
) -> tuple[_Finished, tuple[Attempt, ...]]:
    """The first sound one, or else the best that the budget allows."""
    settings, count = problem.settings, problem.settings.chains * problem.settings.draws
    costs = {sampler: sampler.cost(problem.design) for sampler in samplers}
    allowance = max(_BUDGET_RATIO * costs[samplers[0]].draw, _LEAST_BUDGET)
    ledger = _Ledger(budget := allowance * max(count, _USUAL_DRAWS))
    queue = [
        _Pending(each, None, count * draw_cost(problem.design, each, noise_may_vanish))
        for each in samplers
    ]
    finished: list[_Finished] = []
    failure: Exception = np.linalg.LinAlgError("No sampler could start.")
    while queue:
        sampler, plan, expected = pending = queue.pop(0)
        if expected > ledger.left + (0 if finished else _OVERDRAFT * budget):
            ledger.skip(pending)
            continue
        design, modes = starts[sampler]
        try:
            with _blas_for(problem.design, sampler):
                if plan is None:
                    fallback = queue[0].work / expected if queue else np.inf
                    metered = _metered(settings, sampler, costs[sampler].step, ledger)
                    plan = sampler.plan(
                        Problem(design, problem.priors, metered, fallback),
                        sampler.visited(modes.starts, settings),
                    )
                finish, fault, cure, thinned = plan.run()
                retry = cure and _Pending(sampler, cure, cure.growth * ledger.work)
                if retry and (finish is None or retry.work <= ledger.left):
                    ledger.close(sampler, plan, fault)
                    queue.insert(0, retry)
                    continue
                assert finish is not None
                ledger.spend(costs[sampler].finish * count)
                draws = finish()
        except (np.linalg.LinAlgError, Unsuitable) as error:
            failure = error
            if plan is None and queue and not ledger.attempts:  # so the next is really the first
                ledger.left = budget = max(budget, _BUDGET_RATIO * queue[0].work)
            ledger.close(sampler, plan, str(error).partition(". ")[0].rstrip("."))
            continue
        finished.append(_Finished(sampler, draws, len(ledger.attempts)))
        if not np.all(draws.statistics.get("settled", True)):
            fault = fault or "the draws had not settled"
        elif _can_be_judged(modes, settings):
            # Where one NUTS has failed, most others would too.
            # The blocked sampler has no jumps, and so no cure for selection.
            may_rescue = not design.structure.select
            queue = [each for each in queue if (may_rescue and each.sampler.is_rescue) or each.plan]
            if not fault and thinned and _is_merely_slow(draws, settings):
                queue.append(_Pending(sampler, thinned, thinned.growth * ledger.work))
                fault = "the chains had not mixed"
            elif not fault and (queue or finished[1:]) and not _has_mixed(draws, settings):
                fault = "the chains had not mixed"
        else:
            queue = []
        ledger.close(sampler, plan, fault)
        if retry:
            ledger.skip(retry)
        if not fault:
            return finished[-1], ledger.keeping(finished[-1].attempt)
    if not finished:
        raise failure
    best = max(finished, key=lambda each: _worth(each.draws, settings))
    return best, ledger.keeping(best.attempt)


def _metered(settings: Settings, sampler: Sampler, step: float, ledger: _Ledger) -> Settings:
    return settings._replace(
        tune=settings.tune or sampler.tune, spend=lambda steps: ledger.spend(steps * step)
    )


def _blas_for(design: Design, sampler: Sampler) -> AbstractContextManager[None]:
    structure = design.structure
    return blas_threads(
        len(structure.dense_columns) if sampler.is_sparse else structure.uneliminated_size
    )


def _can_be_judged(modes: Modes, settings: Settings) -> bool:
    """Short runs cannot, and no other run is a cure for several modes."""
    is_long = settings.chains * settings.draws >= JUDGED_DRAWS
    return is_long and len(modes.starts) == 1


def _has_mixed(draws: Draws, settings: Settings) -> bool:
    theta = draws.theta.values
    return not theta.size or have_mixed(theta.reshape(*settings.shape, -1))


def _is_merely_slow(draws: Draws, settings: Settings) -> bool:
    """Whether `diagnose` would fail θ, but pass it from longer chains, which memory allows."""
    theta = draws.theta.values
    if not theta.size or draws.coefficients.size * THINNING > _MOST_THINNED:
        return False
    r_hat, *sizes = convergence(theta.reshape(*settings.shape, -1))
    least = float(np.nanmin(sizes))
    return least * THINNING > MIN_ESS and (least < MIN_ESS or bool((r_hat > MAX_RHAT).any()))


def _worth(draws: Draws, settings: Settings) -> float:
    """Of draws that have a fault: their least effective size, discounted for divergences."""
    checked = evenly_spaced(draws.coefficients.shape[1], CHECKED_LEVELS)
    values = np.hstack([draws.theta.values, draws.coefficients[:, checked]])
    _, *sizes = convergence(values.reshape(*settings.shape, -1))
    return np.nan_to_num(np.min(sizes)) / (1 + np.sum(draws.statistics.get("diverging", 0)))
