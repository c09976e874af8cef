"""Which rows of a response are censored, and between which ends they lie."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing
from bayesmixed.formula.records import Expression
from bayesmixed.terms.evaluate import Evaluator

LEFT, NONE, RIGHT, INTERVAL = -1, 0, 1, 2
_CODES = {"left": LEFT, "none": NONE, "right": RIGHT, "interval": INTERVAL}
# Under this key, the fit remembers that its events are coded 2 and its censored rows 1.
_CODING = "kind:`event`"


class Ends(NamedTuple):
    """As in `Response`."""

    y: Array
    lower: Array
    upper: Array


def censoring_codes(response: Expression, evaluator: Evaluator) -> Array:
    status = response.arguments[1]
    if response.calls("Surv"):
        return np.where(_events(status, evaluator), NONE, RIGHT)
    if status.kind == "constant":
        values = pd.Series([status.value] * len(evaluator.frame))
    else:
        values = evaluator.labels(status)
    places, labels = pd.factorize(values)
    codes = [_code(label) for label in labels]
    if unknown := [label for label, code in zip(labels, codes, strict=True) if code is None]:
        raise DataError(
            f"{status.label} says how each row is censored, but holds {listing(unknown, 4)}. Use "
            "'left', 'none', 'right' and 'interval', or -1, 0, 1 and 2."
        )
    return np.array(codes, dtype=int)[places]


def _code(label: object) -> int | None:
    if isinstance(label, str):
        by_number = {str(code): code for code in _CODES.values()}
        return (_CODES | by_number).get(label)
    return next((code for code in _CODES.values() if label == code), None)


def _events(status: Expression, evaluator: Evaluator) -> Array:
    """As in R, the larger of 0 and 1, or of 1 and 2, marks an event."""
    values = None if evaluator.is_factor(status) else evaluator.numbers(status)
    if values is not None and evaluator.weights is not None and values.max() == 2:
        evaluator.learnt[_CODING] = "number"
    if (
        values is None
        or not np.isin(values := values - (_CODING in evaluator.learnt), (0, 1)).all()
    ):
        raise DataError(
            f"In Surv(), {status.label} must be 1 for an event and 0 for a censored row, or 2 and "
            f"1, but holds {listing(evaluator.labels(status).unique(), 4)}. Say which value is the "
            f"event, as in Surv(time, {status.label} == 1)."
        )
    return values == 1


def read_ends(
    response: Expression, evaluator: Evaluator, limits: tuple[float, float], is_count: bool
) -> Ends:
    """An end beyond the family's `limits` becomes infinite. A row within an interval gets a y
    inside it, for the starts and the plots."""
    codes, y = censoring_codes(response, evaluator), evaluator.numbers(response.arguments[0])
    lower, upper = np.where(codes == LEFT, -np.inf, y), np.where(codes == RIGHT, np.inf, y)
    if is_count and response.calls("censored"):
        lower[codes == RIGHT] -= 1  # Bambi counts the bound in, where brms leaves it out
    if (within := codes == INTERVAL).any():
        upper[within] = evaluator.numbers(response.arguments[2])[within]
        if not (upper > lower)[within].all():
            raise DataError(
                f"An interval of {response.label} must end above its start, but that at index "
                f"{evaluator.frame.index[within & ~(upper > lower)][0]} does not. Give the ends "
                f"as in {response.label} | cens(status, upper), and mark exact rows as 'none'."
            )
        middles = (lower.clip(limits[0]) + upper.clip(max=limits[1])) / 2
        y = np.where(within, np.ceil(middles) if is_count else middles, y)
    lower[lower <= limits[0]], upper[upper >= limits[1]] = -np.inf, np.inf
    lower[codes == NONE] = upper[codes == NONE] = np.nan
    return Ends(y, np.floor(lower), np.floor(upper)) if is_count else Ends(y, lower, upper)


def with_unused_ends_filled(frame: pd.DataFrame, response: Expression) -> pd.DataFrame:
    """A row that lies in no interval needs no upper end, so it is not incomplete without one."""
    if not response.calls("cens", "censored"):
        return frame
    y, status, upper = response.arguments
    if upper.kind != "column" or upper.value in y.columns or frame[upper.value].dtype.kind != "f":
        return frame
    known = frame[list(status.columns)].notna().all(axis="columns").to_numpy(copy=True)
    known[known] = (
        censoring_codes(response, Evaluator(frame[known], {}, np.ones(known.sum()))) != INTERVAL
    )
    ends = frame[upper.value]
    return frame.assign(**{upper.value: ends.mask(known & ~np.isfinite(ends), 0.0)})
