"""The shaped sampler: NUTS in coordinates that the likelihood fit makes nearly standard normal."""

from collections.abc import Callable

import numba
import numpy as np

from bayesmixed.bayes.hyper import unpack_draws
from bayesmixed.bayes.nuts import Draws, Settings, sample_density
from bayesmixed.bayes.priors import Priors
from bayesmixed.bayes.shaped_density import shaped_density
from bayesmixed.bayes.shaping import Shaping, make_shaping
from bayesmixed.bayes.start import Start
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.progress import tracked


def bound_density(shaping: Shaping) -> Callable[[Array], tuple[float, Array, Array]]:
    """The kernel with its types settled once; inferring them at each call costs more than it."""
    dispatcher: numba.core.dispatcher.Dispatcher = shaped_density
    compiled = dispatcher.compile((numba.float64[::1], numba.typeof(shaping)))
    return lambda x: compiled(x, shaping)


def sample_shaped(design: Design, priors: Priors, start: Start, settings: Settings) -> Draws:
    shaping = make_shaping(design, priors, start)
    evaluate = bound_density(shaping)
    count, structure = len(start.theta), design.structure
    sampled = structure.joint_size if shaping.exact else structure.size
    points, statistics = sample_density(
        lambda x: evaluate(x)[:2], start.theta, count + sampled, settings
    )
    coefficients = np.empty((len(points), structure.size))
    for draw in tracked(range(len(points)), "Drawing coefficients", settings.progress):
        noise = settings.rng.standard_normal(structure.size - sampled)
        coefficients[draw] = evaluate(np.concatenate([points[draw], noise]))[2]
    return Draws(coefficients, unpack_draws(points[:, :count], start.hyper), statistics)
