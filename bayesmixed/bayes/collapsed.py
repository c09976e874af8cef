"""The collapsed sampler: NUTS on the variances alone, then exact draws of the coefficients."""

import numpy as np

from bayesmixed.bayes.hyper import unpack, unpack_draws, with_prior
from bayesmixed.bayes.nuts import Draws, Settings, sample_density
from bayesmixed.bayes.start import Start
from bayesmixed.bayes.stretch import Density
from bayesmixed.common import Array
from bayesmixed.likelihood.gaussian import GaussianLikelihood
from bayesmixed.progress import tracked
from bayesmixed.system.variances import Variances


def collapsed_density(start: Start) -> Density:
    """The marginal log posterior of θ, up to a constant."""

    def density(theta: Array) -> tuple[float, Array]:
        variances = unpack(theta, start.hyper)
        try:
            with np.errstate(all="ignore"):
                value, gradient = start.objective(variances)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(theta))
        rising = Variances(-gradient.family, -gradient.smooth, -gradient.roots)
        prior, slopes = with_prior(theta, start.hyper, variances, rising)
        return prior - value, slopes

    return density


def sample_collapsed(start: Start, settings: Settings) -> Draws:
    likelihood = start.objective
    assert isinstance(likelihood, GaussianLikelihood)
    # The density holds the GIL, so a second thread would only wait for it.
    thetas, statistics = sample_density(
        collapsed_density(start), start, len(start.theta), settings, cores=1
    )
    variances = unpack_draws(thetas, start.hyper)
    coefficients = np.empty((len(thetas), likelihood.design.structure.size))
    for draw in tracked(range(len(thetas)), "Drawing coefficients", settings.progress):
        factor = likelihood.factor(Variances(*(part[draw] for part in variances)))
        noise = settings.rng.standard_normal(coefficients.shape[1])
        coefficients[draw] = likelihood.coefficients(factor, noise)
    return Draws(coefficients, variances, statistics)
