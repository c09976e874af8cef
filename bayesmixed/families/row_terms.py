"""The rows' log-densities and their derivatives in all of a model's predictors.

With K predictors and N rows, a vector by rows holds the first predictor's N entries, then the
second's, and so on. A second derivative has the shape (K, K, N).
"""

from functools import cached_property

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import MEAN, Outcomes

STEP = 1e-5  # of central differences, in the units of what is moved
# As ν or α runs to infinity, the information about it would vanish and take the digits along.
_LEAST_INFORMATION = 1e-8


def parameter_matrix(family: Family, constants: Array, logarithms: Array) -> Array:
    """The declared parameters by rows, or with one column if none varies."""
    values = family.all_parameters(constants, np.exp(logarithms))
    if not family.modelled:
        return np.array(values, dtype=float).reshape(-1, 1)
    return np.array(np.broadcast_arrays(*values))


class RowTerms:
    """Without `base_measure`, and times the rows' weights if there are any."""

    def __init__(
        self,
        family: Family,
        outcomes: Outcomes,
        predictor: Array,
        constants: Array,
        weights: Array | None = None,
    ) -> None:
        self._family, self._outcomes = family, outcomes
        self._constants, self._weights = constants, weights
        self._predictors = predictor.reshape(1 + len(family.modelled), -1)
        self.parameters = parameter_matrix(family, constants, self._predictors[1:])
        self._unweighted = np.empty((PARAMETERS + len(self.parameters), len(outcomes.y)))
        family.kernel(
            self._unweighted, outcomes, family.link_code, self._predictors[0], self.parameters
        )

    def series_determinant(self, part: str) -> float:
        """Of what the terms have integrated out themselves, under the named weights."""
        return 0.0

    def independent_scores(self) -> tuple[Array, Array]:
        """Predictors by rows, and their variances."""
        return self.score.reshape(self._predictors.shape), np.einsum("kkn->kn", self.information)

    def _weighted(self, values: Array) -> Array:
        return values if self._weights is None else values * self._weights

    @cached_property
    def log_density(self) -> Array:
        return self._weighted(self._unweighted[DENSITY])

    @cached_property
    def score(self) -> Array:
        """The slope in each predictor."""
        unweighted, places = self._unweighted[SCORE], self._family.modelled_places
        if len(places):
            unweighted = np.vstack(
                [unweighted, self._unweighted[PARAMETERS + places] * self.parameters[places]]
            )
        return self._weighted(unweighted).ravel()

    @cached_property
    def parameter_gradient(self) -> Array:
        """The slope in each constant parameter."""
        return self._weighted(self._unweighted[PARAMETERS + self._family.constant_places])

    @cached_property
    def curvature(self) -> Array:
        """The negative second derivatives; those in a parameter's predictor by differences."""
        if self._family.is_canonical:
            return self.information
        count = len(self._predictors)
        blocks = np.empty((count, *self._predictors.shape))
        blocks[0, 0] = self._unweighted[CURVATURE]
        for index, step in enumerate(STEP * np.eye(count)[1:, :, None], start=1):
            above, below = (
                RowTerms(self._family, self._outcomes, moved.ravel(), self._constants).score
                for moved in (self._predictors + step, self._predictors - step)
            )
            blocks[index] = blocks[:, index] = (below - above).reshape(count, -1) / (2 * STEP)
        return self._weighted(blocks)

    @cached_property
    def information(self) -> Array:
        """The curvature's expectation."""
        return self._around(self._unweighted[INFORMATION])

    @cached_property
    def weight(self) -> Array:
        """The information, but with the mean's own curvature where that is always positive."""
        if self._family.is_concave:
            return self._around(self._unweighted[CURVATURE])
        return self.information

    @cached_property
    def node_weight(self) -> Array:
        """Positive weights that set how widely a rule spreads its nodes around a mode."""
        return self._with_share(self.weight, self._shares)

    @property
    def safe_curvature(self) -> Array:
        """Positive weights for a Newton step, where the curvature is not positive."""
        score, curvature, information = self._unweighted[SCORE:PARAMETERS]
        of_mean = self._family.safe_curvature(
            self._outcomes, self._predictors[0], score, curvature, information
        )
        # With a weight far above its curvature, a row would hold the steps to a crawl.
        blocks = self._with_share(self._around(of_mean), np.minimum(self._shares, 1))
        blocks[0, 0] = np.fmax(blocks[0, 0], self._weighted(curvature))
        return blocks

    @cached_property
    def _shares(self) -> Array | float:
        density, _, curvature, information = self._unweighted[:PARAMETERS]
        return self._family.share_of_weight(
            self._outcomes, self.parameters, density, curvature, information
        )

    def _with_share(self, blocks: Array, fractions: Array | float) -> Array:
        """Of the mean's entry. Its row and column shrink alike, so each matrix stays positive."""
        scales = np.ones(self._predictors.shape)
        scales[0] = np.sqrt(fractions)
        return blocks * scales * scales[:, None]

    def _around(self, of_mean: Array) -> Array:
        """All predictors' information, given the entry for the mean's."""
        if not self._family.modelled:
            return self._weighted(of_mean)[None, None]
        names = [MEAN, *self._family.modelled]
        blocks = np.zeros((len(names), *self._predictors.shape))
        blocks[0, 0] = of_mean
        entries = self._family.information(
            self._outcomes, self._predictors[0], self.parameters, of_mean
        )
        for (first, second), values in entries.items():
            if first in names and second in names:
                i, j = names.index(first), names.index(second)
                blocks[i, j] = blocks[j, i] = values + _LEAST_INFORMATION * (i == j)
        return self._weighted(blocks)
