"""The log-density of rows whose predictor holds a latent process u, as a function of the rest.

The process sits at its mode given that rest, η, where P = Q + W is its precision. Then

    ℓ(η) = log p(y | η + u) − ½·uᵀQu

has the rows' own scores, and the curvature W − WP⁻¹W. Laplace's approximation gains the term
½·log det P − ½·log det Q, and so is the same as if u were among the coefficients.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesmixed.common import Array
from bayesmixed.families.rows import RowTerms
from bayesmixed.serial import bands
from bayesmixed.serial.chain import Chain
from bayesmixed.serial.coupled import Coupled, Directions
from bayesmixed.serial.parameters import process_slopes
from bayesmixed.serial.process import Process

_MAX_STEPS = 200


class LatentTerms:
    """`rows_at` gives the independent rows' terms at any predictors."""

    def __init__(
        self, rows_at: Callable[[Array], RowTerms], predictor: Array, values: Array, chain: Chain
    ) -> None:
        self._rows_at = rows_at
        self._predictor = predictor
        self._values = values
        self._chain = chain
        self.process, self._count = Process(chain, values), len(chain.cells)
        self.path = np.zeros((1, len(chain.gaps)))
        self.rows = rows_at(predictor)
        self._found = self._find_mode()

    def with_path(self, path: Array | None = None) -> Array:
        """The predictors, with the process in the mean's."""
        by_rows = (self.path if path is None else path)[0, self._chain.cells]
        return self._predictor + np.pad(by_rows, (0, len(self._predictor) - self._count))

    def _root(self, blocks: Array) -> Array:
        return self.process.root(self._chain.sums(blocks[0, :1])[0])

    def _find_mode(self) -> bool:
        """Newton's method, halving steps, and to the last digit, since differences are taken."""
        value, last = self.rows.log_density.sum(), np.inf
        for _ in range(_MAX_STEPS if np.isfinite(value) else 0):
            try:
                root = self._root(self.rows.curvature)
            except np.linalg.LinAlgError:
                root = self._root(self.rows.safe_curvature)
            slope = self._chain.sums(self.rows.score[None, : self._count])
            slope -= self.process.whitened(self.process.whitened(self.path), transpose=True)
            step = bands.solve_both(root, slope)
            decrement = float(np.vdot(slope, step))
            if decrement < 1e-26 * self._count or last <= decrement < 1e-8:
                return True
            last = decrement
            for _ in range(60):
                rows = self._rows_at(self.with_path(path := self.path + step))
                trial = rows.log_density.sum() - np.sum(self.process.whitened(path) ** 2) / 2
                if trial >= value - 1e-9 * (1 + 1e-3 * abs(value)):
                    break
                step /= 2
            else:
                break
            self.path, self.rows, value = path, rows, trial
        return False

    def _log_prior(self, process: Process) -> Array:
        return np.bincount(
            self._chain.owners, -(process.whitened(self.path)[0] ** 2) / 2, self._count
        )

    @cached_property
    def log_density(self) -> Array:
        return self.rows.log_density + (self._log_prior(self.process) if self._found else np.nan)

    @property
    def score(self) -> Array:
        return self.rows.score

    @cached_property
    def parameter_gradient(self) -> Array:
        slopes = process_slopes(self._log_prior, self._chain, self._values)
        return np.vstack([self.rows.parameter_gradient, slopes])

    def following(self, blocks: Array) -> Callable[[Array], Array]:
        """−P⁻¹ by rows, under these weights: how the mode follows a pull on it."""
        root, chain = self._root(blocks), self._chain
        return lambda values: -bands.solve_both(root, chain.sums(values))[:, chain.cells]

    def _coupled(self, blocks: Array) -> Coupled:
        def covariance(values: Array) -> Array:
            pulled = self.process.coloured(self._chain.sums(values), transpose=True)
            return self.process.coloured(pulled)[:, self._chain.cells]

        return Coupled(self._chain, blocks, blocks[0], self.following(blocks), covariance)

    @cached_property
    def curvature(self) -> Coupled:
        return self._coupled(self.rows.curvature)

    @cached_property
    def information(self) -> Coupled:
        return self._coupled(self.rows.information)

    @cached_property
    def weight(self) -> Coupled:
        return self._coupled(self.rows.weight)

    @cached_property
    def node_weight(self) -> Coupled:
        return self._coupled(self.rows.node_weight)

    @property
    def safe_curvature(self) -> Coupled:
        return self._coupled(self.rows.safe_curvature)

    def own_determinant(self, part: str) -> float:
        root = self._root(getattr(self.rows, part))
        return 2 * (bands.log_determinant(root) - bands.log_determinant(self.process.band))

    def row_leverage(self, leverage: Directions, part: str) -> Array:
        """Each row's covariances between its predictors, with the process in the mean's."""
        weights, sides = getattr(self, part), []
        for side in leverage:
            sides.append(own := side.reshape(len(side), len(weights), self._count).copy())
            own[:, 0] += weights.between(np.einsum("kn,akn->an", weights.loadings, own))
        blocks, root = np.einsum("akn,aln->kln", *sides), self._root(weights.blocks)
        blocks[0, 0] += bands.inverse_band(root, len(root))[0, self._chain.cells]
        return blocks

    def through_mode(self, slope: Array) -> Array:
        """From a slope in the predictors with the process, that in the predictors without it."""
        curvature = self.curvature
        return slope + (curvature.loadings * curvature.between(slope[None, : self._count])).ravel()

    def path_draws(self, changes: Array, rng: np.random.Generator) -> Array:
        """From the normal approximation, one for each row of changes in the predictors."""
        blocks = self.rows.weight
        root, changes = self._root(blocks), changes.reshape(len(changes), *blocks.shape[1:])
        pulls = self._chain.sums(np.einsum("kn,akn->an", blocks[0], changes))
        noise = rng.standard_normal(pulls.shape)
        return self.path + bands.solve(root, noise - bands.solve(root, pulls, False), True)

    def independent_scores(self) -> tuple[Array, Array]:
        return self.rows.independent_scores()
