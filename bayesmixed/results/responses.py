"""From predictors to means, category probabilities and simulated responses."""

from collections.abc import Iterator

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.protocol import Family
from bayesmixed.likelihood.rules import normal_rule
from bayesmixed.results.inference import Inference
from bayesmixed.results.linear_predictor import Predictor
from bayesmixed.system.variances import group_root


def _population_nodes(
    inference: Inference, predictor: Predictor
) -> Iterator[tuple[Array, Array | float]]:
    """Values of the predictor with their weights, for an average over the effects left out."""
    structure, mixture = inference.structure, inference.result.mixture
    if not predictor.population.any():
        yield predictor.centre, 1.0
    elif mixture is not None:
        for location, mass in zip(mixture.locations.T, mixture.masses.T, strict=True):
            shift = np.reshape(location, (-1, 1)) * (predictor.population > 0)
            yield predictor.centre + shift, np.reshape(mass, (-1, 1))
    else:
        # The wider the effects, the more an inverse link looks like a step to the rule.
        variance = sum(
            np.mean((group_root(structure, inference.variances.roots, i) * g.spreads[:, None]) ** 2)
            * len(g.effects) ** 2
            for i, g in enumerate(structure.groups)
        )
        deviations = np.sqrt(predictor.population)
        for (node,), weight in zip(*normal_rule(int(min(16 + 2 * variance, 200)), 1), strict=True):
            if weight > 1e-12:
                yield predictor.centre + node * deviations, weight


def mean_response(
    inference: Inference, family: Family, predictor: Predictor
) -> tuple[Array, Array]:
    """The mean, and its slope in the predictor."""
    if family.link == "identity":
        return predictor.centre, np.ones((1, 1))
    if family.link == "log" and inference.result.mixture is None:
        return family.unlinked(predictor.centre + predictor.population / 2)
    total = sum(
        weight * np.array(family.unlinked(values))
        for values, weight in _population_nodes(inference, predictor)
    )
    return total[0], total[1]  # type: ignore[index]


def threshold_offsets(inference: Inference, family: Family, differences: Array) -> Array:
    """What each threshold lies above the one in the predictor: draws by rows by thresholds."""
    by_parameters = np.atleast_2d(inference.variances.family) @ family.threshold_matrix.T
    coefficients = np.atleast_2d(inference.result.coefficients)[:, : differences.shape[2]]
    by_columns = np.einsum("knp,sp->snk", differences, coefficients, optimize=True)
    return by_parameters[:, None] - by_columns


def probabilities(
    inference: Inference, family: Family, predictor: Predictor, offsets: Array
) -> Array:
    """Draws by rows by categories."""
    return np.asarray(
        sum(
            np.asarray(weight)[..., None]
            * np.stack(
                family.chances(
                    list(np.moveaxis(family.unlinked(offsets - values[:, :, None])[0], -1, 0))
                ),
                axis=-1,
            )
            for values, weight in _population_nodes(inference, predictor)
        )
    )
