"""The kinds of map, and the composition of those that a model has."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.latent.theta import Theta
from bayesmixed.predictors import monotone, scaling
from bayesmixed.predictors.protocol import ByEffect, Effect, Identity, PredictorMap, Step, Structure

PREDICTOR_MAPS: tuple[type[PredictorMap], ...] = (
    Identity,
    scaling.ClusterScaling,
    monotone.Monotone,
)


def find_map(structure: Structure) -> PredictorMap:
    parts = [part for kind in PREDICTOR_MAPS for part in kind.find(structure)]
    return _Composition(parts) if len(parts) > 1 else parts[0] if parts else Identity()


class _Composition(PredictorMap):
    """The constraints act first, so a covariate is computed from constrained coefficients. No two
    parts constrain one span or compute one covariate."""

    def __init__(self, parts: list[PredictorMap]) -> None:
        self._parts = sorted(parts, key=lambda part: not part.constraint)
        self._by_start = {span.start: part for part in parts for span in part.constrained_spans}
        self.label = " and ".join(part.label for part in parts)
        self.constraint = " and ".join(part.constraint for part in parts if part.constraint)
        self.constrained_spans = sum((part.constrained_spans for part in parts), ())
        self.computed = sum((part.computed for part in parts), ())
        self.input_spans = sum((part.input_spans for part in parts), ())

    @property
    def parts(self) -> list[PredictorMap]:
        return self._parts

    def _part_for(self, span: slice) -> PredictorMap:
        return self._by_start[span.start] if span in self.constrained_spans else Identity()

    def learn(self, coefficients: Array, errors: Array) -> dict[str, Any]:
        return {k: v for part in self._parts for k, v in part.learn(coefficients, errors).items()}

    def constrain(self, span: slice, unconstrained: Any, math: Any = np) -> Any:
        return self._part_for(span).constrain(span, unconstrained, math)

    def unconstrain(self, span: slice, coefficients: Array) -> Array:
        return self._part_for(span).unconstrain(span, coefficients)

    def constraint_jacobian(self, span: slice, unconstrained: Array) -> Array:
        return self._part_for(span).constraint_jacobian(span, unconstrained)

    def project(self, span: slice, coefficients: Array) -> Array:
        return self._part_for(span).project(span, coefficients)

    def covariates(
        self, group: int, given: Sequence[Any], curve: Callable[[slice], Any]
    ) -> list[Any]:
        for part in self._parts:
            given = part.covariates(group, given, curve)
        return list(given)

    def covariates_gradient(self, matrix: Array, by_covariate: ByEffect) -> Array:
        return np.sum([part.covariates_gradient(matrix, by_covariate) for part in self._parts], 0)

    def jacobian(self, matrix: Any, effects: ByEffect) -> Any:
        """Each part's covariates add to the predictor, and so to its derivatives."""
        jacobians = [part.jacobian(matrix, effects) for part in self._parts if part.computed]
        return sum(
            (other - matrix for other in jacobians[1:]), jacobians[0] if jacobians else matrix
        )

    def jacobian_gradient(
        self, matrix: Array, by_columns: Callable[[slice], Array]
    ) -> Iterator[tuple[Effect, Array]]:
        for part in self._parts:
            yield from part.jacobian_gradient(matrix, by_columns)

    def further_starts(
        self, structure: Structure, coefficients: Array, theta: Theta
    ) -> Iterator[tuple[Array, Theta]]:
        for part in self._parts:
            yield from part.further_starts(structure, coefficients, theta)

    def steps(self, computed: Sequence[Effect], first_rows: Array) -> list[Step]:
        return [step for part in self._parts for step in part.steps(computed, first_rows)]
