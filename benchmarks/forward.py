"""Forward selection, as Reithinger (2006) describes it: the baseline that boosting must beat.

Each round fits every remaining candidate beside the chosen terms, and takes the one with the least
BIC, until none lowers that. The chosen terms are then fitted by REML.
"""

import time
from typing import NamedTuple

import numpy as np

from bayesmixed.fits.likelihood import LikelihoodFit
from benchmarks.boosting import model_of, terms_of


class Forward(NamedTuple):
    fit: LikelihoodFit
    seconds: float


def bic(fit):
    """`loglik` integrates the curves out too, which already charges for their wiggles. So only
    the unpenalised columns are left to pay for."""
    return -2 * fit.loglik + np.log(fit._design.count) * fit._structure.unpenalised.sum()


def forward_selection(simulation):
    began, left, chosen = time.perf_counter(), terms_of(simulation)[0], []
    best = model_of(simulation, chosen).ml(1)
    while left:
        fits = {term: model_of(simulation, [*chosen, term]).ml(1) for term in left}
        term = min(fits, key=lambda term: bic(fits[term]))
        if bic(fits[term]) >= bic(best):
            break
        best = fits[term]
        chosen.append(left.pop(left.index(term)))
    return Forward(model_of(simulation, chosen).reml(), time.perf_counter() - began)
