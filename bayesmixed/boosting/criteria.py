"""What boosting's criterion adds to −2·log-likelihood: a price for each degree of freedom, which
stops the steps, and one for each term that enters, which selects."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from bayesmixed.boosting.learners import Learners
from bayesmixed.common import check_choice
from bayesmixed.design.design import Design

# A long step is the best of about ten lengths. Without a price for that choice, noise would get in.
LONG_STEP_MARGIN = 2 * np.log(10)
# Simulations chose these. AIC's 2 a degree of freedom follows the noise too often.
_STOPPING, _PER_LEARNER, _EVEN_ODDS, _FRACTION = 2.5, 2.0, 4.0, 1 / 5
_FEW = 4


@dataclass(frozen=True)
class Criterion:
    """Prices that stay as they are."""

    name: str
    stopping: float
    selection: float

    # What a term that enters by long steps must gain beyond its price.
    entry_margin: ClassVar[float] = LONG_STEP_MARGIN

    @property
    def label(self) -> str:
        return self.name.upper() if self.name in ("aic", "bic") else f"{self.name} prices"

    def entry_price(self, learners: Learners, term: str, worths: Collection[float] = ()) -> float:
        """Given the worths of the terms that have been selected."""
        return self.selection


class AdaptiveCriterion(Criterion):
    """A term is dear while all that have got in are strong, and cheaper once a weak one has.

    A term's worth is what it lowers the criterion by, before the price of its entry and of its
    first degree of freedom. To enter, it needs a fifth of the weakest selected term's, within two
    bounds. The upper is the extended BIC's log N + log p for p candidates (Chen and Chen 2008),
    with a charge for the further chances that a smooth's learners give to noise. The lower follows
    the odds against a candidate, by the share of them that are in.
    """

    entry_margin = 1.0  # the charge for the learners stands for the rest of it

    def entry_price(self, learners: Learners, term: str, worths: Collection[float] = ()) -> float:
        # Among so few candidates, noise has few chances in all.
        charge = _PER_LEARNER / (2 if learners.candidates <= _FEW else 1)
        upper = self.selection + charge * (learners.counts[term] - 1)
        if not worths:
            return upper
        lower = _EVEN_ODDS + 2 * np.log((learners.candidates - len(worths)) / len(worths))
        return float(np.clip(max(_FRACTION * min(worths), lower) - _STOPPING, 0, upper))


CRITERIA = {"adaptive": AdaptiveCriterion, "bic": Criterion, "aic": Criterion, "set": Criterion}


def choose_criterion(
    design: Design, learners: Learners, name: str, selection: float | None, stopping: float | None
) -> Criterion:
    """The criterion of that name, with any prices that the user has set."""
    check_choice("criterion", name, ("adaptive", "bic", "aic"))
    if not (selection is None or (_is_finite(selection) and selection >= 0)):
        raise ValueError(f"selection_price must be a number from 0 up, not {selection!r}.")
    if not (stopping is None or (_is_finite(stopping) and stopping > 0)):
        raise ValueError(f"stopping_price must be a number above 0, not {stopping!r}.")
    by_rows = float(np.log(design.sample_size))
    first = by_rows + float(np.log(learners.candidates))  # the price of a first degree of freedom
    prices = {
        "adaptive": (_STOPPING, max(first - _STOPPING, 0.0)),
        # At the full price for further degrees of freedom, curves would be too smooth.
        "bic": (by_rows / 2, first - by_rows / 2),
        "aic": (2.0, 0.0),
    }
    criterion = CRITERIA[name](name, *prices[name])
    if stopping is not None:
        renamed = name if name == "adaptive" else "set"
        criterion = replace(criterion, name=renamed, stopping=float(stopping))
    if selection is not None:
        criterion = Criterion("set", criterion.stopping, float(selection))
    return criterion


def _is_finite(price: object) -> bool:
    return isinstance(price, Real) and not isinstance(price, bool) and math.isfinite(price)
