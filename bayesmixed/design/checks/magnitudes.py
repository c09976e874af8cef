"""Offsets and weights whose size shows that they were meant in another way."""

import numpy as np
from scipy import special

from bayesmixed.common import DataError, warn
from bayesmixed.design.design import Design

# Ranges of an offset on a logarithmic scale: what is worth a look, and what no data could bear.
_NOTABLE, _ABSURD = 3.0, 100.0


def warn_of_magnitudes(design: Design) -> None:
    for message in (wide_offset(design), light_weights(design)):
        if message:
            warn(message)


def wide_offset(design: Design, limit: float = _ABSURD) -> str | None:
    """An offset is added to the predictor, so under a log link an exposure needs its logarithm."""
    offset, link = design.offset, design.family.link
    if link in ("identity", "inverse", "sqrt") or np.ptp(offset) < _NOTABLE:
        return None
    if np.ptp(offset) < limit and not (link == "log" and _fits_better_logged(design)):
        return None
    labels = [expression.label for expression in design.structure.formula.offsets]
    named = " + ".join(f"offset({label})" for label in labels)
    return (
        f"{named} runs from {offset.min():g} to {offset.max():g}, but an offset is on the scale of "
        f"the {link} link, where that range is vast. For an exposure, write "
        f"offset(log({labels[0] if len(labels) == 1 else '...'}))."
    )


def _fits_better_logged(design: Design) -> bool:
    """Whether the response's total is shared out far more like the offset than like exp(offset)."""
    offset, amounts = design.offset, design.weights * design.y.clip(0)
    if offset.min() <= 0 or any(e.calls("log") for e in design.structure.formula.offsets):
        return False
    given, logged = (
        amounts @ (logs - special.logsumexp(logs, b=design.weights))
        for logs in (offset, np.log(offset))
    )
    return bool(logged - given > amounts.sum())


def light_weights(design: Design) -> str | None:
    """A few rows may hold nearly all of the probability weights, which then leaves no data."""
    rows, free = design.tally.used, max(design.structure.unpenalised.sum(), 1)
    if design.count > free + 1 or design.count >= rows:
        return None
    return (
        f"The weights are so unequal that the {rows} rows count as {design.count:.3g}, for {free} "
        "unpenalised coefficients. Trim the largest weights."
    )


def refuse_light_weights(design: Design) -> None:
    """For the fitters that need more observations than coefficients, and have no priors."""
    if design.count <= max(design.structure.unpenalised.sum(), 1) + 1e-9 and (
        message := light_weights(design)
    ):
        raise DataError(message)
