"""What AIC and BIC charge for a step."""

from typing import NamedTuple

import numpy as np

from bayesmixed.boosting.learners import Learners
from bayesmixed.design.design import Design


class Prices(NamedTuple):
    """What the criterion charges for a degree of freedom, and for a term."""

    freedom: float
    term: float


def criterion_prices(design: Design, learners: Learners, criterion: str) -> Prices:
    """AIC, or a BIC in which a term's first degree of freedom costs log N + log p, for p
    candidates, and each further one ½·log N.

    The first is the extended BIC (Chen and Chen 2008), which keeps noise terms out however many
    there are. At the full price for the others, the curves that do enter would be too smooth.
    """
    if criterion == "aic":
        return Prices(2.0, 0.0)
    candidates = {learner.term for learner in learners.columns} - set(learners.kept)
    half = float(np.log(design.sample_size)) / 2
    return Prices(half, half + np.log(max(len(candidates), 1)))
