"""A search in θ and in the coefficients γ of log σ together, for repeated measures."""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.likelihood.objectives.repeated import RepeatedLikelihood, sigma_information
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.optimise import Minimum, minimise


def minimise_jointly(
    objective: RepeatedLikelihood, coordinates: Coordinates, x: Array, rough: bool
) -> Minimum:
    """The result is in θ's coordinates alone, as if γ had been at its best throughout."""
    count, measures = len(x), objective.measures

    def function(both: Array) -> tuple[float, Array]:
        theta = coordinates.theta(both[:count])
        value, gradient, by_sigma, _ = objective.jointly(theta, both[count:])
        return value, np.append(coordinates.gradient(both[:count], theta, gradient), by_sigma)

    curvatures = np.append(coordinates.curvatures(), sigma_information(measures).diagonal())
    joint = minimise(function, np.append(x, objective.of_sigma), curvatures, rough)
    objective.of_sigma = joint.x[count:]
    root = joint.root @ np.linalg.qr(joint.root[:count].T)[0]
    following = np.zeros((len(measures.origin), root.shape[1]))
    following[measures.sigma_columns] = root[count:]
    covariance = joint.covariance[:count, :count]
    return Minimum(
        joint.x[:count], joint.value, root[:count], covariance, joint.converged, following
    )
