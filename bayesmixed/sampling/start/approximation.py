"""From a likelihood or boosting fit to the sketch by which a PyMC model is shaped."""

import numpy as np

from bayesmixed.algebra.variances import Variances
from bayesmixed.design.build import MAX_JOINT
from bayesmixed.design.design import Design
from bayesmixed.likelihood.failure import explained
from bayesmixed.likelihood.objectives.protocol import dense_factor
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.sketch import Sketch
from bayesmixed.sampling.kernels.hyper import unpack
from bayesmixed.sampling.start.point import find_start, for_starting
from bayesmixed.threads import blas_threads


def sketch_at(design: Design, priors: Priors, variances: Variances) -> Sketch:
    if (size := design.structure.joint_size) > MAX_JOINT:
        raise ValueError(
            f"start= needs the covariance of all coefficients but the largest grouping factor's, "
            f"and these are {size}, above the limit of {MAX_JOINT}. Leave start= out."
        )
    with blas_threads(size), explained(design, has_priors=True):
        design = for_starting(design, priors, "start=")
        # Mass points have no variances to start from, and are fitted again.
        given = None if design.population.is_discrete else variances
        start = find_start(design, priors, given, seeks_rivals=False)
        hyper, variances = start.hyper, unpack(start.theta, start.hyper)
        mode = start.objective.mode(variances)
        covariance = dense_factor(mode).covariance
    family, smooth, _ = np.split(start.units, np.cumsum([hyper.family_count, hyper.smooth_count]))
    units = Variances(family, smooth, start.units[hyper.places] * np.eye(hyper.places.shape[1]))
    return Sketch(
        design,
        variances,
        units,
        mode.coefficients,
        covariance,
        mode.weights,
        mode.working,
        start.population,
    )
