"""Each distribution of effects in PyMC: its variables, their start, and their draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.common import Array, draw_categories
from bayesmixed.design.design import Design
from bayesmixed.interop.names import owners_of, part
from bayesmixed.likelihood.mass_points import State, expectation
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.populations.student import StudentClusters
from bayesmixed.priors.record import Priors
from bayesmixed.progress import tracked
from bayesmixed.pymc_model import blocks
from bayesmixed.pymc_model.observation import Observation
from bayesmixed.pymc_model.variables import constrained, dimension, pm, pt, scalar
from bayesmixed.system.variances import Variances


class Parts(NamedTuple):
    """A model that lacks only its effects and its response."""

    predictors: list[Any]
    curves: list[Any]  # of all smooths
    observation: Observation


class NormalEffects:
    def __init__(self, design: Design, priors: Priors) -> None:
        self.design, self.structure, self.priors = design, design.structure, priors
        self.names = owners_of(design.structure).shares

    def finish(self, parts: Parts, sum_out: bool) -> None:
        """Add the effects and the response. With `sum_out`, discrete variables are summed out."""
        parts.observation.observe(self._added(parts, self._effects(parts)))

    def start(self, population: Population) -> dict[str, Array]:
        """Starting values for the variables that normal effects do not have."""
        return {}

    def read(
        self,
        values: Callable[[str], Array],
        coefficients: Array,
        variances: Variances,
        rng: np.random.Generator,
        progress: bool,
    ) -> Population:
        """Fill in the effects and their roots, from each variable's draws by its name."""
        for name, share in zip(self.names, self.structure.shares, strict=True):
            to_internal, own = np.linalg.inv(share.own.transform), share.effects
            effects = to_internal @ values(part(name, "effects")).transpose(0, 2, 1)
            self.structure.effects_of(share.group, coefficients)[:, own] = effects
            variances.roots[:, share.group, own, own] = to_internal @ values(part(name, "root"))
        return NORMAL

    def _codes(self, group: int) -> Array:
        return self.design.rows.codes[group][self.design.leading]

    def _effects(self, parts: Parts) -> list[Any]:
        """What each share of a grouping factor adds to its predictor."""
        found = []
        for index, (name, share) in enumerate(zip(self.names, self.structure.shares, strict=True)):
            group, rows = share.own, self.design.rows_of(share.predictor)
            covariates = rows.covariates[share.group][share.effects, self.design.leading]
            scales = self.structure.groups[share.group].scales[share.effects]
            levels = pd.Index(group.levels, dtype=object)
            effects = blocks.random_effects(
                name,
                pd.Categorical.from_codes(self._codes(share.group), levels),
                {
                    label: values if scale < 0 else parts.curves[scale]
                    for label, values, scale in zip(group.effects, covariates, scales, strict=True)
                },
                sd=dict(zip(group.effects, self.priors.deviations[index], strict=True)),
                correlation=self.priors.correlations[index],
                correlated=group.blocks.tolist(),
                shared=group.ties,
                transform=group.transform if np.triu(group.transform, 1).any() else None,
            )
            found.append(effects)
        return found

    def _added(self, parts: Parts, effects: list[Any]) -> list[Any]:
        predictors = list(parts.predictors)
        for share, own in zip(self.structure.shares, effects, strict=True):
            predictors[share.predictor] = predictors[share.predictor] + own
        return predictors


