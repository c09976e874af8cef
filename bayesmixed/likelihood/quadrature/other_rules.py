"""Maximum likelihood by a rule other than adaptive quadrature, or by EM, and that rule's error.

The error is found at the estimate, from a finer rule or from other random nodes. With their
log-likelihood d above ours, and their score g, their maximum lies √(gᵀCg) standard errors away, for
the estimate's covariance C, and d + ½·gᵀCg above.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesmixed.algebra.equations import build_equations, fits_densely
from bayesmixed.algebra.factor import Factor
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.uncertainty import Covariance, degrees_of_freedom, uneliminated_covariance
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.em.expectation import Expectation
from bayesmixed.likelihood.quadrature.likelihood import QuadratureLikelihood
from bayesmixed.likelihood.quadrature.marginal import MarginalLikelihood, marginal_parameters
from bayesmixed.likelihood.quadrature.penalised import Penalised, fit_penalised
from bayesmixed.likelihood.quadrature.schemes import FIRST_DRAWS, Integration, Scheme
from bayesmixed.likelihood.record import Estimate, IntegrationError
from bayesmixed.likelihood.search.maximise import make_objective, maximise
from bayesmixed.likelihood.search.optimise import TOLERANCE
from bayesmixed.likelihood.search.singularities import without_singularities
from bayesmixed.progress import ticker

_REPLICATES, _MAX_ROUNDS = 6, 12
# What is aimed at where the number of points is left open: by fixed rules, and by random ones.
_FIXED, _RANDOM = IntegrationError(0.02, 0.02), IntegrationError(0.2, 0.15)
_ROUGH = 1e-3  # the tolerance of EM under Monte Carlo error


def _is_within(error: IntegrationError, target: IntegrationError) -> bool:
    return error.loglik <= target.loglik and error.estimates <= target.estimates


def fit_by_rule(design: Design, asked: Integration) -> Estimate:
    _check(design, asked)
    scheme = Scheme.of(design.structure, asked)
    problem = _Problem(replace(design, equations="dense"), asked)
    is_open = (asked.points or 1) == 1 or (bool(scheme.draws) and asked.rule == "monte_carlo")
    if asked.algorithm == "em" and (scheme.draws or scheme.rule == "monte_carlo"):
        return problem.estimate(
            *problem.grow(problem.enough(scheme) if is_open and scheme.draws else scheme)
        )
    for rung in problem.enough(scheme).ladder() if is_open else [scheme]:
        fit, error = problem.fit(rung)
        if _is_within(error, _RANDOM if rung.is_random else _FIXED):
            break
    return problem.estimate(rung, fit, error)


def _check(design: Design, asked: Integration) -> None:
    structure = design.structure
    design.residuals.require("A rule of integration")
    if not structure.groups:
        raise ValueError("The model has no random effects to integrate out. Use ml() as it is.")
    if len(structure.groups) == 1:
        return
    if asked.algorithm != "em" or asked.rule in ("gauss_hermite", "qmc"):
        raise ValueError(
            "This rule handles one grouping factor. For several, use ml() as it is; "
            "ml(algorithm='em'), which is Monte Carlo EM; or sample()."
        )
    if not fits_densely(structure):
        raise ValueError(
            "The smaller grouping factors have too many effects to draw together. Use ml() as it "
            "is, or sample()."
        )


class _Problem:
    """It starts at Laplace's fit, and each fit at the one before."""

    def __init__(self, design: Design, asked: Integration) -> None:
        self.design, self.by_em, self.seed = design, asked.algorithm == "em", asked.seed
        search = maximise(without_singularities(make_objective(design, True, None)))
        self.coordinates, self.smooth = search.coordinates, search.theta.penalty
        # EM would take long to leave a variance that is nearly zero.
        self.x = self.coordinates.locate(search.theta, 0.3 if self.by_em else 0.01)
        coefficients = search.objective.mode(search.theta).coefficients
        self.parameters, self.units = marginal_parameters(self.coordinates, coefficients, self.x)

    def likelihood(self, scheme: Scheme, *keys: int, by_em: bool = False) -> MarginalLikelihood:
        """Other keys give other random nodes."""
        rule, draws = scheme.rules(np.random.default_rng([self.seed, *keys]))
        if by_em or draws:
            return Expectation(self.design, rule, self.coordinates, self.x, draws)
        return QuadratureLikelihood(self.design, rule, self.coordinates, self.x)

    def enough(self, first: Scheme) -> Scheme:
        """The fewest points that give the log-likelihood well enough at the start."""
        target = (_RANDOM if first.has_random_nodes else _FIXED).loglik
        with ticker("Choosing the points", None) as tick:
            for scheme in first.ladder():
                # Any draws of the smaller factors are the same in both, so their noise cancels.
                keys = range(1, 4) if scheme.has_random_nodes else [0]
                value = self.likelihood(scheme, 0)(self.parameters)[0]
                others = [self.likelihood(scheme.reference(), k)(self.parameters)[0] for k in keys]
                tick()
                if _bound(np.array(others) - value) < target / 2:
                    break
        return scheme

    def fit(self, scheme: Scheme, key: int = 0) -> tuple[Penalised, IntegrationError]:
        likelihood = self.likelihood(scheme, key, 0, by_em=self.by_em)
        complete, tolerance = None, _ROUGH if self.by_em and scheme.is_random else TOLERANCE
        if isinstance(likelihood, Expectation):
            few = (
                scheme._replace(points=min(scheme.points, 64))
                if scheme.has_random_nodes
                else scheme
            )
            rough = self.likelihood(few, key, 0, by_em=True)
            assert isinstance(rough, Expectation)
            complete = partial(rough.information, units=self.units)
        fit = fit_penalised(
            self.design, likelihood, self.parameters, self.smooth, self.units, complete, tolerance
        )
        self.parameters, self.smooth = fit.parameters, fit.smooth
        value, slope = likelihood(fit.parameters)
        keys = range(1, 1 + (_REPLICATES if scheme.is_random else 1))
        # Under EM with random nodes, it is EM's own noisier score that must be repeated.
        repeats = self.by_em and scheme.is_random
        others = [
            self.likelihood(scheme.reference(), key, k, by_em=repeats)(fit.parameters) for k in keys
        ]
        values, slopes = map(np.array, zip(*others, strict=True))
        return fit, _error(values - value, slopes - slope, fit.covariance, tolerance)

    def grow(self, scheme: Scheme) -> tuple[Scheme, Penalised, IntegrationError]:
        """As with Booth and Hobert, the sample grows when a round's step is lost in its noise."""
        with ticker("Monte Carlo EM", None) as tick:
            for key in range(_MAX_ROUNDS):
                before, (fit, error) = self.parameters, self.fit(scheme, key)
                tick()
                larger = _larger(scheme, error)
                if _is_within(error, _RANDOM) or larger == scheme or key == _MAX_ROUNDS - 1:
                    break
                errors = np.sqrt(fit.covariance.diagonal().clip(1e-300))
                if self._lacks_points(scheme, fit):
                    scheme = scheme.with_more_points()
                elif np.max(np.abs(fit.parameters - before) / errors) < 2 * error.estimates:
                    scheme = larger
        return scheme, fit, error

    def _lacks_points(self, scheme: Scheme, fit: Penalised) -> bool:
        """Whether the rule for the largest factor has an error that no further draws would mend."""
        if not (scheme.draws and scheme.with_more_points().is_affordable):
            return False
        few = scheme._replace(draws=FIRST_DRAWS)
        ours, finer = (self.likelihood(s)(fit.parameters) for s in (few, few.reference()))
        error = _error(
            np.array([finer[0] - ours[0]]), (finer[1] - ours[1])[None], fit.covariance, 0
        )
        return not _is_within(error, IntegrationError(*np.divide(_RANDOM, 4)))

    def estimate(self, scheme: Scheme, fit: Penalised, error: IntegrationError) -> Estimate:
        structure, width = self.design.structure, self.design.structure.width
        likelihood = self.likelihood(scheme._replace(rule="adaptive", points=1))
        x = self.coordinates.snapped(likelihood.all_coordinates(fit.parameters))
        if scheme.is_random:  # noise keeps a deviation from ending at zero exactly
            errors = likelihood.all_coordinates(np.sqrt(fit.covariance.diagonal()))
            of_roots = slice(*self.coordinates.cuts[1:])
            x[of_roots] *= (
                np.abs(x[of_roots]) > min(error.estimates, _RANDOM.estimates) * errors[of_roots]
            )
        theta = self.coordinates.theta(x).replace(penalty=fit.smooth)
        point, columns, _ = likelihood.mode(fit.parameters[:width], theta)
        equations = build_equations(columns.linearised(point.coefficients), point.terms.weight)
        factor = Factor(equations, PriorRoot.of(structure, theta))
        given = Factor(equations, factor.root.holding(np.ones(width, dtype=bool)))
        family = slice(width, width + len(theta.family))
        return Estimate(
            f"ML{' by EM' * self.by_em} ({scheme.description})",
            point.coefficients,
            Covariance.of(factor, uneliminated_covariance(given, fit.covariance[:width, :width])),
            theta,
            fit.covariance[family, family],
            fit.covariance[family, :width],
            np.append(fit.freedom, degrees_of_freedom(factor)[width:]),
            fit.loglik,
            fit.converged,
            integration_error=error,
        )


def _larger(scheme: Scheme, error: IntegrationError) -> Scheme:
    """Doubled as often as the error calls for and is affordable, up to three times."""
    excess = max(error.loglik / _RANDOM.loglik, error.estimates / _RANDOM.estimates)
    for doubling in range(3):
        if excess**2 > 2**doubling and scheme.with_more_draws().is_affordable:
            scheme = scheme.with_more_draws()
    return scheme


def _bound(differences: Array) -> float:
    """Twice their mean or, if it is larger, three times their sd."""
    noise = differences.std(ddof=1) if len(differences) > 1 else 0.0
    return float(np.nan_to_num(max(2 * abs(differences.mean()), 3 * noise), nan=np.inf))


def _error(values: Array, slopes: Array, covariance: Array, tolerance: float) -> IntegrationError:
    """From the references' differences from the fit's own negative log-likelihood and gradient."""
    mean = slopes.mean(axis=0)
    errors = np.sqrt(covariance.diagonal().clip(1e-300))
    shift = max(map(_bound, (slopes @ covariance / errors).T)) + np.sqrt(tolerance)
    gain = np.nan_to_num(mean @ covariance @ mean, nan=np.inf)
    return IntegrationError(float(_bound(values) + gain + 10 * tolerance), float(shift))
