"""Unconstrained coordinates in which the likelihood is maximised.

A standard deviation is unit·sinh(x), where the unit is about the smallest value that the data
could detect. That is logarithmic far from zero, and it makes a variance of zero an ordinary
minimum at x = 0 rather than a limit that the optimiser creeps towards.
"""

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.initial import initial_family, typical_noise
from bayesmixed.system.variances import Variances, roots_shape


def detectable(design: Design) -> tuple[Array, Array]:
    """The units of the smooths' and the effects' deviations, for a residual deviation of 1."""
    structure = design.structure
    effects = np.zeros(roots_shape(structure)[:2])
    for index, group in enumerate(structure.groups):
        # A scaling multiplies a curve, whose size is of the order of the predictor's spread.
        spreads = np.where(group.scales < 0, group.spreads, design.spread)
        effects[index, : len(spreads)] = np.sqrt(len(group.levels) / design.count) / spreads
    return np.full(len(structure.penalties), 2 / np.sqrt(design.count)), effects


class Coordinates:
    """The log family parameters, then the smooths, the roots' diagonals and their other entries."""

    def __init__(self, design: Design, noise: float | None = None) -> None:
        self.design, self.noise = design, noise or typical_noise(design)
        groups, self._precision = design.structure.groups, design.sample.precision
        self.shape = roots_shape(design.structure)
        self.smooth_units, self.units = detectable(design)
        diagonal = [(g, i) for g, group in enumerate(groups) for i in range(len(group.effects))]
        # Effects that share a variance share a coordinate.
        leaders = [(g, groups[g].ties[i]) for g, i in diagonal]
        distinct = list(dict.fromkeys(leaders))
        self.shared = np.array([distinct.index(leader) for leader in leaders], dtype=int)
        self.leaders = tuple(np.array(distinct, dtype=int).reshape(-1, 2).T)
        lower = [(g, i, j) for g, group in enumerate(groups) for i, j in group.pairs]
        self.diagonal = tuple(np.array(diagonal, dtype=int).reshape(-1, 2).T)
        self.lower = tuple(np.array(lower, dtype=int).reshape(-1, 3).T)
        sizes = [len(design.family.parameters), len(self.smooth_units), len(distinct)]
        self.cuts = np.cumsum(sizes)

    def start(self) -> Array:
        """Sizeable deviations, which err on the wiggly side."""
        family = initial_family(self.design)
        size = 0.5 if self.design.family.has_noise else 0.4 * self.design.spread / self.noise
        smooth = np.arcsinh(size / self.smooth_units)
        effects = np.arcsinh(size * np.sqrt(self.design.count / self._levels()))
        return np.concatenate([np.log(family), smooth, effects, np.zeros(len(self.lower[0]))])

    def locate(self, variances: Variances) -> Array:
        """The coordinates of triangular roots, moved just off zero, where all slopes vanish."""
        noise = self.noise_at(variances.family)
        roots = variances.roots / (noise * np.where(self.units > 0, self.units, 1)[:, :, None])
        angles = np.arcsinh(np.einsum("gii->gi", roots))
        angles[np.abs(angles) < 0.01] = 0.01
        smooth = np.arcsinh(variances.smooth / (noise * self.smooth_units)).clip(0.01)
        lower = roots[self.lower] / np.cosh(angles[self.lower[:2]])
        return np.concatenate([np.log(variances.family), smooth, angles[self.leaders], lower])

    def snapped(self, x: Array) -> Array:
        """With deviations that are zero but for rounding set to zero."""
        return np.where((np.abs(x) < 1e-3) & (np.arange(len(x)) >= self.cuts[0]), 0, x)

    def noise_at(self, family: Array) -> float:
        return family[0] / self._precision**0.5 if self.design.family.has_noise else self.noise

    def curvatures(self) -> Array:
        """A guess at the objective's second derivatives."""
        family = np.array([guide.information for guide in self.design.guides])
        family = np.maximum(family * self.design.count, 1)
        pairs = np.array([len(self.design.structure.groups[g].levels) for g in self.lower[0]])
        return np.concatenate([family, np.full(len(self.smooth_units), 4), self._levels(), pairs])

    def _levels(self) -> Array:
        groups = self.design.structure.groups
        return np.array([float(len(groups[g].levels)) for g in self.leaders[0]])

    def _parts(self, x: Array) -> tuple[Array, float, Array, Array, Array]:
        family, smooth, diagonal, lower = np.split(x, self.cuts)
        angles = np.zeros(self.shape[:2])
        angles[self.diagonal] = diagonal[self.shared]
        return np.exp(family), self.noise_at(np.exp(family)), smooth, angles, lower

    def variances(self, x: Array) -> Variances:
        family, noise, smooth, angles, lower = self._parts(x)
        roots = np.zeros(self.shape)
        roots[*self.diagonal, self.diagonal[1]] = np.sinh(angles[self.diagonal])
        roots[self.lower] = lower * np.cosh(angles[self.lower[:2]])
        deviations = noise * self.smooth_units * np.abs(np.sinh(smooth))
        return Variances(family, deviations, noise * self.units[:, :, None] * roots)

    def gradient(self, x: Array, variances: Variances, gradient: Variances) -> Array:
        family, noise, smooth, angles, lower = self._parts(x)
        by_family = gradient.family * family
        if self.design.family.has_noise:
            by_family[0] += gradient.smooth @ variances.smooth
            by_family[0] += np.vdot(gradient.roots, variances.roots)
        by_smooth = gradient.smooth * noise * self.smooth_units * np.cosh(smooth) * np.sign(smooth)
        by_entry = gradient.roots * noise * self.units[:, :, None]
        by_angle = np.einsum("gii->gi", by_entry) * np.cosh(angles)
        rows = self.lower[:2]
        np.add.at(by_angle, rows, by_entry[self.lower] * lower * np.sinh(angles[rows]))
        by_lower = by_entry[self.lower] * np.cosh(angles[rows])
        return np.concatenate(
            [by_family, by_smooth, np.bincount(self.shared, by_angle[self.diagonal]), by_lower]
        )
