"""Penalised quasi-likelihood (Breslow and Clayton): REML on a working Gaussian model, repeated.

At the current predictor η, with each row's score u and information W, that model is

    z = η + u/W = Jβ + ε,    ε ~ Normal(0, φ/W),

where φ is 1 unless the family is quasi. Its fit gives the next η, until that stops moving.
"""

import contextlib
from dataclasses import replace

import numpy as np

from bayesmixed.algebra.choice import uncertainty
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.errors.family_parameters import family_errors, observed_factor
from bayesmixed.likelihood.gather import gather
from bayesmixed.likelihood.objectives.conditional import conditional_mode
from bayesmixed.likelihood.objectives.initial import initial_coefficients
from bayesmixed.likelihood.pql.working_model import Damping, best_family, working_design
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import Rounds, make_objective, maximise
from bayesmixed.likelihood.search.singularities import without_singularities
from bayesmixed.progress import tracked

MAX_ROUNDS = 300
_PATIENCE = 30  # rounds without a step shorter than all before, after which they drift or cycle


def _start(design: Design) -> tuple[Theta, Array]:
    """Variances and coefficients. A working model takes a dispersion as known, and so cannot see a
    curve that it has absorbed. Laplace's likelihood can."""
    structure, family, coordinates = design.structure, design.family, Coordinates(design)
    if (
        design.has_dispersion
        and not family.is_quasi
        and (structure.smooths or structure.free_curves)
    ):
        with contextlib.suppress(np.linalg.LinAlgError):
            search = maximise(without_singularities(make_objective(design, True, None)))
            return search.theta, search.objective.mode(search.theta).coefficients
    first = coordinates.theta(coordinates.start())
    root, nothing = PriorRoot.of(structure, first), np.zeros(structure.width, dtype=bool)
    mode = conditional_mode(design, root, first.family, None, nothing, initial_coefficients(design))
    return first, mode[0].coefficients


def fit_pql(design: Design) -> Estimate:
    structure, quasi = design.structure, design.family.is_quasi
    first, coefficients = _start(design)
    parameters, rounds = first.family, Rounds()
    predictor, converged = design.predictor(coefficients), False
    damping, movements = Damping(), []
    for _ in tracked(range(MAX_ROUNDS), "Penalised quasi-likelihood"):
        terms = design.terms(predictor, parameters)
        working = working_design(design, predictor, terms.score, terms.information)
        search = rounds.search(working, make_objective(working, True, None, coefficients))
        result, theta = gather(working, search, True), search.theta
        step = result.coefficients - coefficients
        for _ in range(30):
            moved = design.predictor(coefficients + step)
            if (
                np.isfinite(design.terms(moved, parameters).score).all()
                and np.abs(moved - predictor).max() < 5 * design.spread
            ):
                break
            step /= 2
        columns = design.columns(coefficients).linearised(coefficients)
        leverage = result.covariance.of_rows(columns)
        movements.append(np.max((moved - predictor) ** 2 / np.maximum(leverage, 1e-300)))
        converged = bool(movements[-1] < 1e-7)
        coefficients = coefficients + damping.fraction(moved - predictor) * step
        predictor = design.predictor(coefficients)
        if quasi:
            parameters, conditional = theta.family**2, 4 * result.family_covariance
        else:
            best = best_family(design, predictor, leverage, parameters)
            change = np.abs(best.x - np.log(parameters)) / np.sqrt(best.covariance.diagonal())
            converged &= bool(np.all(change < 1e-3))
            parameters, conditional = np.exp(best.x), best.covariance
        if converged:
            if rounds.at_highest_peak():
                break
            movements.clear()
        elif len(movements) - np.argmin(movements) > _PATIENCE:
            break
    prior = PriorRoot.of(structure, result.theta)
    errors = family_errors(design, result.coefficients, parameters, prior, conditional)
    covariance = result.covariance
    if design.family.is_censored:  # the working weights know nothing of which rows are left exact
        factor = observed_factor(design, result.coefficients, parameters, prior)
        covariance = uncertainty(factor, final=True)
    return replace(
        result,
        method="PQL (stochastic)" if result.loglik_error else "PQL",
        theta=result.theta.replace(family=parameters),
        covariance=covariance.plus(errors.directions),
        family_covariance=errors.covariance,
        family_cross=errors.cross(structure.width),
        loglik=np.nan,
        converged=converged and result.converged,
    )
