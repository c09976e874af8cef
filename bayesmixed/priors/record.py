"""All priors of one model, as the samplers and the PyMC model take them."""

from dataclasses import dataclass

import numpy as np

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.common import Array
from bayesmixed.priors.distribution import Prior, log_prior, prior_table


@dataclass(frozen=True)
class Priors:
    """`coefficients` are the priors of `combinations` times the unpenalised coefficients.

    A default is on the standardised coefficient; a user's is on the one that ``coef()`` reports.
    """

    coefficients: list[Prior]
    combinations: Array
    is_default: Array  # marks the `coefficients` that the user has left alone
    family: list[Prior]
    smooth: list[Prior]  # one for each of the structure's hyperparameters
    parents: list[str | None]  # if any, the "sigma" or other τ that the prior is relative to
    sds: list[list[Prior]]  # these two go by the structure's random terms
    correlations: list[Prior]
    described: list[tuple[str, str]]

    @property
    def all_normal(self) -> bool:
        return all(prior.name == "Normal" for prior in self.coefficients)

    @property
    def normal_surrogates(self) -> tuple[Array, Array]:
        """Their means and sds. They are wide, since the other shapes have heavy tails."""
        table = prior_table(self.coefficients)
        widths = [1 if prior.name == "Normal" else 3 for prior in self.coefficients]
        return table["centre"], table["scale"] * widths

    def as_normal(self, unpenalised: Array) -> NormalPrior:
        """The coefficients' priors, with normal surrogates for those of other shapes."""
        centres, scales = self.normal_surrogates
        matrix = np.zeros((len(scales), len(unpenalised)))
        matrix[:, unpenalised] = self.combinations / scales[:, None]
        return NormalPrior(matrix, centres / scales)

    def beyond_normal(self, draws: Array) -> Array:
        """For draws of the unpenalised coefficients: their log prior less that of `as_normal`."""
        if self.all_normal:
            return np.zeros(len(draws))
        values, (centres, scales) = draws @ self.combinations.T, self.normal_surrogates
        table = prior_table(self.coefficients)
        densities = [
            sum(log_prior(*value)[0] for value in zip(table, row, strict=True)) for row in values
        ]
        return densities + np.sum(((values - centres) / scales) ** 2, axis=1) / 2
