"""Singularities in Laplace's approximation, and the way around them.

Under zero inflation, a cluster of zeros may have a low mean, or a usual one and only extra zeros.
Between the two accounts its curvature passes through zero, so the determinant vanishes and the
approximation rises without limit. So it is for an effect that lies between rows which Student's t
could take for outliers. Positive weights give a rougher approximation that stays finite.
"""

import contextlib

import numpy as np

from bayesmixed.algebra.choice import factorise
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.initial import initial_coefficients
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood, State
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.likelihood.search.maximise import Search, climb, make_objective, maximise

# Fractions of its prior's precision. Near a singularity the rows leave some effect less than the
# first, and a search that has come below the second will not find its way out.
_NEAR, _WITHIN = 0.5, 0.1


class _InSingularity(ArithmeticError):
    """Ends a search, which would merely step back from a `LinAlgError`."""


class _Watched(LaplaceLikelihood):
    def profile(self, theta: Theta) -> State:
        state = super().profile(theta)
        if state is self.best and not self._keeps(_WITHIN, state, theta):
            raise _InSingularity
        return state

    def _keeps(self, fraction: float, state: State, theta: Theta) -> bool:
        """The precision I + A exceeds this share s of I just if I + A/(1 − s) is positive."""
        root, scale = PriorRoot.of(self.structure, theta), 1 / (1 - fraction)
        try:
            factorise(state.equations, root.holding(self.not_integrated), scale)
            for _ in self.design.banded_blocks:
                state.point.terms.root(scale * state.point.terms.rows.curvature)
        except np.linalg.LinAlgError:
            return False
        return True

    def is_near_singularity(self, theta: Theta) -> bool:
        return not self._keeps(_NEAR, self.profile(theta), theta)


def _may_be_singular(objective: Objective) -> bool:
    design = objective.design
    is_observed = isinstance(objective, LaplaceLikelihood) and objective.weights == "curvature"
    return is_observed and design.family.is_multimodal and design.has_integrals


def without_singularities(objective: Objective) -> Objective:
    """With positive weights, if it could have singularities. That is good enough for a start."""
    if not _may_be_singular(objective):
        return objective
    other = objective.afresh()
    assert isinstance(other, LaplaceLikelihood)
    other.weights = "node_weight"
    return other


def maximise_around_singularities(
    design: Design, restricted: bool
) -> tuple[Search, tuple[str, ...]]:
    """The highest proper peak or else, with a warning, that of the rougher approximation."""
    usual = make_objective(design, restricted, None)
    if not _may_be_singular(usual):
        return maximise(usual), ()
    watched = _Watched(design, restricted, None, initial_coefficients(design))
    with contextlib.suppress(np.linalg.LinAlgError, _InSingularity):
        if _is_proper(search := maximise(watched)):
            return search, ()
    rough = maximise(without_singularities(usual))
    # The first search may only have met a singularity on its way.
    with contextlib.suppress(np.linalg.LinAlgError, _InSingularity):
        watched.restart(rough.objective.mode(rough.theta).coefficients)
        if _is_proper(search := climb(watched, rough.coordinates, rough.theta)):
            return search, ()
    return rough, (_warning(design),)


def _is_proper(search: Search) -> bool:
    assert isinstance(search.objective, _Watched)
    return search.minimum.converged and not search.objective.is_near_singularity(search.theta)


def _warning(design: Design) -> str:
    cure = "Leave points out, or use sample()." if design.structure.groups else "Use sample()."
    return (
        "Laplace's approximation is unreliable here: some rows of "
        f"{design.structure.formula.response.label} could as well be explained by the mean as be "
        "outliers or extra zeros, and its usual form has no proper maximum. This fit is by a "
        "rougher form. Its estimates may be off by a standard error or more, and its "
        f"log-likelihood by several units. {cure}"
    )
