"""The restricted likelihood of θ under an expansion, whose cost does not grow with the rows."""

import numpy as np

from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.factor import Factor, NormalPrior
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import NO_ROWS
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.quadratic import Expansion
from bayesmixed.likelihood.expansion.sums import Values
from bayesmixed.likelihood.objectives.protocol import Mode


class ExpandedLikelihood:
    def __init__(self, design: Design, expansion: Expansion, prior: NormalPrior) -> None:
        self.design, self.expansion, structure = design, expansion, design.structure
        self._origin, size = expansion.origin(structure.unpenalised), structure.uneliminated_size
        self._gram = expansion.concave().gram(self._origin)
        self._prior = prior.gram(size, self._origin[: structure.width])

    def _factor(self, theta: Theta) -> tuple[Factor, Array]:
        """With the map from its (β₀ − β, 1) to the z of `Expansion.gram`."""
        structure, size = self.design.structure, self.design.structure.uneliminated_size
        point = Values.of(structure, self._origin[:size], theta)
        to_whole = np.eye(len(self._gram), size + 1)
        to_whole[size + 1 :, size] = (self.expansion.chart.coordinates(point) - self._origin)[size:]
        equations = Equations(to_whole.T @ self._gram @ to_whole, None, None)
        return Factor(equations, PriorRoot.of(structure, theta), prior=self._prior), to_whole

    def __call__(self, theta: Theta) -> tuple[float, Theta]:
        factor, to_whole = self._factor(theta)
        residual = np.append(-factor.uneliminated, 1.0)
        by_psi = self._gram[len(residual) :] @ to_whole @ residual
        gradient = self.expansion.chart.gradient(self.design.structure, theta, by_psi)
        of_priors = Theta.joined(0 * theta.family, *factor.gradient())
        value = (factor.log_determinant + factor.squares) / 2 - self.design.base_measure
        return value, gradient.map(lambda values: values + of_priors.values)

    def mode(self, theta: Theta) -> Mode:
        """It leaves the largest factor's effects at zero."""
        structure, factor = self.design.structure, self._factor(theta)[0]
        coefficients, size = np.zeros(structure.size), structure.uneliminated_size
        coefficients[:size] = self._origin[:size] + factor.uneliminated
        return Mode(
            coefficients, factor, NO_ROWS, NO_ROWS, factor.score(np.arange(structure.width))
        )

    def afresh(self) -> "ExpandedLikelihood":
        return self
