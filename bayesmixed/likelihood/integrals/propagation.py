"""Any random effects, fields and latent series, integrated out by expectation propagation.

Each row's log-density gives way to a quadratic *site*, so that the effects are normal, and the
Gaussian model's equations integrate them out exactly, however they are nested or crossed. Then each
site is set anew by quadrature over its row's predictor, until none moves (Minka 2001). There

    ℓ = log ∫ Π sites · p(effects) + Σ log E[density / site],

and ℓ is stationary in the sites, so its gradient is the Gaussian model's with the sites held.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.algebra.choice import factorise, freedom, uncertainty
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.sparse.factor import SparseFactor
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.families.row_terms import RowTerms
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.integrals.protocol import Evaluation, WithEffects
from bayesmixed.likelihood.integrals.sites import (
    Sites,
    SiteTerms,
    Tilted,
    mismatch,
    tilted_moments,
    updated,
)
from bayesmixed.likelihood.objectives.laplace import LaplaceLikelihood, State
from bayesmixed.likelihood.objectives.slopes import leverage_of
from bayesmixed.likelihood.quadrature.rules import normal_rule
from bayesmixed.likelihood.record import PROPAGATION
from bayesmixed.numerics.matrices import symmetric_root
from bayesmixed.residuals.weights import Directions

_MAX_SWEEPS = 200
_SETTLED = 1e-9  # the rows' total `mismatch`
_LEAST_DAMPING = 1 / 64
# By the number of predictors that have random effects: the points along each, for variances that
# are small, moderate and large.
_POINTS = {1: (7, 13, 25), 2: (5, 7, 11), 3: (3, 5, 5), 4: (3, 3, 3), 5: (3, 3, 3)}
MOST_PREDICTORS = max(_POINTS)


@dataclass(frozen=True)
class _SiteDesign(Design):
    """The Gaussian model. The latest sites are the last in the list."""

    sites: list[Sites] = field(default_factory=list)

    def row_terms(self, predictor: Array, parameters: Array) -> Any:
        constants = len(self.family.constant_places)
        return SiteTerms(self.sites[-1], predictor, self.weights, constants)


class _Marginals(NamedTuple):
    """Of each row's predictors, under the sites."""

    standardised: Array  # the coefficients
    means: Array
    covariance: Array


def random_predictors(design: Design, columns: Array) -> list[int]:
    """Those with anything to integrate out, if the marked columns are not."""
    structure = design.structure
    predictors = {term.predictor for term in structure.random_terms} | set(
        structure.owners[~columns]
    )
    return sorted(predictors | {0} if design.banded_blocks else predictors)


