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
        if self.design.family.is_hazard:
            return self._hazard_density(self._y, self._by_interval(predictors))
        return self._density(pt.as_tensor(self._y), *self._distribution(predictors, 1.0))

    def observe(self, predictors: list[Any], cluster_weights: Any = 1.0) -> None:
        name, response = free_name(response_name(self.design)), self.design.response
        if self.design.family.is_hazard:
            self._observe_times(name, self._by_interval(predictors))
            return
        distribution, arguments = self._distribution(predictors, cluster_weights)
        if (response.weights == 1).all() and not self.design.family.is_censored:
            distribution(name, **arguments, observed=self._y, dims="row")
            return

        def named(values: Any) -> dict[str, Any]:
            return dict(zip(arguments, values, strict=True))

        pm.CustomDist(
            name,
            *arguments.values(),
            dist=lambda *values: distribution.dist(**named(values[:-1]), size=values[-1]),
            logp=lambda value, *values: self._density(value, distribution, named(values)),
            signature="(k)->()" if distribution is pm.Categorical else None,
            observed=self._y,
            dims="row",
        )

    def _density(self, value: Any, distribution: Any, arguments: dict[str, Any]) -> Any:
        response = self.design.response
        density = pm.logp(distribution.dist(**arguments), value)
        if not self.design.family.is_censored:
            return response.weights * density

        def below(rows: Array, bounds: Array) -> Any:
            own = {key: pt.broadcast_to(v, rows.shape)[rows] for key, v in arguments.items()}
            return pm.logcdf(distribution.dist(**own), bounds[rows].astype(self._y.dtype))

        # Each kind of row is taken apart, since an infinite end would spoil the gradient.
        lower, upper = response.lower, response.upper
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        density = pt.set_subtensor(density[~np.isnan(lower)], 0.0)
        if has_upper.any():
            density = pt.set_subtensor(density[has_upper], below(has_upper, upper))
        if has_lower.any():
            cut = pt.log1mexp(below(has_lower, lower) - density[has_lower])
            density = pt.inc_subtensor(density[has_lower], cut)
        return response.weights * density

    def _by_interval(self, predictors: list[Any]) -> Any:
        return predictors[0].reshape((len(self._y), len(self.design.family.breaks) - 1))

    def _hazard_density(self, times: Any, log_hazards: Any) -> Any:
        family, response = self.design.family, self.design.response
        at_risk, passed = (
            family.times_at_risk(times),
            times[:, None] > np.array(family.breaks[1:-1]),
        )
        if len(response.entry):
            at_risk = at_risk - family.times_at_risk(response.entry)
        at_end = log_hazards[np.arange(len(self._y)), passed.sum(axis=1)]
        density = np.isnan(response.lower) * at_end - (at_risk * pt.exp(log_hazards)).sum(axis=1)
        return response.weights * density

    def _observe_times(self, name: str, log_hazards: Any) -> None:
        def draw(values: Array, rng: np.random.Generator, size: Any) -> Array:
            return self.design.family.time_to_event(np.exp(values), rng)

        pm.CustomDist(
            name,
            log_hazards,
            random=draw,
            logp=self._hazard_density,
            signature="(k)->()",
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
        elif family.is_nominal:
            centre = pt.stack(family.category_chances(parameters), axis=1)
        else:
            centre = _inverse_link(family.link, predictors[0])
        if family.support == "count":
            centre = pt.minimum(centre, _MAX_COUNT)
        precision = cluster_weights
        if (response.precision != 1).any():
            precision = precision * response.precision
        name, arguments = family.in_pymc(Given(centre, parameters, response.trials, precision), pt)
        return getattr(pm, name), arguments
