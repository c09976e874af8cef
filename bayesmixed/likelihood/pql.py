"""Penalised quasi-likelihood (Breslow and Clayton): REML on a working Gaussian model, repeated."""

from dataclasses import replace

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.table import RowTerms, find_family
from bayesmixed.likelihood.conditional import conditional_mode, term_slopes
from bayesmixed.likelihood.coordinates import Coordinates
from bayesmixed.likelihood.initial import initial_coefficients, initial_family
from bayesmixed.likelihood.optimise import Minimum, minimise
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search import gather, make_objective, maximise
from bayesmixed.progress import tracked
from bayesmixed.system.predictor import given_curves, linearised, predictor_at
from bayesmixed.system.uncertainty import row_variances
from bayesmixed.system.variances import PriorRoot

MAX_ROUNDS = 300


def working_design(design: Design, predictor: Array, terms: RowTerms) -> Design:
    """The Gaussian model with the same score and information; its σ is 1 unless quasi."""
    information = np.maximum(terms.information, 1e-12 * terms.information.max())
    family = find_family("gaussian")
    if design.family.name != "quasipoisson":
        family = replace(family, parameters=())
    y, precisions = predictor + terms.score / information, information / design.weights
    return replace(design, family=family, y=y, trials=precisions)


def best_family(design: Design, predictor: Array, leverage: Array, start: Array) -> Minimum:
    """The family's log parameters given the predictor, allowing for what fitting it has used up."""

    def function(logs: Array) -> tuple[float, Array]:
        parameters = np.exp(logs)
        terms = design.terms(predictor, parameters)
        gradient = -terms.parameter_gradient.sum(axis=1)
        for index in range(len(logs)):
            gradient[index] += (
                leverage @ term_slopes(design, predictor, parameters, index).information / 2
            )
        return leverage @ terms.information / 2 - terms.log_density.sum(), gradient * parameters

    return minimise(function, np.log(start), np.full(len(start), design.count / 10))


def fit_pql(design: Design) -> Estimate:
    structure, quasi = design.structure, design.family.name == "quasipoisson"
    parameters, variances = initial_family(design), None
    root = PriorRoot.of(
        structure, (coordinates := Coordinates(design)).variances(coordinates.start())
    )
    nothing = np.zeros(structure.width, dtype=bool)
    start = initial_coefficients(design)
    coefficients = conditional_mode(design, root, parameters, None, nothing, start)[0].coefficients
    predictor, converged = predictor_at(structure, design.rows, coefficients), False
    for _ in tracked(range(MAX_ROUNDS), "Penalised quasi-likelihood"):
        working = working_design(design, predictor, design.terms(predictor, parameters))
        search = maximise(
            working, make_objective(working, True, None, coefficients), False, variances
        )
        result, variances = gather(working, search, True), search.variances
        step = result.coefficients - coefficients
        for _ in range(30):
            moved = predictor_at(structure, design.rows, coefficients + step)
            if (
                np.isfinite(design.terms(moved, parameters).score).all()
                and np.abs(moved - predictor).max() < 5 * design.spread
            ):
                break
            step /= 2
        columns = linearised(given_curves(structure, design.rows, coefficients), coefficients)
        leverage = row_variances(columns, result.covariance.with_rows(columns))
        converged = bool(np.max((moved - predictor) ** 2 / np.maximum(leverage, 1e-300)) < 1e-7)
        coefficients, predictor = coefficients + step, moved
        if quasi:
            parameters, uncertainty = variances.family**2, 4 * result.family_covariance
        else:
            best = best_family(design, predictor, leverage, parameters)
            converged &= bool(
                np.all(
                    np.abs(best.x - np.log(parameters)) < 1e-3 * np.sqrt(best.covariance.diagonal())
                )
            )
            parameters, uncertainty = np.exp(best.x), best.covariance
        if converged:
            break
    return replace(
        result,
        method="PQL",
        variances=result.variances._replace(family=parameters),
        family_covariance=uncertainty,
        family_cross=np.zeros((len(parameters), structure.width)),
        loglik=np.nan,
        converged=converged and result.converged,
    )
