"""Counts with excess zeros: with the probability `zi`, a row is zero whatever its count.

With that probability's odds ω and the counts' chances f, a zero has the chance (ω + f(0))/(1 + ω).
Given a zero, r = f(0)/(ω + f(0)) is the chance that it was counted.
"""

from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.families.kernels import CURVATURE, DENSITY, INFORMATION, PARAMETERS, SCORE
from bayesmixed.families.negbinomial import NegativeBinomial
from bayesmixed.families.poisson import Poisson
from bayesmixed.families.records import MEAN, Given, Outcomes, Sample, StartingValue, as_chance
from bayesmixed.families.zeros import WithZeros, count_kernels
from bayesmixed.numerics.elementary import exp, log, log1p


@kernel
def _inflate(out: Array, zero: Array, y: Array, all_odds: Array) -> None:
    """From the counts' kernel at the rows' counts, in `out`, and at zero."""
    last = len(out) - 1
    for row in range(len(y)):
        odds, of_zero, at = all_odds[row], exp(zero[DENSITY, row]), zero[SCORE, row]
        counted, kept = of_zero / (odds + of_zero), 1 / (1 + odds)
        weight = counted if y[row] == 0 else 1.0
        density = log(odds + of_zero) if y[row] == 0 else out[DENSITY, row]
        out[DENSITY, row], score = density - log1p(odds), out[SCORE, row]
        out[SCORE, row] = weight * score
        out[CURVATURE, row] = weight * (out[CURVATURE, row] - (1 - weight) * score**2)
        out[INFORMATION, row] = kept * (out[INFORMATION, row] - of_zero * (1 - counted) * at**2)
        out[last, row] = (1 / (odds + of_zero) if y[row] == 0 else 0.0) - kept
        zero[DENSITY, row] = weight
    for part in range(PARAMETERS, last):
        for row in range(len(y)):
            out[part, row] *= zero[DENSITY, row]


class _ZeroInflated(WithZeros):
    support = "count"
    zero_name = "zi"
    has_ambiguous_zeros = True

    def starting_values(self, sample: Sample) -> dict[str, StartingValue]:
        """Zeros can be put down to either part, and each account may be a peak."""
        half, most = (self._zero_start(part * self._zero_share(sample)) for part in (0.5, 0.9))
        # The data cannot tell a small zi from none, so its priors are about as wide as a uniform
        # probability's logit, and not wider.
        zi = half._replace(spread=0.6, floor=0.2 / sample.observations**0.5, rivals=(most.start,))
        return self._base.starting_values(sample) | {"zi": zi}

    def extremes(self, outcomes: Outcomes) -> Array:
        return self._base.extremes(outcomes)

    def exponential_rows(self, outcomes: Outcomes) -> Array:
        return self._base.exponential_rows(outcomes) & (outcomes.y > 0)

    def base_measure(self, outcomes: Outcomes) -> Array:
        return self._base.base_measure(outcomes)

    def information(
        self, outcomes: Outcomes, predictor: Array, parameters: Array, of_mean: Array
    ) -> dict[tuple[str, str], Any]:
        log_chance, scores, of_counts = self._scores_at_zero(outcomes, predictor, parameters)
        odds, of_zero = parameters[-1], np.exp(log_chance)
        chance, counted = as_chance(odds), of_zero / (odds + of_zero)
        entries = {("zi", "zi"): chance * (1 - chance) * (1 - of_zero) * (1 - counted)}
        for name, score in scores.items():
            entries[name, "zi"] = chance * counted * score
            for other in scores.keys() - {MEAN}:
                lost = of_zero * (1 - counted) * score * scores[other]
                entries[name, other] = (1 - chance) * (of_counts.get((name, other), 0) - lost)
        return entries

    def share_of_weight(
        self,
        outcomes: Outcomes,
        parameters: Array,
        density: Array,
        curvature: Array,
        expected: Array,
    ) -> Array | float:
        """A zero informs on the mean only as far as it was counted. The expected information would
        crowd the nodes of a cluster of zeros into a small part of its wide, flat likelihood."""
        counted = -np.expm1(np.minimum(np.log(as_chance(parameters[-1])) - density, 0))
        whole = np.divide(curvature, expected, out=np.ones(len(expected)), where=expected > 0)
        return np.where(outcomes.y == 0, counted, whole.clip(0))

    def cdf(self, y: Array, given: Given) -> Array:
        base, zero = self._split(given)
        return np.where(y < 0, 0, zero + (1 - zero) * self._base.cdf(y, base))


class ZeroInflatedPoisson(_ZeroInflated):
    name = "zero_inflated_poisson"
    base, distribution = Poisson, "ZeroInflatedPoisson"
    kernel, tail = count_kernels(Poisson, _inflate, is_truncated=False)


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    name = "zero_inflated_negbinomial"
    base, distribution = NegativeBinomial, "ZeroInflatedNegativeBinomial"
    kernel, tail = count_kernels(NegativeBinomial, _inflate, is_truncated=False)
