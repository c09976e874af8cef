"""Tables of predictions."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.algebra.products import times_draws
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.rows import stacked
from bayesmixed.families.records import Given
from bayesmixed.families.row_terms import STEP
from bayesmixed.results.densities.pointwise import check_cells
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.prediction.lattice import Tabulator
from bayesmixed.results.prediction.linear_predictor import (
    normal_covariances,
    variance_slopes,
)
from bayesmixed.results.prediction.requests import Request, explain_gaps, targets_of
from bayesmixed.results.prediction.responses import Predictive, rule_for
from bayesmixed.results.prediction.survival import hazard_draws, hazard_table
from bayesmixed.results.prediction.targets import Chunk
from bayesmixed.results.tables.estimates import Table, draws_table, t_table


def predict(inference: Inference, design: Design, data: Any, request: Request) -> pd.DataFrame:
    family, targets = design.family, targets_of(design, data, request)
    if family.is_hazard and request.scale == "response":
        return hazard_table(inference, design, targets, request)
    categorical = request.is_categorical(family)
    if categorical and request.interval == "observation":
        raise ValueError("Categories' chances are already the distribution of a new observation.")
    columns = list(family.categories if categorical else Table._fields)
    values = np.full((len(targets.index), len(columns)), np.nan)
    simulated = isinstance(inference, DrawsInference) or request.interval == "observation"
    tabulator = Tabulator(targets, request, categorical)
    is_of_means = (request.scale, request.interval) == ("response", "mean")

    def of_chunk(chunk: Chunk) -> tuple[Array, Array]:
        rule = rule_for(inference, family, chunk, request)
        if is_of_means and (means := tabulator.means(rule, chunk)) is not None:
            table = (
                means.mean(axis=0).T if categorical else draws_table(means[:, :, 0], request.level)
            )
        elif categorical:
            table = rule.probabilities(chunk.differences).mean(axis=0).T
        elif isinstance(inference, DrawsInference):
            table = _from_draws(rule, chunk, request)
        else:
            table = _from_normal(inference, rule, chunk, request)
        return chunk.places, np.transpose(table)

    for places, of_rows in targets.map(of_chunk, 4000 if simulated else 100):
        values[places] = of_rows
    explain_gaps(values, targets, family, request)
    return pd.DataFrame(values, targets.index, columns)


def _given(rule: Predictive, chunk: Chunk) -> Given:
    predictor, parameters = rule.given()
    precision = chunk.precision * rule.predictors[0].precision
    return Given(rule.family.unlinked(predictor)[0], parameters, chunk.trials, precision)


def _from_draws(rule: Predictive, chunk: Chunk, request: Request) -> Table:
    if request.scale == "link":
        return draws_table(rule.linear.centre, request.level)
    means = rule.mean()[0]
    if request.interval == "mean":
        return draws_table(means, request.level)
    if rule.drawn is not None:
        return draws_table(rule.observations(), request.level)._replace(estimate=means.mean(axis=0))
    centres, parameters, _, precisions = _given(rule, chunk)
    # Rows by draws, so that each row's numbers lie together.
    centres, observations = centres.T.copy(), np.empty(means.shape[::-1])
    *parameters, precisions = (
        np.broadcast_to(values, means.shape).T for values in (*parameters, precisions)
    )
    for row, trials in enumerate(chunk.trials):
        # Each row starts the generator afresh, so that its answer does not depend on its batch.
        rng = np.random.default_rng(request.seed)
        given = Given(centres[row], [each[row] for each in parameters], trials, precisions[row])
        observations[row] = rule.family.draw_where_valid(given, rng)
    fractions = observations.T / np.where(chunk.trials > 0, chunk.trials, np.nan)
    return draws_table(fractions, request.level)._replace(estimate=means.mean(axis=0))


def _from_normal(
    inference: NormalInference, rule: Predictive, chunk: Chunk, request: Request
) -> Table:
    family, linear = rule.family, rule.linear
    variance = _variance(inference, rule, chunk, request)
    slopes = variance_slopes(inference, chunk.rows[request.predictor], variance)
    if request.draws_new_effects:  # whose variance rests on the same clusters as their mean does
        variance = variance + linear.variance[0]
    table = t_table(linear.centre[0], variance, request.level, inference.small_sample.t(slopes))
    if request.scale == "response":
        # For a new group, the estimate is a mean over its effects and the interval covers them.
        averaged = linear if request.groups == "marginal" else linear.at(linear.centre)
        mean, slope = rule.mean()
        low, high = (
            rule.with_linear(averaged._replace(centre=end[None])).mean()[0][0] for end in table[2:]
        )
        table = Table(
            mean[0], np.abs(slope[0]) * table.se, np.minimum(low, high), np.maximum(low, high)
        )
    population, by_series = inference.result.population, chunk.forecaster.needs_draws(chunk.places)
    if (
        request.interval == "observation"
        and family.is_normal
        and not (family.modelled or by_series.any())
        and family.mean_link == "identity"
        and population.is_normal
    ):
        noise = family.variance(_given(rule, chunk))[0]
        errors = inference.small_sample.with_noise(slopes, variance, noise)
        return t_table(table.estimate, variance + noise, request.level, errors)
    unusual = request.draws_new_effects and not population.is_normal
    simulate = (request.interval == "observation") | (unusual & (linear.variance[0] > 0))
    simulate = simulate | by_series
    if not simulate.any():
        return table
    drawn = _from_draws(rule_for(inference.t_draws, family, chunk, request), chunk, request)
    return Table(*np.where(simulate, drawn._replace(estimate=table.estimate), table))


def _variance(
    inference: NormalInference, rule: Predictive, chunk: Chunk, request: Request
) -> Array:
    """Of the predictor. If parameters move the mean too, their uncertainty is added, by the delta
    method, as the change in the predictor that would move the mean as far."""
    family, result = rule.family, inference.result
    if request.predictor or request.scale == "link" or not family.parameters_move_mean:
        return normal_covariances(inference, chunk.rows[request.predictor])[0, 0]
    given = _given(rule, chunk)
    mean, by_centre = family.mean(given)
    by_predictor = by_centre * family.unlinked(rule.linear.centre)[1]
    ratios = np.empty((len(family.declared), len(chunk.places)))
    for place, steps in enumerate(1 + STEP * np.eye(len(ratios))):
        moved = [value * step for value, step in zip(given.parameters, steps, strict=True)]
        ratios[place] = (
            (family.mean(given._replace(parameters=moved))[0] - mean) / STEP / by_predictor
        )
    weights = np.array([np.ones(len(chunk.places)), *ratios[family.modelled_places]])[
        list(chunk.rows)
    ]
    blocks = normal_covariances(inference, stacked(list(chunk.rows.values())), len(weights))
    pairs = zip(weights, chunk.rows.values(), strict=True)
    cross = sum(linear * times_draws(rows.matrix, result.family_cross) for linear, rows in pairs)
    # A serial process's parameters come last. Like any variance, they are taken as known.
    constants = np.pad(
        ratios[family.constant_places],
        ((0, len(result.family_covariance) - len(family.constants)), (0, 0)),
    )
    through_constants = result.family_covariance @ constants + 2 * cross
    return np.einsum("kn,kln,ln->n", weights, blocks, weights) + np.sum(
        constants * through_constants, axis=0
    )


def predict_draws(
    inference: DrawsInference, design: Design, data: Any, request: Request, shift: Any = 0.0
) -> pd.DataFrame:
    """Rows by draws. Observations are positions on an ordinal scale, and counts of successes.
    `shift` is added to each row's predictor."""
    family, targets = design.family, targets_of(design, data, request)
    count, rng = len(inference.result.coefficients), np.random.default_rng([request.seed, 1])
    categorical, observed = request.is_categorical(family), request.interval == "observation"
    columns: pd.Index = pd.RangeIndex(count, name="draw")
    if categorical and not observed:
        columns = pd.MultiIndex.from_product(
            [family.categories, columns], names=["category", "draw"]
        )
    check_cells(len(columns), len(targets.index))
    values = np.full((len(targets.index), len(columns)), np.nan)
    if family.is_hazard and request.scale == "response":
        for places, drawn in hazard_draws(inference, design, targets, request):
            values[places] = drawn.T
        return pd.DataFrame(values, targets.index, columns)
    shifts = np.broadcast_to(shift, len(targets.index))
    for chunk in targets.chunks(len(columns)):
        rows = chunk.rows[request.predictor]
        chunk.rows[request.predictor] = rows._replace(offset=rows.offset + shifts[chunk.places])
        rule = rule_for(inference, family, chunk, request)
        if categorical and observed:
            drawn = family.draw(Given(rule.probabilities(chunk.differences), ()), rng)
        elif categorical:
            drawn = (
                rule.probabilities(chunk.differences).transpose(2, 0, 1).reshape(len(columns), -1)
            )
        elif observed and rule.drawn is not None:
            drawn = rule.observations()
        elif observed:
            drawn = family.draw_where_valid(_given(rule, chunk), rng)
        else:
            drawn = rule.linear.centre if request.scale == "link" else rule.mean()[0]
        values[chunk.places] = drawn.T
    explain_gaps(values, targets, family, request)
    return pd.DataFrame(values, targets.index, columns)
