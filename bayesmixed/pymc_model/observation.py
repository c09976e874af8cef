"""The response as a PyMC distribution."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import Given
from bayesmixed.interop.names import response_name
from bayesmixed.pymc_model.distributions import HURDLE, Rows
from bayesmixed.pymc_model.hazard import by_interval, hazard_density, observe_times
from bayesmixed.pymc_model.serial import latent_process, observe_series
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
        design, y = self.design, pt.as_tensor(self._y)
        if design.family.is_hazard:
            return hazard_density(design, y, by_interval(design, predictors[0]))
        return self._rows(self._given(predictors, 1.0)).weighted_density(y, design.response)

    def observe(self, predictors: list[Any], cluster_weights: Any = 1.0) -> None:
        design, family = self.design, self.design.family
        name = free_name(response_name(design))
        if family.is_hazard:
            observe_times(name, design, by_interval(design, predictors[0]))
            return
        if family.has_latent_process:
            predictors = [predictors[0] + latent_process(design, self.constants), *predictors[1:]]
        given = self._given(predictors, cluster_weights)
        if family.has_serial_residuals:
            observe_series(name, design, self.constants, given)
        else:
            self._observe_rows(name, given)

    def _observe_rows(self, name: str, given: Given) -> None:
        family, response, rows = self.design.family, self.design.response, self._rows(given)
        options = {"observed": self._y, "dims": "row"}
        if rows.name.startswith(HURDLE):
            # PyMC's own draws reject zeros until none is left, which a small mean never allows.
            pm.CustomDist(
                name,
                given.centre,
                *given.parameters,
                random=lambda centre, *values, rng, size: family.draw(Given(centre, values), rng),
                logp=lambda y, centre, *values: self._rows(Given(centre, values)).weighted_density(
                    y, response
                ),
                dtype=self._y.dtype.name,
                **options,
            )
        elif (response.weights == 1).all() and not family.is_censored:
            getattr(pm, rows.name)(name, **rows.arguments, **options)
        else:

            def at(values: Any) -> Rows:
                return Rows(rows.name, dict(zip(rows.arguments, values, strict=True)))

            pm.CustomDist(
                name,
                *rows.arguments.values(),
                dist=lambda *values: at(values[:-1]).dist(size=values[-1]),
                logp=lambda y, *values: at(values).weighted_density(y, response),
                signature="(k)->()" if family.has_categories else None,
                **options,
            )

    def _rows(self, given: Given) -> Rows:
        return Rows(*self.design.family.in_pymc(given, pt))

    @property
    def _y(self) -> Array:
        y = self.design.response.y
        return y if self.design.family.is_continuous else y.astype(int)

    def _given(self, predictors: list[Any], cluster_weights: Any) -> Given:
        family, response = self.design.family, self.design.response
        parameters = family.all_parameters(self.constants, [pt.exp(own) for own in predictors[1:]])
        if family.is_ordinal:
            scale = pt.as_tensor(parameters[-1])[..., None]
            below = _inverse_link(family.link, (self.thresholds - predictors[0][:, None]) / scale)
            columns = [below[:, index] for index in range(len(family.threshold_labels))]
            centre = pt.stack(family.chances(columns), axis=1)
        elif family.is_nominal:
            centre = pt.stack(family.category_chances(parameters), axis=1)
        else:
            centre = _inverse_link(family.link, predictors[0])
        if family.support == "count":
            centre = pt.minimum(centre, _MAX_COUNT)
        precision = cluster_weights
        if (response.precision != 1).any():
            precision = precision * response.precision
        return Given(centre, parameters, response.trials, precision)
