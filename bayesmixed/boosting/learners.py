"""Weak learners, whose steps each add the same degrees of freedom."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, find_label
from bayesmixed.design.design import Design
from bayesmixed.design.responses.baseline import baseline_labels
from bayesmixed.design.structure import Structure


class Learner(NamedTuple):
    term: str
    penalised: bool
    degree: int = 0  # of the one polynomial that it fits of a trend; 0 for all the columns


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
    def of(cls, design: Design, freedom: float, keep: Collection[str]) -> "Learners":
        structure = design.structure
        if design.family.is_hazard:
            keep = (*keep, *baseline_labels(structure.formula))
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
    def degrees(self) -> Array:
        """By column: its place in a curve's trend of several polynomials, and else 0."""
        degrees = np.zeros(len(self.base), dtype=int)
        for smooth in self.structure.smooths:
            is_curve = len(smooth.spec.covariates) == 1 and not smooth.levels
            if is_curve and smooth.variance_labels and (free := smooth.basis.free) > 1:
                degrees[smooth.start : smooth.start + free] = np.arange(1, free + 1)
        return degrees

    def columns_of(self, learner: Learner) -> Array:
        columns = self.structure.term_columns[learner.term]
        marks = ~self.base[columns] & (self.structure.unpenalised[columns] != learner.penalised)
        if learner.degree:
            marks &= self.degrees[columns] == learner.degree
        return columns[marks]

    @cached_property
    def columns(self) -> dict[Learner, Array]:
        """A smooth has a learner for each polynomial of its trend and one for the rest, so that it
        pays for no shape that it does not need."""
        by_learner: dict[Learner, list[int]] = {}
        penalised, base = ~self.structure.unpenalised, self.base
        for term, columns in self.structure.term_columns.items():
            for column in columns[~base[columns]]:
                learner = Learner(term, bool(penalised[column]), int(self.degrees[column]))
                by_learner.setdefault(learner, []).append(column)
        return {learner: np.array(columns) for learner, columns in by_learner.items()}

    @cached_property
    def counts(self) -> Counter[str]:
        """How many learners each term has."""
        return Counter(learner.term for learner in self.columns)

    @cached_property
    def candidates(self) -> int:
        return max(len(self.counts.keys() - set(self.kept)), 1)

    @cached_property
    def batches(self) -> list[Batch]:
        alike: dict[tuple[int, bool], list[Learner]] = {}
        for learner, columns in self.columns.items():
            alike.setdefault((len(columns), learner.penalised), []).append(learner)
        return [self.batch(learners) for learners in alike.values()]

    def batch(self, learners: list[Learner]) -> Batch:
        return Batch(learners, np.array([self.columns_of(learner) for learner in learners]))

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
