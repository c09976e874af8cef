"""The shaped sampler's density beside the PyMC model's."""

import numpy as np

import bayesmixed as bm
from bayesmixed.compiled import bound
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.pilot import with_pilot
from bayesmixed.sampling.from_pymc.plain import pymc_point
from bayesmixed.sampling.kernels.hyper import theta_at
from bayesmixed.sampling.shaped.density import shaped_density
from bayesmixed.sampling.shaped.sampler import sheared
from bayesmixed.sampling.shaped.shaping import make_shaping
from bayesmixed.sampling.start.point import find_start
from tests.support import dense
from tests.support.common import central_differences, simulated


def plain_density(model, start):
    """The PyMC model's log-density of θ and the coefficients themselves."""
    design, pymc = model._design, model.to_pymc()
    logp = pymc.compile_fn(pymc.logp(sum=False), mode="FAST_COMPILE")

    def density(position, coefficients):
        point, values = pymc_point(design, model._priors, start, position, coefficients, pymc), {}
        for variable in pymc.free_RVs:
            value, name = point[variable.name], pymc.rvs_to_values[variable].name
            if name.endswith("_logodds__"):
                value = np.log(value / (1 - value))
            values[name] = np.log(value) if name.endswith("_log__") else value
        # PyMC's variables are the standardised coefficients.
        covariance = dense.prior_covariance(design.structure, theta_at(position, start.hyper))
        random = covariance.diagonal() > 0
        total = sum(map(np.sum, logp(values)))
        return total - np.linalg.slogdet(covariance[np.ix_(random, random)])[1] / 2

    return density


def prepared(formula, priors, data=None, **options):
    data = simulated(clusters=10, size=6, scaling=0.3) if data is None else data
    model = bm.Model(formula, data, priors=priors, **options)
    model._design = with_pilot(model._design)
    if model._design.population.weighs_clusters:  # whose ν comes from a fit
        return model, find_start(model._design, model._priors, None)
    # The densities agree around any start, and the search for the best takes most of the time.
    coordinates = Coordinates(model._design)
    theta = coordinates.theta(coordinates.start())
    return model, find_start(model._design, model._priors, theta, seeks_rivals=False)


def points(start, extra, count=3):
    rng = np.random.default_rng(4)
    centre = np.concatenate([start.position, np.zeros(extra)])
    return centre + rng.normal(size=(count, len(centre))) * np.where(centre == 0, 1, 0.3)


def assert_shaped_equals_plain(model, start, exact=None):
    shaping = make_shaping(model._design, model._priors, start, exact)
    shaped = bound(shaped_density, sheared(shaping, model._design.structure.size))
    plain, count, differences = plain_density(model, start), len(start.position), []
    unconstrained = model._design.structure.predictor_map.unconstrained
    for x in points(start, model._design.structure.size):
        value, gradient, coefficients, _ = shaped(x)
        jacobian = central_differences(lambda x: unconstrained(shaped(x)[2]), x)[count:]
        differences.append(value - plain(x[:count], coefficients) - np.linalg.slogdet(jacobian)[1])
        expected = central_differences(lambda x: shaped(x)[0], x)
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)
    assert np.ptp(differences) < 1e-6
