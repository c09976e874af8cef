"""One grouping factor's effects, integrated out of its clusters' rows draw after draw."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.likelihood.quadrature.integrator import ClusteredRows, Nodes, finite
from bayesmixed.likelihood.quadrature.rules import Rule, Spread
from bayesmixed.populations.normal import Integral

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
        self._rules = [Rule.gauss_hermite(points, effects) for points in sizes]

    def move_to(
        self, predictor: Array, covariates: Array, root: Array, parameters: Array, precision: Array
    ) -> None:
        """Take the next draw. The predictor is without these effects."""
        outcomes = self._design.outcomes
        self._predictor, self._covariates, self._root = predictor, covariates, root
        self._outcomes = outcomes._replace(precision=outcomes.precision * precision)
        self.parameters, self._draws = parameters, self._draws + 1

    def over_points(self, locations: Array, masses: Array) -> Integral:
        effects = np.tile(locations[:, None], (1, len(self._modes), 1))
        rule = Rule(effects, np.log(masses)[:, None], np.ones(len(masses)))
        logs = self._log_integrand(effects, np.eye(locations.shape[1])) + np.sum(effects**2, 2) / 2
        return self._integral(rule, logs, effects)

    def over_normal(self) -> Integral:
        spread, size = self._find_modes(), self._modes.shape[1]
        if self._is_exact:
            density = self._log_integrand(self._modes[None], self._root)[0] + spread.log_volume
            noise = self._rng.standard_normal(self._modes.shape)
            drawn = self._modes + np.einsum("ia,iab->ib", noise, spread.inverse)
            return Integral(density, drawn[None] @ self._root.T, self._ones[None], self._ones)
        if not self._rules:
            noise = self._rng.standard_normal((_RANDOM_POINTS, 1, size))
            logs = np.log(_WIDENING**size / _RANDOM_POINTS) + np.sum(noise**2, axis=2) / 2
            return self._by_rule(spread, Rule(_WIDENING * noise, logs, np.ones(len(noise))))
        tried = self._rules if self._draws <= _TRIAL_DRAWS else self._rules[:1]
        integrals = [self._by_rule(spread, rule) for rule in tried]
        errors = [
            np.abs(integral.log_density - integrals[-1].log_density).max() for integral in integrals
        ]
        self._rules = self._rules[int(np.argmax(np.less(errors, _TOLERANCE))) :]
        return integrals[-1]

    def at_modes(self) -> tuple[Array, Array, Array]:
        design, effects = self._design, self._modes @ self._root.T
        terms = self._terms(effects)
        squares = np.bincount(self._codes, terms.score**2 / terms.information[0, 0])
        sizes = np.bincount(self._codes, design.weights)
        return effects, sizes, squares + np.sum(self._modes**2, axis=1)

    def _terms(self, effects: Array) -> RowTerms:
        design = self._design
        predictor = self._predictor + np.einsum("an,na->n", self._covariates, effects[self._codes])
        if not design.residuals.are_independent:
            return design.terms(predictor, self.parameters)
        return RowTerms(design.family, self._outcomes, predictor, self.parameters, design.weights)

    def _log_integrand(self, points: Array, root: Array) -> Array:
        """Points by clusters, for the standardised effects that this root multiplies."""
        design, codes, count = self._design, self._row_codes, len(self._row_codes)
        constant = np.bincount(codes, design.weights * design.family.base_measure(self._outcomes))
        if not design.residuals.are_independent:
            logs = [np.bincount(codes, self._terms(a @ root.T).log_density) for a in points]
            return constant + logs - np.sum(points**2, axis=2) / 2
        rows = ClusteredRows(design.family, self._outcomes, design.weights, codes, len(constant))
        loadings = (root.T @ self._covariates).reshape(len(root), -1, count)
        nodes = Nodes(rows, self._predictor.reshape(-1, count), loadings, self.parameters, points)
        return constant + nodes.log_integrand()

    def _by_rule(self, spread: Spread, rule: Rule) -> Integral:
        points = self._modes + spread.shifts(rule.nodes)
        logs = self._log_integrand(points, self._root) + spread.log_volume
        return self._integral(rule, logs, points @ self._root.T)

    def _integral(self, rule: Rule, logs: Array, effects: Array) -> Integral:
        totals, probabilities = rule.integrate(logs)
        return Integral(totals, effects, probabilities, self._ones)

    def _find_modes(self) -> Spread:
        """Newton's method. An inexact mode only costs the rule efficiency."""
        loadings = self._root.T @ self._covariates
        for _ in range(30):
            terms = self._terms(self._modes @ self._root.T)
            weights, score = terms.node_weight, finite(terms.score, 0)
            weights = finite(weights, 0) if self._design.residuals.are_independent else weights
            spread = Spread.of(self._codes, len(self._modes), loadings, weights)
            gradients = np.array([np.bincount(self._codes, score * row) for row in loadings]).T
            whitened = np.einsum("iab,ib->ia", spread.inverse, gradients - self._modes)
            step = np.einsum("ia,iab->ib", whitened, spread.inverse)
            if not self._is_exact:
                step /= np.abs(step).max(axis=1, keepdims=True).clip(1)
            self._modes = self._modes + step
            if self._is_exact or np.abs(whitened).max() < 0.05:
                break
        return spread
