"""Fits whose random effects are integrated out accurately: by which integral, and how finely."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, singledispatch
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesmixed.algebra.equations import fits_densely
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.peak import (
    FEW_EFFECTS,
    Peak,
    has_many_rows,
    largest_effects,
    peak_of,
)
from bayesmixed.likelihood.gather import flat_prior_volume
from bayesmixed.likelihood.integrals.by_expansion import ByExpansion, Drift
from bayesmixed.likelihood.integrals.by_quadrature import ByQuadrature
from bayesmixed.likelihood.integrals.constrained import Constrained, without_constraints
from bayesmixed.likelihood.integrals.newton import Maximum, Newton
from bayesmixed.likelihood.integrals.propagation import (
    MOST_PREDICTORS,
    Propagation,
    random_predictors,
)
from bayesmixed.likelihood.integrals.protocol import Evaluation, Integral
from bayesmixed.likelihood.integrals.remainder import Remainder
from bayesmixed.likelihood.objectives.initial import off_plateaus
from bayesmixed.likelihood.quadrature.schemes import Scheme
from bayesmixed.likelihood.record import Estimate, IntegrationError
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import make_objective, maximise
from bayesmixed.likelihood.search.optimise import TOLERANCE
from bayesmixed.likelihood.search.singularities import without_singularities
from bayesmixed.progress import ticker

_AIM = 0.01  # of the quadrature's error, in standard errors
# Quadrature leaves the smaller factors to Laplace, in dense equations. That takes at least so many
# observations a level.
_FEW_ROWS = 10
_MAX_EXPANSIONS = 8
_CHEAP_NODES, _MOST_CELLS = 250, 3 * 10**6  # a rule is refined while it has either

_Leave = Callable[[Integral], Remainder]


def needs_integral(design: Design) -> bool:
    """Whether it has normal effects for which Laplace's approximation is not exact."""
    family, predictors = design.family, random_predictors(design, broad_columns(design))
    if not design.population.is_normal or family.is_quasi:
        return False
    return bool(predictors) and not (design.is_normal and predictors == [0])


def is_integrated(design: Design) -> bool:
    """Whether it needs an integral, and one of ours can take it."""
    if not needs_integral(design) or not design.residuals.factorises:
        return False
    return _takes_propagation(design) or suits_quadrature(design, broad_columns(design))


def fit_integrated(
    design: Design,
    restricted: bool,
    points: int | None,
    start: tuple[Theta, Array] | None = None,
) -> Estimate:
    """By quadrature on so many points or, without that number, by what suits the model. `start` has
    a rougher fit's variances and coefficients, and is by default Laplace's."""
    if points is not None:
        _require_quadrature(design)
    coordinates, structure = Coordinates(design), design.structure

    def leave(integral: Integral) -> Remainder:
        return Remainder.of(coordinates, integral.columns, integral.groups, restricted)

    columns = broad_columns(design) if points is None else np.ones(structure.width, dtype=bool)
    peak = None
    if points is None and _suits_expansions(design, columns):
        with contextlib.suppress(np.linalg.LinAlgError):
            peak = peak_of(design)
    if peak:
        coefficients = peak.expansion.point.uneliminated
        search = _Search(coordinates, peak.theta, coefficients, columns, leave)
        newton, best, error = search.by_expansion(peak)
    else:
        search = _Search(coordinates, *(start or _by_laplace(design)), columns, leave)
        newton, best, error = search.maximise(points)

    size, theta = len(best.point.coefficients), coordinates.theta(best.point.x)
    moves, family = best.directions[:size], best.directions[size:][: len(theta.family)]
    if isinstance(newton.integral, Constrained):
        moves = newton.integral.constrained(best.point.coefficients)[1] @ moves
    whole = newton.integral.with_effects(
        best.point.coefficients, theta, best.factor.covariance, moves
    )
    freedom, count = whole.degrees_of_freedom.copy(), columns.sum()
    removed = best.factor.inverse.diagonal() * newton.remainder.penalised
    freedom[np.flatnonzero(columns)] = 1 - removed[:count]
    cross = np.zeros((len(family), structure.width))
    cross[:, columns] = family @ moves[:count].T
    qualifiers = newton.integral.description + ", stochastic" * (whole.loglik_error > 0)
    return Estimate(
        f"{'REML' if restricted else 'ML'} ({qualifiers})",
        whole.coefficients,
        whole.covariance,
        theta,
        best.covariance[: len(family), : len(family)],
        cross,
        freedom,
        best.loglik + restricted * (_flat_constant(newton) + flat_prior_volume(design)),
        best.converged,
        loglik_error=whole.loglik_error,
        integration_error=error,
    )


def _by_laplace(design: Design) -> tuple[Theta, Array]:
    """REML's coefficients sit at their mode, which keeps the approximation from false peaks."""
    search = maximise(without_singularities(make_objective(design, True, None)), rough=True)
    return search.theta, search.objective.mode(search.theta).coefficients


