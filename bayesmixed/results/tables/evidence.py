"""The probability that a smooth is there at all, and that it bends.

A term is absent, its trend alone, or a whole curve. A priori, each is half as likely as the one
before. Each added part has the prior standard deviation s·|C|, with C standard Cauchy and s the
size about which the data hold as much information as one row's worth. That keeps the Bayes factors
free of units and of the fit's own priors, which are chosen for estimating and may be very wide.

Given the other variances, a Bayes factor is an integral of `Spectrum`'s likelihood. The reciprocals
of those, averaged over the posterior's draws, give the marginal one, as in Savage and Dickey's
ratio. Families other than the Gaussian use their working model at the simpler hypothesis.

Of two terms that can stand in for each other, neither is needed while the other is there. So the
hypotheses of a term's closest rivals are summed over too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import interpolate, special

from bayesmixed.algebra.choice import AnyEquations, AnyFactor, System, choose_system, factorise
from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot, some_draws, spaced_draws
from bayesmixed.common import Array, evenly_spaced
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.conditional import conditional_mode
from bayesmixed.likelihood.objectives.initial import initial_coefficients
from bayesmixed.likelihood.search.axes import Spectrum
from bayesmixed.priors.record import Priors
from bayesmixed.progress import tracked
from bayesmixed.residuals.weights import unweighted
from bayesmixed.results.inference import DrawsInference

_LOG_PRIOR_ODDS = np.log(0.5)
# The few draws that suit a large model can leave an error of 0.1 in a probability near ½. So one
# that is not this near to 0 or 1 gets enough draws for an error of about 0.03.
_DECIDED, _ENOUGH_DRAWS = 0.05, 100
_MAX_RIVALS = 2
_TRADE = 0.25  # two terms are rivals if their draws correlate below minus this
_LOG_SIZES = np.arange(-14, 18, 0.1)  # of |C|
_NODE_STEP, _NEGLIGIBLE = 0.5, 100  # in the log of |C|, and in the log-likelihood
_LOG_CHANCES = special.log_softmax(-np.logaddexp(_LOG_SIZES, -_LOG_SIZES))


def term_probabilities(
    inference: DrawsInference, design: Design, priors: Priors
) -> dict[tuple[str, str], float]:
    """By term and question."""
    structure = design.structure
    probabilities: dict[tuple[str, str], float] = {}
    few = some_draws(structure, inference.theta)
    enough = spaced_draws(inference.theta, _ENOUGH_DRAWS)
    rivals, nothing = _rivals(inference, design), np.zeros(structure.width, dtype=bool)
    for term in tracked(structure.smooth_terms, "Weighing the evidence"):
        parts = [_parts(structure, name) for name in (*rivals[term], term)]
        for draws in [few, enough] if len(few) < len(enough) else [few]:
            evidence = partial(_log_bayes_factors, inference, design, priors, draws)
            chances = special.softmax(special.logsumexp(_weigh(evidence, parts, nothing), axis=1))
            if chances.max() > 1 - _DECIDED:
                break
        probabilities[term, "nonlinear"] = chances[0]
        probabilities[term, "any effect"] = chances[:-1].sum()
    return probabilities


def _parts(structure: Structure, term: str) -> list[Array]:
    """The term's wiggly columns and those of its trend, as far as it has any."""
    whole = np.isin(np.arange(structure.width), structure.term_columns[term])
    wiggly = np.zeros(structure.width, dtype=bool)
    for smooth in structure.smooths:
        wiggly[smooth.penalised] = smooth.term == term
    return [part for part in (wiggly, whole & ~wiggly) if part.any()]


def _rivals(inference: DrawsInference, design: Design) -> dict[str, list[str]]:
    """The terms that can stand in for each: in the draws, one grows where the other shrinks."""
    structure, terms = design.structure, design.structure.smooth_terms
    draws = inference.result.coefficients[:, : structure.width]
    draws = draws[evenly_spaced(len(draws), 1000)] - draws.mean(axis=0)
    matrix = design.rows.take(evenly_spaced(len(design.rows.matrix), 5000)).matrix
    matrix = matrix.raw @ matrix.transform if structure.sparse_blocks else np.asarray(matrix)
    gram = matrix.T @ matrix
    members = np.array([np.any(_parts(structure, term), axis=0) for term in terms])
    shared = np.array(
        [members @ np.sum((draws[:, member] @ gram[member]) * draws, axis=0) for member in members]
    )
    trades = -shared / np.sqrt(np.outer(shared.diagonal(), shared.diagonal()).clip(1e-300))
    return {
        term: [terms[k] for k in np.argsort(-row)[:_MAX_RIVALS] if row[k] > _TRADE]
        for term, row in zip(terms, trades, strict=True)
    }


