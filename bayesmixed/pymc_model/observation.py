"""The response as a PyMC distribution."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.records import Given
from bayesmixed.interop.names import encoded, response_name, row_names
from bayesmixed.pymc_model.distributions import HURDLE, Distribution
from bayesmixed.pymc_model.inputs import Inputs
from bayesmixed.pymc_model.series import banded_block, observe_jointly
from bayesmixed.pymc_model.variables import dimension, fixed_dimension, free_name, pm, pt

# Wide priors reach means for which NumPy would refuse to draw a count.
_MAX_COUNT = 1e15
_CERTAIN = 1 - 1e-15
# A hazard's predictor is flat along this dimension, which runs through the intervals of each row.
AT_RISK = "row_by_interval"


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
    thresholds: Any  # of an ordinal model
    data: dict[str, Any]
    is_observed: bool  # else the predictors are named, and the rest is left to the user

    def log_density(self, predictors: list[Any]) -> Any:
        """Of each observation, times its weight."""
        design, y = self.design, self._y
        if design.family.is_hazard:
            return hazard_density(design, y, by_interval(design, predictors[0]))
        given = self._given(predictors[0], [pt.exp(predictor) for predictor in predictors[1:]], 1.0)
        return self._rows(given).weighted_density(y, design.response)

    def observe(self, predictors: list[Any], cluster_weights: Any = 1.0) -> None:
        design, family = self.design, self.design.family
        for block in design.banded_blocks:
            predictors = [
                predictors[0] + banded_block(block, self.constants)[design.leading],
                *predictors[1:],
            ]
        predictor, varying = self._named(predictors)
        if not self.is_observed:
            return
        name = free_name(response_name(design))
        if family.is_hazard:
            entry = self.data.get(encoded("entry"))
            response = observe_times(name, design, by_interval(design, predictor), self._y, entry)
        elif not design.residuals.factorises:
            given = self._given(predictor, varying, cluster_weights)
            response = observe_jointly(name, design, self.constants, given, self._y)
        else:
            response = self._observe_rows(name, self._given(predictor, varying, cluster_weights))
        # By this, `from_idata` knows that the likelihood is still the model's own.
        pm.Deterministic(row_names(design).loglik, pm.logp(response, self._y).sum())

    def _named(self, predictors: list[Any]) -> tuple[Any, list[Any]]:
        """The mean's predictor and the modelled parameters, by way of their named variables."""
        design, family, names = self.design, self.design.family, row_names(self.design)
        others = zip(names.predictors[1:], predictors[1:], strict=True)
        varying = [pt.exp(by_row(design, name, values)) for name, values in others]
        if family.is_nominal:
            return predictors[0], varying
        for index, name in enumerate(names.parameters):
            parameter = family.parameter_of(index + 1)
            named = by_row(design, name, parameter.shown(varying[index]))
            # A probability that has rounded to 1 would make the odds infinite.
            varying[index] = (
                named
                if parameter.kind == "positive"
                else parameter.unshown(named.clip(0, _CERTAIN))
            )
        return by_row(design, names.predictors[0], predictors[0]), varying

    def _observe_rows(self, name: str, given: Given) -> Any:
        family, response, rows = self.design.family, self.design.response, self._rows(given)
        options = {"observed": self._y, "dims": "row"}
        if rows.name.startswith(HURDLE):
            # PyMC's own draws reject zeros until none is left, which a small mean never allows.
            return pm.CustomDist(
                name,
                given.centre,
                *given.parameters,
                random=lambda centre, *values, rng, size: family.draw(Given(centre, values), rng),
                logp=lambda y, centre, *values: self._rows(Given(centre, values)).weighted_density(
                    y, response
                ),
                dtype="float64" if family.is_continuous else "int64",
                **options,
            )
        if (response.weights == 1).all() and not family.is_censored:
            return getattr(pm, rows.name)(name, **rows.arguments, **options)

        def at(values: Any) -> Distribution:
            return Distribution(rows.name, dict(zip(rows.arguments, values, strict=True)))

        return pm.CustomDist(
            name,
            *rows.arguments.values(),
            dist=lambda *values: at(values[:-1]).dist(size=values[-1]),
            logp=lambda y, *values: at(values).weighted_density(y, response),
            signature="(k)->()" if family.has_categories else None,
            **options,
        )

    def _rows(self, given: Given) -> Distribution:
        return Distribution(*self.design.family.in_pymc(given, pt))

    @property
    def _y(self) -> Any:
        return self.data[encoded("response")]

    def _given(self, predictor: Any, varying: list[Any], cluster_weights: Any) -> Given:
        family = self.design.family
        parameters = family.all_parameters(self.constants, varying)
        if family.is_ordinal:
            scale = pt.as_tensor(parameters[-1])[..., None]
            below = _inverse_link(family.link, (self.thresholds - predictor[:, None]) / scale)
            columns = [below[:, index] for index in range(len(family.threshold_labels))]
            centre = pt.stack(family.chances(columns), axis=1)
        elif family.is_nominal:
            centre = pt.stack(family.category_chances(parameters), axis=1)
        else:
            centre = _inverse_link(family.link, predictor)
        if family.support == "count":
            centre = pt.minimum(centre, _MAX_COUNT)
        precision = cluster_weights * self.data.get(encoded("precision"), 1.0)
        return Given(centre, parameters, self.data.get(encoded("trials"), 1.0), precision)


