"""One mode's surrogate and the weights of its draws, each made as fine as they need to be."""

import contextlib

import numpy as np

from bayesmixed.common import Array, evenly_spaced
from bayesmixed.likelihood.expansion.objective import ExpandedLikelihood
from bayesmixed.likelihood.expansion.parts import Clusters
from bayesmixed.likelihood.expansion.peak import POINTS, largest_effects, peak_of, rule_of
from bayesmixed.likelihood.expansion.quadratic import Expansion, all_clusters, expand
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.likelihood.quadrature.rules import Rule
from bayesmixed.sampling.corrected.anchors import (
    Expander,
    blended,
    centred,
    covers,
    nearby_mode,
    plausible_positions,
)
from bayesmixed.sampling.corrected.integral import AllRows
from bayesmixed.sampling.corrected.subsample import Subsample, draw_folds, least_rows
from bayesmixed.sampling.corrected.surrogate import Blend
from bayesmixed.sampling.importance import spread
from bayesmixed.sampling.kernels.hyper import theta_at
from bayesmixed.sampling.protocol import Problem
from bayesmixed.sampling.start.point import Start

# A fold starts with so many rows, or with as few as the second where the data have far more.
FOLD_ROWS, _FEWEST_ROWS = 1500, 500
_MOST_ROWS = 100_000  # of a fold, since all folds are held in the memory of one process
# A standard deviation of the error in the log weights moves no posterior mean by more than as many
# of its own standard deviations.
_AIM, MAX_ERROR = 0.02, 0.1
_FOLD_ERROR = 0.15  # which costs 2% of the draws' effective number
_EVEN = 0.4  # the log weights' sd over the plausible φ, below which one expansion will do
_MAX_BLENDS = 4
_RULE_DRAWS, _CHECKED_DRAWS, _COMPARED_DRAWS, _PROBES = 20, 10, 100, 48
_EXPANSION_POINTS = {0: 1, 1: 11, 2: 7, 3: 5}  # for each effect, where the rows are few
_COARSE_POINTS = {0: (), 1: (3,), 2: (3, 4), 3: (3, 4)}  # too few to expand by, but not to weigh


