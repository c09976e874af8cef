"""Designs for other rows under the same frozen terms: new ones, resampled ones, or repeats."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmixed.common import Array, DataError, listing
from bayesmixed.data.tables import as_source
from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.design.frame import (
    complete_rows,
    read_new_rows,
)
from bayesmixed.design.predictor import Predictor
from bayesmixed.design.responses.time_terms import with_clock
from bayesmixed.design.responses.trials import without_trials
from bayesmixed.design.series import with_split_series
from bayesmixed.design.weights import precision_columns, precisions_of, read_response
from bayesmixed.families.censoring import with_unused_ends_filled
from bayesmixed.formula.records import Expression
from bayesmixed.latent.grouping import Grouping, group_labels
from bayesmixed.terms.evaluate import Evaluator

# Tells the copies of a cluster apart. No formula can spell this name.
_COPY = Expression("`copy`", "column", "`copy`")
_MOST_COPIES = 3 * 10**7


def observed_design(design: Design, data: Any, weights: Array | None = None) -> Design:
    """Other complete rows, response included, under the fitted design's frozen terms."""
    structure, counts = design.structure, design.structure.formula.response
    source = as_source(data)
    is_computed = design.family.is_hazard and counts.label not in counts.columns
    made = structure.precision, counts.label if is_computed else None
    names = [name for name in design.frame if name not in made]
    names += precision_columns(structure.precision, source)
    frame = with_unused_ends_filled(read_new_rows(structure, source, names), counts)
    if is_computed:
        frame = with_clock(frame, structure.formula, structure.learnt)
    usable = complete_rows(frame) & ~without_trials(counts, frame)
    if structure.precision in frame:
        usable &= precisions_of(frame, structure.precision) != 0
    if not usable.any():
        raise DataError("None of the given rows is complete and has an observed response.")
    evaluator = Evaluator(frame[usable], dict(structure.learnt))
    weights = np.ones(usable.sum()) if weights is None else weights[usable]
    response = read_response(counts, design.family, evaluator, structure.precision, weights)
    other = Design.of(structure, design.family, frame, usable, response)
    other.residuals.check_rows(other.family, other.weights)
    if not (np.isfinite(other.y).all() and other.rows.are_finite().all()):
        raise DataError("Some of the given rows have infinite or undefined terms. Drop them.")
    if undetermined := design.undetermined(frame[usable]):
        raise DataError(
            f"The fitted rows cannot determine {listing(undetermined)} for some of the given "
            "rows, such as those in an empty cell. Drop them."
        )
    return other


def resampled(design: Design, clustering: Clustering, rng: np.random.Generator) -> Design:
    """Each copy of a cluster has effects and series of its own."""
    total = clustering.repeats.sum()
    counts = rng.multinomial(round(total), clustering.repeats / total)[clustering.codes]
    if clustering.name is None:
        weighted = design.response._replace(weights=counts * total / round(total))
        return replace(design, response=weighted).of_rows(counts > 0)
    copies, rows = np.nonzero(np.arange(counts.max())[:, None] < counts)
    frame = design.frame[design.usable].take(rows).assign(**{_COPY.value: copies})
    evaluator = Evaluator(frame, dict(design.structure.learnt))
    predictors = [_with_copies(predictor, evaluator) for predictor in design.structure.predictors]
    return Design.of(
        design.structure.with_predictors(predictors),
        design.family,
        frame,
        np.ones(len(rows), dtype=bool),
        design.response.take(rows),
    )


def _with_copies(predictor: Predictor, evaluator: Evaluator) -> Predictor:
    def split(group: Grouping) -> Grouping:
        spec = replace(group.spec, factors=(*group.spec.factors, _COPY))
        return replace(group, spec=spec, levels=tuple(group_labels(spec, evaluator).unique()))

    formula = with_split_series(predictor.formula, _COPY)
    return replace(predictor, formula=formula, groups=tuple(map(split, predictor.groups)))


def is_tallied(design: Design) -> bool:
    """Whether the weights count rows, and some row several times. Fits that earlier releases saved
    may have fractions, which count nothing."""
    weights = design.response.weights
    is_whole = np.allclose(weights, weights.round(), rtol=1e-8, atol=0)
    return bool(is_whole and weights.max() > 1.5) and not design.structure.has_probability_weights


def copies(design: Design) -> Array:
    """The observation behind each written-out row."""
    weights = design.response.weights
    if not is_tallied(design):
        return np.arange(len(weights))
    if design.count > _MOST_COPIES:
        raise ValueError(
            f"The repeats make {design.count:.1e} rows, and at most {_MOST_COPIES:.0e} can be "
            "scored one by one. Score whole clusters, with by=."
        )
    return np.repeat(np.arange(len(weights)), weights.round().astype(np.int64))


def some_copies(design: Design, most: int, rng: np.random.Generator) -> Array:
    """`copies` or, if those are more than `most` and than the observations, a sample of them."""
    weights = design.response.weights
    if not is_tallied(design) or design.count <= (size := max(most, len(weights))):
        return copies(design)
    return np.repeat(np.arange(len(weights)), rng.multinomial(size, weights / weights.sum()))


def with_weights(design: Design, weights: Array) -> Design:
    """The observations whose new weight is positive, under the same frozen terms."""
    return replace(design, response=design.response._replace(weights=weights)).of_rows(weights > 0)


def copy_weights(design: Design) -> Array:
    """By observation: the weight of one of its copies."""
    weights = design.response.weights
    return np.ones(len(weights)) if is_tallied(design) else weights
