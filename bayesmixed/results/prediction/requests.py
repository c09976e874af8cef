"""What a prediction is asked for, and so which rows and predictors it needs."""

from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array, check_choice, warn
from bayesmixed.design.design import Design
from bayesmixed.design.responses.thresholds import is_category_specific
from bayesmixed.families.protocol import Family
from bayesmixed.results.prediction.series import forecaster
from bayesmixed.results.prediction.targets import Needs, Targets
from bayesmixed.results.tables.estimates import check_level


class Request(NamedTuple):
    scale: str
    groups: str
    interval: str
    level: float
    seed: int
    predictor: int = 0
    beyond: bool = False  # the chance of outlasting a time is wanted, in place of the mean

    @property
    def draws_new_effects(self) -> bool:
        if self.groups == "marginal":
            return self.interval == "observation"
        return self.groups == "conditional"

    def is_categorical(self, family: Family) -> bool:
        return family.has_categories and self.scale == "response" and not self.predictor


def targets_of(design: Design, data: Any, request: Request) -> Targets:
    return Targets(design, data, needs_of(design, request))


def needs_of(design: Design, request: Request) -> Needs:
    check_choice("scale", request.scale, ("response", "link"))
    check_choice("choice of groups", request.groups, ("conditional", "zero", "marginal"))
    check_choice("interval", request.interval, ("mean", "observation"))
    check_level(request.level)
    observed = request.interval == "observation"
    if observed and request.scale == "link":
        raise ValueError("An observation has no link scale. Use scale='response'.")
    if observed and request.predictor:
        raise ValueError("A parameter is not observed. Use interval='mean', or no `parameter`.")
    fixed, threshold = design.structure.fixed, 0
    if design.family.is_ordinal and request.scale == "link" and not request.predictor:
        if any(map(is_category_specific, fixed.parametric.columns)):
            raise ValueError(
                "With cs(), each category has its own predictor. Use scale='response'."
            )
        threshold = design.family.stages
    if design.family.is_nominal and request.scale == "link" and not request.predictor:
        raise ValueError(
            "Each category has its own predictor. Name one, as in "
            f"parameter={design.family.modelled[0]!r}, or use scale='response'."
        )
    # On a linear scale, effects with mean zero leave the population's mean alone.
    bent = request.scale == "response" and (
        bool(request.predictor) or design.family.mean_link != "identity"
    )
    effects = request.draws_new_effects or (request.groups == "marginal" and bent)
    predictors = _predictors(design, request)
    of_response = request.scale == "response" and not request.predictor
    precision = observed or request.beyond or (of_response and _has_parameters(design, request))
    conditional = request.groups == "conditional"
    time = not (observed or request.beyond)
    series = request.seed if forecaster(design).follows_series(request) else None
    return Needs(predictors, conditional, effects, observed, precision, threshold, time, series)


def _has_parameters(design: Design, request: Request) -> bool:
    return design.family.parameters_move_mean or forecaster(design).adds_residuals(request)


def _predictors(design: Design, request: Request) -> list[int]:
    family, needs_all = design.family, request.interval == "observation" or request.beyond
    if request.predictor or request.scale == "link":
        return [request.predictor]
    return [0] + [
        index
        for index, place in enumerate(family.modelled_places, start=1)
        if needs_all
        or family.declared[place].moves_mean
        or forecaster(design).adds_residuals(request)
    ]


def explain_gaps(values: Array, targets: Targets, family: Family, request: Request) -> None:
    """Say why rows that the design could answer have NaN all the same."""
    if not (count := np.count_nonzero(np.isnan(values).sum(axis=1)[targets.places])):
        return
    averaged = request.groups != "zero" and targets.has_new_groups
    unbounded = [
        parameter.name
        for parameter in family.declared
        if parameter.name in family.modelled and not parameter.averages
    ]
    if request.predictor:
        cause = "The predictor is so large that the parameter overflows. Use scale='link'."
    elif family.link in ("inverse", "sqrt") or (
        family.link == "identity" and family.support != "real"
    ):
        cause = (
            f"The {family.link} link gives a valid mean only where the predictor is positive, and "
            "here the predictor, its interval or some of its draws are not."
        )
        if family.link != "identity" and averaged:
            cause += (
                " A mean over normal effects does not exist then, since they reach below zero: "
                "groups='zero' predicts for a typical group."
            )
        cause += " Use scale='link', or fit with the log link."
    elif unbounded and averaged:
        cause = (
            f"The mean over normal effects on the logarithm of {unbounded[0]} is infinite. "
            "groups='zero' predicts for a typical group."
        )
    elif family.support == "binary" and request.interval == "observation":
        cause = "A row without trials has no observed proportion. Use interval='mean'."
    else:
        cause = "The predictor is so large that the mean overflows. Use scale='link'."
    warn(f"The predictions of {count} complete row(s) hold NaN. {cause}")
