"""First guesses from the data alone."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design


def initial_family(design: Design) -> Array:
    return np.array([guide.start for guide in design.guides])


def family_ceilings(design: Design) -> Array:
    """Without heavy tails or overdispersion, ν and α run to infinity. Beyond about these values,
    the likelihood is too flat to lead back."""
    return np.array([guide.ceiling for guide in design.guides])


def initial_coefficients(design: Design) -> Array:
    """A constant predictor."""
    structure = design.structure
    coefficients = np.zeros(structure.size)
    coefficients[: structure.fixed.size] = design.intercept * structure.fixed.constant
    return coefficients


def typical_noise(design: Design) -> float:
    """About the standard error that one row leaves on the predictor."""
    predictor = design.rows.offset + design.centre
    with np.errstate(all="ignore"):
        information = design.terms(predictor, initial_family(design)).information.sum()
    return float(np.sqrt(design.count / information)) if information > 0 else design.spread
