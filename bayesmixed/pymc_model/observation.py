"""The response as a PyMC distribution."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import Given
from bayesmixed.interop.names import response_name
from bayesmixed.pymc_model.variables import free_name, pm, pt

# Wide priors reach means for which NumPy would refuse to draw a count.
_MAX_COUNT = 1e15


def _inverse_link(link: str, predictor: Any) -> Any:
    if link in ("inverse", "sqrt"):
        # A negative mean, which the distributions refuse, outside the link's domain.
        return pt.switch(predictor > 0, predictor ** (-1 if link == "inverse" else 2), -1.0)
    if link == "cloglog":
        return -pt.expm1(-pt.exp(predictor))
    if link == "probit":
        return pt.erfc(-predictor / np.sqrt(2)) / 2
    functions = {"log": pt.exp, "logit": pt.sigmoid}
    return functions[link](predictor) if link in functions else predictor


class Observation(NamedTuple):
    """The response, given the predictors."""

    design: Design
    constants: list[Any]
    thresholds: Any  # what an ordinal model's thresholds lie above the one in the predictor

    def log_density(self, predictors: list[Any]) -> Any:
        """Of each observation, times its weight."""
        distribution, arguments = self._distribution(predictors, 1.0)
        return self.design.response.weights * pm.logp(distribution.dist(**arguments), self._y)

    def observe(self, predictors: list[Any], cluster_weights: Any = 1.0) -> None:
        distribution, arguments = self._distribution(predictors, cluster_weights)
        name, weights = free_name(response_name(self.design)), self.design.response.weights
        if (weights == 1).all():
            distribution(name, **arguments, observed=self._y, dims="row")
            return

        def one_row(*values: Any, size: Any = None) -> Any:
            return distribution.dist(**dict(zip(arguments, values, strict=True)), size=size)

        pm.CustomDist(
            name,
            *arguments.values(),
            dist=lambda *values: one_row(*values[:-1], size=values[-1]),
            logp=lambda value, *values: weights * pm.logp(one_row(*values), value),
            signature="(k)->()" if distribution is pm.Categorical else None,
            observed=self._y,
            dims="row",
        )

    @property
    def _y(self) -> Array:
        y = self.design.response.y
        return y if self.design.family.is_continuous else y.astype(int)

    def _distribution(
        self, predictors: list[Any], cluster_weights: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Its class and arguments."""
        family, response = self.design.family, self.design.response
        parameters = family.all_parameters(self.constants, [pt.exp(own) for own in predictors[1:]])
        if family.is_ordinal:
            scale = pt.as_tensor(parameters[-1])[..., None]
            below = _inverse_link(family.link, (self.thresholds - predictors[0][:, None]) / scale)
            columns = [below[:, index] for index in range(len(family.threshold_labels))]
            centre = pt.stack(family.chances(columns), axis=1)
        else:
            centre = _inverse_link(family.link, predictors[0])
        if family.support == "count":
            centre = pt.minimum(centre, _MAX_COUNT)
        precision = cluster_weights
        if self.design.structure.precision is not None:
            precision = precision * response.precision
        name, arguments = family.in_pymc(Given(centre, parameters, response.trials, precision))
        return getattr(pm, name), arguments
