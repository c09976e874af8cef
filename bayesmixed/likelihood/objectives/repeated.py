"""The exact likelihood of a model for repeated measures, from the paths of its patterns.

It is `LaplaceLikelihood` for such a model. The coefficients γ of log σ are maximised over. They
are few, and as cheap as θ, so a search moves both together.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor, NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.repeated import RepeatedMeasures
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.gaussian import refuse_exact_fit
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.residuals.patterns import correlation_gradient, dense_whitener, fill_paths
from bayesmixed.residuals.weights import positive_diagonal

_STEP = 1e-6  # in γ


class Whitened:
    """The paths in units of their σ, with their missing cells filled in."""

    def __init__(
        self, design: Design, measures: RepeatedMeasures, parameters: Array, of_sigma: Array
    ) -> None:
        self._measures, self._complete = measures, design.residuals.complete_series
        self._values = np.array(design.residuals.values(parameters))
        log_sigmas = measures.sigma_offset + measures.sigma_matrix @ of_sigma
        if design.family.has_noise:
            log_sigmas += np.log(parameters[0])
        self._whitener = dense_whitener(self._complete, self._values)
        self._paths = measures.paths * np.exp(-log_sigmas)[measures.sigma_rows]
        of_correlation, self._missing, self._precision = fill_paths(
            measures.patterns, self._whitener, self._paths
        )
        self.log_jacobian = of_correlation - measures.sigma_counts @ log_sigmas

    def gram(self) -> Array:
        """Of all the matrix's columns and the response, with zeros for those of σ."""
        paths, width = self._paths, len(self._measures.origin)
        white = (paths.reshape(-1, paths.shape[2]) @ self._whitener.T).reshape(len(paths), -1)
        gram, places = np.zeros((width + 1, width + 1)), np.append(self._measures.columns, width)
        gram[places[:, None], places] = white @ white.T
        return gram

    def slopes(self, moments: Array) -> tuple[Array, Array]:
        """Of the log-likelihood, in the correlation's parameters and in each distinct log σ.
        `moments` are the second moments of the negative coefficients, and 1."""
        measures, places = self._measures, np.append(self._measures.columns, -1)
        count, _, visits = self._paths.shape
        mixed = moments[places[:, None], places] @ self._paths.reshape(count, -1)
        paths, mixed = self._paths.reshape(-1, visits), mixed.reshape(-1, visits)
        squares = np.einsum(
            "ak,ak->k", *(x.reshape(count, -1) for x in (paths, mixed @ self._precision))
        )
        by_sigmas = np.bincount(measures.sigma_rows.ravel(), squares, len(measures.sigma_counts))
        series, second = measures.patterns.counts.sum(), paths.T @ mixed + self._missing
        by_values = correlation_gradient(
            self._complete, self._values, self._whitener, series, second
        )
        return by_values, by_sigmas - measures.sigma_counts


def sigma_information(measures: RepeatedMeasures) -> Array:
    """About γ, were the rows independent."""
    return 2 * (measures.sigma_matrix.T * measures.sigma_counts) @ measures.sigma_matrix


class Evaluated(NamedTuple):
    value: float
    gradient: Theta
    by_sigma: Array  # the gradient in γ
    factor: Factor  # of the mean's coefficients, as distances from the origin


class RepeatedLikelihood:
    """The negative log-likelihood at the best γ. Each call starts from the last one's."""

    def __init__(
        self,
        design: Design,
        measures: RepeatedMeasures,
        restricted: bool,
        prior: NormalPrior | None,
        start: Array,
    ) -> None:
        self.design, self.measures, self.restricted = design, measures, restricted
        self._columns, self._is_of_sigma = measures.sigma_columns, design.structure.owners > 0
        self.of_sigma = self._start = start[self._columns]
        self._prior, self._constant = prior, -design.base_measure
        if prior is None:
            refuse_exact_fit(design, np.abs(measures.paths[-1]).max())
            flat_count = np.sum(design.structure.unpenalised & ~self._is_of_sigma)
            self._constant -= restricted * flat_count / 2 * np.log(2 * np.pi)

    def jointly(self, theta: Theta, of_sigma: Array) -> Evaluated:
        design, measures, structure = self.design, self.measures, self.design.structure
        whitened = Whitened(design, measures, theta.family, of_sigma)
        equations, origin = Equations(whitened.gram(), None, None), self._with(of_sigma)
        prior = self._prior and self._prior.gram(structure.width, origin)
        root = PriorRoot.of(structure, theta).holding(self._is_of_sigma)
        integrated = fitted = Factor(equations, root, prior=prior)
        if not self.restricted:
            integrated = Factor(equations, root.holding(structure.unpenalised))
        value = (integrated.log_determinant + fitted.squares) / 2 - whitened.log_jacobian

        residual = np.append(-fitted.uneliminated, 1.0)
        moments = np.outer(residual, residual)
        moments[:-1, :-1] += integrated.covariance
        by_values, by_sigmas = whitened.slopes(moments)
        by_noise = [by_sigmas.sum() / theta.family[0]] if design.family.has_noise else []
        by_sigma = -by_sigmas @ measures.sigma_matrix
        if prior is not None:
            by_sigma -= prior[self._columns] @ residual
        by_others = (
            integrated.gradient(fitted) if len(theta.penalty) else (theta.penalty, theta.roots)
        )
        gradient = Theta.joined(-np.append(by_noise, by_values), *by_others)
        return Evaluated(value + self._constant, gradient, by_sigma, fitted)

    def _with(self, of_sigma: Array) -> Array:
        """The origin of the mean's coefficients, and these."""
        coefficients = self.measures.origin.copy()
        coefficients[self._columns] = of_sigma
        return coefficients

    def _profile(self, theta: Theta) -> Evaluated:
        if len(self._columns):
            root = np.linalg.inv(np.linalg.cholesky(sigma_information(self.measures)))

            def function(step: Array) -> tuple[float, Array]:
                value, _, slope, _ = self.jointly(theta, self.of_sigma + step @ root)
                return value, root @ slope

            best = optimize.minimize(function, 0 * self.of_sigma, jac=True, tol=1e-4)
            self.of_sigma = self.of_sigma + best.x @ root
        return self.jointly(theta, self.of_sigma)

    def __call__(self, theta: Theta) -> tuple[float, Theta]:
        return self._profile(theta)[:2]

    def afresh(self) -> "RepeatedLikelihood":
        other = copy.copy(self)
        other.of_sigma = self._start
        return other

    def mode(self, theta: Theta) -> Mode:
        """Its factor has the observed curvature in γ."""
        design, (_, _, slope, fitted) = self.design, self._profile(theta)
        coefficients, gram = self._with(self.of_sigma) + fitted.uneliminated, fitted.gram.copy()
        steps = _STEP * np.eye(len(slope))
        rises = [self.jointly(theta, self.of_sigma + step).by_sigma - slope for step in steps]
        hessian = np.reshape(rises, steps.shape) / _STEP
        gram[self._columns[:, None], self._columns] = (hessian + hessian.T) / 2
        factor = Factor(Equations(gram, None, None), PriorRoot.of(design.structure, theta))
        terms = design.terms(predictor := design.predictor(coefficients), theta.family)
        weights = positive_diagonal(terms.weight)
        score = fitted.score(np.arange(len(coefficients)))
        return Mode(coefficients, factor, weights, predictor + terms.score / weights, score)
