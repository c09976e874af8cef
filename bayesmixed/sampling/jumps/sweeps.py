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

from bayesmixed.common import Array, draw_categories
from bayesmixed.progress import ticker
from bayesmixed.sampling.jumps.moves import Moves
from bayesmixed.sampling.kernels.hyper import log_hyperprior, log_scale_prior
from bayesmixed.sampling.record import Settings
from bayesmixed.sampling.start.point import Start

_CELL = 0.25
# In log τ, from the size that the data could detect: where the table ends, and where the
# likelihood has become flat.
_BELOW, _ABOVE, _FLAT = 35.0, 6.0, 4.0
MAX_COLUMNS = 300
_MAX_SWEEPS, _CALM_SWEEPS, _REDRAWS = 20, 2, 2
_MOST_FURTHER_REDRAWS, _STICKY = 8, 0.1  # while a term's side has this autocorrelation
_DRIFT = 3.3  # standard errors
_SLACK = 0.05  # a fraction of the draws too small to matter to the other terms and parameters
_RIVALRY = 0.5  # the correlation from which two terms may trade places
_MAX_PARTNERS = 10
_NO_PLACES = np.empty(0, dtype=int)
# A few pilot draws tell whether so large a fraction of all would trade.
_PILOTS, _FEW_TRADES = 20, 0.0025


class Proposal(NamedTuple):
    """A density of one term's log τs that is constant in each cell of a grid."""

    grid: Array
    leader: Array  # log probabilities by cell
    followers: Array  # log probabilities by follower, the leader's cell and its own

    def tilted(self, place: int, valley: float, fraction: float) -> "Proposal":
        """With one τ above its valley in this fraction of the proposals. Place 0 is the leader."""
        above, followers = self.grid > valley, self.followers.copy()
        margin = self.leader
        if place:
            margin = special.logsumexp(self.leader[:, None] + followers[place - 1], axis=0)
        odds = special.logsumexp(margin[above]) - special.logsumexp(margin[~above])
        shifts = (special.logit(fraction) - odds) * above
        if place:
            shifted = followers[place - 1] + shifts
            shifts = special.logsumexp(shifted, axis=1)
            followers[place - 1] = shifted - shifts[:, None]
        return Proposal(self.grid, special.log_softmax(self.leader + shifts), followers)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        first = draw_categories(np.tile(np.exp(self.leader), (count, 1)), rng)
        others = (draw_categories(np.exp(table)[first], rng) for table in self.followers)
        cells = np.column_stack([first, *others])
        return self.grid[cells] + _CELL * (rng.random(cells.shape) - 0.5)

    def log_density(self, values: Array) -> Array:
        cells = np.rint((values - self.grid[0]) / _CELL).astype(int)
        inside = ((cells >= 0) & (cells < len(self.grid))).all(axis=1)
        first, *others = cells.clip(0, len(self.grid) - 1).T
        parts = (table[first, other] for table, other in zip(self.followers, others, strict=True))
        return np.where(inside, self.leader[first] + sum(parts), -np.inf)


def make_proposal(
    moves: Moves, start: Start, places: Array, valley: Array, partners: Array
) -> Proposal:
    """The prior times each τ's own likelihood, with all else held at the start."""
    hyper, leader = start.hyper, places[0]
    top = max(valley.max(), start.position[places].max()) + _ABOVE
    grid = np.arange(valley.min() - _BELOW, top, _CELL)

    def prior(place: int, logarithms: Array) -> Array:
        return np.array([log_scale_prior(hyper.priors[place], value)[0] for value in logarithms])

    def likelihood(place: int) -> Array:
        felt = grid[grid > valley.min() - _FLAT]
        points = np.tile(moves.origin, (len(felt), 1))
        moved, ratios = moves.attempt(points, np.array([place]), felt[:, None], partners)
        ratios -= [log_hyperprior(point[: hyper.size], hyper)[0] for point in moved]
        return np.interp(grid, felt, np.nan_to_num(ratios, nan=-1e100, neginf=-1e100))

    parent, cells = hyper.parents[leader], np.arange(len(grid))
    heights = likelihood(leader) + prior(
        leader, grid - (start.position[parent] if parent >= 0 else 0.0)
    )
    gaps = np.arange(1 - len(grid), len(grid))
    followers = np.empty((len(places) - 1, len(grid), len(grid)))
    for table, place in zip(followers, places[1:], strict=True):
        table[:] = prior(place, _CELL * gaps)[cells - cells[:, None] - gaps[0]] + likelihood(place)
        heights += special.logsumexp(table, axis=1)
    return Proposal(grid, special.log_softmax(heights), special.log_softmax(followers, axis=2))


