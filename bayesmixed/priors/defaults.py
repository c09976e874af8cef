"""The default priors, given the scale of what they describe."""

import math

from bayesmixed.families.records import PriorChoice, deviation_prior
from bayesmixed.priors.distribution import Prior

DEFAULT_CORRELATION = Prior("LKJ", eta=2)
COEFFICIENT_WIDTH = 2.5


def default_coefficient(scale: float, centre: float = 0.0) -> Prior:
    return Prior("Normal", mu=centre, sigma=COEFFICIENT_WIDTH * scale)


def default_deviation(scale: float) -> Prior:
    return chosen_prior(deviation_prior(scale))


def held_deviation(deviation: float) -> Prior:
    """The samplers have no constants among their variances, so it is held to within about 1%."""
    return Prior("LogNormal", mu=math.log(deviation), sigma=0.005)


def chosen_prior(choice: PriorChoice) -> Prior:
    """The prior that a family has chosen."""
    name, parameters = choice
    return Prior(name, **parameters)
