"""Metropolis jumps between the modes that selection gives the posterior.

A doubtful term is either out or in, and of two correlated terms either may stand for both. The
valleys between such modes are as deep as a log Bayes factor, so NUTS crosses them seldom or never.
Each stored draw therefore starts a short chain of its own, in which terms jump in and out, and
trade places. The exact density decides on every jump. If the first sweep shows that NUTS had not
mixed, the rest of each draw moves too, until the chains settle.
"""

import itertools
from typing import NamedTuple

import numpy as np

from bayesmixed.bayes.jump_moves import Moves
from bayesmixed.bayes.jump_proposals import Proposal, make_proposal
from bayesmixed.bayes.jump_refresh import refresh
from bayesmixed.bayes.record import Settings
from bayesmixed.bayes.start import Start
from bayesmixed.common import Array, FitWarning, warn
from bayesmixed.progress import ticker

MAX_COLUMNS = 300
_MAX_SWEEPS, _CALM_SWEEPS, _REDRAWS = 20, 2, 2
_DRIFT = 3.3  # standard errors
_RIVALRY = 0.5  # the correlation from which two terms may trade places
_PILOTS, _HOPELESS = 20, -12.0


class Term(NamedTuple):
    places: Array  # of its log τs in θ; the priors of the others are relative to the first
    valley: Array  # for each, the log of the size that the data could just detect

    def inside(self, points: Array) -> Array:
        return (points[:, self.places] > self.valley).any(axis=1)


def with_jumps(moves: Moves, start: Start, points: Array, settings: Settings) -> Array:
    """Sweep until no term drifts in or out, in any chain. The points have θ in front."""
    points, terms, rng = points.copy(), _terms(moves, start), settings.rng
    with ticker("Moving terms in and out", None, settings.progress) as tick:
        proposals = [make_proposal(moves, start, *term) for term in terms]
        rivals = _rivals(moves, terms)
        needed = 1  # balanced sweeps; the first one finds out whether NUTS had mixed
        for sweep in range(_MAX_SWEEPS):
            if sweep:
                with np.errstate(all="ignore"):
                    refresh(moves, points, rng)
                for term in {term.places[0]: term for pair in rivals for term in pair}.values():
                    _nudge(moves, points, term, rng)
            before = np.array([term.inside(points) for term in terms], dtype=int)
            for term, proposal in zip(terms * _REDRAWS, proposals * _REDRAWS, strict=True):
                _redraw(moves, points, term, proposal, rng)
                tick()
            for index in rng.permutation(len(rivals)):
                _trade(moves, points, *rivals[index], rng=rng)
                tick()
            flips = np.array([term.inside(points) for term in terms], dtype=int) - before
            balanced = _balanced(flips) and _balanced(flips.reshape(-1, settings.draws))
            if not (needed := needed - 1 if balanced else _CALM_SWEEPS):
                return points
    warn(
        "The selected terms were still trading places when sampling ended, so inclusion() may be "
        "wrong. Of candidates that nearly repeat each other, keep one.",
        FitWarning,
    )
    return points


def _balanced(flips: Array) -> bool:
    """At equilibrium, a flip in each row is as likely one way as the other."""
    return bool(np.all(flips.sum(axis=-1) ** 2 <= _DRIFT**2 * np.abs(flips).sum(axis=-1)))


def _terms(moves: Moves, start: Start) -> list[Term]:
    hyper = start.hyper
    smooth = hyper.family_count + np.arange(hyper.smooth_count)
    leaders = smooth[~np.isin(hyper.parents[smooth], smooth)]
    families = [np.append(leader, np.flatnonzero(hyper.parents == leader)) for leader in leaders]
    return [
        Term(places, np.log(start.units[places]))
        for places in families
        if len(moves.columns(places)) <= MAX_COLUMNS
    ]


def _rivals(moves: Moves, terms: list[Term]) -> list[tuple[Term, Term]]:
    """The pairs whose linear parts have a large canonical correlation."""
    columns, whiteners = [moves.columns(term.places[:1]) for term in terms], []
    for own in columns:
        values, vectors = np.linalg.eigh(moves.information[np.ix_(own, own)])
        whiteners.append(vectors / np.sqrt(values.clip(1e-9 * abs(values[-1]) + 1e-300)))

    def correlation(a: int, b: int) -> float:
        cross = moves.information[np.ix_(columns[a], columns[b])]
        return float(np.linalg.norm(whiteners[a].T @ cross @ whiteners[b], 2))

    pairs = itertools.combinations(range(len(terms)), 2)
    return [(terms[a], terms[b]) for a, b in pairs if correlation(a, b) > _RIVALRY]


def _redraw(
    moves: Moves, points: Array, term: Term, proposal: Proposal, rng: np.random.Generator
) -> None:
    old, new = points[:, term.places], proposal.draw(len(points), rng)
    # NUTS does well within a mode, so only jumps across a valley are worth an evaluation.
    rows = np.flatnonzero(((old > term.valley) != (new > term.valley)).any(axis=1))
    moved, ratios = moves.attempt(points[rows], term.places, new[rows])
    ratios += proposal.log_density(old[rows]) - proposal.log_density(new[rows])
    _accept(points, rows, moved, ratios > -rng.exponential(size=len(rows)))


def _nudge(moves: Moves, points: Array, term: Term, rng: np.random.Generator) -> None:
    """A random step for the τs of a term that is in, which may have come from its rival."""
    proposed = points[:, : term.places.max() + 1].copy()
    proposed[:, term.places] += rng.standard_normal((len(points), len(term.places)))
    rows = np.flatnonzero(term.inside(points) & term.inside(proposed))
    moved, ratios = moves.attempt(points[rows], term.places, proposed[rows][:, term.places])
    _accept(points, rows, moved, ratios > -rng.exponential(size=len(rows)))


def _accept(points: Array, rows: Array, moved: Array, accepted: Array) -> None:
    points[rows[accepted]] = moved[accepted]


def _trade(
    moves: Moves, points: Array, first: Term, second: Term, rng: np.random.Generator
) -> None:
    """Exchange the two terms' deviations, where one is in and the other is out."""
    places = np.append(first.places, second.places)
    own, other = points[:, first.places], points[:, second.places]
    if len(first.places) == len(second.places):
        values = np.hstack([other, own])
    else:
        gap = other[:, :1] - own[:, :1]
        values = np.hstack([own + gap, other - gap])
    traded = np.zeros((len(points), places.max() + 1))
    traded[:, places] = values
    was, now = ((first.inside(x), second.inside(x)) for x in (points, traded))
    # A trade must be on offer in both directions.
    eligible = (was[0] != was[1]) & (now[0] != now[1])
    sides = [np.flatnonzero(eligible & side) for side in was]
    pilots = np.concatenate([rows[:: 1 + len(rows) // _PILOTS] for rows in sides])
    if not (moves.attempt(points[pilots], places, values[pilots])[1] > _HOPELESS).any():
        return
    rows = np.flatnonzero(eligible)
    moved, ratios = moves.attempt(points[rows], places, values[rows])
    # Barker's rule: Metropolis's would swap two equally good terms every single time.
    _accept(points, rows, moved, ratios > rng.logistic(size=len(rows)))
