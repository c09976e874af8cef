"""The smooths of a binomial model, in which each trial counts as the row that it could be."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bayesmixed.common import Array
from bayesmixed.design.fitting.surroundings import surroundings_of
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Expression, Formula
from bayesmixed.latent.smooth import Smooth, Supplied
from bayesmixed.latent.table import fit_smooths
from bayesmixed.terms.evaluate import Evaluator, OfPiece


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
    weights, remote = evaluator.weights, evaluator.remote
    assert weights is not None

    def on_pieces(function: OfPiece, learnt: dict[str, Any]) -> list[Any]:
        assert remote is not None
        return remote(partial(_by_trials, function, formula.response, family), learnt)

    return fit_smooths(
        new, replace(evaluator, weights=weights * trials, remote=on_pieces if remote else None)
    )


def _by_trials(
    function: OfPiece, response: Expression, family: Family, piece: Evaluator, weights: Array
) -> Any:
    trials = family.read(response, piece)[1]
    return function(piece, weights if trials is None else weights * trials)
