"""From a likelihood or boosting fit to the sketch by which a PyMC model is shaped."""

import numpy as np

from bayesmixed.design.build import MAX_JOINT
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.failure import explained
from bayesmixed.likelihood.objectives.protocol import dense_factor
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.sketch import Sketch
from bayesmixed.sampling.kernels.hyper import theta_at
from bayesmixed.sampling.start.point import find_start, for_starting
from bayesmixed.threads import blas_threads


def sketch_at(design: Design, priors: Priors, theta: Theta) -> Sketch:
    if (size := design.structure.joint_size) > MAX_JOINT:
        raise ValueError(
            f"start= needs the covariance of all coefficients but the largest grouping factor's, "
            f"and these are {size}, above the limit of {MAX_JOINT}. Leave start= out."
        )
    with blas_threads(size), explained(design, has_priors=True):
        design = for_starting(design, priors, "start=")
        # Mass points have no variances to start from, and are fitted again.
        given = None if design.population.is_discrete else theta
        start = find_start(design, priors, given, seeks_rivals=False)
        hyper, theta = start.hyper, theta_at(start.position, start.hyper)
        mode = start.objective.mode(theta).unconstrained
        covariance = dense_factor(mode).covariance
    family, smooth, _ = np.split(start.units, np.cumsum([hyper.family_count, hyper.smooth_count]))
    units = Theta.joined(family, smooth, start.units[hyper.places] * np.eye(hyper.places.shape[1]))
    return Sketch(
        design,
        theta,
        units,
        mode.coefficients,
        covariance,
        mode.weights,
        mode.working,
        start.population,
    )
