"""How large each term is: its root mean square over the rows, on the predictor's scale."""

import numpy as np
import pandas as pd

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objectives.initial import noises_at, typical_noises
from bayesmixed.priors.record import Priors
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.tables.estimates import draws_table
from bayesmixed.results.tables.evidence import term_probabilities
from bayesmixed.threads import blas_threads


def root_mean_square(design: Design, coefficients: Array, columns: Array) -> Array:
    """Of these columns' part of the predictor, for each row of `coefficients`."""
    part = coefficients[:, columns]
    for smooth in design.structure.sparse_blocks:
        if smooth.sparse_prior and columns[0] == smooth.span.start:
            return np.sqrt(part**2 @ smooth.sparse_prior.weights)
    first = design.structure.owners[columns[0]] * len(design.y)
    matrix = design.rows.matrix[first : first + len(design.y), columns]
    gram = matrix.T @ (matrix * design.weights[:, None]) / design.weights.sum()
    return np.sqrt(np.einsum("sp,sp->s", part @ gram, part).clip(0))


def term_sizes(design: Design, coefficients: Array) -> pd.DataFrame:
    terms = design.structure.term_columns
    sizes = {label: root_mean_square(design, coefficients, parts) for label, parts in terms.items()}
    return pd.DataFrame(sizes, index=range(len(coefficients)))


def _noise_draws(inference: DrawsInference, design: Design) -> Array:
    """Draws by predictors: the standard error that one row leaves on each, such as σ."""
    family, noises = inference.theta.family, typical_noises(design)
    if design.family.modelled:
        predictor = design.predictor(inference.mean)
        noises = noises_at(design, predictor, family.mean(axis=0))
    noises = np.tile(noises, (len(family), 1))
    if design.family.has_noise:
        noises[:, 0] = family[:, 0] / design.sample.precision**0.5
    return noises


def inclusion(inference: DrawsInference, design: Design, threshold: float | None) -> pd.Series:
    _check_threshold(threshold)
    structure = design.structure
    owners = structure.owners[[columns[0] for columns in structure.term_columns.values()]]
    limit = threshold or _noise_draws(inference, design)[:, owners] / np.sqrt(design.count)
    return (term_sizes(design, inference.result.coefficients) > limit).mean().rename("inclusion")


def effect_sizes(
    inference: DrawsInference, design: Design, priors: Priors, threshold: float | None, level: float
) -> pd.DataFrame:
    """The size of each smooth term and of its part beyond the trend."""
    _check_threshold(threshold)
    structure, coefficients = design.structure, inference.result.coefficients
    sizes = {}
    for term in structure.smooth_terms:
        smooths = [smooth for smooth in structure.smooths if smooth.term == term]
        wiggly = np.r_[tuple(smooth.penalised for smooth in smooths)]
        if len(wiggly) and any(smooth.basis.free for smooth in smooths):
            sizes[term, "nonlinear"] = root_mean_square(design, coefficients, wiggly)
        sizes[term, "any effect"] = root_mean_square(
            design, coefficients, structure.term_columns[term]
        )
    if not sizes:
        raise ValueError("The model has no smooth terms to measure.")
    draws = pd.DataFrame(sizes)
    table = draws_table(draws.to_numpy(), level).frame(
        draws.columns.set_names(["term", "question"])
    )
    if threshold is not None:
        return table.assign(probability=(draws > threshold).mean())
    structure.require("effect_sizes() without a threshold")
    with blas_threads(structure.uneliminated_size):
        probabilities = term_probabilities(inference, design, priors)
    return table.assign(probability=[probabilities[question] for question in table.index])


def _check_threshold(threshold: float | None) -> None:
    if threshold is not None and not threshold > 0:
        raise ValueError(f"threshold must be a positive size, not {threshold!r}.")
