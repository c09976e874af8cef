"""A Gaussian mean, given a σ that has its own predictor or residuals that are correlated.

Where σ can be small for a few rows, the mean must pass through them, and no fixed map takes that
funnel away. But given log σ = λ, the rows have known weights w = exp(−2λ), and the mean's
coefficients are exactly normal. So they are integrated out, as in the collapsed sampler, and their
noise v goes through that exact distribution:

    log π = −Σλ − ½·log det H − ½·S − ½|v|² + the rest.

This always covers the mean's effects of the largest factor, at a cost linear in the rows. It covers
the mean's p columns too where N·p² is small enough. With e a row's residual, the slope in its λ is
w·E(e²) − 1.

Correlated rows become independent once they are standardised and multiplied by the whitening
band F. Slopes in F and in λ are then moments of the residuals before and after that.
"""

import numpy as np

from bayesmixed.algebra.batched import add, cluster_sums, product, repeated, transposed
from bayesmixed.algebra.factor import eliminate, root_gradient
from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.design.design import Design
from bayesmixed.latent.diagonal import column_sds
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.numerics.elementary import exp
from bayesmixed.numerics.products import (
    add_over_clusters,
    add_product,
    add_transposed_product,
    dot,
    vectors,
)
from bayesmixed.priors.record import Priors
from bayesmixed.residuals.bands import solve, times
from bayesmixed.residuals.whitening import whiten
from bayesmixed.sampling.kernels.normal_columns import fit_columns
from bayesmixed.sampling.shaped.records import EXACT_MEAN, ExactMean, Point
from bayesmixed.sampling.shaped.series import add_correlation_gradient, residual_band


def _varies(design: Design) -> bool:
    """Whether the mean is Gaussian, with weights that are more than a common factor."""
    return design.is_normal and bool(design.family.modelled or not design.residuals.are_independent)


def integrable_columns(design: Design, priors: Priors) -> Array:
    """Marks the mean's columns, if they can be integrated out."""
    structure = design.structure
    of_mean = structure.owners == 0
    is_linear = not any(of_mean[span].any() for span in structure.predictor_map.nonlinear_spans)
    chosen = zip(priors.coefficients, of_mean[structure.unpenalised], strict=True)
    is_normal = all(prior.name == "Normal" for prior, is_of_mean in chosen if is_of_mean)
    return of_mean & (_varies(design) and is_normal and is_linear)


def exact_effects(design: Design) -> int:
    """How many of the largest factor's effects, from the first on, are integrated out."""
    structure = design.structure
    if not (_varies(design) and structure.groups):
        return 0
    return int(np.sum(structure.effect_owners(structure.order[-1]) == 0))


def make_exact_mean(design: Design, priors: Priors, mode: Mode, marks: Array) -> ExactMean:
    """For the marked columns, and for `exact_effects`."""
    structure, effects, columns = design.structure, exact_effects(design), np.flatnonzero(marks)
    correlation = design.residuals.compiled
    if not (effects or len(columns) or (_varies(design) and correlation.size)):
        return ExactMean()
    origin = mode.coefficients[: structure.width] * (marks & structure.unpenalised)
    prior = priors.as_normal(structure.unpenalised)
    is_used = prior.matrix[:, marks].any(axis=1)
    rows = np.column_stack([prior.matrix[:, marks], prior.target - prior.matrix @ origin])[is_used]
    matrix, cells, owners = design.rows.matrix[: len(design.y)], *[np.arange(len(design.y))] * 2
    if correlation.size:
        cells, owners = correlation.cells.of_rows, correlation.cells.rows
    exact = ExactMean(
        address=EXACT_MEAN.address_of(_exact_mean),
        response=design.y - matrix @ origin,
        weights=design.weights,
        precisions=design.precisions,
        columns=columns,
        matrix=np.ascontiguousarray(matrix[:, marks].T),
        origin=origin[marks],
        prior=rows.T @ rows,
        column_prior=structure.diagonal_prior.of_columns(marks),
        penalised=1.0 * ~structure.unpenalised[marks],
        codes=np.zeros(len(owners), dtype=np.int64),
        has_sigma=design.family.has_noise,
        correlation=correlation,
        cells=cells,
    )
    if not effects:
        return exact
    group, computed = structure.order[-1], np.full(effects, -1)
    for index, (owner, effect) in enumerate(structure.predictor_map.computed):
        if owner == group and effect < effects:
            computed[effect] = index
    return exact._replace(
        codes=design.rows.codes[group][owners].astype(np.int64),
        group=group,
        levels=len(structure.groups[group].levels),
        start=structure.uneliminated_size,
        first_covariate=sum(len(structure.groups[other].effects) for other in structure.order[:-1]),
        computed=computed,
    )


