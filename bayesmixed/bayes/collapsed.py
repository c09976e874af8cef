"""The collapsed sampler: NUTS on the variances alone, then exact draws of the coefficients."""

import numpy as np

from bayesmixed.bayes.hyper import unpack_draws
from bayesmixed.bayes.nuts import Draws, Settings, sample_density
from bayesmixed.bayes.start import Start, marginal_density
from bayesmixed.likelihood.gaussian import GaussianLikelihood
from bayesmixed.progress import tracked
from bayesmixed.system.variances import Variances


def sample_collapsed(start: Start, settings: Settings) -> Draws:
    likelihood = start.objective
    assert isinstance(likelihood, GaussianLikelihood)
    # The density holds the GIL, so a second thread would only wait for it.
    thetas, statistics = sample_density(
        marginal_density(start), start, len(start.theta), settings, cores=1
    )
    variances = unpack_draws(thetas, start.hyper)
    coefficients = np.empty((len(thetas), likelihood.design.structure.size))
    for draw in tracked(range(len(thetas)), "Drawing coefficients", settings.progress):
        factor = likelihood.factor(Variances(*(part[draw] for part in variances)))
        noise = settings.rng.standard_normal(coefficients.shape[1])
        coefficients[draw] = likelihood.coefficients(factor, noise)
    return Draws(coefficients, variances, statistics)
