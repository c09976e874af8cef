"""Setting some of a draw's log τs to new values, and what that does to its density."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmixed.common import Array
from bayesmixed.latent.diagonal import DiagonalPrior
from bayesmixed.likelihood.objectives.protocol import dense_factor
from bayesmixed.sampling.kernels.hyper import Hyper, theta_at
from bayesmixed.sampling.start.point import Start

_CHUNK_CELLS = 5 * 10**6


class Moves:
    """For points that are θ alone, the coefficients being integrated out.

    `evaluate` returns a point's log-density and gradient first; `origin` is the starting point.
    """

    def __init__(self, evaluate: Callable[[Array], Any], start: Start, origin: Array) -> None:
        self.evaluate, self.hyper, self.origin = evaluate, start.hyper, origin
        self.mode = start.objective.mode(theta_at(start.position, start.hyper))
        self.structure, self._gram = self.mode.factor.structure, dense_factor(self.mode).gram
        gram, free = self._gram[:-1, :-1], np.flatnonzero(self.structure.unpenalised)
        # About the uneliminated coefficients, given that the unpenalised ones make way.
        self.information = gram - gram[:, free] @ np.linalg.solve(
            gram[np.ix_(free, free)], gram[free]
        )

    def columns(self, places: Array) -> Array:
        """The matrix's columns that these entries of θ shrink."""
        return np.flatnonzero(
            self.structure.penalties[places - self.hyper.family_count].any(axis=0)
        )

    def attempt(
        self, points: Array, places: Array, values: Array, partners: Array
    ) -> tuple[Array, Array]:
        """The moved points, and their log-density ratios with any Jacobian included.

        The coefficients under the `partners`, further entries of θ, make way.
        """
        moved, ratios = points.copy(), np.empty(len(points))
        moved[:, places] = values
        columns = self.columns(np.append(places, partners))
        step = max(_CHUNK_CELLS // (len(columns) ** 2 + self.structure.size), 1)
        for first in range(0, len(points), step):
            rows = slice(first, first + step)
            evaluated = [self.evaluate(point) for point in points[rows]]
            ratios[rows] = self._carry(points[rows], moved[rows], columns, evaluated)
            ratios[rows] += [
                self.evaluate(point)[0] - old[0]
                for point, old in zip(moved[rows], evaluated, strict=True)
            ]
        return moved, ratios

    def spreads(self, point: Array) -> Array:
        """By how much the point's τs narrow each of its other coordinates."""
        return np.ones(len(point))

    def _carry(self, points: Array, moved: Array, columns: Array, evaluated: list[Any]) -> Array:
        return np.zeros(len(points))


class CoefficientMoves(Moves):
    """For points in which the penalised coefficients, over their prior sds, follow θ.

    The moved terms' coefficients keep their place within their conditional normal distribution
    under the working model. `evaluate` returns a point's coefficients third.
    """

    def spreads(self, point: Array) -> Array:
        spreads, width = np.ones(len(point)), self.structure.width
        (sds,) = sds_at(point[None], self.hyper, self.structure.diagonal_prior)
        information = self.information.diagonal()[:width].clip(0) * ~self.structure.unpenalised
        spreads[self.hyper.size :][:width] = (1 + information * sds**2) ** -0.5
        return spreads

    def _carry(self, points: Array, moved: Array, columns: Array, evaluated: list[Any]) -> Array:
        size, best = self.structure.uneliminated_size, self.mode.coefficients
        distances = best[:size] - np.array([result[2][:size] for result in evaluated])
        distances[:, columns] = best[columns]
        # At the mode, the data's score in a coefficient balances its prior's.
        targets = distances @ self.information[:, columns]
        targets += best[columns] / self.mode.factor.root.sds[columns] ** 2
        (old_root, old_centre), (root, centre) = (
            self._conditional(part, columns, targets) for part in (points, moved)
        )
        coordinates = self.hyper.size + columns
        noise = old_root.mT @ points[:, coordinates, None] - old_centre
        moved[:, coordinates] = np.linalg.solve(root.mT, centre + noise)[:, :, 0]
        return np.log(np.einsum("ikk->ik", old_root) / np.einsum("ikk->ik", root)).sum(axis=1)

    def _conditional(self, points: Array, columns: Array, targets: Array) -> tuple[Array, Array]:
        """The root R of the standardised coefficients' precision, and Rᵀ times their mean."""
        prior = self.structure.diagonal_prior.of_columns(columns)
        sds = sds_at(points, self.hyper, prior)
        information = self.information[np.ix_(columns, columns)]
        # The ridge keeps rounding in a singular information from spoiling the factorisation.
        information = information + 1e-10 * np.diag(self._gram.diagonal()[columns])
        precision = sds[:, :, None] * information * sds[:, None] + np.eye(len(columns))
        root = np.linalg.cholesky(precision)
        return root, np.linalg.solve(root, (sds * targets)[:, :, None])


def sds_at(points: Array, hyper: Hyper, prior: DiagonalPrior) -> Array:
    """Points by columns: the prior standard deviations."""
    taus = np.exp(points[:, hyper.family_count : hyper.family_count + hyper.smooth_count])
    return np.array([prior.sds(values)[0] for values in taus])
