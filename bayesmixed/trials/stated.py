"""Parameters that the user states by their names in the tables, as draws of a model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayesmixed.answers.covariance import visits_in_order
from bayesmixed.common import Array
from bayesmixed.data.labels import level_codes
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.design.responses.thresholds import threshold_maps
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.initial import initial_family
from bayesmixed.numerics.matrices import symmetric_root
from bayesmixed.populations.normal import NORMAL
from bayesmixed.residuals.patterns import dense_whitener
from bayesmixed.results.inference import DrawsInference
from bayesmixed.results.tables.components import variance_labels
from bayesmixed.sampling.record import Posterior
from bayesmixed.trials.statement import Incomplete, Statement

_MATRIX, _SIGMA = "residual_covariance", "sigma"
_EXACT = 1e-6
_CLOSE = 0.02  # how nearly a basis must follow a stated curve, relative to its spread


def stated_draws(
    design: Design, values: Mapping[str, Any], count: int, rng: np.random.Generator
) -> DrawsInference:
    """With the effects of the design's own clusters drawn afresh in each."""
    structure, stated = design.structure, Statement(values, count, rng)
    if not design.population.is_normal or structure.random_blocks:
        raise ValueError(
            "Stated parameters can describe normal, independent clusters only. For this model, "
            "give a fit in their place, or draw from the priors."
        )
    coefficients, roots = (
        np.zeros((count, design.draw_size)),
        np.zeros((count, *structure.roots_shape)),
    )
    coefficients[:, : structure.width] = _of_terms(design, stated)
    try:
        parameters = _of_rows(design, stated, coefficients)
        for term in structure.random_terms:
            term.root_of(roots)[:] = _root(term, stated)
    except Incomplete as lack:
        # A misspelt name is the likelier cause.
        later = [label for term in structure.random_terms for label in variance_labels(term)]
        later += [*design.parameter_names, *design.residuals.derived(initial_family(design))]
        later += [*design.family.modelled, *design.family.threshold_labels]
        stated.refuse_unknown([*later, *(label.partition("[")[0] for label in later)])
        raise ValueError(str(lack)) from None
    stated.refuse_unknown()
    for index, group in enumerate(structure.groups):
        effects = structure.root_of(roots, index) @ rng.standard_normal((count, *group.shape))
        coefficients[:, structure.spans[index]] = effects.reshape(count, -1)
    for block in design.banded_blocks:
        for row, own in zip(coefficients, parameters, strict=True):
            row[structure.size :] = block.whitener(own).coloured(
                rng.standard_normal((1, block.size))
            )
    theta = Theta.joined(parameters, np.ones((count, len(structure.hyperparameters))), roots)
    draws = Posterior(coefficients, theta, {}, NORMAL, None, np.empty(0), sampler="", chains=1)
    return DrawsInference(structure, draws)


def _of_terms(design: Design, stated: Statement) -> Array:
    """Draws of the matrix's coefficients."""
    structure, fixed = design.structure, design.structure.fixed
    columns = [column for column in fixed.parametric.columns if column.sign > 0]
    given = stated.draws([c.label for c in columns], [c.term for c in columns])
    shown = np.array([given.get(label, np.zeros(stated.count)) for label in fixed.labels])
    coefficients = np.zeros((stated.count, structure.width))
    coefficients[:, : fixed.size] = np.linalg.solve(
        fixed.transform, shown.reshape(fixed.size, stated.count)
    ).T
    for term in structure.smooth_terms:
        if (curve := stated.raw(term)) is None:
            continue
        if not callable(curve):
            raise ValueError(f"State {term} as a function of the table, such as lambda d: d.x**2.")
        owner = structure.owners[structure.term_columns[term][0]]
        marks = (structure.owners == owner) & structure.unpenalised
        marks[structure.term_columns[term]] = True
        values = np.asarray(curve(design.frame[design.usable]), dtype=float)[design.source]
        fault = f"The basis of {term} cannot follow the stated curve. Raise its k."
        coefficients += _fitted(design, owner, marks, values[None], _CLOSE * values.std(), fault)
    return coefficients


