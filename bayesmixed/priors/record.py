"""All priors of one model, as the samplers and the PyMC model take them."""

from dataclasses import dataclass

import numpy as np

from bayesmixed.common import Array
from bayesmixed.priors.distribution import Prior, prior_table
from bayesmixed.system.factor import NormalPrior


@dataclass(frozen=True)
class Priors:
    """`coefficients` are the priors of `combinations` times the unpenalised coefficients.

    A default is on the standardised coefficient; a user's is on the one that ``coef()`` reports.
    """

    coefficients: list[Prior]
    combinations: Array
    family: list[Prior]
    smooth: list[Prior]  # one for each of the structure's shrinkages
    parents: list[str | None]  # if any, the "sigma" or shrinkage that the prior is relative to
    deviations: list[list[Prior]]  # these two go by the structure's shares of grouping factors
    correlations: list[Prior]
    described: list[tuple[str, str]]

    @property
    def all_normal(self) -> bool:
        return all(prior.name == "Normal" for prior in self.coefficients)

    def as_normal(self, unpenalised: Array) -> NormalPrior:
        """The coefficients' priors, with normal stand-ins for those of other shapes."""
        table = prior_table(self.coefficients)
        scales = table["scale"] * [
            1 if prior.name == "Normal" else 3 for prior in self.coefficients
        ]
        matrix = np.zeros((len(scales), len(unpenalised)))
        matrix[:, unpenalised] = self.combinations / scales[:, None]
        return NormalPrior(matrix, table["centre"] / scales)
