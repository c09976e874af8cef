"""The three kinds of weights.

Repeats count rows, and precisions divide a row's variance. Probability weights say how much of the
population a row stands for: they weigh its log-likelihood as repeats do, but are no more evidence.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, warn
from bayesmixed.data.dtypes import plain_column
from bayesmixed.data.tables import Source, as_source
from bayesmixed.design.frame import read_columns
from bayesmixed.families.protocol import Family
from bayesmixed.families.records import Response
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import CENSORING
from bayesmixed.terms.evaluate import Evaluator

# The column that holds precisions which were given as numbers. No formula can spell this name.
UNNAMED_PRECISION = "`precision`"


class Weighting(NamedTuple):
    """What multiplies the rows' log-likelihoods."""

    argument: str  # of `Model`: "weights", "repeats" or "probability_weights"
    values: Any  # a column's name, one number a row, or None

    @classmethod
    def of(cls, **arguments: Any) -> "Weighting":
        given = [cls(*item) for item in arguments.items() if item[1] is not None]
        if len(given) > 1:
            raise ValueError(
                f"{given[0].argument}= and {given[1].argument}= cannot be joined. Write a "
                "proportion's trials as successes | trials(n), or write repeated rows out."
            )
        return given[0] if given else cls("repeats", None)

    @property
    def is_probability(self) -> bool:
        return self.argument == "probability_weights"

    @property
    def trials(self) -> Any:
        """The values, if they would be the trials of a response that is a proportion."""
        return self.values if self.argument == "weights" else None

    def check(self, family: Family, response: Expression, data: Any) -> None:
        """Refuse values that cannot mean what the argument says, or might mean several things."""
        if self.values is None or self.is_probability:
            return
        if self.argument == "weights" and family.is_hazard and not response.calls(*CENSORING):
            raise DataError(
                "In mgcv, weights= marks the events of a Cox model. Write Surv(time, event) for "
                "that, or count rows with repeats=."
            )
        values = read_weights(self.values, as_source(data))
        values = values[~np.isnan(values)]
        named = f"{self.argument}=" + (repr(self.values) if isinstance(self.values, str) else "")
        has_scale = family.is_quasi or (family.is_continuous and not family.is_hazard)
        if (np.abs(values - values.round()) > 1e-8 * values).any():
            cause = f"{named} holds fractions, which count neither rows nor trials."
        elif self.argument == "weights" and has_scale and (values > 1).any():
            cause = (
                f"Under the {family.name} family, {named} means different things in different "
                "packages, with very different standard errors."
            )
        else:
            return
        takes = "" if family.takes_precision else f", which the {family.name} family lacks"
        raise DataError(
            f"{cause} Say which kind they are: repeats= for whole numbers of equal rows, as in a "
            "frequency table; precision= for means of so many values or inverse variances, as in "
            f"lm, lmer and mgcv{takes}; or probability_weights= for survey and "
            "inverse-probability weights."
        )


def effective_scale(weights: Array) -> float:
    """What makes probability weights sum to Kish's effective sample size, (Σw)²/Σw².

    The weighted likelihood then holds about the information that the rows do, whatever the weights'
    unit, so that curves are smoothed and parameters are started as they should be.
    """
    relative = weights / weights.max()
    return float(relative.sum() / (relative @ relative) / weights.max())


def read_weights(weights: Any, source: Source) -> Array:
    """One weight a row, NaN where it is missing."""
    if weights is None:
        return np.ones(len(source.index))
    values = _one_a_row(weights, source, "weights")
    return _amounts(values, "weights", "A weight says how much its row counts.")


def with_precision(
    frame: pd.DataFrame, precision: Any, source: Source, family: Family
) -> tuple[pd.DataFrame, str | None]:
    """The frame with the rows' precisions as one of its columns, and that column's name."""
    if precision is None:
        return frame, None
    if not family.takes_precision:
        raise ValueError(
            f"The {family.name} family has no dispersion for precision= to divide. To count a row "
            "several times, use repeats=."
        )
    name = precision if isinstance(precision, str) else UNNAMED_PRECISION
    return frame.assign(**{name: _one_a_row(precision, source, "precisions").array}), name


def precisions_of(frame: pd.DataFrame, column: str | None) -> Array:
    """Each row's precision, NaN where it is missing."""
    if column is None:
        return np.ones(len(frame))
    if column not in frame:
        warn(
            "The fitted rows' precisions were given as numbers, so these rows have none and count "
            "as of precision 1. Give precision= as a column's name to let new rows bring theirs."
        )
        return np.ones(len(frame))
    return _amounts(frame[column], "precisions", "A row's variance is divided by its precision.")


def known_precisions(response: Expression, column: str | None, evaluator: Evaluator) -> Array:
    """From the response's standard errors, or else from that column."""
    if not response.calls("se"):
        return precisions_of(evaluator.frame, column)
    if column is not None:
        raise ValueError("se() and precision= both say how precise the rows are. Keep one.")
    errors = evaluator.numbers(given := response.arguments[1])
    if (errors <= 0).any():
        raise DataError(
            f"A standard error must be positive, but {given.label} holds {np.nanmin(errors):g}. "
            "Mend or drop those rows."
        )
    return errors**-2.0


def precision_columns(column: str | None, source: Source) -> tuple[str, ...]:
    """The column to read from new rows for their precisions, if any."""
    if column is None or (column == UNNAMED_PRECISION and column not in source.names):
        return ()
    return (column,)


def _one_a_row(values: Any, source: Source, what: str) -> pd.Series:
    count = len(source.index)
    if isinstance(values, str):
        values = read_columns(source, [values])[values]
    elif isinstance(values, pd.Series) and not values.index.equals(source.index):
        raise DataError(f"The {what}' index differs from the data's. Give a column name instead.")
    if np.shape(values) != (count,):
        raise DataError(f"Give the {what} as a column name or as {count} numbers, one a row.")
    return plain_column(values, what)


def _amounts(column: pd.Series, what: str, meaning: str) -> Array:
    if column.dtype.kind not in "biuf" and column.notna().any():
        raise DataError(f"The {what} must be numbers. Convert them with pandas.to_numeric.")
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if (values < 0).any() or np.isinf(values).any():
        raise DataError(f"Some {what} are negative or infinite. {meaning}")
    return values


def read_response(
    expression: Expression,
    family: Family,
    evaluator: Evaluator,
    precision: str | None,
    weights: Array,
) -> Response:
    precisions = known_precisions(expression, precision, evaluator)
    return family.observations(expression, evaluator, precisions, weights)
