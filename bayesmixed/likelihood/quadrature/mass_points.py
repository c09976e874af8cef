"""Nonparametric maximum likelihood: random effects on a few mass points (Aitkin 1999).

With locations zₖ and masses πₖ, the log-likelihood is

    Σᵢ log Σₖ πₖ·p(yᵢ | ηᵢ + Zᵢzₖ),    with Σ πₖzₖ = 0.

EM from several starts finds its highest peak, and Newton's method finishes there.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.algebra.uncertainty import Covariance
from bayesmixed.common import Array
from bayesmixed.design.checks.mass_points import carriers_of_means
from bayesmixed.design.design import Design
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.protocol import Opening
from bayesmixed.likelihood.quadrature.penalised import fit_penalised
from bayesmixed.likelihood.quadrature.point_starts import starting_locations
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.maximise import make_objective, maximise
from bayesmixed.likelihood.search.singularities import without_singularities
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.progress import tracked
from bayesmixed.residuals.weights import weighted

_EM_STEPS = 200


class State(NamedTuple):
    coefficients: Array
    family: Array
    locations: Array  # points by effects
    masses: Array


def _of_points(design: Design) -> Array:
    """Effects by the rows of all predictors: what the points multiply."""
    return design.rows.covariates[0]


def _in_effects(design: Design, by_predictor: Array) -> Array:
    """A size of the predictor, in the units of each effect."""
    (term,) = design.structure.random_terms
    return by_predictor[term.predictor] / term.grouping.spreads


def _after_first(distances: Array, effects: int) -> Array:
    """Points by effects, with the first point at zero."""
    return np.append(np.zeros(effects), distances).reshape(-1, effects)


def expectation(design: Design, state: State) -> tuple[Array, Array, list[RowTerms]]:
    """Each cluster's log-likelihood, the memberships (points by clusters), and each point's row
    terms."""
    predictor = design.rows.offset + design.rows.matrix @ state.coefficients
    terms = [
        design.terms(predictor + z @ _of_points(design), state.family) for z in state.locations
    ]
    codes = design.rows.codes[0][: len(design.y)]
    logs = np.array([np.bincount(codes, term.log_density) for term in terms])
    logs += np.log(state.masses)[:, None]
    totals = special.logsumexp(logs, axis=0)
    return totals, np.exp(logs - totals), terms


def _expected(design: Design, memberships: Array, terms: list[RowTerms], part: str) -> Array:
    """By point: that part of the rows' terms, times each row's membership."""
    values = np.array([getattr(term, part) for term in terms])
    by_row = memberships[:, design.rows.codes[0][: values.shape[-1]]]
    return values * np.expand_dims(by_row, tuple(range(1, values.ndim - 1)))


def _run_em(design: Design, state: State, precisions: Array) -> tuple[float, State]:
    """EM with one scoring step in each M-step, halved until the penalised likelihood rises."""
    matrix, width, of_points = design.rows.matrix[:], len(state.coefficients), _of_points(design)
    spreads = _in_effects(design, design.spreads)

    def evaluate(state: State) -> tuple[float, Array, list[RowTerms]]:
        logs, memberships, terms = expectation(design, state)
        return (
            logs.sum() + design.base_measure - precisions @ state.coefficients**2 / 2,
            memberships,
            terms,
        )

    value, memberships, terms = evaluate(state)
    for _ in range(_EM_STEPS if np.isfinite(value) else 0):
        score, weight, by_family = (
            _expected(design, memberships, terms, part)
            for part in ("score", "information", "parameter_gradient")
        )
        gram = weighted(weight.sum(axis=0), matrix.T) @ matrix + np.diag(precisions)
        # The first point stays put, since the coefficients move all of them.
        scores = np.array([weighted(at_point, of_points) for at_point in weight[1:]])
        cross, blocks = (
            np.vstack(scores @ matrix),
            scores @ of_points.T + np.diag(1e-9 / spreads**2),
        )
        hessian = np.block([[gram, cross.T], [cross, linalg.block_diag(*blocks)]])
        slope = np.append(
            score.sum(axis=0) @ matrix - precisions * state.coefficients, score[1:] @ of_points.T
        )
        step = np.linalg.solve(hessian, slope)
        by_logs = by_family.sum(axis=0) * state.family[:, None]
        log_step = (by_logs.sum(axis=1) / (by_logs**2 / design.weights).sum(axis=1)).clip(-1, 1)
        for size in 0.5 ** np.arange(12):
            trial = State(
                state.coefficients + size * step[:width],
                state.family * np.exp(size * log_step),
                state.locations + size * _after_first(step[width:], len(spreads)),
                memberships.mean(axis=1).clip(1e-12),
            )
            if (tried := evaluate(trial))[0] >= value:
                break
        if not tried[0] > value + 1e-5:
            break
        state, (value, memberships, terms) = trial, tried
    return (value if np.isfinite(value) else -np.inf), state


def _best_of_starts(design: Design, prior: NormalPrior | None = None) -> tuple[State, Theta, Array]:
    """EM from several spreads and skews of the normal fit's effects; also that fit's variances and
    its predictors' noises.
    """
    structure, points = design.structure, design.structure.groups[0].spec.mass_points
    search = maximise(without_singularities(make_objective(design, prior is not None, prior)))
    theta = search.theta
    coefficients, effects = np.split(search.objective.mode(theta).coefficients, [structure.width])
    noises, carriers = search.coordinates.sizes.noises, carriers_of_means(design)
    of_effects = np.linalg.norm(theta.roots[0], axis=1).clip(0.3 * _in_effects(design, noises))
    sd = of_effects @ structure.groups[0].spreads
    sds = structure.diagonal_prior.sds(theta.penalty)[0].clip(1e-6 * sd)
    precisions = ~structure.unpenalised / sds**2
    starts = starting_locations(effects.reshape(len(of_effects), -1).T, of_effects, points)
    masses = np.full(points, 1 / points)
    with np.errstate(all="ignore"):
        runs = [
            _run_em(design, State(coefficients, theta.family, locations, masses), precisions)
            for locations in tracked(starts, "Trying starts")
        ]
    state = max(runs, key=lambda run: run[0])[1]
    order, mean = np.argsort(state.locations[:, 0]), state.masses @ state.locations
    coefficients = state.coefficients + carriers @ mean
    centred = State(coefficients, state.family, state.locations[order] - mean, state.masses[order])
    return centred, theta, noises


def open_mass_points(design: Design, prior: NormalPrior, theta: Theta | None) -> Opening:
    """The best of EM's starts, beside the model with normal effects."""
    if theta is not None:
        raise ValueError("A model with mass points finds its own start. Leave `start` out.")
    state, theta, _ = _best_of_starts(design, prior)
    points = MassPoints(state.locations, state.masses, expectation(design, state)[1].T)
    return Opening(make_objective(design, True, prior), theta, points)