class Refined(NamedTuple):
    theta: Theta
    coefficients: Array  # the matrix's, and then those of any factors that the integral leaves
    evaluation: Evaluation  # there
    moves: Array  # directions in which the variances' uncertainty moves the matrix's coefficients
    family_covariance: Array
    family_cross: Array
    converged: bool


def refined(design: Design, theta: Theta, coefficients: Array, directions: Array) -> Refined:
    """From a rougher fit, the maximum of the restricted likelihood, where the matrix's coefficients
    move only along the columns of `directions`, and have no prior."""
    coordinates, width = Coordinates(design), design.structure.width

    def leave(integral: Integral) -> Remainder:
        return Remainder.along(coordinates, coefficients, directions, integral.groups)

    columns = np.ones(width, dtype=bool)
    newton, best, _ = _Search(coordinates, theta, coefficients, columns, leave).maximise(None)
    (origin, basis), point = newton.remainder[:2], best.point
    theta, uneliminated = coordinates.theta(point.x), origin + basis @ point.coefficients
    moves, of_others = np.split(best.directions, [len(point.coefficients)])
    moves, count = basis[:width] @ moves, len(theta.family)
    return Refined(
        theta,
        uneliminated,
        newton.integral(uneliminated, theta),
        moves,
        best.covariance[:count, :count],
        of_others[:count] @ moves.T,
        best.converged,
    )


def _flat_constant(newton: Newton) -> float:
    remainder = newton.remainder
    return float((~remainder.penalised & ~remainder.of_parameters).sum() / 2 * np.log(2 * np.pi))


@singledispatch
def broad_columns(design: Design) -> Array:
    """Marks the matrix's columns but for those that rest on few rows each, as effects do."""
    columns = np.ones(design.structure.width, dtype=bool)
    for smooth in design.structure.smooths:
        if smooth.few_rows_each:
            columns[smooth.penalised] = False
    return columns


def _takes_propagation(design: Design) -> bool:
    """Where a cluster's heavy-tailed rows disagree, their sites take turns, and never settle."""
    is_few = len(random_predictors(design, broad_columns(design))) <= MOST_PREDICTORS
    return is_few and design.family.light_tailed() is None


def _takes_quadrature(design: Design) -> bool:
    structure = design.structure
    if not structure.groups or not design.residuals.are_independent or structure.sparse_blocks:
        return False
    return len(structure.groups) == 1 or (
        fits_densely(structure) and structure.predictor_map.is_linear
    )


def _require_quadrature(design: Design) -> None:
    if not _takes_quadrature(design):
        what = design.residuals.label or "the effects of this model"
        raise ValueError(
            f"A number of points asks for quadrature, which cannot integrate over {what}. Leave "
            "points out, or use sample()."
        )


@singledispatch
def suits_quadrature(design: Design, columns: Array) -> bool:
    """Its nodes multiply with the effects, and it leaves smaller factors to Laplace. But it needs
    no row's neighbours, and bears a posterior of several peaks."""
    structure, is_multimodal = design.structure, design.family.is_multimodal
    predictors = len(random_predictors(design, columns))
    if not (_takes_quadrature(design) and columns.all()):
        return False
    *smaller, largest = (structure.groups[group] for group in structure.order)
    if structure.uneliminated_size - structure.width > FEW_EFFECTS:
        return False
    if not _takes_propagation(design):
        return Scheme.for_largest(structure, None).is_affordable
    if len(largest.effects) > max(2 + is_multimodal, predictors):
        return False
    if is_multimodal or not smaller:
        return True
    # With more rows a level than this, expectation propagation is as accurate, and far quicker.
    trials = design.response.weights @ design.response.trials
    return bool(smaller[-1].level_count <= trials / _FEW_ROWS < largest.level_count)


def _suits_expansions(design: Design, columns: Array) -> bool:
    """With many rows, they are quicker than expectation propagation wherever nodes are few."""
    if not (design.structure.groups and columns.all() and has_many_rows(design)):
        return False
    return largest_effects(design) <= 2 or suits_quadrature(design, columns)


