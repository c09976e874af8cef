"""First guesses from the data alone."""

import numpy as np

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.residuals.weights import as_blocks


def initial_family(design: Design) -> Array:
    if design.guess is not None:
        return design.guess.theta.family
    return np.array([initial.start for initial in design.starting_values])


def off_plateaus(design: Design, parameters: Array) -> Array:
    """Without heavy tails or overdispersion, ν and α run to infinity, and without further zeros zi
    runs to zero. These are the nearest values from which the likelihood can lead back."""
    floors, ceilings = np.reshape(
        [(initial.floor, initial.ceiling) for initial in design.starting_values], (-1, 2)
    ).T
    return np.clip(parameters, floors, ceilings)


def initial_coefficients(design: Design) -> Array:
    """Constant predictors, unless the design has a better guess."""
    structure = design.structure
    matrix = design.flat_coefficients if design.guess is None else design.guess.coefficients
    return np.pad(matrix, (0, structure.size - structure.width))


def typical_noises(design: Design) -> Array:
    """About the standard error that one row leaves on each predictor."""
    return design.once(_noises_at_start).copy()


def _noises_at_start(design: Design) -> Array:
    parameters, centre = initial_family(design), design.centre
    if design.family.modelled:
        matrix = initial_coefficients(design)[: design.structure.width]
        return noises_at(design, design.rows.offset + design.rows.matrix @ matrix, parameters)
    parts = design.partitions(with_terms=False).gather(
        lambda part: _information(part, part.rows.offset + centre, parameters)
    )
    return _noises(design, np.sum(parts, axis=0))


def noises_at(design: Design, predictor: Array, parameters: Array) -> Array:
    return _noises(design, _information(design, predictor, parameters))


def _information(design: Design, predictor: Array, parameters: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.einsum("kkn->k", as_blocks(design.terms(predictor, parameters).information))


def _noises(design: Design, information: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(information > 0, np.sqrt(design.count / information), design.spreads)


def faint_prior(design: Design) -> NormalPrior:
    """It keeps a likelihood finite under separation, or with more terms than rows."""
    structure = design.structure
    free = np.flatnonzero(structure.unpenalised)
    matrix = np.zeros((len(free), structure.width))
    matrix[np.arange(len(free)), free] = 0.02 / design.spreads[structure.owners[free]]
    return NormalPrior(matrix, matrix @ initial_coefficients(design)[: structure.width])


def free_columns(partition: Design) -> Array:
    """The unpenalised columns, for the rows of all predictors."""
    return np.asarray(partition.rows.matrix[:, partition.structure.unpenalised])
