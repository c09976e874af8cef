"""Cluster scaling: a smooth f is an effect's covariate, so a cluster's curve is (1 + b)·f."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.compiled import kernel
from bayesmixed.latent.theta import Theta
from bayesmixed.predictors.protocol import (
    ByEffect,
    Effect,
    Operands,
    PredictorMap,
    Step,
    Structure,
)

_FAR = 0.3  # from zero, for the mean of a curve's scalings


class ClusterScaling(PredictorMap):
    """All of a model's scalings, since several factors may scale one curve."""

    label = "cluster scaling"
    example = "s(x, k=5) + (1 + s(x) | g)"

    def __init__(self, curves: dict[Effect, slice]) -> None:
        self._curves = curves
        self.computed, self.input_spans = tuple(curves), tuple(curves.values())

    @classmethod
    def find(cls, structure: Structure) -> list[PredictorMap]:
        """A scaling is named after its smooth."""
        spans = {smooth.label: smooth.span for smooth in structure.smooths}
        curves = {
            (index, effect): spans[label]
            for index, group in enumerate(structure.groups)
            for effect, label in enumerate(group.effects)
            if label in spans and not group.observed[effect]
        }
        return [cls(curves)] if curves else []

    def covariates(
        self, group: int, given: Sequence[Any], curve: Callable[[slice], Any]
    ) -> list[Any]:
        spans = (self._curves.get((group, effect)) for effect in range(len(given)))
        return [z * curve(span) if span else z for z, span in zip(given, spans, strict=True)]

    def covariates_gradient(self, matrix: Array, by_covariate: ByEffect) -> Array:
        gradient = np.zeros(matrix.shape[1])
        for effect, span in self._curves.items():
            gradient[span] += by_covariate(*effect) @ matrix[:, span]
        return gradient

    def jacobian(self, matrix: Any, effects: ByEffect) -> Any:
        """A scaled smooth's columns gain the factor 1 + b."""
        jacobian = matrix.copy()
        for effect, span in self._curves.items():
            jacobian[:, span] += matrix[:, span] * effects(*effect)[:, None]
        return jacobian

    def jacobian_gradient(
        self, matrix: Array, by_columns: Callable[[slice], Array]
    ) -> Iterator[tuple[Effect, Array]]:
        for effect, span in self._curves.items():
            yield effect, np.einsum("np,np->n", by_columns(span), matrix[:, span])

    def further_starts(
        self, structure: Structure, coefficients: Array, theta: Theta
    ) -> Iterator[tuple[Array, Theta]]:
        """The same clusters' curves with scalings that average zero, if they are far from that.

        A tiny curve of the wrong sign, with huge scalings, is a local maximum that a search can
        reach.
        """
        factors, roots = np.ones(structure.size), theta.roots.copy()
        for (group, effect), span in self._curves.items():
            factors[span] += structure.effects_of(group, coefficients)[effect].mean()
        if np.all(np.abs(factors - 1) < _FAR):
            return
        for (group, effect), span in self._curves.items():
            roots[group, effect] /= factors[span.start]
        growth = np.abs([factors[entry.span.start] for entry in structure.hyperparameters])
        growth[~structure.are_sds] = 1
        yield coefficients * factors, theta.replace(penalty=theta.penalty * growth, roots=roots)

    def steps(self, computed: Sequence[Effect], first_rows: Array) -> list[Step]:
        return [
            Step(_forward, _reverse, (computed.index(effect), s.start, s.stop, first_rows[s.start]))
            for effect, s in self._curves.items()
        ]


@kernel
def _parts(operands: Operands) -> tuple[Array, Array, Array]:
    """The curve's coefficients and columns, and its covariate on its own predictor's rows."""
    places, columns = operands.places, operands.columns
    covariate, start, stop, first_row = places[0], places[1], places[2], places[3]
    rows = operands.covariates[covariate][first_row : first_row + columns.shape[1]]
    return operands.coefficients[start:stop], columns[start:stop], rows


@kernel
def _forward(operands: Operands) -> None:
    coefficients, columns, curve = _parts(operands)
    np.dot(coefficients, columns, curve)


@kernel
def _reverse(operands: Operands) -> None:
    by_coefficients, columns, by_curve = _parts(operands)
    added = columns @ by_curve
    for column in range(len(added)):
        by_coefficients[column] += added[column]