class _Search:
    """From Laplace's fit to the maximum, with as fine a rule as that needs."""

    def __init__(
        self,
        coordinates: Coordinates,
        theta: Theta,
        coefficients: Array,
        columns: Array,
        leave: _Leave,
    ) -> None:
        self.design = without_constraints(coordinates.design)
        self.structure = coordinates.design.structure  # with them
        self.coordinates, self.leave = coordinates, leave
        self.columns, self.coefficients = columns, coefficients
        # Laplace's approximation may have put a variance at zero, where no slope leads away.
        self.theta = theta.replace(family=off_plateaus(self.design, theta.family))
        self.x = coordinates.locate(self.theta, nearest=0.3)

    def maximise(self, points: int | None) -> tuple[Newton, Maximum, IntegrationError | None]:
        with ticker("Integrating the effects out", None) as tick:
            if points is not None or suits_quadrature(self.design, self.columns):
                return self._by_quadrature(points, tick)
            theta = self.coordinates.theta(self.x)
            newton, start = self._newton(
                Propagation(self.design, self.columns, self.coefficients, theta)
            )
            return newton, newton.maximise(start, self.x, tick), None

    def by_expansion(self, peak: Peak) -> tuple[Newton, Maximum, IntegrationError | None]:
        """Each maximum is checked by a finer rule's expansion around it, which is the next."""
        structure, x = self.structure, self.x
        of_parameters = structure.unpenalised & ~self.design.locations[structure.owners]
        drift = Drift.of(self.design, peak, np.flatnonzero(of_parameters))
        integral, start = ByExpansion(self.design, peak.expansion, peak.points, drift), None
        with ticker("Integrating the effects out", None) as tick:
            for _ in range(_MAX_EXPANSIONS):
                newton, first = self._newton(integral)
                best = newton.maximise(first if start is None else start, x, tick)
                start, x = best.point.coefficients, np.where(best.point.x == 0, 0.01, best.point.x)
                integral = integral.finer_at(start, self.coordinates.theta(best.point.x))
                if (error := _error(newton, best, integral)).estimates <= _AIM:
                    break
        return newton, best, error

    def _newton(self, integral: Integral) -> tuple[Newton, Array]:
        """With the start of its coefficients."""
        remainder, structure = self.leave(integral), self.structure
        is_integrated = structure.penalties[:, ~self.columns].any(axis=1) & np.isnan(structure.held)
        free = ~remainder.coordinates
        free[slice(*self.coordinates.cuts[:2])] = is_integrated
        unconstrained = structure.predictor_map.unconstrained(self.coefficients)
        uneliminated = unconstrained[: structure.uneliminated_size]
        given = np.append(
            uneliminated[: structure.width][self.columns], uneliminated[structure.width :]
        )
        start = (given[: len(remainder.origin)] - remainder.origin) @ remainder.basis
        return Newton(self._constrained(integral), remainder, self.coordinates, free), start

    def _constrained(self, integral: Integral) -> Integral:
        has_constraint = self.structure.predictor_map.constraint
        return Constrained(integral, self.structure) if has_constraint else integral

    def _by_quadrature(
        self, points: int | None, tick: Callable[[], None]
    ) -> tuple[Newton, Maximum, IntegrationError]:
        design = replace(self.design, equations="dense")
        first = Scheme.for_largest(design.structure, points)
        ladder = [first] if first.has_random_nodes else list(self._affordable(first))
        # A far peak, such as an outlier's, shows only under the widest rule.
        widest = ladder[-1] if design.family.is_multimodal else None
        schemes = self._fine_enough(design, ladder, widest) if points is None else [first]
        start, x = None, self.x
        for scheme in schemes:
            newton, laplace = self._newton(ByQuadrature(design, scheme))
            best = newton.maximise(laplace if start is None else start, x, tick)
            start, x = best.point.coefficients, np.where(best.point.x == 0, 0.01, best.point.x)
            finer = scheme.reference() if widest in (None, scheme) else widest
            finer = scheme.with_more_points() if scheme.has_random_nodes else finer
            error = _error(newton, best, self._constrained(ByQuadrature(design, finer)))
            if best.converged and error.estimates <= _AIM:
                break
        return newton, best, error

    def _affordable(self, first: Scheme) -> Iterator[Scheme]:
        for scheme in first.ladder():
            is_cheap = scheme.nodes * self.design.row_count <= _MOST_CELLS
            if scheme == first or scheme.nodes <= _CHEAP_NODES or is_cheap:
                yield scheme

    def _fine_enough(
        self, design: Design, schemes: list[Scheme], widest: Scheme | None
    ) -> list[Scheme]:
        """From the first that gives the log-likelihood well at the start. An error in it moves the
        estimates by less, the more clusters share it."""
        at = self.coefficients[: design.structure.uneliminated_size], self.coordinates.theta(self.x)

        @cache
        def value(scheme: Scheme) -> float:
            return ByQuadrature(design, scheme).evaluate(*at, with_curvature=False).value

        clusters = design.structure.groups[design.structure.order[-1]].level_count
        for place, (scheme, finer) in enumerate(pairwise(schemes)):
            if (
                abs(value(scheme) - value(widest or finer))
                < _AIM / 2 * max(clusters / 100, 1) ** 0.5
            ):
                return schemes[place:]
        return schemes[-1:]


def _error(newton: Newton, best: Maximum, finer: Integral) -> IntegrationError:
    """Twice the distance that a finer rule suggests."""
    point = newton.point(best.point.coefficients, best.point.x)
    try:
        other = newton.point(point.coefficients, point.x, finer)
    except np.linalg.LinAlgError:
        return IntegrationError(np.inf, np.inf)
    shift = best.shift(other.gradient - point.gradient)
    of_loglik = 2 * abs(other.value - point.value) + shift**2 + 10 * TOLERANCE
    return IntegrationError(float(of_loglik), float(2 * shift + np.sqrt(TOLERANCE)))
