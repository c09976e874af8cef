"""A design for clusters drawn with replacement, under the same frozen terms."""

from dataclasses import replace

import numpy as np

from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import Predictor
from bayesmixed.design.series import with_split_series
from bayesmixed.formula.records import Expression
from bayesmixed.latent.grouping import Grouping, group_labels
from bayesmixed.terms.evaluate import Evaluator

# Tells the copies of a cluster apart. No formula can spell this name.
_COPY = Expression("`copy`", "column", "`copy`")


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
    predictors = [_with_copies(own, evaluator) for own in design.structure.predictors]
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
