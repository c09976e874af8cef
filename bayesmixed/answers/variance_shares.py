"""R² and the intraclass correlation: shares of the variance on the predictor's scale.

After Nakagawa, Johnson and Schielzeth, that variance has three parts: the variance over the rows of
the parametric terms and curves; each grouping factor's zᵀΣz, averaged over the rows; and a
residual part, which depends on the family. Effects with a level for each observation are noise,
and so residual.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.algebra.products import times_draws
from bayesmixed.answers.covariates import counts_of
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.design.responses.thresholds import is_category_specific
from bayesmixed.design.rows import Rows
from bayesmixed.families.records import Given
from bayesmixed.progress import tracked
from bayesmixed.results.inference import DrawsInference, Inference, NormalInference
from bayesmixed.results.prediction.linear_predictor import variance_of_effects

# The variance of the latent noise that a link implies. A hazard's is the last.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
_CHUNK_CELLS = 2 * 10**6


class _Parts(NamedTuple):
    """By draw."""

    fixed: Array
    random: dict[str, Array]  # by grouping factor
    residual: Array


class _Averages(NamedTuple):
    """Of one predictor, over the rows, by draw."""

    variance: Array  # without the offset and the effects
    random: dict[str, Array]
    value: Array  # of the centre, or of the parameter


def r2_table(inference: Inference, design: Design, level: float) -> pd.DataFrame:
    fractions = {}
    for prefix, (fixed, random, residual) in _parts(inference, design).items():
        random, residual = _without_noise(design, random, residual)
        explained = fixed + sum(random.values())
        fractions[prefix + "marginal"] = fixed / (explained + residual)
        fractions[prefix + "conditional"] = explained / (explained + residual)
    return _table(inference, fractions, level)


def icc_table(inference: Inference, design: Design, level: float) -> pd.DataFrame:
    fractions: dict[str, Array] = {}
    for prefix, (_, random, residual) in _parts(inference, design).items():
        # Alone, such effects still have a share, as do the studies of a meta-analysis.
        if (of_clusters := _without_noise(design, random, residual))[0]:
            random, residual = of_clusters
        together = sum(random.values())
        parts = random | ({" + ".join(random): together} if len(random) > 1 else {})
        fractions |= {prefix + name: part / (together + residual) for name, part in parts.items()}
    if not fractions:
        raise ValueError("icc() needs random effects in the mean's formula, such as (1 | group).")
    return _table(inference, fractions, level)


def _without_noise(
    design: Design, random: dict[str, Array], residual: Array
) -> tuple[dict[str, Array], Array]:
    """With the factors that have a level for each observation moved to the residual part."""
    count = round(counts_of(design).sum())
    noise = {group.name for group in design.structure.groups if group.level_count >= count}
    shared = {name: variance for name, variance in random.items() if name not in noise}
    return shared, residual + sum(random[name] for name in random if name in noise)


def _table(inference: Inference, fractions: dict[str, Array], level: float) -> pd.DataFrame:
    values = np.transpose(list(fractions.values()))
    values = values[0] if isinstance(inference, NormalInference) else values
    return inference.of_variances(values, level).frame(list(fractions))


def _parts(inference: Inference, design: Design) -> dict[str, _Parts]:
    """By the predictor's prefix: the mean's, or each category's."""
    structure, family = design.structure, design.family
    if isinstance(inference, NormalInference):
        inference = inference.moved(np.zeros((1, structure.width)))
    averages = [
        _averages(inference, design, index, rows)
        for index, rows in enumerate(design.observation_rows())
    ]
    if family.is_nominal:
        return {
            predictor.prefix: _Parts(average.variance, average.random, np.array(_LATENT["logit"]))
            for predictor, average in zip(structure.predictors[1:], averages[1:], strict=True)
        }
    constants, (fixed, random, _) = inference.theta.family, averages[0]
    if any(map(is_category_specific, structure.fixed.parametric.columns)):
        at_each = (design.observation_rows(stage)[0] for stage in range(family.stages))
        fixed = np.mean(
            [_averages(inference, design, 0, stage).variance for stage in at_each], axis=0
        )
    residual = _residual(design, constants, [average.value for average in averages])
    residual = residual + sum(block.variance(constants) for block in design.banded_blocks)
    if design.population.weighs_clusters:
        # The clusters' weights inflate their effects and their rows alike, by ν/(ν − 2).
        fixed = fixed * (1 - 2 / constants[:, -1]).clip(0)
        largest = structure.groups[structure.order[-1]].name
        random = {
            name: part if name == largest else part * (1 - 2 / constants[:, -1]).clip(0)
            for name, part in random.items()
        }
    return {"": _Parts(fixed, random, residual)}


def _averages(draws: DrawsInference, design: Design, predictor: int, rows: Rows) -> _Averages:
    structure, family = design.structure, design.family
    coefficients = draws.result.coefficients[:, : structure.width].copy()
    fractions = structure.random_terms_of(predictor)
    counts = counts_of(design)
    weights = counts / (count := counts.sum())
    is_sd = predictor and family.modelled_places[predictor - 1] == family.sd_place
    power = 2 if is_sd else 1  # an sd is averaged as a variance
    blocks = [block for block in structure.random_blocks if structure.owner_of(block) == predictor]
    for block in blocks:
        coefficients[:, block.span] = 0
    mean = coefficients @ (weights @ rows.matrix)
    totals = np.zeros((2 + len(fractions) + len(blocks), len(mean)))
    step = max(_CHUNK_CELLS // len(mean), 1)
    for start in tracked(range(0, len(weights), step), "Splitting the variance"):
        part = rows.take(span := slice(start, start + step))
        fixed = times_draws(part.matrix, coefficients)
        random = [variance_of_effects(draws, part, term.group) for term in fractions]
        for block in blocks:
            squares = part.matrix[:, block.span] ** 2 @ (1 / block.basis.strengths[0])
            random.append(np.outer(structure.tau_of(block, draws.theta) ** 2, squares))
        values, spread = fixed + part.offset, sum(random)
        with np.errstate(over="ignore"):
            if predictor or family.link == "log":
                values = np.exp(power * (values + power * spread / 2))
            else:
                values = family.unlinked(values)[0]
        summed = (fixed - mean[:, None]) ** 2, values, *random
        totals += [np.einsum("dn,n->d", each, weights[span]) for each in summed]
    variance = totals[0] * count / max(count - 1, 1)
    names = [*(term.grouping.name for term in fractions), *(block.factor for block in blocks)]
    by_factor = {name: totals[2:][np.equal(names, name)].sum(axis=0) for name in names}
    return _Averages(variance, by_factor, totals[1] ** (1 / power))


def _residual(design: Design, constants: Array, values: list[Array]) -> Array:
    """At the average centre and parameters."""
    family, response = design.family, design.response
    parameters = family.all_parameters(constants.T, values[1:])
    if family.is_hazard:
        return np.array(_LATENT["cloglog"])
    if family.is_ordinal:
        return _LATENT[family.link] * np.asarray(parameters[-1]) ** 2
    if family.support == "binary":
        return np.array(_LATENT[family.link])
    precision = 1 / np.average(1 / response.precision, weights=response.weights)
    given = Given(values[0], parameters, precision=precision)
    if family.mean_scale == "log":
        return np.log1p(family.variance(given) / family.mean(given)[0] ** 2)
    return family.variance(given) / family.unlinked(family.linked(values[0]))[1] ** 2