def _fitted(
    design: Design, owner: int, marks: Array, values: Array, allowed: float, fault: str
) -> Array:
    """Draws of coefficients with which the marked columns give these values to the rows."""
    columns = np.asarray(design.rows_of(owner).matrix[:, marks])
    coefficients = np.zeros((len(values), len(marks)))
    coefficients[:, marks] = np.linalg.lstsq(columns, values.T, rcond=1e-10)[0].T
    if np.sqrt(np.mean((coefficients[:, marks] @ columns.T - values) ** 2)) > allowed + _EXACT:
        raise ValueError(fault)
    return coefficients


def _of_rows(design: Design, stated: Statement, coefficients: Array) -> Array:
    """Draws of `Theta.family`. What they imply for thresholds or σ is added to the coefficients."""
    family, parameters = design.family, design.parameters
    values = np.ones((stated.count, len(parameters)))
    sds, correlations = _by_visit(design, stated)
    is_open = np.arange(len(parameters)) < len(family.constants)
    is_open[-1:] |= bool(design.banded_blocks)
    of_series = ~is_open
    if family.is_ordinal:
        is_open &= ~_with_thresholds(design, stated, coefficients, values)
    if sds is not None and family.has_noise:
        if np.ptp(sds) > _EXACT * sds.max():
            raise ValueError(
                f"{design.residuals.label} has one σ for all visits. Use us(visit | id)."
            )
        values[:, 0], is_open[0] = sds[0], False
    for index in range(1, len(design.structure.predictors)):
        by_rows = None if sds is None else sds[design.residuals.visit_places[1]][None]
        _with_level(design, stated, coefficients, index, by_rows)
    places = np.flatnonzero(is_open)
    shown = stated.all_of([parameters[place].name for place in places])
    with np.errstate(divide="ignore"):
        for place, column in zip(places, shown.T, strict=True):
            values[:, place] = parameters[place].unshown(column)
            if not (np.isfinite(values[:, place]) & (values[:, place] > 0)).all():
                raise ValueError(f"{parameters[place].name} lies outside its range.")
    if of_series.any():
        values[:, of_series] = _of_series(design, stated, of_series, correlations)
    return values


def _with_level(
    design: Design, stated: Statement, coefficients: Array, index: int, by_rows: Array | None
) -> None:
    """A parameter that has a formula may be stated as its value, in place of its coefficients."""
    parameter, marks = design.family.parameter_of(index), design.structure.owners == index
    if parameter.is_location:
        return
    if by_rows is None and stated.raw(parameter.name) is not None:
        by_rows = parameter.unshown(stated.all_of([parameter.name])) * np.ones(len(design.y))
    if by_rows is None:
        constant = design.structure.constant & marks
        labels = np.array(design.structure.fixed.labels)[constant[: design.structure.fixed.size]]
        is_stated = bool(stated.draws(list(labels), [k.partition("[")[0] for k in labels]))
        stated.require([] if is_stated or not len(labels) else [parameter.name])
        return
    if not (by_rows > 0).all():
        raise ValueError(f"{parameter.name} lies outside its range.")
    fault = (
        f"The formula of {parameter.name} cannot give it the stated values. Add the visit to it."
    )
    fitted = _fitted(design, index, marks & design.structure.unpenalised, np.log(by_rows), 0, fault)
    coefficients[:, : len(marks)] += fitted


def _with_thresholds(
    design: Design, stated: Statement, coefficients: Array, values: Array
) -> Array:
    """Returns marks for the parameters that are the gaps between them."""
    fixed = design.structure.predictors[0].fixed
    by_coefficients, by_gaps = threshold_maps(design.structure, design.family, values.shape[1])
    directions, are_gaps = np.linalg.inv(fixed.transform)[:, fixed.thresholds], by_gaps.any(axis=0)
    thresholds = stated.all_of(design.family.threshold_labels)
    solution = np.linalg.solve(
        np.hstack([by_coefficients @ directions, by_gaps[:, are_gaps]]), thresholds.T
    )
    of_columns, gaps = np.split(solution, [directions.shape[1]])
    if not (gaps > 0).all():
        raise ValueError("The thresholds must rise.")
    coefficients[:, : fixed.size] += (directions @ of_columns).T
    values[:, are_gaps] = gaps.T
    return np.asarray(are_gaps)


