"""First guesses from the data alone."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design


def initial_family(design: Design) -> Array:
    family = design.family
    if family.name == "cumulative":
        shares = np.bincount(design.y.astype(int), design.weights) / design.count
        return np.diff(family.linked(np.cumsum(shares)[:-1]))
    sigma = design.response_spread * design.average(design.trials) ** 0.5 / 2
    guesses = {"sigma": sigma, "nu": 8.0, "alpha": 2.0, "phi": 1.0}
    return np.array([guesses[name] for name in family.parameters])


def family_ceilings(design: Design) -> Array:
    """Without heavy tails or overdispersion, ν and α run to infinity. Beyond about these values,
    the likelihood is too flat to lead back."""
    ceilings = {"nu": 40.0}
    if design.family.support == "count":
        ceilings["alpha"] = max(300.0, design.average(design.y) * design.count**0.5)
    return np.array([ceilings.get(name, np.inf) for name in design.family.parameters])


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
