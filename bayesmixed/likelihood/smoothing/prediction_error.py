"""AIC and GCV as functions of a smooth's τ, without refitting.

Both weigh the squares Q of the residuals, with the random effects integrated out, against the
degrees of freedom of the other coefficients. The other variances and the working weights are held,
which is exact for a linear Gaussian model. A loss is in the units of a log-likelihood.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.smooth import Smooth
from bayesmixed.likelihood.errors.working_clusters import WorkingClusters
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.smoothing.one_term import Curve, Fits


class Aic:
    def __init__(self, design: Design, estimate: Estimate) -> None:
        self.design, structure = design, design.structure
        self._information = WorkingClusters(design, estimate).information
        self._origin = estimate.coefficients[: structure.width] * ~structure.unpenalised
        # At the fit, the likelihood's slope balances the penalty's.
        sds = structure.diagonal_prior.sds(estimate.theta.penalty)[0]
        self._score = self._origin / np.where(sds > 0, sds, np.inf) ** 2
        self._squares = _squares(design, estimate)

    def curve(self, smooth: Smooth, sds: Array) -> Curve:
        """With the other terms at these τ."""
        target = self._score + self._information @ self._origin
        fits = Fits.of(self.design.structure, smooth, sds, self._information[None], target[None])
        squares = self._squares + 2 * fits.losses(0, self._origin, self._information, self._score)
        losses = self._loss(squares.clip(1e-12 * self._squares), fits.total_freedom)
        return Curve(fits.sds, smooth.basis.free + fits.term_freedom, losses[None])

    def _loss(self, squares: Array, freedom: Array) -> Array:
        if self.design.family.is_homoscedastic and self.design.family.has_noise:
            return self.design.count * np.log(squares) / 2 + freedom
        return squares / 2 + freedom


class Gcv(Aic):
    def _loss(self, squares: Array, freedom: Array) -> Array:
        """The logarithm of Q / (N − df)², times N/2."""
        count = self.design.count
        return count * (np.log(squares) / 2 - np.log((count - freedom).clip(1e-9)))


def _squares(design: Design, estimate: Estimate) -> float:
    """The rows' squares, and the effects' own, whose slope balances the rows' at their mode."""
    coefficients = estimate.coefficients[: design.structure.size]
    terms = design.terms(design.predictor(coefficients), estimate.theta.family)
    scores, variances = (values[0] for values in terms.independent_scores())
    effects = np.where(np.arange(len(coefficients)) < design.structure.width, 0, coefficients)
    of_rows = np.sum(scores**2 / np.where(variances > 0, variances, np.inf))
    return float(of_rows + terms.score @ design.columns(coefficients).times(effects))
