"""The scale of a model's constraints, which follows a fit without them."""

from dataclasses import replace

import numpy as np

from bayesmixed.common import redirected
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objectives.initial import noises_at, typical_noises
from bayesmixed.likelihood.smoothing.basis_choice import rough_search
from bayesmixed.threads import blas_threads

_LEAST_NOISE = 1e-8  # of that at the start, for a response that is fitted exactly


def with_constraints(design: Design) -> Design:
    """The design in which they act."""
    structure = design.structure
    if not structure.predictor_map.constraint:
        return design
    noises, quiet = typical_noises(design), redirected(lambda *_: None)
    coefficients = np.zeros(structure.size)
    with blas_threads(structure.uneliminated_size), np.errstate(all="ignore"), quiet:
        if (search := rough_search(design)) is not None:
            coefficients = search.objective.mode(search.theta).coefficients
            predictor = design.predictor(coefficients)
            fitted = noises_at(search.objective.design, predictor, search.theta.family)
            noises = fitted.clip(_LEAST_NOISE * noises)
    errors = noises / np.sqrt(design.count)
    learnt = structure.learnt | structure.predictor_map.learn(coefficients, errors)
    return replace(design, structure=replace(structure, learnt=learnt))
