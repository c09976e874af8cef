"""Cross-validation of a smooth's τ over clusters (Tutz 2001, section 3.5), without refitting.

The loss is minus the log-likelihood of each fold's clusters, with their effects integrated out, at
the coefficients that the other folds give. Around the fit, fold f has the log-likelihood

    uᶠᵀδ − ½δᵀAᶠδ,    for a change δ in the matrix's coefficients,

with the other variances held. That is exact for a linear Gaussian model, and else an approximation.
With the other columns eliminated, one eigendecomposition a fold gives the loss at every τ.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.errors.cluster_scores import marginal_scores
from bayesmixed.likelihood.errors.working_clusters import WorkingClusters
from bayesmixed.likelihood.record import Estimate

_FEWEST_FOLDS, _MOST_FOLDS, _CELLS = 10, 500, 5 * 10**6
_GRID_STEP = 0.025  # in log τ
_RIDGE = 1e-9  # keeps a coefficient that only the fold informs where the fit has it


class Curve(NamedTuple):
    sds: Array  # the term's largest τ
    edf: Array
    losses: Array  # folds by sds, each fold's up to a constant

    @property
    def best(self) -> int:
        return int(np.argmin(self.losses.sum(axis=0)))

    def excess_at(self, sd: float) -> float:
        """Over the least loss."""
        totals = self.losses.sum(axis=0)
        return float(np.interp(sd, self.sds, totals) - totals.min())


class Folds:
    def __init__(
        self, design: Design, estimate: Estimate, clustering: Clustering, folds: int | None = None
    ) -> None:
        """By default each cluster is a fold, as far as that is affordable."""
        self.structure, width = design.structure, design.structure.width
        affordable = int(np.clip(_CELLS // width**2, _FEWEST_FOLDS, _MOST_FOLDS))
        clustering = clustering.in_folds(folds or affordable)
        working = WorkingClusters(design, estimate)
        if design.population.is_discrete:
            fitting = held_out = marginal_scores(design, estimate, clustering).by_cluster[:, :width]
        else:
            fitting, held_out = (working.scores(clustering, is_held) for is_held in (False, True))
        self._scores, self._informations = held_out, np.empty((clustering.size, width, width))
        for members, blocks in working.informations(clustering):
            self._informations[members] = blocks
        # The last training set has all folds. Penalised coefficients count from zero.
        self._training = working.information - np.pad(self._informations, ((0, 1), (0, 0), (0, 0)))
        self._origin = estimate.coefficients[:width] * ~self.structure.unpenalised
        self._targets = fitting.sum(axis=0) - np.pad(fitting, ((0, 1), (0, 0)))
        self._targets += self._training @ self._origin
        self._ridge = _RIDGE * working.information.diagonal()

    def curve(self, smooth: Smooth, sds: Array) -> Curve:
        """With the other terms at these τ. This term's keep their ratios."""
        structure = self.structure
        places = structure.sds_of(smooth)
        shape, size = sds.copy(), sds[places].max()
        shape[places] = sds[places] / size if size else 1
        scales = structure.diagonal_prior.sds(shape)[0]
        others = ~(term := np.isin(np.arange(structure.width), np.r_[smooth.penalised]))
        grams, targets = self._training * np.outer(scales, scales), self._targets * scales
        priors = np.where(structure.unpenalised, self._ridge, 1)[others]

        cross, of_others = grams[:, others][:, :, term], grams[:, others][:, :, others]
        right = np.dstack([cross, targets[:, others]])
        solved = np.linalg.solve(of_others + np.diag(priors), right)
        left = np.dstack([grams[:, term][:, :, term], targets[:, term]]) - _t(cross) @ solved
        values, vectors = np.linalg.eigh(left[:, :, :-1])
        values = values * (values > 1e-12 * values[-1, -1])
        rotated = (_t(vectors) @ left[:, :, -1:]) * (values > 0)[:, :, None]
        directions = np.zeros((len(grams), structure.width, term.sum()))
        directions[:, term], directions[:, others] = vectors, -solved[:, :, :-1] @ vectors
        directions *= scales[:, None]
        without = np.zeros((len(grams), structure.width, 1))
        without[:, others] = solved[:, :, -1:]
        without = without * scales[:, None] - self._origin[:, None]

        informed = values[-1][values[-1] > 0] if values[-1].any() else np.ones(1)
        low, high = np.log([1e-3 / informed.sum(), 100 / informed.min()]) / 2
        grid = np.exp(np.arange(low, high, _GRID_STEP))
        losses = np.empty((len(self._scores), len(grid)))
        for fold, information in enumerate(self._informations):
            moves, along = rotated[fold] / (grid**-2 + values[fold, :, None]), directions[fold]
            slope = (information @ without[fold, :, 0] - self._scores[fold]) @ along
            curvature = along.T @ information @ along
            losses[fold] = slope @ moves + np.sum(moves * (curvature @ moves), axis=0) / 2
        fractions = values[-1, :, None] / (grid**-2 + values[-1, :, None])
        return Curve(grid, smooth.basis.free + fractions.sum(axis=0), losses)


def _t(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)