@kernel
def _less_effects(rows: Array, codes: Array, covariates: Array, effects: Array) -> None:
    """From each of several sets of rows, take its effects' part."""
    for effect in range(len(covariates)):
        for index in range(len(rows)):
            remainder, values = rows[index], effects[effect, index]
            for row in range(len(codes)):
                remainder[row] -= covariates[effect, row] * values[codes[row]]


@kernel
def _gram(rows: Array, standardised: Array, prior: Array) -> Array:
    """Of the columns with the effects eliminated, as sums of squares, so that nothing cancels."""
    gram = prior.copy()
    add(gram, 1.0, rows @ rows.T)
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
def _standardised(model: ExactMean, point: Point, predictor: Array) -> tuple[Array, Array, float]:
    """By cells, the effects' covariates, the columns and the response, each times its row's rate;
    those rates; and the rows' weighted sum of log σ."""
    count, size, cells = len(model.response), len(model.computed), model.cells
    log_sigma, total = np.log(point.theta.family[0]) if model.has_sigma else 0.0, 0.0
    rates, scaled = np.empty(count), np.zeros((size + len(model.columns) + 1, len(model.codes)))
    for row in range(count):
        log_sd = predictor[count + row] if len(predictor) > count else log_sigma
        rates[row] = np.sqrt(model.precisions[row]) * exp(-log_sd)
        total += model.weights[row] * log_sd
    for index in range(len(scaled) - 1):
        source = (
            point.covariates[model.first_covariate + index]
            if index < size
            else model.matrix[index - size]
        )
        for row in range(count):
            scaled[index, cells[row]] = source[row] * rates[row]
    for row in range(count):
        scaled[-1, cells[row]] = (model.response[row] - predictor[row]) * rates[row]
    return scaled, rates, total


@kernel
def _add_row_gradients(
    model: ExactMean, point: Point, parts: Array, band: Array, rates: Array, score: Array
) -> float:
    """Fill in the slopes in the predictors, and add those in σ and in the correlation, whose log
    Jacobian is returned. The first of `parts` is the fit's independent residual; their outer
    products sum to its second moment."""
    paths, scores, total, cells = parts, parts, 0.0, model.cells
    if model.correlation.size:
        paths, scores = solve(band, parts, False), times(band, parts, True)
        total = add_correlation_gradient(model.correlation, band, point, parts, paths)
    squares = np.zeros(parts.shape[1])
    for index in range(len(parts)):
        for cell in range(len(squares)):
            squares[cell] += paths[index, cell] * scores[index, cell]
    by_log_sigma = 0.0
    for row in range(len(cells)):
        score[row] = rates[row] * scores[0, cells[row]]
        by_log_sigma += squares[cells[row]] - model.weights[row]
        if len(score) > len(cells):
            score[len(cells) + row] = squares[cells[row]] - model.weights[row]
    if model.has_sigma:
        point.gradient.family[0] += by_log_sigma / point.theta.family[0]
    return total


