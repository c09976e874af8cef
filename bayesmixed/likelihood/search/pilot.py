"""The fit with constant parameters, from which a model with several predictors starts.

Started from nothing, σ's predictor could take the mean's pattern for noise and keep it.
"""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.design.design import Design, Guess
from bayesmixed.design.structure import Structure
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.initial import initial_coefficients, off_plateaus
from bayesmixed.likelihood.search.maximise import make_objective, maximise
from bayesmixed.likelihood.search.singularities import without_singularities


@singledispatch
def with_pilot(design: Design, prior: NormalPrior | None = None) -> Design:
    """The design with such a fit as its guess, unless it needs none or the fit fails."""
    if design.guess is not None or not design.has_pilot:
        return design
    simple = design.with_constant_parameters()
    if prior is not None:
        matrix = prior.matrix[:, design.structure.owners == 0]
        prior = NormalPrior(matrix[matrix.any(axis=1)], prior.target[matrix.any(axis=1)])
    elif simple.structure.unpenalised.sum() >= simple.count:
        return design
    try:
        search = maximise(
            without_singularities(make_objective(simple, True, prior)), progress=False
        )
        coefficients = search.objective.mode(search.theta).coefficients
    except np.linalg.LinAlgError:
        return design
    coefficients, theta = carried_over(design, simple, coefficients, search.theta)
    matrix = coefficients[: design.structure.width] * design.structure.unpenalised
    return replace(design, guess=Guess(matrix, theta))


def carried_over(
    design: Design, simple: Design, coefficients: Array, theta: Theta
) -> tuple[Array, Theta]:
    """A fit with constant parameters, as one of the design. Variances that it lacks are NaN."""
    structure, family, of_simple = design.structure, design.family, simple.structure
    constants = off_plateaus(simple, theta.family)
    values = simple.family.all_parameters(constants)

    whole = initial_coefficients(design)
    matrix = whole[: structure.width]
    matrix[structure.owners == 0] = coefficients[: of_simple.width]
    for predictor, place in enumerate(family.modelled_places, start=1):
        level = np.log(values[place]) - design.average(design.rows_of(predictor).offset)
        matrix[structure.constant & (structure.owners == predictor)] = level

    roots = _unknown_roots(structure)
    for index, term in enumerate(structure.random_terms_of(0)):
        structure.effects_of(term.group, whole)[term.effects] = of_simple.effects_of(
            index, coefficients
        )
        roots[term.group, term.effects, term.effects] = theta.roots[
            index, term.effects, term.effects
        ]
    known = dict(
        zip((entry.key for entry in of_simple.hyperparameters), theta.penalty, strict=False)
    )
    smooth = np.array([known.get(entry.key, np.nan) for entry in structure.hyperparameters])
    kept = [values[place] for place in family.constant_places]
    return whole, Theta.joined(np.append(kept, simple.residuals.values(constants)), smooth, roots)


def _unknown_roots(structure: Structure) -> Array:
    roots = np.zeros(structure.roots_shape)
    for term in structure.random_terms:
        roots[term.group, term.effects, term.effects] = np.nan
    return roots