class Propagation:
    step = 1e-2
    description = PROPAGATION

    def __init__(self, design: Design, columns: Array, coefficients: Array, theta: Theta) -> None:
        """It starts from Laplace's approximation at these values of all coefficients."""
        self.design, self.columns = design, columns
        self.groups = list(range(len(design.structure.groups)))
        self._predictors = random_predictors(design, columns)
        parts = {part.name: getattr(design, part.name) for part in fields(Design)}
        self._sites = [_laplace_sites(design, coefficients, theta)]
        self._gaussian = _SiteDesign(**parts, sites=self._sites)
        self._exact = LaplaceLikelihood(self._gaussian, False, None, coefficients)
        self._exact.outer = self._exact.not_integrated = columns
        self._exact.weights = "weight"
        start = self._marginals(coefficients[: len(columns)][columns], theta)
        self._rule = normal_rule(self._points(start), len(self._predictors))

    def _points(self, marginals: _Marginals) -> int:
        sds = np.einsum("kkn->kn", marginals.covariance).max(axis=1) ** 0.5
        widest = np.inf if self.design.family.is_multimodal else sds.max()
        return _POINTS[len(self._predictors)][np.searchsorted([0.3, 0.8], widest)]

    def __call__(self, coefficients: Array, theta: Theta) -> Evaluation:
        state, tilted = self._settled(coefficients, theta)
        weights, root = self.design.weights, self._root(theta)
        given = factorise(state.equations, root.holding(self.columns))
        by_family = state.gradient.family.copy()
        by_family[: len(tilted.by_family)] -= tilted.by_family @ weights
        return Evaluation(
            state.value - tilted.log_ratios @ weights,
            state.slope,
            state.gradient.replace(family=by_family),
            given.information_about(np.flatnonzero(self.columns)),
        )

    def with_effects(
        self, coefficients: Array, theta: Theta, covariance: Array, directions: Array
    ) -> WithEffects:
        """The effects are at their means. The sites' own covariance is the one that is given."""
        state, structure = self._settled(coefficients, theta)[0], self.design.structure
        root = PriorRoot.of(structure, theta)
        factor, places = factorise(state.equations, root), np.flatnonzero(self.columns)
        # The effects follow the coefficients by their regression on them.
        scores = np.zeros((directions.shape[1], structure.size))
        errors = np.sqrt(covariance.diagonal().clip(1e-300))[:, None]
        scaled = np.linalg.lstsq(covariance / errors / errors.T, directions / errors, rcond=None)[0]
        scores[:, places] = (scaled / errors).T
        moves = [root.times(factor.solve(root.times(score, transpose=True))) for score in scores]
        whole = uncertainty(factor, final=True).plus(np.reshape(moves, scores.shape).T)
        error = factor.error if isinstance(factor, SparseFactor) else 0.0
        return WithEffects(state.point.coefficients, whole, freedom(factor), error)

    def _root(self, theta: Theta) -> PriorRoot:
        """The columns that are not integrated out have no prior here."""
        root = PriorRoot.of(self.design.structure, theta)
        sds = np.where(self.columns, 1.0, root.sds)
        return replace(root, sds=sds, slopes=root.slopes * ~self.columns, flat=self.columns)

    def _marginals(self, coefficients: Array, theta: Theta) -> _Marginals:
        design, root = self._gaussian, self._root(theta)
        standardised = np.zeros(design.structure.size)
        standardised[np.flatnonzero(self.columns)] = coefficients
        columns = design.columns(standardised)
        terms = design.terms(design.rows.offset + columns.times(standardised), theta.family)
        moving = root.holding(self.columns)
        factor = factorise(self._exact.system.equations(columns, terms.weight), moving)
        slope = moving.times(columns.transposed_times(terms.score), transpose=True)
        standardised += factor.solve(slope)
        means = design.rows.offset + columns.times(root.times(standardised))
        covariance = leverage_of(design, uncertainty(factor), columns)
        for block in design.banded_blocks:
            assert isinstance(covariance, Directions)
            terms = block.terms(design, means, theta.family)
            means, covariance = terms.with_path(), terms.row_leverage(covariance, "weight")
        assert isinstance(covariance, np.ndarray)
        return _Marginals(standardised, means.reshape(len(covariance), -1), covariance)

    def _tilted(self, marginals: _Marginals, theta: Theta) -> Tilted:
        """This also centres the sites at the means."""
        self._sites[-1] = sites = self._sites[-1].around(marginals.means)
        random = self._predictors
        roots = np.zeros((len(marginals.means), len(random), len(self.design.y)))
        roots[random] = _roots(marginals.covariance[np.ix_(random, random)])
        return tilted_moments(self.design, theta.family, sites, roots, self._rule)

    def _settled(self, coefficients: Array, theta: Theta) -> tuple[State, Tilted]:
        """The Gaussian model once the sites have come to rest. If they do not, they stay."""
        first = self._sites[-1]
        try:
            marginals, tilted = self._sweep(coefficients, theta)
        except np.linalg.LinAlgError:
            self._sites[-1] = first
            raise
        root = self._root(theta)
        return self._exact.evaluate(root, theta, marginals.standardised), tilted

    def _sweep(self, coefficients: Array, theta: Theta) -> tuple[_Marginals, Tilted]:
        """All sites move at once, and less far whenever that overshoots."""
        marginals = self._marginals(coefficients, theta)
        tilted, damping, last = self._tilted(marginals, theta), 1.0, np.inf
        for _ in range(_MAX_SWEEPS):
            before, covariance = self._sites[-1], marginals.covariance
            distance = float(mismatch(tilted, covariance) @ self.design.weights)
            if distance < _SETTLED and last < np.inf:
                return marginals, tilted
            if not np.isfinite(distance) or damping < _LEAST_DAMPING:
                break
            damping = damping / 2 if distance > last else min(1.2 * damping, 1.0)
            self._sites[-1], last = updated(before, tilted, covariance, damping), distance
            try:
                marginals = self._marginals(coefficients, theta)
            except np.linalg.LinAlgError:
                self._sites[-1], damping = before, damping / 4
            else:
                tilted = self._tilted(marginals, theta)
        raise np.linalg.LinAlgError("Expectation propagation does not settle.")


def _laplace_sites(design: Design, coefficients: Array, theta: Theta) -> Sites:
    predictor = design.predictor(coefficients)
    predictor = design.with_banded(predictor, theta.family)
    terms = RowTerms(design.family, design.outcomes, predictor, theta.family)
    shape = len(design.structure.predictors), -1
    return Sites(predictor.reshape(shape), terms.score.reshape(shape), terms.node_weight)


def _roots(covariance: Array) -> Array:
    """Of each row's covariance, which may be singular."""
    if len(covariance) == 1:
        return np.sqrt(covariance.clip(0))
    return symmetric_root(covariance.transpose(2, 0, 1)).transpose(1, 2, 0)
