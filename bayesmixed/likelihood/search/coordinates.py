"""Unconstrained coordinates in which the likelihood is maximised.

A standard deviation is unit·sinh(x), where the unit is about the smallest value that the data
could detect. That is logarithmic far from zero, and it makes a variance of zero an ordinary
minimum at x = 0 rather than a limit that the optimiser creeps towards.
"""

from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.objectives.initial import initial_family, typical_noises


class Sizes(NamedTuple):
    """By predictor: the error that one row leaves on it, and how far it roughly varies."""

    noises: Array
    spreads: Array

    @classmethod
    def of(cls, design: Design) -> "Sizes":
        return cls(typical_noises(design), design.spreads)


class Coordinates:
    """The log family parameters, then the smooths, the roots' diagonals and their other entries.

    A working model takes its `sizes` from the model that it stands for.
    """

    def __init__(self, design: Design, sizes: Sizes | None = None) -> None:
        self.design, self.sizes = design, sizes or Sizes.of(design)
        structure, groups = design.structure, design.structure.groups
        self.shape = structure.roots_shape
        # The units of the smooths' and the effects' sds, for a noise of 1.
        self.scales = np.array([entry.unit for entry in structure.hyperparameters])
        self.smooth_units = self.scales * 2 / np.sqrt(design.count)
        self.smooth_owners = structure.sd_owners
        self.units, self.owners = np.zeros(self.shape[:2]), np.zeros(self.shape[:2], dtype=int)
        for index, group in enumerate(groups):
            effects, owners = slice(len(group.effects)), structure.effect_owners(index)
            # The size of a computed covariate is of the order of the predictor's spread.
            spreads = np.where(group.observed, group.spreads, self.sizes.spreads[owners])
            self.units[index, effects] = np.sqrt(group.level_count / design.count) / spreads
            self.owners[index, effects] = owners
        diagonal = [(g, i) for g, group in enumerate(groups) for i in range(len(group.effects))]
        # Effects that share a variance share a coordinate.
        leaders = [(g, groups[g].ties[i]) for g, i in diagonal]
        distinct = list(dict.fromkeys(leaders))
        self.shared = np.array([distinct.index(leader) for leader in leaders], dtype=int)
        self.leaders = tuple(np.array(distinct, dtype=int).reshape(-1, 2).T)
        lower = [(g, i, j) for g, group in enumerate(groups) for i, j in group.pairs]
        self.diagonal = tuple(np.array(diagonal, dtype=int).reshape(-1, 2).T)
        self.lower = tuple(np.array(lower, dtype=int).reshape(-1, 3).T)
        self.cuts = np.cumsum([len(design.parameters), len(self.smooth_units), len(distinct)])

    @property
    def beside_smooths(self) -> Array:
        """The places of all other coordinates."""
        return np.r_[: self.cuts[0], self.cuts[1] : self.cuts[2] + len(self.lower[0])]

    @property
    def are_smooths(self) -> Array:
        """Marks those of the smooths, whose sign means nothing."""
        places = np.arange(self.cuts[2] + len(self.lower[0]))
        return (places >= self.cuts[0]) & (places < self.cuts[1])

    @property
    def of_rows(self) -> Array:
        """Marks those of the family and of the largest factor."""
        factors = np.concatenate([self.leaders[0], self.lower[0]])
        is_largest = np.isin(factors, self.design.structure.order[-1:])
        return np.append(np.arange(self.cuts[1]) < self.cuts[0], is_largest)

    def start(self) -> Array:
        """Sizeable sds, which err on the wiggly side, or else the design's guess."""
        design, sizes = self.design, 0.4 * self.sizes.spreads / self.sizes.noises
        if design.family.has_noise:
            sizes[0] = 0.5
        smooth = np.arcsinh(self._by_hyperparameter(sizes) * self.scales / self.smooth_units)
        effects = np.arcsinh(
            sizes[self.owners[self.leaders]] * np.sqrt(design.count / self._levels())
        )
        lower = np.zeros(len(self.lower[0]))
        x = np.concatenate([np.log(initial_family(design)), smooth, effects, lower])
        if design.guess is None:
            return x
        guessed = self.locate(design.guess.theta)
        sds = slice(self.cuts[0], self.cuts[2])
        # The richer model may need a variance that the guess has at zero, where slopes vanish.
        guessed[sds] = np.copysign(np.maximum(np.abs(guessed), 0.5), guessed)[sds]
        return np.where(np.isnan(guessed), x, guessed)

    def locate(self, theta: Theta, nearest: float = 0.01) -> Array:
        """The coordinates of triangular roots, moved just off zero, where all slopes vanish."""
        smooth_units, units = self.units_at(theta.family)
        roots = theta.roots / np.where(units > 0, units, 1)[:, :, None]
        angles = np.arcsinh(np.einsum("gii->gi", roots))
        angles[np.abs(angles) < nearest] = nearest
        smooth = np.arcsinh(theta.penalty / smooth_units).clip(nearest)
        lower = roots[self.lower] / np.cosh(angles[self.lower[:2]])
        return np.concatenate([np.log(theta.family), smooth, angles[self.leaders], lower])

    def snapped(self, x: Array) -> Array:
        """With sds that are zero but for rounding set to zero."""
        return np.where((np.abs(x) < 1e-3) & (np.arange(len(x)) >= self.cuts[0]), 0, x)

    def units_at(self, family: Array) -> tuple[Array, Array]:
        """Of the smooths' and the effects' sds. Those of the mean follow a constant σ."""
        noises = self.sizes.noises.copy()
        if self.design.family.has_noise:
            noises[0] = family[0] / self.design.sample.precision**0.5
        return self._by_hyperparameter(noises) * self.smooth_units, noises[self.owners] * self.units

    def _by_hyperparameter(self, by_predictor: Array) -> Array:
        """A shape, whose owner is −1, has no predictor's units."""
        return np.append(by_predictor, 1.0)[self.smooth_owners]

    def curvatures(self) -> Array:
        """A guess at the objective's second derivatives."""
        family = np.array([initial.information for initial in self.design.starting_values])
        family = np.maximum(family * self.design.count, 1)
        pairs = np.array([self.design.structure.groups[g].level_count for g in self.lower[0]])
        return np.concatenate([family, np.full(len(self.smooth_units), 4), self._levels(), pairs])

    def _levels(self) -> Array:
        groups = self.design.structure.groups
        return np.array([float(groups[g].level_count) for g in self.leaders[0]])

    def _parts(self, x: Array) -> tuple[Array, Array, Array, Array]:
        first, second, third = self.cuts
        family, smooth, diagonal, lower = x[:first], x[first:second], x[second:third], x[third:]
        angles = np.zeros(self.shape[:2])
        angles[self.diagonal] = diagonal[self.shared]
        return np.exp(family), smooth, angles, lower

    def theta(self, x: Array) -> Theta:
        family, smooth, angles, lower = self._parts(x)
        smooth_units, units = self.units_at(family)
        roots = np.zeros(self.shape)
        roots[*self.diagonal, self.diagonal[1]] = np.sinh(angles[self.diagonal])
        roots[self.lower] = lower * np.cosh(angles[self.lower[:2]])
        sds = self.design.structure.with_held(smooth_units * np.abs(np.sinh(smooth)))
        return Theta.joined(family, sds, units[:, :, None] * roots)

    def gradient(self, x: Array, theta: Theta, gradient: Theta) -> Array:
        family, smooth, angles, lower = self._parts(x)
        smooth_units, units = self.units_at(family)
        by_family = gradient.family * family
        # A held τ keeps its coordinate, along which the likelihood is flat.
        gradient = gradient.replace(penalty=gradient.penalty * np.isnan(self.design.structure.held))
        if self.design.family.has_noise:
            by_family[0] += gradient.penalty @ (theta.penalty * (self.smooth_owners == 0))
            by_family[0] += np.vdot(gradient.roots, theta.roots * (self.owners == 0)[:, :, None])
        by_smooth = gradient.penalty * smooth_units * np.cosh(smooth) * np.sign(smooth)
        by_entry = gradient.roots * units[:, :, None]
        by_angle = np.einsum("gii->gi", by_entry) * np.cosh(angles)
        rows = self.lower[:2]
        np.add.at(by_angle, rows, by_entry[self.lower] * lower * np.sinh(angles[rows]))
        by_lower = by_entry[self.lower] * np.cosh(angles[rows])
        return np.concatenate(
            [by_family, by_smooth, np.bincount(self.shared, by_angle[self.diagonal]), by_lower]
        )
