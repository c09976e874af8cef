"""The smooths of a fit whose basis is too small, and what to tell the user."""

import math
from typing import NamedTuple

import numpy as np

from bayesmixed.design.design import Design
from bayesmixed.formula.bases import MAX_BASIS
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.smoothing.patterns import (
    WARNING,
    find_pattern,
    residuals_along,
    sized_smooths,
)
from bayesmixed.results.inference import Inference


class SmallBasis(NamedTuple):
    smooth: Smooth
    share: float  # of the residuals' variance that the pattern holds
    sizes: list[int]  # the k that each margin needs; none if that is beyond the limit
    is_constrained: bool = False

    @property
    def k(self) -> int | list[int]:
        return self.sizes[0] if len(self.sizes) == 1 else self.sizes

    @property
    def fault(self) -> str:
        covariates = " and ".join(covariate.label for covariate in self.smooth.spec.covariates)
        found = (
            f"The basis of {self.smooth.term} is too small: the residuals keep a pattern along "
            f"{covariates} that it cannot follow, with {self.share:.0%} of their variance."
        )
        by = self.smooth.spec.by
        if by is None or self.smooth.by_levels:
            return found
        return (
            f"{found} As a number, {by.label} multiplies a single curve; if it stands for groups, "
            f"first write by=C({by.label})."
        )

    @property
    def message(self) -> str:
        if self.is_constrained:
            return f"{self.fault} The data may contradict its constraint. If not, raise k."
        cure = f"Raise k, to about {self.k}" if self.sizes else "Raise k"
        return (
            f"{self.fault} {cure}; the penalty keeps a larger basis from overfitting. A repeating "
            "pattern may suit bs='cc' with its period better. If the pattern is correlated noise, "
            "the intervals are too narrow."
        )


def small_bases(inference: Inference, design: Design) -> tuple[SmallBasis, ...]:
    """One for each term whose basis is too small."""
    if not (smooths := sized_smooths(design.structure)):
        return ()
    parameters = np.median(np.atleast_2d(inference.theta.family), axis=0)
    by_term: dict[str, SmallBasis] = {}
    for smooth, _, residuals in residuals_along(design, smooths, inference.rough_mean, parameters):
        if smooth.term not in by_term and (pattern := find_pattern(smooth, residuals, WARNING)):
            sizes = pattern.sizes if math.prod(pattern.sizes) <= MAX_BASIS else []
            is_constrained = smooth.span in design.structure.predictor_map.constrained_spans
            by_term[smooth.term] = SmallBasis(smooth, pattern.share, sizes, is_constrained)
    return tuple(by_term.values())
