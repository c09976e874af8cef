"""The blocked sampler's record, from a working model at given variances."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from bayesmixed.algebra.choice import choose_system
from bayesmixed.algebra.equations import Equations
from bayesmixed.algebra.prior_root import PriorRoot
from bayesmixed.algebra.sparse.equations import SparseSystem
from bayesmixed.algebra.sparse.factor import SparseFactor
from bayesmixed.algebra.sparse.pattern import sparse_places, times_roots
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.diagonal import DiagonalPrior
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.protocol import Mode
from bayesmixed.priors.distribution import prior_table
from bayesmixed.priors.record import Priors
from bayesmixed.sampling.blocked.layout import compressed, lay_out, lay_out_fields
from bayesmixed.sampling.blocked.records import (
    Blocked,
    Coefficients,
    CrossProducts,
    Directions,
    Transports,
)
from bayesmixed.sampling.blocked.transport import plan_transports
from bayesmixed.sampling.kernels.hyper import Hyper

# Directions along which a sweep forgets less than this share join the dense ones.
_SLOW, _MOST_SLOW, _POWERS = 0.1, 24, 3


class Setup:
    def __init__(self, design: Design, priors: Priors, hyper: Hyper, mode: Mode) -> None:
        self.design, self._priors, self._hyper = design, priors, hyper
        structure = design.structure
        self.order = np.append(structure.dense_columns, sparse_places(structure))
        # Measuring from here keeps a large mean from eating the digits of the squares.
        self.origin = np.zeros(structure.size)
        self.origin[: structure.width] = (
            mode.coefficients[: structure.width] * structure.unpenalised
        )
        self.columns = design.columns(self.origin)
        self._terms, self._rows = lay_out(design, hyper)
        self._fields = lay_out_fields(design)
        self._system = (
            mode.factor.equations.system
            if isinstance(mode.factor, SparseFactor)
            else choose_system(replace(design, equations="sparse"))
        )

    def record(self, theta: Theta, weights: Array, working: Array, predictor: Array) -> Blocked:
        """For the working model with these weights and this response, near this predictor."""
        design, structure = self.design, self.design.structure
        scale = theta.family[0] ** -2 if design.is_linear_gaussian else 1.0
        response = working - design.rows.offset - self.columns.times(self.origin)
        equations = self._system.equations(self.columns, weights / scale, response)
        coefficients, size = self._coefficients(), len(structure.dense_columns)
        prior = (coefficients.combinations.T / coefficients.scales**2) @ coefficients.combinations
        gram, cross, precision = equations.gram, np.empty((0, size + 1)), sparse.csr_array((0, 0))
        following = np.empty((size, 0))
        information = np.empty(0)
        products = np.empty((0, size, size))
        transports = Transports()
        if not isinstance(equations, Equations):
            factor = SparseFactor(
                equations, PriorRoot.of(structure, theta), scale, np.pad(prior, (0, 1))
            )
            following = np.vstack(
                [factor.slopes[equations.pattern.places].T, _slow_directions(factor).T]
            )
            cross, upper = equations.cross, equations.information.matrix()
            precision = sparse.csr_array(upper + sparse.triu(upper, 1).T)
            blocks = zip(equations.pattern.meetings, equations.blocks, strict=True)
            information = np.concatenate(
                [block.ravel() for at, block in blocks if at.first == at.second]
            )
            products = _prior_products(equations.system, following)
            if structure.sparse_blocks:
                mean = factor.coefficients()[equations.pattern.places]
                transports = plan_transports(factor, self._terms.owners, mean)

        count = len(following)
        with_dense = np.eye(count, size) @ gram[:-1] + following @ cross
        with_sparse = np.eye(count, size) @ cross[:, :-1].T + following @ precision
        curvature = with_dense[:, :-1] @ np.eye(size, count) + with_sparse @ following.T
        penalties = np.pad(
            structure.penalties[:, structure.dense_columns], ((0, 0), (0, count - size))
        )
        directions = Directions(
            np.ascontiguousarray(following),
            np.ascontiguousarray(np.hstack([with_dense[:, :-1], with_sparse, with_dense[:, -1:]])),
            np.ascontiguousarray((curvature + curvature.T) / 2),
            products,
            np.pad(prior, (0, count - size)).copy(),
            DiagonalPrior.of(penalties),
            np.asarray(penalties.any(axis=0), dtype=float),
            self._hyper.family_count + np.flatnonzero(penalties.any(axis=1)),
        )
        is_linear = design.is_linear_gaussian
        return Blocked(
            self._hyper,
            self._terms._replace(information=information),
            self._fields,
            CrossProducts(compressed(precision), np.ascontiguousarray(cross)),
            self._rows,
            coefficients,
            directions,
            transports,
            _family_root(design, predictor, theta.family),
            float(design.weights.sum()),
            is_linear,
            is_linear and self._priors.all_normal,
        )

    def _coefficients(self) -> Coefficients:
        structure, priors = self.design.structure, self._priors
        dense = structure.dense_columns
        combinations = np.zeros((len(priors.coefficients), len(dense)))
        combinations[:, structure.unpenalised[dense]] = priors.combinations
        sign = -1.0 if self.design.family.is_ordinal else 1.0  # a threshold's column is −1
        centres, scales = np.array(priors.normal_surrogates, dtype=float)
        return Coefficients(
            combinations,
            combinations @ self.origin[dense],
            prior_table(priors.coefficients),
            centres,
            scales,
            sign * structure.constant[dense],
        )


def _slow_directions(factor: SparseFactor) -> Array:
    """Combinations of sparse coefficients that vary much more than each one does given the rest,
    such as a field's broad waves: the lowest eigenvectors of S, by inverse iteration."""
    precision, terms = factor.elimination.precision, factor.equations.pattern.terms
    count = min(
        _MOST_SLOW if factor.structure.sparse_blocks else _MOST_SLOW // 3, precision.size // 2
    )
    if not count or (len(terms) == 1 and not factor.structure.sparse_blocks):
        return np.empty((precision.size, 0))
    scales = precision.values[precision.diagonal][:, None] ** 0.5
    directions = np.random.default_rng(0).standard_normal((precision.size, count))
    for _ in range(_POWERS):
        basis = linalg.qr(directions, mode="economic")[0]
        directions = factor.elimination.solve(basis * scales) * scales
    spreads, axes = np.linalg.eigh(basis.T @ directions)
    slow = directions @ (axes / spreads)[:, spreads > 1 / _SLOW] / scales
    return times_roots(terms, [term.root(factor.root) for term in terms], slow)


def _prior_products(system: SparseSystem, following: Array) -> Array:
    products = []
    for term in system.pattern.terms:
        of_term = (
            following[:, term.among_sparse]
            .reshape(len(following), term.effects, term.levels)
            .transpose(1, 0, 2)
        )
        product = of_term if term.prior is None else term.prior.times(of_term[0].T).T[None]
        products += [left @ right.T for left in of_term for right in product]
    return np.array(products)


def _family_root(design: Design, predictor: Array, family: Array) -> Array:
    """From the outer products of the rows' slopes, and a curvature of 1 for the prior."""
    slopes = design.terms(predictor, family).parameter_gradient * family[:, None]
    information = np.nan_to_num((slopes / design.weights) @ slopes.T) + np.eye(len(family))
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(information)))