def by_interval(design: Design, predictor: Any) -> Any:
    return predictor.reshape((-1, design.family.intervals))


def hazard_density(design: Design, times: Any, log_hazards: Any) -> Any:
    """Of each row, times its weight."""
    timeline, response = design.family.timeline, design.response
    entry, exit, width, _, last = timeline.spells(response)
    at_risk = timeline.times_at_risk(times + (exit - response.y)) - timeline.times_at_risk(entry)
    at_end = log_hazards[np.arange(len(last)), last]
    if width.any():
        cell = np.where(width > 0, width, 1)
        grouped = pt.log(-pt.expm1(-cell * pt.exp(at_end))) - np.log(cell)
        at_end = pt.switch(width > 0, grouped, at_end)
    density = np.isnan(response.lower) * at_end - (at_risk * pt.exp(log_hazards)).sum(axis=1)
    return response.weights * density


def observe_times(name: str, design: Design, log_hazards: Any, times: Any, entry: Any) -> Any:
    timeline = design.family.timeline

    def draw(values: Array, entered: Array, rng: np.random.Generator, size: Any) -> Array:
        return timeline.time_to_event(np.exp(values), entered, rng)

    def logp(observed: Any, values: Any, _: Any) -> Any:
        return hazard_density(design, observed, values)

    entry = pt.constant(timeline.origin, dtype="float64") if entry is None else entry
    options = {"signature": "(k),()->()", "observed": times, "dims": "row"}
    return pm.CustomDist(name, log_hazards, entry, random=draw, logp=logp, **options)


def add_data(design: Design, inputs: Inputs, likelihood: bool) -> dict[str, Any]:
    """By name."""
    rows, variables = "row", {}
    if design.family.is_hazard:
        rows, intervals = AT_RISK, design.family.intervals
        fixed_dimension("interval", range(intervals))
        pm.modelcontext(None).add_coord(rows, range(len(design.response.y) * intervals))
    for arrays, first in ((inputs.of_predictors, rows), (inputs.of_response, "row")):
        for name, values in arrays.items():
            if likelihood or name != encoded("response"):
                sizes = enumerate(values.shape[1:], start=1)
                others = [dimension(name, f"axis{axis}", range(size)) for axis, size in sizes]
                shape = None, *values.shape[1:]
                variables[name] = pm.Data(
                    name, np.ascontiguousarray(values), dims=(first, *others), shape=shape
                )
    return variables


def by_row(design: Design, name: str, values: Any) -> Any:
    """Name a part of a predictor. It is returned as it was given, but by way of that name."""
    lengths = pm.modelcontext(None).dim_lengths
    if not design.family.is_hazard:
        return pm.Deterministic(name, _one_each(values, lengths["row"]), dims="row")
    table = _one_each(values, lengths[AT_RISK]).reshape((-1, lengths["interval"]))
    return pm.Deterministic(name, table, dims=("row", "interval")).ravel()


def _one_each(values: Any, count: Any) -> Any:
    """A predictor without terms is a bare number."""
    values = pt.as_tensor(values).astype("float64")
    return values if values.ndim else pt.full((count,), values)