class PointsLikelihood:
    """A negative log-likelihood. Its parameters are the coefficients, the logarithms of the
    family's parameters, and the other points' distances from the first and log odds against it."""

    def __init__(self, design: Design, state: State, noises: Array) -> None:
        self.design, structure = design, design.structure
        self.cuts = np.cumsum([structure.width, len(state.family), state.locations[1:].size])
        others = (
            (state.locations[1:] - state.locations[0]).ravel(),
            np.log(state.masses[1:] / state.masses[0]),
        )
        self.start = np.concatenate([state.coefficients, np.log(state.family), *others])
        self.units = np.full(len(self.start), design.count**-0.5)  # rough standard errors
        self.units[: structure.width] *= noises[structure.owners]
        self.units[self.cuts[1] : self.cuts[2]] *= np.tile(
            _in_effects(design, noises), len(state.masses) - 1
        )

    def unpack(self, parameters: Array) -> State:
        coefficients, logs, distances, logits = np.split(parameters, self.cuts)
        masses = special.softmax(np.append(0, logits))
        locations = _after_first(distances, len(_of_points(self.design)))
        return State(coefficients, np.exp(logs), locations - masses @ locations, masses)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        logs, gradient = self.by_level(parameters)
        return -(logs.sum() + self.design.base_measure), -gradient

    def by_level(self, parameters: Array) -> tuple[Array, Array]:
        """Each cluster's log-likelihood up to a constant, and the gradient of their sum."""
        design, state = self.design, self.unpack(parameters)
        logs, memberships, terms = expectation(design, state)
        score = _expected(design, memberships, terms, "score")
        by_family = _expected(design, memberships, terms, "parameter_gradient").sum(axis=(0, 2))
        by_points = score @ _of_points(design).T
        by_all = by_points.sum(axis=0)
        by_locations = by_points - np.outer(state.masses, by_all)
        by_logits = memberships.sum(axis=1) - state.masses * (
            memberships.shape[1] + state.locations @ by_all
        )
        parts = score.sum(axis=0) @ design.rows.matrix, by_family * state.family
        return logs, np.concatenate([*parts, by_locations[1:].ravel(), by_logits[1:]])


def fit_mass_points(design: Design, method: str) -> Estimate:
    """By ML and without quadrature, which is all that `MassPoints.require` lets through."""
    structure, width = design.structure, design.structure.width
    state, normal, noises = _best_of_starts(design)
    likelihood = PointsLikelihood(design, state, noises)
    unpack, units, cuts = likelihood.unpack, likelihood.units, likelihood.cuts
    fit = fit_penalised(design, likelihood, likelihood.start, normal.penalty, units)

    def effects_at(parameters: Array) -> Array:
        state = unpack(parameters)
        return np.append(state.coefficients, state.locations.T @ expectation(design, state)[1])

    state = unpack(fit.parameters)
    memberships, order = expectation(design, state)[1], np.argsort(state.locations[:, 0])
    coefficients = effects_at(fit.parameters)
    away = state.locations[:, :, None] - structure.effects_of(0, coefficients)
    within = np.einsum("kai,kbi,ki->abi", away, away, memberships)
    slopes = np.array(
        [(effects_at(fit.parameters + step) - coefficients) for step in np.diag(units * 1e-4)]
    ).T / (units * 1e-4)
    values, vectors = np.linalg.eigh(fit.covariance / np.outer(units, units))
    known = Covariance(
        structure, np.zeros((width, width)), np.zeros((structure.size - width, width)), within
    )
    errors = (np.sqrt(fit.covariance.diagonal()) / units)[cuts[1] :]
    degenerate = bool(errors.max() > 10 * design.count**0.5)
    mixture = MassPoints(
        state.locations[order], state.masses[order], memberships[order].T, degenerate
    )
    family = slice(cuts[0], cuts[1])
    return Estimate(
        f"ML ({len(state.masses)} mass points)",
        coefficients,
        known.plus(slopes @ (units[:, None] * vectors * np.sqrt(values.clip(0)))),
        Theta.joined(state.family, fit.smooth, mixture.root[None]),
        fit.covariance[family, family],
        fit.covariance[family, :width],
        np.append(fit.freedom, mixture.freedom(np.nan)),
        fit.loglik,
        fit.converged,
        mixture,
    )
