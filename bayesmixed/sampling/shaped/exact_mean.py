"""A Gaussian mean, given a σ that has its own predictor.

Where σ can be small for a few rows, the mean must pass through them, and no fixed map takes that
funnel away. But given log σ = λ, the rows have known weights w = exp(−2λ), and the mean's
coefficients are exactly normal. So they are integrated out, as in the collapsed sampler, and their
noise v goes through that exact distribution:

    log π = −Σλ − ½·log det H − ½·S − ½|v|² + the rest.

This always covers the mean's effects of the largest factor, at a cost linear in the rows. It covers
the mean's p columns too where N·p² is small enough. With e a row's residual, the slope in its λ is
w·E(e²) − 1.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.likelihood.objective import Mode
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.dense_products import (
    add_over_clusters,
    add_product,
    add_transposed_product,
    dot,
    vectors,
)
from bayesmixed.sampling.normal_columns import fit_columns
from bayesmixed.sampling.shaped.records import EXACT_MEAN, ExactMean, Point
from bayesmixed.system.batched import add, cluster_sums, product, repeated, transposed
from bayesmixed.system.factor import eliminate, root_gradient
from bayesmixed.system.variances import column_deviations


def integrable_columns(design: Design, priors: Priors) -> Array:
    """Marks the mean's columns, if they can be integrated out."""
    structure, family = design.structure, design.family
    of_mean = structure.owners == 0
    is_scaled = any(of_mean[span].any() for _, _, span in structure.scalings)
    chosen = zip(priors.coefficients, of_mean[structure.unpenalised], strict=True)
    is_normal = all(prior.name == "Normal" for prior, own in chosen if own)
    return of_mean & bool(family.is_normal and family.modelled and is_normal and not is_scaled)


def exact_effects(design: Design) -> int:
    """How many of the largest factor's effects, from the first on, are integrated out."""
    structure = design.structure
    if not (design.family.is_normal and design.family.modelled and structure.groups):
        return 0
    return int(np.sum(structure.effect_owners(structure.order[-1]) == 0))


def make_exact_mean(design: Design, priors: Priors, mode: Mode, marks: Array) -> ExactMean:
    """For the marked columns, and for `exact_effects`."""
    structure, effects, columns = design.structure, exact_effects(design), np.flatnonzero(marks)
    if not (effects or len(columns)):
        return ExactMean()
    origin = mode.coefficients[: structure.width] * (marks & structure.unpenalised)
    prior = priors.as_normal(structure.unpenalised)
    own = prior.matrix[:, marks].any(axis=1)
    rows = np.column_stack([prior.matrix[:, marks], prior.target - prior.matrix @ origin])[own]
    matrix = design.rows.matrix[: len(design.y)]
    exact = ExactMean(
        address=EXACT_MEAN.address_of(_exact_mean),
        response=design.y - matrix @ origin,
        weights=design.weights,
        precisions=design.precisions,
        columns=columns,
        matrix=np.ascontiguousarray(matrix[:, marks].T),
        origin=origin[marks],
        prior=rows.T @ rows,
        penalties=np.ascontiguousarray(structure.penalties[:, marks]),
        penalised=1.0 * ~structure.unpenalised[marks],
        codes=np.zeros(len(design.y), dtype=np.int64),
    )
    if not effects:
        return exact
    group, scalings = structure.order[-1], np.full(effects, -1)
    for index, (owner, effect, _) in enumerate(structure.scalings):
        if owner == group and effect < effects:
            scalings[effect] = index
    return exact._replace(
        codes=design.rows.codes[group][: len(design.y)].astype(np.int64),
        group=group,
        levels=len(structure.groups[group].levels),
        start=structure.joint_size,
        first_covariate=sum(len(structure.groups[other].effects) for other in structure.order[:-1]),
        scalings=scalings,
    )


@kernel
def _less_effects(rows: Array, codes: Array, covariates: Array, effects: Array) -> None:
    """From each of several sets of rows, take its own effects' part."""
    for effect in range(len(covariates)):
        for index in range(len(rows)):
            own, values = rows[index], effects[effect, index]
            for row in range(len(codes)):
                own[row] -= covariates[effect, row] * values[codes[row]]


@kernel
def _gram(rows: Array, weights: Array, standardised: Array, prior: Array) -> Array:
    """Of the columns with the effects eliminated, as sums of squares, so that nothing cancels."""
    weighted, gram = np.empty(rows.shape), prior.copy()
    for index in range(len(rows)):
        for row in range(len(weights)):
            weighted[index, row] = rows[index, row] * weights[row]
    add(gram, 1.0, weighted @ rows.T)
    for effect in range(len(standardised)):
        add(gram, 1.0, standardised[effect] @ standardised[effect].T)
    return gram