def refresh(moves: Moves, points: Array, rng: np.random.Generator) -> None:
    """Move the points in place, holding their τs. The step suits a standard normal target."""
    hyper, size = moves.hyper, points.shape[1]
    step = min(0.8 * size**-0.25, 0.4)
    spreads = np.ones(size)
    # The upper flank of a log sd is its steep one.
    spreads[: hyper.size] = np.diff(
        np.quantile(points[:, : hyper.size], [0.5, 0.84], axis=0), axis=0
    )
    spreads[hyper.family_count : hyper.family_count + hyper.smooth_count] = 0
    for point in points:
        steps = step * spreads * moves.spreads(point)
        moved, momentum = point.copy(), rng.standard_normal(point.shape)
        value, gradient = moves.evaluate(moved)[:2]
        energy = momentum @ momentum / 2 - value
        for _ in range(round(np.pi / 2 / step)):
            momentum += steps * gradient / 2
            moved += steps * momentum
            value, gradient = moves.evaluate(moved)[:2]
            momentum += steps * gradient / 2
        if momentum @ momentum / 2 - value < energy + rng.exponential():
            point[:] = moved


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
            for term, proposal in zip(terms, proposals, strict=True):
                for _ in range(_MOST_FURTHER_REDRAWS):
                    if _is_sticky(term.inside(points)):
                        _redraw(moves, points, term, proposal, rng, slack=0.0)
            for index in rng.permutation(len(rivals)):
                _trade(moves, points, rivals[index], rng)
                tick()
            after = np.array([term.inside(points) for term in terms], dtype=int)
            flips = after - before
            fractions = after.reshape(len(terms), -1, settings.draws).mean(axis=2)
            slack = 0 if sweep else _SLACK
            by_chain = flips.reshape(-1, settings.draws)
            balanced = _balanced(flips, slack) and _balanced(by_chain, 2 * slack)
            balanced &= bool(np.ptp(fractions, axis=1).max() < _SLACK + 2.5 / settings.draws**0.5)
            if not (needed := needed - 1 if balanced else _CALM_SWEEPS):
                return points, True
    return points, False


def _balanced(flips: Array, slack: float) -> bool:
    """At equilibrium, a flip in each row is as likely one way as the other."""
    limits = np.maximum(_DRIFT * np.abs(flips).sum(axis=1) ** 0.5, slack * flips.shape[1])
    return bool(np.all(np.abs(flips.sum(axis=1)) <= limits))


def _is_sticky(inside: Array) -> bool:
    """Whether the draws on one side still come in runs, as after NUTS's rare visits there."""
    centred = inside - inside.mean()
    least = max(_STICKY, _DRIFT / len(inside) ** 0.5)
    return bool(centred[1:] @ centred[:-1] > least * centred @ centred)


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
    for column in columns:
        values, vectors = np.linalg.eigh(moves.information[np.ix_(column, column)])
        whiteners.append(vectors / np.sqrt(values.clip(1e-9 * abs(values[-1]) + 1e-300)))
    correlations = np.zeros((len(leaders), len(leaders)))
    for a, b in itertools.combinations(range(len(leaders)), 2):
        cross = whiteners[a].T @ moves.information[np.ix_(columns[a], columns[b])] @ whiteners[b]
        correlations[a, b] = correlations[b, a] = np.linalg.norm(cross, 2)
    return correlations


def _redraw(
    moves: Moves,
    points: Array,
    term: Term,
    proposal: Proposal,
    rng: np.random.Generator,
    slack: float = _SLACK,
) -> None:
    # The table knows only the start's other terms; the draws know better how doubtful this one is.
    fractions = np.mean(points[:, term.places] > term.valley, axis=0)
    for place in np.flatnonzero((fractions > slack) & (fractions < 1 - slack)):
        proposal = proposal.tilted(int(place), term.valley[place], fractions[place])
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
    """Exchange the two terms' sds, where one is in and the other is out."""
    first, second = rivals
    if max(term.inside(points).mean() for term in rivals) < _SLACK:
        return  # two terms that are mostly out reach each other's place through that state
    places = np.append(first.places, second.places)
    of_first, other = points[:, first.places], points[:, second.places]
    if len(first.places) == len(second.places):
        values = np.hstack([other, of_first])
    else:
        gap = other[:, :1] - of_first[:, :1]
        values = np.hstack([of_first + gap, other - gap])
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
