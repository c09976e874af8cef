"""Coordinates in which a PyMC model's posterior is nearly standard normal, read off a fit.

The terms are shaped in the order in which they are added: each given those before it, and with
those after it integrated out. A term's coefficients are b = Lz, where z is standard normal a priori
and L follows the variances. The approximation suggests that their likelihood is about exp(rᵀb −
½bᵀAb), with r linear in the earlier terms. With RRᵀ = I + LᵀAL, the sampler then moves v in

    z = R⁻ᵀ(R⁻¹Lᵀr + v).

So a term is centred where the data are strong and non-centred where they are weak. A and r decide
only how fast a sampler mixes, never what it draws from.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.common import Array
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.latent.smooth import Smooth
from bayesmixed.numerics.matrices import lower_root
from bayesmixed.pymc_model.approximation import GaussianApproximation
from bayesmixed.pymc_model.places import Place, affine, sd_at
from bayesmixed.pymc_model.variables import in_order, pt

_TINY = 1e-300


class Shaper:
    """The shaping of one PyMC model. It uses no ``pm.Data``, so new rows leave it alone."""

    def __init__(self, gaussian: GaussianApproximation) -> None:
        self.gaussian, self.structure = gaussian, gaussian.design.structure
        self._earlier: list[tuple[Array, Any]] = []  # places in the long vector, and their tensors

    def settle(self, places: Array, coefficients: Any) -> None:
        """Let the later terms follow these coefficients."""
        self._earlier.append((places, coefficients))

    def has_settled(self, places: Array) -> bool:
        return any(np.isin(places, settled).any() for settled, _ in self._earlier)

    def sd(self, key: str) -> Place:
        """Of the hyperparameter with this key."""
        index = [entry.key for entry in self.structure.hyperparameters].index(key)
        return sd_at(self.gaussian.theta.penalty[index], self.gaussian.units.penalty[index])

    def free(self, places: Array, from_internal: Array) -> Place:
        """Of the variable that is this matrix times some unpenalised coefficients."""
        mean, covariance = self._given_earlier(places)
        lower = lower_root(from_internal @ np.linalg.cholesky(covariance))
        logs = np.log(lower.diagonal())
        return affine(pt.dot(from_internal, mean), lower, np.linalg.inv(lower), logs)

    def scaled(
        self, places: Array, size: Any, pattern: Array, mixing: Array | None = None
    ) -> Place:
        """Of z, for coefficients that are size·pattern·z with one size for all.

        Given a square matrix `mixing`, the place is that of its product with z. If it has more
        columns than there are coefficients, z has further entries, which reach nothing.
        """
        information, target = self._likelihood(places)
        values, vectors = np.linalg.eigh(information * np.outer(pattern, pattern))
        loadings, back, volume = vectors.T * pattern, vectors.T, 0.0
        if mixing is not None:
            further = len(mixing) - len(places)
            values = np.pad(values, (0, further))
            loadings = np.pad(loadings, ((0, further), (0, 0)))
            vectors = mixing @ linalg.block_diag(vectors, np.eye(further))
            back, volume = np.linalg.inv(vectors), np.linalg.slogdet(mixing)[1] / len(mixing)
        precisions = 1 + size**2 * values.clip(0)
        centre = pt.dot(vectors, size * pt.dot(loadings, target) / precisions)
        roots = pt.sqrt(precisions)
        return affine(centre, vectors / roots, back * roots[:, None], volume - pt.log(roots))

    def weighted(self, places: Array, sds: Any) -> Place:
        """Of z, for coefficients that are sds·z."""
        (information, target), unit = self._likelihood(places), np.eye(len(places))
        lower = pt.linalg.cholesky(unit + information * pt.outer(sds, sds))
        inverse = pt.linalg.solve_triangular(lower, unit, lower=True)
        centre = pt.dot(inverse.T, pt.dot(inverse, sds * target))
        return affine(centre, inverse.T, lower.T, -pt.log(pt.diagonal(lower)))

    def effects(self, term: RandomTerm, root: Any, weights: Any) -> Place:
        """Of z, levels by effects, for effects that are root·z/√weight."""
        size, is_largest = len(term.grouping.effects), term.group == self.structure.order[-1]
        information, target = (self._from_rows if is_largest else self._from_covariance)(term)
        half = (root.T[:, :, None, None] * information).sum(axis=1)
        inner = (half[:, :, None] * root[:, :, None]).sum(axis=1)
        lower, inverse = cholesky_with_inverse(np.eye(size)[:, :, None] + inner, size)
        gradient = pt.dot(root.T, target) * weights**0.5
        centre = (inverse * (inverse * gradient).sum(axis=1)[:, None]).sum(axis=0)
        logs = -pt.log(pt.stack([lower[k, k] for k in range(size)], axis=1))
        return affine(centre.T, inverse.transpose(2, 1, 0), lower.transpose(2, 1, 0), logs)

    def places_of(self, term: RandomTerm) -> Array:
        """Effects by levels."""
        levels = np.arange(len(term.grouping.levels))
        return self.structure.places_of(term.group, levels)[term.effects]

    def _given_earlier(self, places: Array) -> tuple[Any, Array]:
        """The approximation's mean and covariance."""
        covariance, mode = self.gaussian.covariance, self.gaussian.coefficients
        mean, marginal = pt.as_tensor(mode[places]), covariance[np.ix_(places, places)]
        earlier = [pair for pair in self._earlier if pair[0].max() < len(covariance)]
        if not earlier:
            return mean, marginal
        before = np.concatenate([pair[0] for pair in earlier])
        errors, cross = covariance.diagonal()[before] ** 0.5, covariance[np.ix_(before, places)]
        correlations = covariance[np.ix_(before, before)] / np.outer(errors, errors)
        slopes = np.linalg.solve(correlations, cross / errors[:, None]).T / errors
        moves = pt.concatenate([pair[1] for pair in earlier]) - mode[before]
        return mean + pt.dot(slopes, moves), marginal - slopes @ cross

    def _likelihood(self, places: Array) -> tuple[Array, Any]:
        """A and r of some of the matrix's penalised columns."""
        mean, covariance = self._given_earlier(places)
        sds = PriorRoot.of(self.structure, self.gaussian.theta).sds[places]
        precision = _inverse(covariance)
        return _positive(precision - np.diag(sds**-2.0)), pt.dot(precision, mean)

    def _from_covariance(self, term: RandomTerm) -> tuple[Array, Any]:
        """A and r of each level, whose axis is the last. Ties between levels are left out."""
        places = self.places_of(term)
        mean, covariance = self._given_earlier(places.ravel())
        precision = np.einsum("aibi->iab", _inverse(covariance).reshape(places.shape * 2))
        root = term.root_of(self.gaussian.theta.roots)
        information = _positive(precision - np.linalg.inv(root @ root.T)).transpose(1, 2, 0)
        return information, (mean.reshape(places.shape) * precision.transpose(1, 2, 0)).sum(axis=1)

    def _from_rows(self, term: RandomTerm) -> tuple[Any, Any]:
        """The same from the working model, with the covariates that the draws so far give."""
        gaussian, count = self.gaussian, len(self.gaussian.design.y)
        rows = gaussian.design.rows_of(term.predictor)
        its_rows = term.predictor * count + np.arange(count)
        matrix = np.asarray(rows.matrix)
        predictor_map = self.structure.predictor_map
        coefficients = predictor_map.constrained(self._current(np.arange(self.structure.width)), pt)
        weights = gaussian.weights[its_rows]
        codes = rows.codes[term.group]
        levels = len(term.grouping.levels)

        def covariates(other: RandomTerm) -> list[Any]:
            given = list(rows.covariates[other.group])
            return predictor_map.covariates(
                other.group, given, lambda span: pt.dot(matrix[:, span], coefficients[span])
            )[other.effects]

        left = gaussian.working[its_rows] - rows.offset
        for other in self.structure.random_terms_of(term.predictor):
            if other is not term:
                effects = self._current(self.places_of(other).ravel()).reshape(other.grouping.shape)
                for effect, covariate in enumerate(covariates(other)):
                    left = left - effects[effect][rows.codes[other.group]] * covariate

        def target(covariate: Any) -> Any:
            weighted = covariate * weights
            if isinstance(covariate, np.ndarray):  # then a step need not visit the rows
                cross = _by_level(matrix * weighted[:, None], codes, levels)
                return _by_level(left * weighted, codes, levels) - pt.dot(cross, coefficients)
            return _by_level((left - pt.dot(matrix, coefficients)) * weighted, codes, levels)

        columns = covariates(term)
        information = [
            [_by_level(a * b * weights, codes, levels) for b in columns] for a in columns
        ]
        return pt.stack(list(map(pt.stack, information))), pt.stack(list(map(target, columns)))

    def _current(self, places: Array) -> Any:
        """These entries of the long vector: as drawn so far, and else at the mode."""
        parts = [pair for pair in self._earlier if np.isin(pair[0], places).all()]
        others = np.setdiff1d(
            places, np.concatenate([places[:0], *(settled for settled, _ in parts)])
        )
        return in_order([*parts, (others, self.gaussian.coefficients[others])])