@kernel
def _combined(matrices: Array, combinations: Array) -> Array:
    """Each effect's columns-by-clusters matrix, with its columns combined in several ways."""
    result = np.empty((len(matrices), len(combinations), matrices.shape[2]))
    for effect in range(len(matrices)):
        np.dot(combinations, matrices[effect], result[effect])
    return result


@kernel
def _exact_mean(model: ExactMean, point: Point, predictor: Array, score: Array) -> float:
    """This part of the log-density. It fills in `score`, and the point's own coefficients, and adds
    to the point's other slopes."""
    count, width, size = len(model.response), len(model.columns), len(model.scalings)
    codes, total = model.codes, 0.0
    weights, rows, covariates = (
        np.empty(count),
        np.empty((width + 1, count)),
        np.empty((size, count)),
    )
    for row in range(count):
        total -= model.weights[row] * predictor[count + row]
        weights[row] = model.precisions[row] * np.exp(-2 * predictor[count + row])
        rows[width, row] = model.response[row] - predictor[row]
        for effect in range(size):
            covariates[effect, row] = point.covariates[model.first_covariate + effect, row]
    for column in range(width):
        for row in range(count):
            rows[column, row] = model.matrix[column, row]

    root = point.variances.roots[model.group] if size else np.empty((0, 0))
    information = cluster_sums(codes, model.levels, covariates, weights, covariates)
    cross = cluster_sums(codes, model.levels, covariates, weights, rows)
    inverse, gain, covariance, logs = eliminate(information, root)
    effects, standardised_effects = product(covariance, cross), product(transposed(gain), cross)
    _less_effects(rows, codes, covariates, effects)
    gram = _gram(rows, weights, standardised_effects, model.prior)

    deviations, deviation_slopes = column_deviations(model.penalties, point.variances.smooth)
    fit = fit_columns(gram, deviations, model.penalised)
    # Combinations of the columns and the response: first the residual at the fit, and then the
    # directions of the coefficients' uncertainty.
    combinations = np.zeros((width + 1, width + 1))
    for column in range(width + 1):
        combinations[0, column] = fit.residual[column]
    for direction in range(width):
        for column in range(width):
            combinations[1 + direction, column] = fit.root[direction, column]
    parts = combinations @ rows
    for row in range(count):
        score[row] = weights[row] * parts[0, row]
        score[count + row] = 0.0
    by_sigma = score[count:]
    for direction in range(width + 1):
        for row in range(count):
            by_sigma[row] += parts[direction, row] ** 2
    fitted = _combined(effects, combinations[:1])
    for effect in range(size):
        for row in range(count):
            with_row = 0.0
            for other in range(size):
                with_row += covariance[effect, other, codes[row]] * covariates[other, row]
            by_sigma[row] += covariates[effect, row] * with_row
            if model.scalings[effect] >= 0:
                by_curve = score[row] * fitted[effect, 0, codes[row]] - weights[row] * with_row
                point.by_curves[model.scalings[effect], row] += by_curve
    for row in range(count):
        by_sigma[row] = weights[row] * by_sigma[row] - model.weights[row]

    own, pulled = _combined(standardised_effects, combinations[:1]).reshape(-1), np.zeros(width + 1)
    add_product(pulled, model.prior, 0, fit.residual)
    squares = dot(score, parts[0]) + dot(own, own) + dot(pulled, fit.residual) + fit.penalty
    total -= (logs.sum() + fit.log_determinant + squares) / 2
    add_product(point.gradient.smooth, deviation_slopes, 0, fit.by_deviations)

    noise, drawn = np.empty(width), fit.residual.copy()
    for column in range(width):
        noise[column] = -point.noise[model.columns[column]]
    add_transposed_product(drawn[:width], fit.root, 0, noise)
    for column in range(width):
        point.coefficients[model.columns[column]] = model.origin[column] - drawn[column]
    if size:
        pulls, ones = _combined(cross, combinations), np.ones(model.levels)
        slopes = root_gradient(
            information, gain, covariance, product(pulls, transposed(pulls)), ones
        )
        by_root = np.zeros(root.shape)
        add_over_clusters(by_root, slopes)
        add(point.gradient.roots[model.group], -1.0, by_root)
        own_noise = vectors(point.noise, model.start, size, model.levels)
        spread = product(repeated(root, size, model.levels), transposed(inverse))
        found = vectors(point.coefficients, model.start, size, model.levels)
        add(found, 1.0, _combined(effects, drawn.reshape(1, -1)))
        add(found, 1.0, product(spread, own_noise))
        add(vectors(point.by_noise, model.start, size, model.levels), -1.0, own_noise)
        total -= dot(own_noise.reshape(-1), own_noise.reshape(-1)) / 2
    return total