def _weigh(
    evidence: Callable[[Array, Array], Array], terms: list[list[Array]], absent: Array
) -> Array:
    """The last term's hypotheses by draws, from the whole curve down: their log posteriors, with
    the earlier terms' hypotheses summed out, less that of every curve being whole."""
    absences = np.logical_or.accumulate([absent, *terms[0]])
    steps = np.array(list(map(evidence, terms[0], absences[1:]))) + _LOG_PRIOR_ODDS
    heights = np.pad(-np.cumsum(steps, axis=0), ((1, 0), (0, 0)))
    if len(terms) == 1:
        return heights
    later = np.array([_weigh(evidence, terms[1:], gone) for gone in absences])
    return special.logsumexp(later + heights[:, None], axis=0)


def _log_bayes_factors(
    inference: DrawsInference,
    design: Design,
    priors: Priors,
    draws: list[Theta],
    tested: Array,
    absent: Array,
) -> Array:
    """For each draw: the evidence for adding the tested columns to a model without the absent."""
    structure, columns = design.structure, np.flatnonzero(tested)
    whole_prior = priors.as_normal(structure.unpenalised)
    others = ~whole_prior.matrix[:, absent].any(axis=1)
    prior = NormalPrior(whole_prior.matrix[others], whole_prior.target[others])
    typical = inference.theta.map(lambda draws: np.median(draws, axis=0))
    system = choose_system(design)
    equations, origin = _working_model(inference, design, system, typical, prior, absent)
    gram = system.prior_gram(prior, origin)
    # A surface's directions weigh equally.
    strengths = structure.penalties_at(typical.penalty).sum(axis=0)
    shape = np.where(structure.unpenalised, 1, strengths)[columns] ** -0.5

    factors = []
    for theta in draws:
        scale = (typical.family[0] / theta.family[0]) ** 2 if design.family.has_noise else 1.0
        root = PriorRoot.of(structure, theta).holding(absent)
        at = partial(factorise, equations, scale=scale, prior=gram)
        if columns[0] not in structure.dense_columns:
            heights = _field_heights(at, root, tested, design.count)
        else:
            null = at(root)
            information = null.information_about(columns) * np.outer(shape, shape)
            spectrum = Spectrum.of(information, null.score(columns) * shape)
            sizes = design.count / max(spectrum.values.sum(), 1e-100) * np.exp(2 * _LOG_SIZES)
            heights = (spectrum.explained(sizes) - spectrum.log_determinant(sizes)) / 2
        factors.append(special.logsumexp(heights + _LOG_CHANCES))
    return np.array(factors)


def _field_heights(
    at: Callable[[PriorRoot], AnyFactor], root: PriorRoot, tested: Array, count: float
) -> Array:
    """A sparse field has no spectrum. So this interpolates its log-likelihood between sizes."""
    null = at(root)

    def with_field(tau: float) -> AnyFactor:
        return at(replace(root, sds=np.where(tested, tau, root.sds)))

    # For a small τ, the log determinant grows by τ² times the sum of the spectrum.
    tau = 1.0
    while (growth := with_field(tau).log_determinant - null.log_determinant) > 0.01:
        tau *= min((0.005 / growth) ** 0.5, 0.1)
    while growth < 1e-4 and tau < 1e100:
        tau *= 10
        growth = with_field(tau).log_determinant - null.log_determinant
    unit, heights = tau * (count / growth) ** 0.5, []
    nodes = np.arange(-np.log(count) / 2 - 4, _LOG_SIZES[-1], _NODE_STEP)
    for node in nodes:
        at_node = with_field(unit * np.exp(node))
        heights.append(
            (null.log_determinant + null.squares - at_node.log_determinant - at_node.squares) / 2
        )
        if heights[-1] < max(heights) - _NEGLIGIBLE:
            break
    nodes = nodes[: len(heights)]
    curve = interpolate.CubicSpline(nodes, heights)(_LOG_SIZES.clip(nodes[0], nodes[-1]))
    return np.where(nodes[-1] < _LOG_SIZES, -np.inf, curve)


def _working_model(
    inference: DrawsInference,
    design: Design,
    system: System,
    theta: Theta,
    prior: NormalPrior,
    absent: Array,
) -> tuple[AnyEquations, Array]:
    """At the mode without the absent columns; its response is the residual from the origin."""
    structure = design.structure
    start = np.zeros(structure.size)
    start[: structure.width] = inference.result.coefficients[:, : structure.width].mean(axis=0)
    held = absent.copy()
    for span in structure.predictor_map.input_spans:
        held[span] = True
    root = PriorRoot.of(structure, theta)
    start[: structure.width] *= ~absent / root.sds
    try:
        point, given, _ = conditional_mode(design, root, theta.family, prior, held, start, system)
    except np.linalg.LinAlgError:
        # Without the term, the other coefficients may lie outside the link's domain.
        start[: structure.width] *= held
        start += initial_coefficients(design)
        point, given, _ = conditional_mode(design, root, theta.family, prior, held, start, system)
    columns, terms = given.linearised(point.coefficients), point.terms
    weights = terms.information
    origin = point.coefficients[: structure.width] * structure.unpenalised
    fitted = point.coefficients - np.pad(origin, (0, structure.size - structure.width))
    return system.equations(
        columns, weights, columns.times(fitted) + unweighted(weights, terms.score)
    ), origin