@kernel
def _exact_mean(model: ExactMean, point: Point, predictor: Array, score: Array) -> float:
    """This part of the log-density. It fills in `score`, and the point's coefficients, and adds
    to the point's other slopes."""
    width, size, codes = len(model.columns), len(model.computed), model.codes
    independent, rates, log_sigmas = _standardised(model, point, predictor)
    band, correlation = np.empty((0, 0)), model.correlation
    if correlation.size:
        band = residual_band(correlation, point)
        independent = whiten(correlation.cells, band, independent)
    covariates, rows, weights = independent[:size], independent[size:], np.ones(len(codes))

    root = point.theta.roots[model.group] if size else np.empty((0, 0))
    information = cluster_sums(codes, model.levels, covariates, weights, covariates)
    cross = cluster_sums(codes, model.levels, covariates, weights, rows)
    inverse, gain, covariance, logs = eliminate(information, root)
    effects, standardised_effects = product(covariance, cross), product(transposed(gain), cross)
    _less_effects(rows, codes, covariates, effects)
    gram = _gram(rows, standardised_effects, model.prior)

    sds, sd_slopes = column_sds(model.column_prior, point.theta.penalty)
    fit = fit_columns(gram, sds, model.penalised)
    # Combinations of the columns and the response: first the residual at the fit, and then the
    # directions of the coefficients' uncertainty.
    combinations = np.zeros((width + 1, width + 1))
    for column in range(width + 1):
        combinations[0, column] = fit.residual[column]
    for direction in range(width):
        for column in range(width):
            combinations[1 + direction, column] = fit.root[direction, column]
    parts = np.zeros((width + 1 + size, len(codes)))
    np.dot(combinations, rows, parts[: width + 1])
    spread = product(repeated(root, size, model.levels), transposed(inverse))
    for direction in range(size):
        for effect in range(size):
            for cell in range(len(codes)):
                moved = spread[effect, direction, codes[cell]] * covariates[effect, cell]
                parts[width + 1 + direction, cell] += moved
    total = _add_row_gradients(model, point, parts, band, rates, score) - log_sigmas
    fitted = _combined(effects, combinations[:1])
    for effect in range(size):
        if model.computed[effect] >= 0:
            by_covariate = np.empty((1, len(codes)))
            for cell in range(len(codes)):
                by_covariate[0, cell] = parts[0, cell] * fitted[effect, 0, codes[cell]]
                for other in range(size):
                    by_covariate[0, cell] -= (
                        covariance[effect, other, codes[cell]] * covariates[other, cell]
                    )
            by_covariate = times(band, by_covariate, True) if correlation.size else by_covariate
            for row in range(len(rates)):
                point.by_computed[model.computed[effect], row] += (
                    rates[row] * by_covariate[0, model.cells[row]]
                )

    spherical = _combined(standardised_effects, combinations[:1]).reshape(-1)
    by_prior = np.zeros(width + 1)
    add_product(by_prior, model.prior, 0, fit.residual)
    squares = dot(parts[0], parts[0]) + dot(spherical, spherical)
    squares += dot(by_prior, fit.residual) + fit.penalty
    total -= (logs.sum() + fit.log_determinant + squares) / 2
    add_product(point.gradient.penalty, sd_slopes, 0, fit.by_sds)

    noise, drawn = np.empty(width), fit.residual.copy()
    for column in range(width):
        noise[column] = -point.noise[model.columns[column]]
    add_transposed_product(drawn[:width], fit.root, 0, noise)
    for column in range(width):
        point.coefficients[model.columns[column]] = model.origin[column] - drawn[column]
    if size:
        targets, ones = _combined(cross, combinations), np.ones(model.levels)
        slopes = root_gradient(
            information, gain, covariance, product(targets, transposed(targets)), ones
        )
        by_root = np.zeros(root.shape)
        add_over_clusters(by_root, slopes)
        add(point.gradient.roots[model.group], -1.0, by_root)
        effect_noise = vectors(point.noise, model.start, size, model.levels)
        drawn_effects = vectors(point.coefficients, model.start, size, model.levels)
        add(drawn_effects, 1.0, _combined(effects, drawn.reshape(1, -1)))
        add(drawn_effects, 1.0, product(spread, effect_noise))
        add(vectors(point.by_noise, model.start, size, model.levels), -1.0, effect_noise)
        total -= dot(effect_noise.reshape(-1), effect_noise.reshape(-1)) / 2
    return total
