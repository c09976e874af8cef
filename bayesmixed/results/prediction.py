"""Tables of predictions."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, check_choice, draw_categories, warn
from bayesmixed.design.design import Design
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Given
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.linear_predictor import Predictor, drawn_predictor, normal_predictor
from bayesmixed.results.pointwise import check_cells
from bayesmixed.results.responses import mean_response, probabilities, threshold_offsets
from bayesmixed.results.tables import Table, check_level, draws_table, normal_table
from bayesmixed.results.targets import Chunk, Needs, Targets


class Request(NamedTuple):
    scale: str
    groups: str
    interval: str
    level: float
    seed: int

    @property
    def draws_new_effects(self) -> bool:
        if self.groups == "marginal":
            return self.interval == "observation"
        return self.groups == "conditional"


def targets_of(design: Design, data: Any, request: Request) -> Targets:
    check_choice("scale", request.scale, ("response", "link"))
    check_choice("choice of groups", request.groups, ("conditional", "zero", "marginal"))
    check_choice("interval", request.interval, ("mean", "observation"))
    check_level(request.level)
    if request.interval == "observation" and request.scale == "link":
        raise ValueError("An observation has no link scale. Use scale='response'.")
    fixed, stage = design.structure.fixed, 0
    if design.family.is_ordinal and request.scale == "link":
        if any(c.parts and c.parts[0][0].calls("cs") for c in fixed.parametric.columns):
            raise ValueError(
                "With cs(), each category has its own predictor. Use scale='response'."
            )
        stage = fixed.thresholds.sum()
    grouped, observed = request.groups == "conditional", request.interval == "observation"
    # On a linear scale, effects with mean zero leave the population's mean alone.
    bent = request.scale == "response" and design.family.link != "identity"
    effects = request.draws_new_effects or (request.groups == "marginal" and bent)
    return Targets(design, data, Needs(grouped, effects, observed, stage))


def _explain_gaps(values: Array, targets: Targets, family: Family, request: Request) -> None:
    """Say why rows that the design could answer have NaN all the same."""
    if not (count := np.count_nonzero(np.isnan(values).sum(axis=1)[targets.places])):
        return
    if family.link in ("inverse", "sqrt") or (
        family.link == "identity" and family.support != "real"
    ):
        cause = (
            f"The {family.link} link gives a valid mean only where the predictor is positive, and "
            "here the predictor, its interval or some of its draws are not."
        )
        if family.link != "identity" and request.groups != "zero" and targets.has_new_groups:
            cause += (
                " A mean over normal effects does not exist then, since they reach below zero: "
                "groups='zero' predicts for a typical group."
            )
        cause += " Use scale='link', or fit with the log link."
    elif family.support == "binary" and request.interval == "observation":
        cause = "A row without trials has no observed proportion. Use interval='mean'."
    else:
        cause = "The predictor is so large that the mean overflows. Use scale='link'."
    warn(f"The predictions of {count} complete row(s) hold NaN. {cause}")


def predict(inference: Inference, design: Design, data: Any, request: Request) -> pd.DataFrame:
    family, targets = design.family, targets_of(design, data, request)
    categorical = family.is_ordinal and request.scale == "response"
    if categorical and request.interval == "observation":
        raise ValueError("An ordinal prediction is already the distribution of a new observation.")
    columns = list(family.categories if categorical else Table._fields)
    values = np.full((len(targets.index), len(columns)), np.nan)
    simulated = isinstance(inference, DrawsInference) or request.interval == "observation"
    for chunk in targets.chunks(4000 if simulated else 100):
        if categorical:
            predictor = predictor_for(inference, chunk, request)
            offsets = threshold_offsets(inference, family, chunk.differences)
            values[chunk.places] = probabilities(inference, family, predictor, offsets).mean(axis=0)
        elif isinstance(inference, DrawsInference):
            values[chunk.places] = np.transpose(_from_draws(inference, family, chunk, request))
        else:
            values[chunk.places] = np.transpose(_from_normal(inference, family, chunk, request))
    _explain_gaps(values, targets, family, request)
    return pd.DataFrame(values, targets.index, columns)


def predictor_for(inference: Inference, chunk: Chunk, request: Request) -> Predictor:
    if isinstance(inference, NormalInference):
        predictor = normal_predictor(inference, chunk.rows)[0]
    else:
        predictor = drawn_predictor(
            inference, chunk.rows, request.seed if request.draws_new_effects else None
        )
    return (
        predictor._replace(population=np.zeros((1, 1))) if request.groups == "zero" else predictor
    )


def _from_draws(inference: DrawsInference, family: Family, chunk: Chunk, request: Request) -> Table:
    predictor = predictor_for(inference, chunk, request)
    if request.scale == "link":
        return draws_table(predictor.centre, request.level)
    means = mean_response(inference, family, predictor)[0]
    if request.interval == "mean":
        return draws_table(means, request.level)
    precisions = np.broadcast_to(chunk.precision * predictor.precision, means.shape)
    parameters, observations = inference.variances.family.T, np.empty(means.shape)
    for row in range(means.shape[1]):
        # Each row starts the generator afresh, so that its answer does not depend on its batch.
        rng = np.random.default_rng(request.seed)
        given = Given(means[:, row], parameters, chunk.trials[row], precisions[:, row])
        observations[:, row] = family.draw_where_valid(given, rng)
    shares = observations / np.where(chunk.trials > 0, chunk.trials, np.nan)
    return draws_table(shares, request.level)._replace(estimate=means.mean(axis=0))


def _from_normal(
    inference: NormalInference, family: Family, chunk: Chunk, request: Request
) -> Table:
    predictor, variance = normal_predictor(inference, chunk.rows)
    population, none = predictor.population[0], np.zeros((1, 1))
    if request.groups == "zero":
        predictor = predictor._replace(population=none)
    elif request.draws_new_effects:
        variance = variance + population
    table = normal_table(predictor.centre[0], variance, request.level)
    if request.scale == "response":
        # For a new group, the estimate is a mean over its effects and the interval covers them.
        averaged = (
            predictor if request.groups == "marginal" else predictor._replace(population=none)
        )
        mean, slope = mean_response(inference, family, predictor)
        ends: list[Array] = [
            mean_response(inference, family, averaged._replace(centre=end[None]))[0][0]
            for end in table[2:]
        ]
        table = Table(mean[0], np.abs(slope[0]) * table.se, np.minimum(*ends), np.maximum(*ends))

    result = inference.result
    if family.clusters == "normal" and family.is_linear and result.mixture is None:
        noise = (
            result.variances.family[0] ** 2 / chunk.precision * (request.interval == "observation")
        )
        return normal_table(table.estimate, variance + noise, request.level)
    unusual = (
        result.mixture is not None or family.clusters == "student"
    ) and request.draws_new_effects
    simulate = (request.interval == "observation") | (unusual & (population > 0))
    if not simulate.any():
        return table
    drawn = _from_draws(inference.as_draws, family, chunk, request)._replace(
        estimate=table.estimate
    )
    return Table(*np.where(simulate, drawn, table))


def predict_draws(
    inference: DrawsInference, design: Design, data: Any, request: Request
) -> pd.DataFrame:
    """Rows by draws. Observations are positions on an ordinal scale, and counts of successes."""
    family, targets = design.family, targets_of(design, data, request)
    count, rng = len(inference.result.coefficients), np.random.default_rng([request.seed, 1])
    columns: pd.Index = pd.RangeIndex(count, name="draw")
    if family.is_ordinal and request.scale == "response" and request.interval == "mean":
        columns = pd.MultiIndex.from_product(
            [family.categories, columns], names=["category", "draw"]
        )
    check_cells(len(columns), len(targets.index))
    values = np.full((len(targets.index), len(columns)), np.nan)
    for chunk in targets.chunks(len(columns)):
        predictor = predictor_for(inference, chunk, request)
        drawn = predictor.centre
        if request.scale == "response" and family.is_ordinal:
            drawn = probabilities(
                inference,
                family,
                predictor,
                threshold_offsets(inference, family, chunk.differences),
            )
            if request.interval == "observation":
                drawn = draw_categories(drawn, rng)
            else:
                drawn = drawn.transpose(2, 0, 1).reshape(len(columns), -1)
        elif request.scale == "response":
            drawn = mean_response(inference, family, predictor)[0]
            if request.interval == "observation":
                parameters = inference.variances.family.T[:, :, None]
                given = Given(
                    drawn, parameters, chunk.trials, chunk.precision * predictor.precision
                )
                drawn = family.draw_where_valid(given, rng)
        values[chunk.places] = drawn.T
    _explain_gaps(values, targets, family, request)
    return pd.DataFrame(values, targets.index, columns)
