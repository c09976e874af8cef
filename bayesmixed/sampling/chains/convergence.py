"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others 2021).

These are ArviZ's numbers, and a test holds them to it. ArviZ takes one parameter at a time, which
costs more than sampling a small model does.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from bayesmixed.common import Array
from bayesmixed.threads import in_threads

MAX_RHAT, MIN_ESS = 1.01, 400
CHECKED_LEVELS = 25  # of each grouping factor or sparse field
JUDGED_DRAWS = 2000  # from here on, R-hat is precise enough to go by
_ENOUGH = 0.15  # effective draws for each kept one
_BATCH_CELLS = 100_000


class Convergence(NamedTuple):
    r_hat: Array
    ess_bulk: Array
    ess_tail: Array


def convergence(draws: Array) -> Convergence:
    """For chains by draws by parameters. One chain has no R-hat."""
    count = min(1 + draws.size // _BATCH_CELLS, draws.shape[2])
    batches = np.array_split(np.moveaxis(draws, 2, 0), count)
    with np.errstate(all="ignore"):
        return Convergence(*np.hstack(list(in_threads(_of_batch, batches))))


def have_mixed(draws: Array) -> bool:
    """Whether a sampler may stop: with the usual number of draws, `diagnose` would pass them."""
    checks, count = convergence(draws), draws.shape[0] * draws.shape[1]
    # A constant, such as a zero above a root's diagonal, has an R-hat of NaN.
    if count >= JUDGED_DRAWS and (checks.r_hat > 1 + 0.9 * (MAX_RHAT - 1)).any():
        return False
    return bool(min(checks.ess_bulk.min(), checks.ess_tail.min()) > _ENOUGH * count)


def _of_batch(draws: Array) -> Array:
    halves = _split(draws)
    scores, flat = _normal_scores(halves), halves.reshape(len(draws), -1)
    folded = _normal_scores(np.abs(halves - np.median(flat, axis=1)[:, None, None]))
    r_hat = np.fmax(_r_hat(scores), _r_hat(folded)) + (0 if draws.shape[1] > 1 else np.nan)
    limits = np.quantile(draws.reshape(len(draws), -1), [0.05, 0.95], axis=1)
    tails = [_effective_size(1.0 * (halves <= limit[:, None, None])) for limit in limits]
    figures = np.array([r_hat, _effective_size(scores), np.minimum(*tails)])
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, figures)


def _split(draws: Array) -> Array:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """Tied draws share their mean rank."""
    flat = np.ascontiguousarray(draws).reshape(len(draws), -1)
    size, order = flat.shape[1], np.argsort(flat, axis=1)
    is_new = np.diff(np.take_along_axis(flat, order, axis=1), axis=1, prepend=np.nan) != 0
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=flat.size)
    by_doubled_rank = special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    ordered = np.repeat(by_doubled_rank[2 * (starts % size) + lengths - 1], lengths)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, ordered.reshape(flat.shape), axis=1)
    return scores.reshape(draws.shape)


def _r_hat(draws: Array) -> Array:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _effective_size(draws: Array) -> Array:
    """By Geyer's initial monotone sequence of the sums of neighbouring autocorrelations."""
    count, chains, length = draws.shape
    means, padded = draws.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    waves = fft.rfft(draws - means[:, :, None], padded)
    covariances = fft.irfft(np.mean(waves.real**2 + waves.imag**2, axis=1), padded) / length
    within = covariances[:, :1] * length / (length - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances[:, : 2 * max((length - 1) // 2, 1)]) / total
    correlations[:, 0] = 1

    pairs, rows = correlations[:, ::2] + correlations[:, 1::2], np.arange(count)
    is_last = ~(pairs > 0)
    is_last[:, -1] = True
    stops = is_last.argmax(axis=1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < stops[:, None])
    last = correlations[rows, 2 * stops]
    last = np.where(pairs[rows, stops] >= 0, last, last.clip(0))
    size = chains * length
    times = np.maximum(2 * kept.sum(axis=1) - 1 + last, 1 / np.log10(size))
    return np.where(np.ptp(draws, axis=(1, 2)) > 0, size / times, size)
