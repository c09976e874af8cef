"""Successes among a known number of trials."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from bayesmixed.common import Array, DataError, listing
from bayesmixed.compiled import inlined_kernel, kernel
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, SCORE
from bayesmixed.families.links import LOGIT, tails
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given, Outcomes
from bayesmixed.families.responses import find_categories, read_counts, read_positions
from bayesmixed.formula.records import Expression
from bayesmixed.numerics.gammas import LARGE, half_deviance, has_large, reduced_log_factorial
from bayesmixed.terms.evaluate import Evaluator

CHANCE_LINKS = ("logit", "probit", "cloglog")


@kernel
def _large_part(count: float, trials: float, log_chance: float) -> float:
    """The successes' or the failures' part of the log-density, among many trials."""
    if count == 0:
        return -trials * np.exp(log_chance)
    return -half_deviance(count, log_chance - np.log(count / trials))


@inlined_kernel
def binomial_terms(
    link: int, x: float, hits: float, trials: float
) -> tuple[float, float, float, float]:
    """At the chance F(x): the log-density, and its slope, curvature and information in x."""
    below, above, rising, falling, bend = tails(link, x)
    misses = trials - hits
    density = hits * below + misses * above
    curvature = hits * rising * (rising - bend) + misses * falling * (falling + bend)
    return density, hits * rising - misses * falling, curvature, trials * rising * falling


@inlined_kernel
def _fill(out: Array, outcomes: Outcomes, link: int, predictor: Array) -> None:
    y, trials = outcomes.y, outcomes.trials
    for row in range(len(y)):
        out[DENSITY, row], out[SCORE, row], out[CURVATURE, row], out[INFORMATION, row] = (
            binomial_terms(link, predictor[row], y[row], trials[row])
        )


@kernel
def _rows(out: Array, outcomes: Outcomes, link: int, predictor: Array, parameters: Array) -> None:
    if link == LOGIT:
        _fill(out, outcomes, LOGIT, predictor)
    else:
        _fill(out, outcomes, link, predictor)
    y, trials = outcomes.y, outcomes.trials
    for row in range(len(y) if has_large(trials) else 0):
        if trials[row] > LARGE:
            below, above = tails(link, predictor[row])[:2]
            out[DENSITY, row] = _large_part(y[row], trials[row], below)
            out[DENSITY, row] += _large_part(trials[row] - y[row], trials[row], above)


def _event_last(
    levels: tuple[Any, ...], response: Expression, evaluator: Evaluator
) -> tuple[Any, ...]:
    """Labels without a declared order go by the alphabet, in which "no" comes before "Yes"."""
    if not all(isinstance(level, str) for level in levels):
        return levels
    alphabetical = tuple(sorted(levels, key=lambda level: level.strip().casefold()))
    if alphabetical == levels or levels != tuple(sorted(levels)):
        return levels
    dtype = evaluator.labels(response).dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return alphabetical
    if dtype.ordered or any(part.calls("factor", "relevel") for part in response.parts()):
        return levels
    # That is how astype("category") sorts, so it need not be anyone's choice.
    raise DataError(
        f"The categories of {response.label} are {listing(levels)}, with capitals sorted first, so "
        f"it is unclear which is the event. Name it, as in I({response.label} == "
        f"{alphabetical[1]!r})."
    )


class Binomial(Family):
    name = "binomial"
    takes_partitions = True
    links = CHANCE_LINKS
    support = "binary"
    kernel = staticmethod(_rows)
    is_concave = True

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        if response.calls("cbind"):
            return self
        levels, name = find_categories(response, evaluator), response.label
        if len(levels) != 2 or not (evaluator.is_factor(response) or levels == (0, 1)):
            raise DataError(
                f"A binary response must be 0 and 1, a bool, or two labels, but {name} holds "
                f"{listing(evaluator.labels(response).unique(), 5)}. For counts, write "
                f"cbind(successes, failures) with family='binomial'; for two other codes, write "
                f"C({name})."
            )
        return replace(self, categories=_event_last(levels, response, evaluator))

    def read(self, response: Expression, evaluator: Evaluator) -> tuple[Array, Array | None]:
        if self.categories:
            return read_positions(response, evaluator, self.categories), None
        hits, misses = (read_counts(part, evaluator) for part in response.arguments)
        return hits, hits + misses

    def extremes(self, outcomes: Outcomes) -> Array:
        return 1.0 * (outcomes.y == outcomes.trials) - (outcomes.y == 0)

    def base_measure(self, outcomes: Outcomes) -> Array:
        y, trials = outcomes.y, outcomes.trials
        measure, is_large = (
            -np.log1p(trials) - special.betaln(y + 1, trials - y + 1),
            trials > LARGE,
        )
        parts = (reduced_log_factorial(count[is_large]) for count in (trials, y, trials - y))
        measure[is_large] = next(parts) - sum(parts)
        return measure

    def variance(self, given: Given) -> Array:
        return given.centre * (1 - given.centre) / given.trials

    def cdf(self, y: Array, given: Given) -> Array:
        below = special.betainc(np.maximum(given.trials - y, 1), y + 1, 1 - given.centre)
        return np.where(y < given.trials, below, 1.0)

    def draw(self, given: Given, rng: np.random.Generator) -> Array:
        if np.all(np.equal(given.trials, 1)):  # NumPy's own inversion, at a tenth of its cost
            chance = given.centre
            uniform = rng.random(np.broadcast(given.trials, chance).shape)
            return 1 * np.where(chance > 0.5, uniform <= chance, uniform > 1 - chance)
        return np.asarray(rng.binomial(np.asarray(given.trials).astype(int), given.centre))

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Binomial", {"n": given.trials.astype(int), "p": given.centre}

    @property
    def is_logistic(self) -> bool:
        return self.link == "logit" and not self.declared


class Bernoulli(Binomial):
    name = "bernoulli"

    def with_categories_of(self, response: Expression, evaluator: Evaluator) -> Self:
        Family.with_categories_of(self, response, evaluator)  # refuses trials
        return super().with_categories_of(response, evaluator)

    def in_pymc(self, given: Given, math: Any) -> tuple[str, dict[str, Any]]:
        return "Bernoulli", {"p": given.centre}