class _StudentEffects(NormalEffects):
    """Such a model has one predictor, so each share is a whole factor."""

    @property
    def _largest(self) -> int:
        return self.structure.order[-1]

    def finish(self, parts: Parts, sum_out: bool) -> None:
        effects, name = self._effects(parts), self.names[self._largest]
        by_level = dimension(name, "level", self.structure.groups[self._largest].levels)
        shape = parts.observation.constants[-1] / 2
        weights = constrained(pm.Gamma, part(name, "weight"), shape, shape, dims=by_level)
        by_row = weights[self._codes(self._largest)]
        effects[self._largest] = effects[self._largest] * by_row**-0.5
        parts.observation.observe(self._added(parts, effects), by_row)

    def start(self, population: Population) -> dict[str, Array]:
        levels = self.structure.groups[self._largest].levels
        return {part(self.names[self._largest], "weight"): np.ones(len(levels))}

    def read(
        self,
        values: Callable[[str], Array],
        coefficients: Array,
        variances: Variances,
        rng: np.random.Generator,
        progress: bool,
    ) -> Population:
        super().read(values, coefficients, variances, rng, progress)
        weights = values(part(self.names[self._largest], "weight"))
        self.structure.effects_of(self._largest, coefficients)[:] /= np.sqrt(weights)[:, None]
        return StudentClusters(weights)


class _PointEffects(NormalEffects):
    def finish(self, parts: Parts, sum_out: bool) -> None:
        (name,), (group,), codes = self.names, self.structure.groups, self._codes(0)
        by_level = dimension(name, "level", group.levels)
        locations, masses = self._points(name, group.spec.mass_points)
        if not sum_out:
            classes = pm.Categorical(part(name, "class"), masses, dims=by_level)
            parts.observation.observe(self._added(parts, [locations[classes][codes]]))
            return
        logs = []
        for point in range(group.spec.mass_points):
            by_row = parts.observation.log_density(self._added(parts, [locations[point]]))
            totals = pt.inc_subtensor(pt.zeros(len(group.levels))[codes], by_row)
            logs.append(totals + pt.log(masses[point]))
        pm.Potential("mixture", pt.logsumexp(pt.stack(logs), axis=0).sum())

    def _points(self, name: str, count: int) -> tuple[Any, Any]:
        """Ordered locations with mean zero, and their masses."""
        by_point = dimension(name, "point", range(1, count + 1))
        masses = constrained(pm.Dirichlet, part(name, "mass"), np.full(count, 2.0), dims=by_point)
        by_gap = dimension(name, "gap_dim_0", range(count - 1))  # ArviZ's name for an unnamed one
        gaps = constrained(scalar, part(name, "gap"), self.priors.deviations[0][0], dims=by_gap)
        heights = pt.concatenate([np.zeros(1), pt.cumsum(gaps)])
        centred = heights - pt.sum(masses * heights)
        return pm.Deterministic(part(name, "location"), centred, dims=by_point), masses

    def start(self, population: Population) -> dict[str, Array]:
        assert isinstance(population, MassPoints)
        (name,), spread = self.names, self.design.spreads[self.structure.shares[0].predictor]
        return {
            part(name, "gap"): np.diff(population.locations).clip(spread / 10, 4 * spread),
            part(name, "mass"): 0.9 * population.masses + 0.1 / len(population.masses),
        }

    def read(
        self,
        values: Callable[[str], Array],
        coefficients: Array,
        variances: Variances,
        rng: np.random.Generator,
        progress: bool,
    ) -> Population:
        """The classes were summed out, so they are drawn here."""
        locations, masses = (values(part(self.names[0], role)) for role in ("location", "mass"))
        matrix, effects = np.split(coefficients, [self.structure.width], axis=1)
        memberships = np.zeros((effects.shape[1], masses.shape[1]))
        for draw in tracked(range(len(matrix)), "Drawing classes", progress):
            state = State(matrix[draw], variances.family[draw], locations[draw], masses[draw])
            chances = expectation(self.design, state)[1].T
            memberships += chances / len(matrix)
            effects[draw] = locations[draw, draw_categories(chances, rng)]
        points = MassPoints(locations, masses, memberships)
        variances.roots[:, 0, 0, 0] = points.deviation
        return points


_EFFECTS = {Population: NormalEffects, StudentClusters: _StudentEffects, MassPoints: _PointEffects}


def effects_in_pymc(design: Design, priors: Priors) -> NormalEffects:
    return _EFFECTS[design.population](design, priors)