def _by_level(values: Any, codes: Array, levels: int) -> Any:
    """Sums along the first axis, of an array or a tensor."""
    if isinstance(values, np.ndarray):
        sums = np.zeros((levels, *values.shape[1:]))
        np.add.at(sums, codes, values)
        return sums
    return pt.inc_subtensor(pt.zeros(levels)[codes], values)


def _inverse(covariance: Array) -> Array:
    scales = np.outer(*[covariance.diagonal() ** 0.5] * 2)
    return np.linalg.inv(covariance / scales) / scales


def _positive(information: Array) -> Array:
    """Without the negative eigenvalues that subtracting the prior may leave."""
    values, vectors = np.linalg.eigh(information)
    return (vectors * values.clip(0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


class CurvePreconditioner(NamedTuple):
    """A smooth that is to be shaped like one of the approximation's."""

    shaper: Shaper
    smooth: Smooth


class EffectsPreconditioner(NamedTuple):
    """Effects that are to be shaped like one of the approximation's random terms."""

    shaper: Shaper
    term: RandomTerm
    to_fit: Array  # times a level's effects, they are the term's

    @property
    def root(self) -> Array:
        """The lower triangular root of their covariance at the start."""
        return lower_root(self._from_fit(self.shaper.gaussian.theta.roots))

    @property
    def units(self) -> Array:
        """The sds that the data could just tell from zero."""
        return np.linalg.norm(self._from_fit(self.shaper.gaussian.units.roots), axis=1)

    def _from_fit(self, roots: Array) -> Array:
        return np.linalg.solve(self.to_fit, self.term.root_of(roots))


def cholesky_with_inverse(matrices: Any, size: int) -> tuple[Any, Any]:
    """R with RRᵀ = the matrix, and R⁻¹, for small matrices that are stacked along a third axis.

    PyTensor's own would visit the matrices one by one. This eliminates a column of all at once.
    """
    columns, rows = [], []
    left, unit = matrices, pt.as_tensor(np.eye(size)[:, :, None])
    for step in range(size):
        pivot = pt.sqrt(pt.maximum(left[step, step], _TINY))
        columns.append(left[:, step] / pivot * (np.arange(size) >= step)[:, None])
        rows.append(unit[step] / pivot)
        left = left - columns[-1][:, None] * columns[-1][None]
        unit = unit - columns[-1][:, None] * rows[-1][None]
    return pt.stack(columns, axis=1), pt.stack(rows)
