"""What the fitters, the samplers and the PyMC model ask of the map from coefficients to predictors.

A *span* is a smooth's columns in the matrix. Where a method takes a function in place of an array,
a case calls it for just the parts that it needs.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesmixed._numba.slots import Slot
from bayesmixed.common import Array
from bayesmixed.latent.theta import Theta

Structure = Any  # that of `design/`, which imports this folder
Effect = tuple[int, int]  # a grouping factor, and one of its effects
ByEffect = Callable[[int, int], Array]  # from such a pair to a number for each row

# What moves the coefficients freely, and what to do in its place.
_WITHOUT_CONSTRAINTS = {
    "boost()": "Use reml(), ml() or sample().",
    "select=True": "Leave one of the two out.",
    "Another rule of integration": "Leave rule and algorithm out, or use sample().",
    "A model of mass points": "Use normal effects.",
    "effect_sizes() without a threshold": "Give the least size that matters as threshold=.",
}


class Operands(NamedTuple):
    """What the kernels of a `Step` are given. Going forward, a kernel writes to the last two. In
    reverse, those hold the gradients in its results, and it leaves the gradient in `before` in
    `coefficients`."""

    places: Array
    numbers: Array
    columns: Array  # the matrix, transposed, with each column on its own predictor's rows only
    before: Array  # the matrix's coefficients as the step found them
    coefficients: Array
    covariates: Array  # the computed ones, by the rows of all predictors


_VECTOR, _MATRIX = np.empty(0), np.empty((0, 0))
STEP = Slot(None, Operands(np.empty(0, np.int64), _VECTOR, _MATRIX, _VECTOR, _VECTOR, _MATRIX))


class Step(NamedTuple):
    """A part of the map, as kernels that the shaped sampler calls by address."""

    forward: Callable[[Operands], None]
    reverse: Callable[[Operands], None]
    places: Sequence[int]  # whatever whole numbers they need
    numbers: Array = _VECTOR  # and any others


class PredictorMap:
    """A case overrides what it changes. As they stand, the methods change nothing."""

    label = ""  # what a refusal calls it
    constraint = ""  # the same for its constraints, if it has any
    constrained_spans: tuple[slice, ...] = ()
    computed: tuple[Effect, ...] = ()  # the effects whose covariates it computes
    input_spans: tuple[slice, ...] = ()  # from whose coefficients
    example = "x"  # the terms of a small model in x and g, by which its kernels are compiled

    @classmethod
    def find(cls, structure: Structure) -> list["PredictorMap"]:
        """The maps of this kind that the model has."""
        return []

    def learn(self, coefficients: Array, errors: Array) -> dict[str, Any]:
        """What its constraints take from a fit in which they do not act yet, and from the standard
        error of each predictor's mean there. That is kept in the structure's `learnt`, and
        saved."""
        return {}

    # Constraints

    def constrain(self, span: slice, unconstrained: Any, math: Any = np) -> Any:
        """h for one smooth, along the last axis. For tensors, `math` is PyTensor's module."""
        return unconstrained

    def unconstrain(self, span: slice, coefficients: Array) -> Array:
        """The inverse of that."""
        return coefficients

    def constraint_jacobian(self, span: slice, unconstrained: Array) -> Array:
        return np.eye(len(unconstrained))

    def project(self, span: slice, coefficients: Array) -> Array:
        """The nearest coefficients that keep the constraint, along the last axis."""
        return coefficients

    # Computed covariates

    def covariates(
        self, group: int, given: Sequence[Any], curve: Callable[[slice], Any]
    ) -> list[Any]:
        """A factor's covariates, as arrays, draws or tensors. A computed one multiplies the one
        that is `given`, and `curve` is a span's columns times its coefficients."""
        return list(given)

    def covariates_gradient(self, matrix: Array, by_covariate: ByEffect) -> Array:
        """From a gradient in the computed covariates, that in the matrix's coefficients."""
        return np.zeros(matrix.shape[1])

    def jacobian(self, matrix: Any, effects: ByEffect) -> Any:
        """The predictors' derivatives in γ. `effects` gives each row's effect times its given
        covariate."""
        return matrix

    def jacobian_gradient(
        self, matrix: Array, by_columns: Callable[[slice], Array]
    ) -> Iterator[tuple[Effect, Array]]:
        """From a gradient in the columns of `jacobian`, those in its `effects`. Laplace's
        determinant moves with them."""
        return iter(())

    # Searching and sampling

    def further_starts(
        self, structure: Structure, coefficients: Array, theta: Theta
    ) -> Iterator[tuple[Array, Theta]]:
        """Given a maximum of the likelihood, starts from which a search may find a higher one."""
        return iter(())

    def steps(self, computed: Sequence[Effect], first_rows: Array) -> list[Step]:
        """`computed` is the order of the kernels' covariates, and `first_rows` tells for each
        column where its predictor's rows begin."""
        return []

    # What follows from the above, and what the rest of the code may ask

    @property
    def inputs(self) -> dict[Effect, slice]:
        """For each computed covariate, the span that it is computed from."""
        return dict(zip(self.computed, self.input_spans, strict=True))

    @property
    def nonlinear_spans(self) -> tuple[slice, ...]:
        """With these coefficients held, the predictors are linear in the others."""
        spans = (*self.constrained_spans, *self.input_spans)
        return tuple({span.start: span for span in spans}.values())

    @property
    def is_linear(self) -> bool:
        return not (self.constrained_spans or self.input_spans)

    @property
    def parts(self) -> list["PredictorMap"]:
        """The maps of which it is composed."""
        return [self]

    @property
    def obstacles(self) -> dict[str, str]:
        """The calls and options that cannot take it, each with the cause and the cure."""
        cures = _WITHOUT_CONSTRAINTS.items() if self.constraint else ()
        return {call: f"it would ignore the constraint. {cure}" for call, cure in cures}

    def constrained(self, unconstrained: Any, math: Any = np) -> Any:
        """h for all coefficients, or for those of the matrix."""
        return self._by_span(unconstrained, partial(self.constrain, math=math), math)

    def unconstrained(self, coefficients: Array) -> Array:
        return self._by_span(coefficients, self.unconstrain, np)

    def projected(self, coefficients: Array) -> Array:
        return self._by_span(coefficients, self.project, np)

    def _by_span(self, values: Any, function: Callable[[slice, Any], Any], math: Any) -> Any:
        parts, stop = [], 0
        for span in sorted(self.constrained_spans, key=lambda span: span.start):
            parts += [values[..., stop : span.start], function(span, values[..., span])]
            stop = span.stop
        return math.concatenate([*parts, values[..., stop:]], axis=-1) if parts else values


class Identity(PredictorMap):
    """It constrains nothing, and computes nothing."""

    label = "a linear predictor"
