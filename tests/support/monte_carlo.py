"""Bounds for random draws, from their Monte Carlo error.

A seed does not fix a chain: another processor rounds differently, and the paths soon part. So each
assertion here fails on right code about once in 100,000 times, whatever the seed, and however many
numbers it compares. Several hundred of them give a false alarm in well under 1% of whole runs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bayesmixed.fits.posterior import PosteriorFit
from benchmarks.replicate import reported

FALSE_ALARMS = 1e-5
DIVERGING = 1e-4  # the share of transitions that a sound sampler may lose, in the long run


class Estimate(NamedTuple):
    value: Any
    error: Any = 0.0  # the Monte Carlo standard error
    freedom: float = np.inf  # of that error


def margin(comparisons=1, freedom=np.inf):
    """In standard errors, shared among the comparisons by Bonferroni's rule: 4.4 for one."""
    return stats.t.isf(FALSE_ALARMS / 2 / comparisons, np.minimum(freedom, 1e6))


def spread_margin(draws, comparisons=1):
    """The relative bound on the standard deviation of so many independent normal draws."""
    return margin(comparisons) / np.sqrt(2 * draws)


def estimated(statistic, draws):
    """The error comes from about √n batches of consecutive draws, and so allows for their memory.

    `draws` is an array with the draws on its first axis, or a posterior that stores its effects.
    """
    if isinstance(draws, PosteriorFit):
        batches = [_part(draws, kept) for kept in _batches(math.prod(draws._draws.result.shape))]
    else:
        draws = np.asarray(draws, dtype=float)
        batches = [draws[kept] for kept in _batches(len(draws))]
    values = np.array([statistic(batch) for batch in batches], dtype=float)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return Estimate(np.asarray(statistic(draws), dtype=float), error, len(values) - 1)


def _batches(count):
    return [slice(own[0], own[-1] + 1) for own in np.array_split(range(count), math.isqrt(count))]


def _part(fit, kept):
    return PosteriorFit(fit._design, fit._draws.only(kept).result, fit._priors, 0)


def means(draws):
    return estimated(lambda own: own.mean(axis=0), draws)


def spreads(draws):
    draws = np.asarray(draws, dtype=float)
    variance, error, freedom = means((draws - draws.mean(axis=0)) ** 2)
    return Estimate(np.sqrt(variance), error / (2 * np.sqrt(variance) + 1e-300), freedom)


def log_mean(draws):
    value, error, freedom = means(draws)
    return Estimate(np.log(value), error / value, freedom)


def mean_normal_density(residuals, own, shared, draws):
    """The exact log density of normal residuals, with the error of its mean over so many draws.

    `shared` is the part of their covariance that is drawn, and `own` the rest.
    """
    exact = stats.multivariate_normal.logpdf(residuals, cov=own + shared)
    # The mean square of the draws' densities is the density of the residuals, seen twice.
    both = np.kron(np.eye(2), own) + np.kron(np.ones((2, 2)), shared)
    twice = stats.multivariate_normal.logpdf(np.tile(residuals, 2), cov=both)
    return Estimate(exact, np.sqrt(np.expm1(twice - 2 * exact) / draws))


def draws_of(fit, *names):
    """Draws by the entries of these variables, or of all that the tables report."""
    variables = reported(fit)
    count = variables.sizes["chain"] * variables.sizes["draw"]
    return np.hstack([variables[name].values.reshape(count, -1) for name in names or variables])


def assert_agree(found, expected, allowed=0.0):
    """Each is an `Estimate` or exact. What is `allowed` is for an approximation, not for chance."""
    first, second = (
        own if isinstance(own, Estimate) else Estimate(own) for own in (found, expected)
    )
    gaps = np.abs(np.asarray(first.value, dtype=float) - np.asarray(second.value, dtype=float))
    squares = [np.asarray(own.error, dtype=float) ** 2 for own in (first, second)]
    with np.errstate(all="ignore"):  # by Welch and Satterthwaite; a constant has no error
        shares = [np.nan_to_num(square / sum(squares)) for square in squares]
        freedom = 1 / (shares[0] ** 2 / first.freedom + shares[1] ** 2 / second.freedom)
    np.testing.assert_array_less(
        gaps,
        np.asarray(allowed) + margin(gaps.size, freedom) * np.sqrt(sum(squares)) + 1e-300,
        "The gaps are beyond their Monte Carlo bounds.",
    )


def assert_share(found, chance, draws):
    """Of independent draws. A simulated p-value counts one more."""
    least, most = stats.binom.interval(1 - FALSE_ALARMS, draws, chance)
    assert least <= found * draws <= most + 1


def assert_same_moments(first, second):
    """Two sets of draws, of what should be one distribution."""
    assert_agree(means(first), means(second))
    assert_agree(spreads(first), spreads(second))


def assert_mixed(posterior, ess=400):
    """That the chains are worth `ess` independent draws, agree, and all but never diverge.

    `diagnose()` holds noisy figures to fixed limits, which a sound run now and then misses. Here
    each figure may stray as far as chance takes it in a sampler that is just that good.
    """
    diagnosis = posterior.diagnose()
    assert_hardly_diverges(posterior)
    assert_converged(diagnosis.table, posterior._draws.result.chains, ess)
    by_chance = "transitions diverged", "chains disagree", "worth only"
    assert not [own for own in diagnosis.problems if not any(text in own for text in by_chance)]


def assert_hardly_diverges(posterior):
    expected = DIVERGING * math.prod(posterior._draws.result.shape)
    assert posterior.diagnose().divergences <= stats.poisson.isf(FALSE_ALARMS, expected)


def assert_converged(table, chains, ess):
    # By Madras and Sokal, a sum of autocorrelations has the relative variance 2·window/draws. The
    # window of Geyer's sum spans about six times the draws that are worth one.
    least = ess / (1 + margin(2 * len(table)) * np.sqrt(12 / ess))
    assert np.min(table[["ess_bulk", "ess_tail"]].to_numpy()) > least
    # The variance between the half chains is a scaled χ², of the ranks and of the folded ranks.
    halves = 2 * chains
    between = stats.chi2.isf(FALSE_ALARMS / (2 * len(table)), halves - 1) / (halves - 1)
    assert np.max(table.r_hat.to_numpy()) < np.sqrt(1 + between * halves / ess)
