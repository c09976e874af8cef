"""Which rows of a response are censored, and between which ends they lie."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmixed.common import Array, DataError, listing
from bayesmixed.formula.functions import NUMPY_FUNCTIONS
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import ZERO
from bayesmixed.terms.evaluate import Evaluator

LEFT, NONE, RIGHT, INTERVAL = -1, 0, 1, 2
_CODES = {"left": LEFT, "none": NONE, "right": RIGHT, "interval": INTERVAL}
# Under this key, the fit remembers that its events are coded 2 and its censored rows 1.
_CODING = "kind:`event`"
_MONOTONE = ("log", "log2", "log10", "log1p", "sqrt", "qlogis")
_ARITHMETIC = ("multiply", "divide", "add", "subtract")


def entry_of(response: Expression) -> Expression | None:
    """The start in Surv(start, stop, event)."""
    is_late = response.calls("Surv") and response.arguments[2] != ZERO
    return response.arguments[2] if is_late else None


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
    event = 1 + (_CODING in evaluator.learnt)
    if values is None or not np.isin(values, (event - 1, event)).all():
        raise DataError(
            f"In Surv(), {status.label} must be 1 for an event and 0 for a censored row, or 2 and "
            f"1, but holds {listing(evaluator.labels(status).unique(), 4)}. Say which value is the "
            f"event, as in Surv(time, {status.label} == 1)."
        )
    return values == event


def read_ends(
    response: Expression, evaluator: Evaluator, limits: tuple[float, float], is_count: bool
) -> tuple[Array, Array, Array]:
    """`Response`'s y, lower and upper. An end beyond the family's `limits` becomes infinite. A row
    within an interval gets a y inside it, or at its only end, for the starts and the plots."""
    codes, y = censoring_codes(response, evaluator), _bounds(response.arguments[0], evaluator)
    within = codes == INTERVAL
    _check_numbers(response.arguments[0], evaluator, ~np.isfinite(y) & ~(within & (y < 0)))
    lower, upper = np.where(codes == LEFT, -np.inf, y), np.where(codes == RIGHT, np.inf, y)
    if is_count and response.calls("censored"):
        lower[codes == RIGHT] -= 1  # Bambi counts the bound in, where brms leaves it out
    if within.any():
        upper[within] = _bounds(response.arguments[2], evaluator)[within]
        _check_numbers(response.arguments[2], evaluator, within & np.isnan(upper))
        if not (upper > lower)[within].all():
            raise DataError(
                f"An interval of {response.label} must end above its start, but that at index "
                f"{evaluator.frame.index[within & ~(upper > lower)][0]} does not. Give the ends "
                f"as in {response.label} | cens(status, upper), and mark exact rows as 'none'."
            )
        low, high = lower.clip(limits[0]), upper.clip(max=limits[1])
        with np.errstate(invalid="ignore"):
            middles = np.where(np.isinf(low), high, np.where(np.isinf(high), low, (low + high) / 2))
        y = np.where(within, np.ceil(middles) if is_count else middles, y)
    # A row that may lie anywhere says nothing, and takes a y that the family accepts.
    is_free = (within | (y == limits[0])) & (lower <= limits[0]) & (upper >= limits[1])
    if is_free.all() and evaluator.weights is not None:
        raise DataError(f"No row of {response.label} has a bound, which leaves nothing to model.")
    if is_free.any():
        y[is_free] = np.sort(y[~is_free])[(~is_free).sum() // 2] if not is_free.all() else 0.5
    lower[lower <= limits[0]], upper[upper >= limits[1]] = -np.inf, np.inf
    lower[codes == NONE] = upper[codes == NONE] = np.nan
    return (y, np.floor(lower), np.floor(upper)) if is_count else (y, lower, upper)


def _bounds(expression: Expression, evaluator: Evaluator) -> Array:
    """Like `Evaluator.numbers`, but they may be infinite, as an open end and log(0) are."""
    if expression.kind == "column" and evaluator.frame[expression.value].dtype.kind == "f":
        replace(evaluator, in_branch=True).numbers(expression)  # checks it against the fit
        return evaluator.frame[expression.value].to_numpy(dtype=float, copy=True)
    if expression.calls("I"):
        return _bounds(expression.arguments[0], evaluator)
    has_base = expression.calls("log") and len(expression.arguments) > 1
    if expression.calls(*_MONOTONE, *_ARITHMETIC) and not has_base:
        with np.errstate(all="ignore"):
            arguments = (_bounds(argument, evaluator) for argument in expression.arguments)
            return np.asarray(NUMPY_FUNCTIONS[expression.value](*arguments))
    return evaluator.numbers(expression)


def _check_numbers(expression: Expression, evaluator: Evaluator, wrong: Array) -> None:
    if wrong.any():
        raise DataError(
            f"{expression.label} is infinite or undefined in {wrong.sum()} row(s), first at index "
            f"{evaluator.frame.index[wrong][0]}. Only the open end of an interval may be infinite: "
            "mend or drop those rows."
        )


def with_unused_ends_filled(frame: pd.DataFrame, response: Expression) -> pd.DataFrame:
    """A row that lies in no interval needs no upper end, so it is not incomplete without one. An
    interval that lacks one of its ends is open there."""
    if not response.calls("cens", "censored"):
        return frame
    y, status, upper = response.arguments
    if upper.kind != "column" or upper.value in y.columns or frame[upper.value].dtype.kind != "f":
        return frame
    known = frame[list(status.columns)].notna().all(axis="columns").to_numpy(copy=True)
    within, evaluator = known.copy(), Evaluator(frame[known], {}, np.ones(known.sum()))
    within[known] = censoring_codes(response, evaluator) == INTERVAL
    ends = frame[upper.value]
    filled = {upper.value: ends.mask(known & ~within & ~np.isfinite(ends), 0.0)}
    filled[upper.value] = filled[upper.value].mask(within & ends.isna().to_numpy(), np.inf)
    if y.kind == "column" and frame[y.value].dtype.kind == "f":
        is_open = within & (frame[y.value].isna() & ends.notna()).to_numpy()
        filled[y.value] = frame[y.value].mask(is_open, -np.inf)
    return frame.assign(**filled)