def _by_visit(design: Design, stated: Statement) -> tuple[Array | None, Array | None]:
    """Any σs and correlation matrix that are stated for the visits, in the model's order."""
    if not design.residuals.visits or design.banded_blocks:
        return None, None
    order = np.argsort(visits_in_order(design))
    matrix, sigmas = stated.raw(_MATRIX), stated.raw(_SIGMA)
    if matrix is None:
        if not np.ndim(sigmas):
            return None, None
        if np.shape(sigmas) != order.shape:
            raise ValueError(
                f"{_SIGMA} takes one value, or one for each of the {len(order)} visits."
            )
        return np.asarray(sigmas, dtype=float)[order], None
    if isinstance(matrix, pd.DataFrame):
        codes, unknown = level_codes(matrix.index.to_series(), design.residuals.visits)
        order = order if unknown else np.argsort(codes)
    matrix, size = np.asarray(matrix, dtype=float), len(design.residuals.visits)
    if (
        sigmas is not None
        or matrix.shape != (size, size)
        or not np.allclose(matrix, matrix.T)
        or (np.linalg.eigvalsh(matrix)[0] <= 0)
    ):
        raise ValueError(
            f"{_MATRIX} must be a positive definite matrix over the {size} visits, and takes the "
            f"place of {_SIGMA}."
        )
    sds = np.sqrt(matrix.diagonal())
    return sds[order], (matrix / np.outer(sds, sds))[np.ix_(order, order)]


def _of_series(design: Design, stated: Statement, marks: Array, matrix: Array | None) -> Array:
    """The correlation's parameters, at which the tables would show what was stated."""
    start, places = initial_family(design), np.flatnonzero(marks)

    def as_shown(values: Array) -> dict[str, float]:
        whole = start.copy()
        whole[marks] = values
        direct = {
            design.parameters[k].name: design.parameters[k].shown(whole[k])
            for k in places
            if design.parameters[k].is_shown
        }
        return direct | design.residuals.derived(whole)

    def as_matrix(values: Array) -> Array:
        root = np.linalg.inv(dense_whitener(design.residuals.complete_series, values))
        return (root @ root.T).ravel()

    if matrix is not None:
        return _solved(design, as_matrix, matrix.ravel(), start[marks])[None]
    labels = list(as_shown(start[marks]))
    given = stated.draws(labels, [label.partition("[")[0] for label in labels])
    if len(given) < len(places):
        stated.require([label for label in labels if label not in given and "pacf" not in label])
    targets, rows = np.unique(np.transpose(list(given.values())), axis=0, return_inverse=True)

    def of_given(values: Array) -> Array:
        return pd.Series(as_shown(values))[list(given)].to_numpy(dtype=float)

    return np.array([_solved(design, of_given, target, start[marks]) for target in targets])[
        rows.ravel()
    ]


def _solved(
    design: Design, function: Callable[[Array], Array], target: Array, start: Array
) -> Array:
    with np.errstate(all="ignore"):
        best = optimize.least_squares(
            lambda logs: function(np.exp(logs)) - target,
            np.log(start),
            bounds=(-15, 15),
            gtol=1e-13,
        )
    if np.abs(best.fun).max() > _EXACT:
        raise ValueError(f"{design.residuals.label} cannot have the stated correlations.")
    return np.exp(best.x)


def _root(term: RandomTerm, stated: Statement) -> Array:
    """Draws of a root of the effects' covariance, as the fitters see them."""
    group, values = term.grouping, stated.all_of(variance_labels(term))
    sds = values[:, [group.leaders.index(tie) for tie in group.ties]]
    correlations = np.tile(np.eye(len(group.effects)), (stated.count, 1, 1))
    for (i, j), column in zip(group.pairs, values[:, len(group.leaders) :].T, strict=True):
        correlations[:, i, j] = correlations[:, j, i] = column
    if (sds < 0).any() or np.linalg.eigvalsh(correlations).min() < -_EXACT:
        raise ValueError(f"The stated sds and correlations of {term.name} make no covariance.")
    return np.linalg.solve(group.transform, sds[:, :, None] * symmetric_root(correlations))
