"""Successes among trials, each of which counts as the row that it could be."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, warn
from bayesmixed.design.frame import complete_rows
from bayesmixed.design.responses.protocol import ResponseKind, Specs
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import Expression, Formula
from bayesmixed.formula.response import among_trials
from bayesmixed.latent.smooth import Smooth
from bayesmixed.latent.table import fit_smooths
from bayesmixed.terms.evaluate import Evaluator

# The column that holds trials which were given as numbers. No formula can spell this name.
UNNAMED_TRIALS = "`trials`"


def without_trials(expression: Expression, frame: pd.DataFrame) -> Array:
    """Mark the binomial rows with neither successes nor failures, which say nothing."""
    marks = np.zeros(len(frame), dtype=bool)
    if (
        expression.calls("cbind")
        and (counted := complete_rows(frame[list(expression.columns)])).any()
    ):
        evaluator = Evaluator(frame[counted], {}, np.ones(counted.sum()))
        hits, misses = (evaluator.numbers(part) for part in expression.arguments)
        marks[counted] = (hits.round(8) == 0) & (misses.round(8) == 0)
    return marks


def is_proportion(response: Expression, family: Family, evaluator: Evaluator) -> bool:
    """Whether the response is a fraction of successes, whose trials are then the weights, as in
    R."""
    if family.support != "binary" or response.calls("cbind") or evaluator.is_factor(response):
        return False
    values = evaluator.numbers(response)
    return bool(((values >= 0) & (values <= 1)).all() and (values % 1).any())


def with_weights_as_trials(
    formula: Formula, frame: pd.DataFrame, evaluator: Evaluator, weights: Array, given: Any
) -> tuple[Formula, pd.DataFrame]:
    """The formula of the successes, and the frame with the trials. `given` is the argument."""
    ratio, name = formula.response, given if isinstance(given, str) else UNNAMED_TRIALS
    hits = evaluator.numbers(ratio) * evaluator.weights
    if (gap := np.abs(hits - hits.round()).max()) > 0.25:
        raise DataError(
            f"{ratio.label} is a proportion, so weights= must give its trials, and their product "
            "must count the successes; but that is not a whole number. For a proportion without "
            "trials, use family='beta'."
        )
    if gap > 1e-3:
        warn(f"{ratio.label} times its trials is up to {gap:.2g} from a whole number. Rounded it.")
    trials = Expression(name, "column", name)
    product = Expression(f"{ratio.label} * {name}", "call", "multiply", (ratio, trials))
    raised = Expression(product.label, "call", "add", (product, Expression("0.5", "constant", 0.5)))
    response = among_trials(
        Expression(product.label, "call", "floor", (raised,)), trials, ratio.label
    )
    frame = frame if name in frame else frame.assign(**{name: weights})
    return replace(formula, response=response), frame


class Trials(ResponseKind):
    def smooths(
        self, specs: Specs, formula: Formula, evaluator: Evaluator, trials: Array
    ) -> list[Smooth]:
        """Centred and scaled as they would be on rows of 0 and 1. Functions such as ``ns()`` and
        ``scale()`` still go by the rows, as in R."""
        family = self.family

        def trials_of(partition: Evaluator) -> Array | int:
            counts = family.read(formula.response, partition)[1]
            return 1 if counts is None else counts

        return fit_smooths(specs, evaluator.repeated(trials_of, trials))
