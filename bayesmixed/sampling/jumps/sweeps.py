"""Sweeps of jumps over all stored draws.

A doubtful term is either out or in, and of two correlated terms either may stand for both. The
valleys between such modes are as deep as a log Bayes factor, so NUTS crosses them seldom or never.
Each stored draw therefore starts a short chain of its own, in which terms jump in and out, and
trade places. The exact density decides on every jump. If the first sweep shows that NUTS had not
mixed, the rest of each draw moves too, until the chains settle.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.progress import ticker
from bayesmixed.sampling.jumps.moves import Moves
from bayesmixed.sampling.jumps.proposals import Proposal, make_proposal
from bayesmixed.sampling.jumps.refresh import refresh
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import Start

MAX_COLUMNS = 300
_MAX_SWEEPS, _CALM_SWEEPS, _REDRAWS = 20, 2, 2
_DRIFT = 3.3  # standard errors
_SLACK = 0.05  # a share of the draws too small to matter to the other terms and parameters
_RIVALRY = 0.5  # the correlation from which two terms may trade places
_MAX_PARTNERS = 10
_NO_PLACES = np.empty(0, dtype=int)
# A few pilot draws tell whether so large a share of all would trade.
_PILOTS, _FEW_TRADES = 20, 0.0025


class Term(NamedTuple):
    places: Array  # of its log τs in θ; the priors of the others are relative to the first
    valley: Array  # for each, the log of the size that the data could just detect
    partners: Array  # the leading places of its closest rivals

    def inside(self, points: Array) -> Array:
        return np.asarray((points[:, self.places] > self.valley).any(axis=1))


def with_jumps(moves: Moves, start: Start, points: Array, settings: Settings) -> tuple[Array, bool]:
    """The moved points, which have θ in front, and whether the chains came to rest and agree."""
    points, rng = points.copy(), settings.rng
    terms, rivals = _terms(moves, start)
    if not terms:
        return points, True
    with ticker("Moving terms in and out", None, settings.progress) as tick:
        proposals = [make_proposal(moves, start, *term) for term in terms]
        needed = 1  # balanced sweeps; the first one finds out whether NUTS had mixed
        for sweep in range(_MAX_SWEEPS):
            if sweep:
                with np.errstate(all="ignore"):
                    refresh(moves, points, rng)
                for term in terms:
                    if len(term.partners):
                        _nudge(moves, points, term, rng)
            before = np.array([term.inside(points) for term in terms], dtype=int)
            for term, proposal in zip(terms * _REDRAWS, proposals * _REDRAWS, strict=True):
                _redraw(moves, points, term, proposal, rng)
                tick()
            for index in rng.permutation(len(rivals)):
                _trade(moves, points, rivals[index], rng)
                tick()
            after = np.array([term.inside(points) for term in terms], dtype=int)
            flips = after - before
            shares = after.reshape(len(terms), -1, settings.draws).mean(axis=2)
            slack = 0 if sweep else _SLACK
            by_chain = flips.reshape(-1, settings.draws)
            balanced = _balanced(flips, slack) and _balanced(by_chain, 2 * slack)
            balanced &= bool(np.ptp(shares, axis=1).max() < _SLACK + 2.5 / settings.draws**0.5)
            if not (needed := needed - 1 if balanced else _CALM_SWEEPS):
                return points, True
    return points, False


def _balanced(flips: Array, slack: float) -> bool:
    """At equilibrium, a flip in each row is as likely one way as the other."""
    limits = np.maximum(_DRIFT * np.abs(flips).sum(axis=1) ** 0.5, slack * flips.shape[1])
    return bool(np.all(np.abs(flips.sum(axis=1)) <= limits))


def _terms(moves: Moves, start: Start) -> tuple[list[Term], list[tuple[Term, Term]]]:
    """The terms that jump, and the pairs of them that are rivals."""
    hyper = start.hyper
    smooth = hyper.family_count + np.arange(hyper.smooth_count)
    leaders = smooth[~np.isin(hyper.parents[smooth], smooth)]
    families = [np.append(leader, np.flatnonzero(hyper.parents == leader)) for leader in leaders]
    families = [places for places in families if len(moves.columns(places)) <= MAX_COLUMNS]
    leaders = np.array([places[0] for places in families], dtype=int)
    correlations, terms = _correlations(moves, leaders), []
    for places, row in zip(families, correlations, strict=True):
        closest = np.argsort(-row)[:_MAX_PARTNERS]
        partners = leaders[closest[row[closest] > _RIVALRY]]
        terms.append(Term(places, np.log(start.units[places]), partners))
    return terms, [(terms[a], terms[b]) for a, b in np.argwhere(np.triu(correlations) > _RIVALRY)]


def _correlations(moves: Moves, leaders: Array) -> Array:
    """The largest canonical correlation between each two terms' linear parts."""
    columns, whiteners = [moves.columns(leader) for leader in leaders[:, None]], []
    for own in columns:
        values, vectors = np.linalg.eigh(moves.information[np.ix_(own, own)])
        whiteners.append(vectors / np.sqrt(values.clip(1e-9 * abs(values[-1]) + 1e-300)))
    found = np.zeros((len(leaders), len(leaders)))
    for a, b in itertools.combinations(range(len(leaders)), 2):
        cross = whiteners[a].T @ moves.information[np.ix_(columns[a], columns[b])] @ whiteners[b]
        found[a, b] = found[b, a] = np.linalg.norm(cross, 2)
    return found