class Weigher:
    def __init__(self, problem: Problem, start: Start) -> None:
        design, structure = problem.design, problem.design.structure
        self._design, self._rng = design, problem.settings.rng
        self.expander, central = _first_expansion(problem, start)
        central, position = centred(self.expander, central, start.position)
        self.start, self._rule = start._replace(position=position), self.expander.rule
        self._all_rows = AllRows(self.expander.clusters, central.point)
        self._expansions, self._expanded_by = Blend.of_one(central), self.expander.rule
        self._surrogate, self.kernel = (
            self._expansions.concave(),
            self.expander.kernel(self._expansions),
        )
        root = self.expander.root_at(self.kernel, position)
        self._covariance = root.T @ root
        self._use_folds(np.clip(30 * FOLD_ROWS**2 / design.row_count, _FEWEST_ROWS, FOLD_ROWS))

        positions = plausible_positions(self.expander, self.kernel, position, self._rng)
        probes = positions[np.arange(_PROBES) % len(positions)]
        noise = self._rng.standard_normal((_PROBES, structure.uneliminated_size))
        values = self.expander.values(probes, self.kernel.draws(probes, noise)[1])
        if not self.log_weights(values).std() < _EVEN:
            # The anchors need a rule and a sample that hold away from the centre too.
            self.refine(values)
            finest = max(self._rule, self.expander.rule, key=lambda rule: len(rule.nodes))
            self.expander = self.expander._replace(rule=finest)
            with contextlib.suppress(np.linalg.LinAlgError):  # an anchor is outside a link's domain
                self._blend(positions)

    def _blend(self, positions: Array) -> None:
        """The better surrogate may put the mass elsewhere, which then gets the anchors."""
        expander, averaging = self.expander, self._folds or self._draw_folds(_MOST_ROWS)
        for _ in range(_MAX_BLENDS):
            self._expansions, averaged = blended(expander, self._expansions, positions, averaging)
            self._surrogate, self.kernel = averaged.concave(), expander.kernel(averaged)
            self._all_rows = AllRows(expander.clusters, averaged.expansions[0].point)
            self._expanded_by = expander.rule
            self._likelihood = self._estimator()
            position = nearby_mode(self.kernel, self.start.position)
            self.start = self.start._replace(position=position)
            positions = plausible_positions(expander, self.kernel, position, self._rng)
            if covers(expander, averaged, positions):
                break

    def _draw_folds(self, rows: float) -> list[Clusters]:
        clusters, centre, seed = *self._all_rows, int(self._rng.integers(2**62))
        return draw_folds(self._design, clusters, centre, self._covariance, rows, seed)

    def _use_folds(self, rows: float) -> None:
        """Of so many rows, unless all rows would be little dearer."""
        rows = max(rows, least_rows(self._design))
        self._fold_rows = rows
        is_worthwhile = rows < min(self._design.row_count / 3, _MOST_ROWS)
        self._folds = self._draw_folds(rows) if is_worthwhile else []
        self._likelihood = self._estimator()

    def _estimator(self) -> AllRows | Subsample:
        if not self._folds:
            return self._all_rows
        return Subsample.of(self._expansions, self._expanded_by, self._folds)

    def log_weights(self, values: Values, progress: bool = False) -> Array:
        with np.errstate(all="ignore"):
            return self._likelihood(self._rule, values, progress) - self._surrogate(values)

    def refine(self, values: Values) -> tuple[float, float]:
        """Choose the rule and the sample for these draws. The results are their errors."""
        count = len(values.uneliminated)
        of_rule = self._choose_rule(values.take(evenly_spaced(count, _RULE_DRAWS)))
        values, exact = values.take(evenly_spaced(count, _COMPARED_DRAWS)), None
        checked = values.take(evenly_spaced(len(values.uneliminated), _CHECKED_DRAWS))
        while isinstance(estimate := self._likelihood, Subsample):
            exact = self._all_rows(self._rule, checked) if exact is None else exact
            # The few checked draws can miss the outer ones, in which most of the error lies.
            of_average, of_fold = np.maximum(
                estimate.errors(self._rule, checked, exact),
                estimate.expected_errors(self._rule, values),
            )
            if (excess := max(of_average / _AIM, of_fold / _FOLD_ERROR)) < 1:
                return of_rule, of_average
            self._use_folds(self._fold_rows * min(max(1.5 * excess**2, 2), 16))
        return of_rule, 0.0

    def _choose_rule(self, values: Values) -> float:
        """The first that two finer ones confirm, or else the finest. The result is its error."""
        effects, rules, logliks, error = largest_effects(self._design), [], [], 0.0
        for points in _COARSE_POINTS[effects] + POINTS[effects]:
            rules.append(Rule.gauss_hermite(points, effects))
            logliks.append(self._likelihood(rules[-1], values))
            if len(logliks) > 2:
                if (error := max(spread(finer - logliks[-3]) for finer in logliks[-2:])) < _AIM:
                    self._rule = rules[-3]
                    return error
                error = spread(logliks[-1] - logliks[-2])
        self._rule = rules[-1]
        return error


def _first_expansion(problem: Problem, start: Start) -> tuple[Expander, Expansion]:
    design, structure = problem.design, problem.design.structure
    peak = peak_of(design) if isinstance(start.objective, ExpandedLikelihood) else None
    rule = rule_of(design, peak.points if peak else _EXPANSION_POINTS[largest_effects(design)])
    prior = problem.priors.as_normal(structure.unpenalised)
    expander = Expander(design, all_clusters(design), rule, start.hyper, prior)
    if peak:
        return expander, peak.expansion
    theta = theta_at(start.position, start.hyper)
    uneliminated = start.objective.mode(theta).coefficients[: structure.uneliminated_size]
    point = Values.of(structure, uneliminated, theta)
    return expander, expand(design, expander.clusters, rule, point)
