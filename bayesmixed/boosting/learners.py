"""Weak learners, whose steps each add the same degrees of freedom, and what those cost."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, find_label
from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure


class Learner(NamedTuple):
    term: str
    penalised: bool


class Batch(NamedTuple):
    """Learners of one size, whose small systems are solved together."""

    learners: list[Learner]
    columns: Array  # learners by columns

    def blocks(self, matrix: Array) -> Array:
        return matrix[self.columns[:, :, None], self.columns[:, None]]


@dataclass(frozen=True)
class Learners:
    structure: Structure
    freedom: float
    kept: tuple[str, ...]

    @classmethod
    def of(cls, structure: Structure, freedom: float, keep: Collection[str]) -> "Learners":
        kept = {find_label("term to keep:", label, structure.term_columns) for label in keep}
        # A covariate cannot be computed from a curve that is not there.
        kept |= {s.term for s in structure.smooths if s.span in structure.predictor_map.input_spans}
        return cls(
            structure, freedom, tuple(label for label in structure.term_columns if label in kept)
        )

    @cached_property
    def base(self) -> Array:
        """Marks the columns that every step refits in full."""
        structure = self.structure
        marks = structure.constant
        for label in self.kept:
            marks[structure.term_columns[label]] = True
        return marks & structure.unpenalised

    @cached_property
    def columns(self) -> dict[Learner, Array]:
        """A smooth has a learner for its trend and one for the rest, so that it can be straight."""
        by_learner = {}
        for term, columns in self.structure.term_columns.items():
            for penalised in (False, True):
                chosen = columns[
                    ~self.base[columns] & (self.structure.unpenalised[columns] != penalised)
                ]
                if len(chosen):
                    by_learner[Learner(term, penalised)] = chosen
        return by_learner

    @cached_property
    def batches(self) -> list[Batch]:
        alike: dict[tuple[int, bool], list[Learner]] = {}
        for learner, columns in self.columns.items():
            alike.setdefault((len(columns), learner.penalised), []).append(learner)
        return [self.batch(learners) for learners in alike.values()]

    def batch(self, learners: list[Learner]) -> Batch:
        return Batch(learners, np.array([self.columns[learner] for learner in learners]))

    def directions(self, coefficients: Array) -> Array:
        """The base as directions among the coefficients, with the size of each curve that effects
        multiply.

        That size is poorly determined, since those effects can mimic it, and weak steps
        would leave it far too small.
        """
        directions = [np.eye(len(self.base))[:, self.base]]
        for span in self.structure.predictor_map.nonlinear_spans:
            wiggle = np.zeros(len(self.base))
            wiggle[span] = (coefficients * ~self.base)[span]
            if wiggle.any():
                directions.append(wiggle[:, None] / np.linalg.norm(wiggle))
        return np.hstack(directions)

    def smoothers(
        self, batch: Batch, information: Array, unfitted: Array, floor: Array, target: float
    ) -> Array:
        """For each learner, the W that turns a score into a step of `target` degrees of freedom.

        With information A, of which U is still unfitted, that is tr(WU). W is (A + λP)⁻¹ for
        penalised columns and νA⁻¹, with ν ≤ 1, for others. `floor` is, for each column, an
        information that counts as none.
        """
        penalised = batch.learners[0].penalised
        white = np.ones(batch.columns.shape)
        if penalised:
            white = self.structure.penalties.sum(axis=0)[batch.columns] ** -0.5
        values, vectors = np.linalg.eigh(
            batch.blocks(information) * white[:, :, None] * white[:, None]
        )
        values *= values > (floor[batch.columns] * white**2).max(axis=1, keepdims=True)
        vectors *= white[:, :, None]
        left = np.sum(vectors * (batch.blocks(unfitted) @ vectors), axis=1).clip(0, values)
        ridge = (1e-9 * values[:, -1:]) * penalised + 1e-300
        # Newton's method rises to the root, since the degrees of freedom are convex in λ.
        for _ in range(100 * penalised):
            fractions = left / (values + ridge)
            excess = (fractions.sum(axis=1, keepdims=True) - target).clip(0)
            if excess.max() < 1e-12:
                break
            ridge += excess / np.sum(fractions / (values + ridge), axis=1, keepdims=True).clip(
                1e-300
            )
        gains = (values > 0) / (values + ridge)
        gains *= target / np.sum(gains * left, axis=1, keepdims=True).clip(target)
        return (vectors * gains[:, None]) @ vectors.transpose(0, 2, 1)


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
