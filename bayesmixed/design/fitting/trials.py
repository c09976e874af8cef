"""The smooths of a binomial model, in which each trial counts as the row that it could be."""

from collections.abc import Sequence

from bayesmixed.common import Array
from bayesmixed.design.fitting.surroundings import surroundings_of
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Formula
from bayesmixed.latent.smooth import Smooth, Supplied
from bayesmixed.latent.table import fit_smooths
from bayesmixed.terms.evaluate import Evaluator


def fit_curves_by_trials(
    formula: Formula,
    family: Family,
    evaluator: Evaluator,
    trials: Array,
    supplied: Supplied,
    known: Sequence[Smooth],
) -> list[Smooth]:
    """Those that are not `known`, centred and scaled as they would be on rows of 0 and 1.

    Functions such as ``ns()`` and ``scale()`` still go by the rows, as in R.
    """
    new = [
        (spec, surroundings_of(spec, formula, evaluator, supplied))
        for spec in formula.smooths
        if not any(own.term == spec.label for own in known)
    ]

    def trials_of(partition: Evaluator) -> Array | int:
        counts = family.read(formula.response, partition)[1]
        return 1 if counts is None else counts

    return fit_smooths(new, evaluator.repeated(trials_of, trials))
