"""One grouping factor's effects, integrated out of its clusters' rows draw after draw."""

import numpy as np
from scipy import special

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import Outcomes
from bayesmixed.families.rows import RowTerms
from bayesmixed.likelihood.quadrature.rules import Spread, adaptive_rule
from bayesmixed.populations.normal import Integral
from bayesmixed.results.densities.pointwise import log_densities

# Points for each effect, by the number of effects. The first draws try all of these rules.
_RULES = {1: (5, 9, 21), 2: (4, 6, 9), 3: (3, 5)}
_TRIAL_DRAWS, _TOLERANCE = 20, 2e-3
_RANDOM_POINTS, _WIDENING = 64, 1.2


class ClusterIntegrator:
    """Each draw starts from the last one's modes, and keeps the smallest rule that was enough.

    `is_exact` says that the rows are Gaussian in these effects.
    """

    def __init__(
        self,
        design: Design,
        codes: Array,
        effects: int,
        is_exact: bool,
        random_points: bool,
        rng: np.random.Generator,
    ) -> None:
        self._design, self._codes, self._is_exact, self._rng = design, codes, is_exact, rng
        self._row_codes = codes[: len(design.y)]  # the same for every predictor
        self._modes, self._draws = np.zeros((int(codes.max()) + 1, effects)), 0
        self._ones = np.ones(len(self._modes))
        sizes = () if random_points else _RULES.get(effects, ())
        self._rules = [adaptive_rule(points, effects) for points in sizes]

    def move_to(
        self, predictor: Array, covariates: Array, root: Array, parameters: Array, precision: Array
    ) -> None:
        """Take the next draw. The predictor is without these effects."""
        outcomes = self._design.outcomes
        self._predictor, self._covariates, self._root = predictor, covariates, root
        self._outcomes = outcomes._replace(precision=outcomes.precision * precision)
        self.parameters, self._draws = parameters, self._draws + 1

    def over_points(self, locations: Array, masses: Array) -> Integral:
        effects = np.tile(locations[:, None, None], (1, len(self._modes), 1))
        return self._normalised(self._densities(effects) + np.log(masses)[:, None], effects)

    def over_normal(self) -> Integral:
        spread, size = self._find_modes(), self._modes.shape[1]
        if self._is_exact:
            density = self._joint(self._modes[None])[0] + spread.log_volume
            noise = self._rng.standard_normal(self._modes.shape)
            drawn = self._modes + np.einsum("ia,iab->ib", noise, spread.inverse)
            return Integral(density, drawn[None] @ self._root.T, self._ones[None], self._ones)
        if not self._rules:
            noise = self._rng.standard_normal((_RANDOM_POINTS, size))
            log_weights = np.log(_WIDENING**size / _RANDOM_POINTS) + np.sum(noise**2, axis=1) / 2
            return self._by_rule(spread, _WIDENING * noise, log_weights)
        tried = self._rules if self._draws <= _TRIAL_DRAWS else self._rules[:1]
        integrals = [self._by_rule(spread, *rule) for rule in tried]
        errors = [np.abs(own.log_density - integrals[-1].log_density).max() for own in integrals]
        self._rules = self._rules[int(np.argmax(np.less(errors, _TOLERANCE))) :]
        return integrals[-1]

    def at_modes(self) -> tuple[Array, Array, Array]:
        design, effects = self._design, self._modes @ self._root.T
        terms = self._terms(effects)
        squares = np.bincount(self._codes, terms.score**2 / terms.information[0, 0])
        sizes = np.bincount(self._codes, design.weights)
        return effects, sizes, squares + np.sum(self._modes**2, axis=1)

    def _at(self, effects: Array) -> Array:
        by_row = effects[..., self._codes, :]
        return self._predictor + np.einsum("an,...na->...n", self._covariates, by_row)

    def _terms(self, effects: Array) -> RowTerms:
        family, weights = self._design.family, self._design.weights
        if not self._design.residuals.are_independent:
            return self._design.terms(self._at(effects), self.parameters)
        return RowTerms(family, self._outcomes, self._at(effects), self.parameters, weights)

    def _densities(self, effects: Array) -> Array:
        """Points by clusters."""
        design, count = self._design, len(effects)
        if not design.residuals.are_independent:
            constant = design.family.base_measure(design.outcomes)
            rows = (self._terms(own).log_density + constant for own in effects)
            return np.array([np.bincount(self._row_codes, own) for own in rows])
        tiled = Outcomes(*(np.tile(part, count) for part in self._outcomes))
        # All points' rows of one predictor must lie together.
        predictors = self._at(effects).reshape(count, -1, len(design.y)).swapaxes(0, 1).ravel()
        by_row = log_densities(design.family, tiled, predictors, self.parameters)
        by_row = np.nan_to_num(by_row, nan=-1e100).reshape(count, -1)
        return np.array([np.bincount(self._row_codes, design.weights * own) for own in by_row])

    def _joint(self, points: Array) -> Array:
        """The same for standardised effects, with their prior."""
        return self._densities(points @ self._root.T) - np.sum(points**2, axis=2) / 2

    def _by_rule(self, spread: Spread, nodes: Array, log_weights: Array) -> Integral:
        points = self._modes + spread.shifts(nodes)
        logs = self._joint(points) + log_weights[:, None] + spread.log_volume
        return self._normalised(logs, points @ self._root.T)

    def _normalised(self, logs: Array, effects: Array) -> Integral:
        totals = special.logsumexp(logs, axis=0)
        return Integral(totals, effects, np.exp(logs - totals), self._ones)

    def _find_modes(self) -> Spread:
        """Newton's method. An inexact mode only costs the rule efficiency."""
        loadings = self._root.T @ self._covariates
        for _ in range(30):
            terms = self._terms(self._modes @ self._root.T)
            weights, score = terms.node_weight, np.nan_to_num(terms.score)
            weights = np.nan_to_num(weights) if self._design.residuals.are_independent else weights
            spread = Spread.of(self._codes, len(self._modes), loadings, weights)
            pulls = np.array([np.bincount(self._codes, score * row) for row in loadings]).T
            whitened = np.einsum("iab,ib->ia", spread.inverse, pulls - self._modes)
            step = np.einsum("ia,iab->ib", whitened, spread.inverse)
            if not self._is_exact:
                step /= np.abs(step).max(axis=1, keepdims=True).clip(1)
            self._modes = self._modes + step
            if self._is_exact or np.abs(whitened).max() < 0.05:
                break
        return spread
