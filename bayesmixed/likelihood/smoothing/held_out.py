"""Cross-validation of a smooth's τ over clusters (Tutz 2001, section 3.5), without refitting.

The loss is minus the log-likelihood of each fold's clusters, with their effects integrated out, at
the coefficients that the other folds give. Around the fit, fold f has the log-likelihood

    uᶠᵀδ − ½δᵀAᶠδ,    for a change δ in the matrix's coefficients,

with the other variances held. That is exact for a linear Gaussian model, and else an approximation.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.clusters import Clustering
from bayesmixed.design.design import Design
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.errors.cluster_scores import marginal_scores
from bayesmixed.likelihood.errors.working_clusters import WorkingClusters
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.smoothing.one_term import Curve, Fits

_FEWEST_FOLDS, _MOST_FOLDS, _CELLS = 10, 500, 5 * 10**6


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

    def curve(self, smooth: Smooth, sds: Array) -> Curve:
        """With the other terms at these τ."""
        fits = Fits.of(self.structure, smooth, sds, self._training, self._targets)
        held_out = enumerate(zip(self._informations, self._scores, strict=True))
        losses = np.array([fits.losses(fold, self._origin, *left) for fold, left in held_out])
        return Curve(fits.sds, smooth.basis.free + fits.term_freedom, losses)
