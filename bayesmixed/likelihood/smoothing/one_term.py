"""Penalised fits of a quadratic likelihood, at every τ of one smooth.

With the other columns eliminated, one eigendecomposition gives them all.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.structure import Structure
from bayesmixed.latent.smooth import Smooth

_GRID_STEP = 0.025  # in log τ
_RIDGE = 1e-9  # keeps a coefficient that these rows do not inform where the fit has it


class Curve(NamedTuple):
    sds: Array  # the term's largest τ
    edf: Array
    losses: Array  # parts by sds, each part's up to a constant

    @property
    def best(self) -> int:
        return int(np.argmin(self.losses.sum(axis=0)))

    def excess_at(self, sd: float) -> float:
        """Over the least loss."""
        totals = self.losses.sum(axis=0)
        return float(np.interp(sd, self.sds, totals) - totals.min())


class Fits(NamedTuple):
    """For several sets of rows, which are the first axis. The last set has all rows."""

    sds: Array  # a grid of the term's largest τ
    without: Array  # the coefficients at τ = 0
    directions: Array  # in which they move from there
    informations: Array  # along those
    scores: Array
    displaced: Array  # the part of each information whose freedom the other smooths give up
    other_freedom: float  # at τ = 0, for all rows

    @classmethod
    def of(
        cls, structure: Structure, smooth: Smooth, sds: Array, grams: Array, targets: Array
    ) -> "Fits":
        """With the other terms at these τ. This term's keep their ratios."""
        places = structure.sds_of(smooth)
        shape, size = sds.copy(), sds[places].max()
        shape[places] = sds[places] / size if size else 1
        scales = structure.diagonal_prior.sds(shape)[0]
        others = ~(term := np.isin(np.arange(structure.width), np.r_[smooth.penalised]))
        priors = np.where(structure.unpenalised, _RIDGE * grams[-1].diagonal(), 1)[others]
        grams, targets = grams * np.outer(scales, scales), targets * scales

        cross = grams[:, others][:, :, term]
        of_others = grams[:, others][:, :, others] + np.diag(priors)
        solved = np.linalg.solve(of_others, np.dstack([cross, targets[:, others]]))
        left = np.dstack([grams[:, term][:, :, term], targets[:, term]]) - _t(cross) @ solved
        values, vectors = np.linalg.eigh(left[:, :, :-1])
        values = values * (values > 1e-12 * values[-1, -1])
        scores = (_t(vectors) @ left[:, :, -1:])[:, :, 0] * (values > 0)
        directions = np.zeros((len(grams), structure.width, term.sum()))
        directions[:, term], directions[:, others] = vectors, -solved[:, :, :-1] @ vectors
        without = np.zeros((len(grams), structure.width))
        without[:, others] = solved[:, :, -1]

        informed = values[-1][values[-1] > 0] if values[-1].any() else np.ones(1)
        low, high = np.log([1e-3 / informed.sum(), 100 / informed.min()]) / 2
        return cls(
            np.exp(np.arange(low, high, _GRID_STEP)),
            without * scales,
            directions * scales[:, None],
            values,
            scores,
            priors @ directions[:, others] ** 2 * (values > 0),
            float(others.sum() - priors @ np.linalg.inv(of_others[-1]).diagonal()),
        )

    def losses(self, rows: int, origin: Array, information: Array, score: Array) -> Array:
        """By τ, for the fits to one set of rows: minus a log-likelihood that has this information
        and score, and the value 0, at `origin`."""
        moves = self.scores[rows, :, None] / (self.sds**-2 + self.informations[rows, :, None])
        away, along = self.without[rows] - origin, self.directions[rows]
        slope, curvature = (information @ away - score) @ along, along.T @ information @ along
        at_zero = away @ (information @ away / 2 - score)
        return at_zero + slope @ moves + np.sum(moves * (curvature @ moves), axis=0) / 2

    @property
    def term_freedom(self) -> Array:
        """By τ, of the term's penalised columns."""
        return self._shrunk(self.informations[-1])

    @property
    def total_freedom(self) -> Array:
        """By τ, of all columns."""
        return self.other_freedom + self._shrunk(self.informations[-1] - self.displaced[-1])

    def _shrunk(self, values: Array) -> Array:
        return values @ (1 / (self.sds**-2 + self.informations[-1, :, None]))


def _t(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)