def _redraw(
    moves: Moves, points: Array, term: Term, proposal: Proposal, rng: np.random.Generator
) -> None:
    # The table knows only the start's other terms; the draws know better how doubtful this one is.
    if _SLACK < (share := np.mean(points[:, term.places[0]] > term.valley[0])) < 1 - _SLACK:
        proposal = proposal.tilted(term.valley[0], share)
    old, new = points[:, term.places], proposal.draw(len(points), rng)
    # NUTS does well within a mode, so only jumps across a valley are worth an evaluation.
    rows = np.flatnonzero(((old > term.valley) != (new > term.valley)).any(axis=1))
    moved, ratios = moves.attempt(points[rows], term.places, new[rows], term.partners)
    ratios += proposal.log_density(old[rows]) - proposal.log_density(new[rows])
    _accept(points, rows, moved, ratios > -rng.exponential(size=len(rows)))


def _nudge(moves: Moves, points: Array, term: Term, rng: np.random.Generator) -> None:
    """A random step for the τs of a term that is in, which may have come from its rival."""
    proposed = points[:, : term.places.max() + 1].copy()
    proposed[:, term.places] += rng.standard_normal((len(points), len(term.places)))
    rows = np.flatnonzero(term.inside(points) & term.inside(proposed))
    moved, ratios = moves.attempt(
        points[rows], term.places, proposed[rows][:, term.places], term.partners
    )
    _accept(points, rows, moved, ratios > -rng.exponential(size=len(rows)))


def _accept(points: Array, rows: Array, moved: Array, accepted: Array) -> None:
    points[rows[accepted]] = moved[accepted]


def _trade(
    moves: Moves, points: Array, rivals: tuple[Term, Term], rng: np.random.Generator
) -> None:
    """Exchange the two terms' deviations, where one is in and the other is out."""
    first, second = rivals
    if max(term.inside(points).mean() for term in rivals) < _SLACK:
        return  # two terms that are mostly out reach each other's place through that state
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
    expected = 0.0
    for side in filter(len, (np.flatnonzero(eligible & inside) for inside in was)):
        pilots = side[:: 1 + len(side) // _PILOTS]
        ratios = moves.attempt(points[pilots], places, values[pilots], _NO_PLACES)[1]
        expected += len(side) * np.nan_to_num(special.expit(ratios)).mean()
    if expected < _FEW_TRADES * len(points):
        return
    rows = np.flatnonzero(eligible)
    moved, ratios = moves.attempt(points[rows], places, values[rows], _NO_PLACES)
    # Barker's rule: Metropolis's would swap two equally good terms every single time.
    _accept(points, rows, moved, ratios > rng.logistic(size=len(rows)))
