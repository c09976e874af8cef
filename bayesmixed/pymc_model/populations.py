"""Each distribution of effects in PyMC: its variables, and those of new levels."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesmixed.design.design import Design
from bayesmixed.design.predictor import RandomTerm
from bayesmixed.interop.free_variables import starting_points
from bayesmixed.interop.names import encoded, owners_of, part, safe
from bayesmixed.latent.grouping import Grouping
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import Population
from bayesmixed.populations.student import StudentClusters
from bayesmixed.priors.record import Priors
from bayesmixed.pymc_model.effects import Covariance, add_effects, level_dimension
from bayesmixed.pymc_model.observation import Observation
from bayesmixed.pymc_model.places import Place, placed, positive_at, simplex_at
from bayesmixed.pymc_model.shaping import EffectsPreconditioner, Shaper
from bayesmixed.pymc_model.variables import array, dimension, name_coordinates, pm, pt


class Parts(NamedTuple):
    """A model that lacks only its effects and its response."""

    predictors: list[Any]
    curves: list[Any]  # of all smooths
    data: dict[str, Any]
    observation: Observation
    shaper: Shaper | None


class NormalEffects:
    def __init__(self, design: Design, priors: Priors) -> None:
        self.design, self.structure, self.priors = design, design.structure, priors
        self.names = owners_of(design.structure).random_terms

    def finish(self, parts: Parts, sum_out: bool) -> None:
        """Add the effects and the response. With `sum_out`, discrete variables are summed out."""
        parts.observation.observe(self._with_effects(parts, 1.0))

    def new_levels(self, index: int, levels: list[str]) -> dict[str, Any]:
        """Add variables for further levels of a random term, and say which data they replace."""
        name, model = self.names[index], pm.modelcontext(None)
        dims = dimension(name, "new_level", levels), model.named_vars_to_dims[part(name, "root")][0]
        root = pt.dot(
            np.linalg.inv(self.structure.random_terms[index].grouping.transform),
            model[part(name, "root")],
        )
        noise = pm.Normal(part(name, "new_z"), dims=dims)
        return {encoded(name, "new_effects"): pt.dot(noise, root.T)}

    def _with_effects(self, parts: Parts, weights: Any) -> list[Any]:
        """The predictors. `weights` are those of the largest factor's levels."""
        structure, predictors = self.structure, list(parts.predictors)
        random_terms = sorted(
            enumerate(structure.random_terms), key=lambda pair: structure.order.index(pair[1].group)
        )
        for index, term in random_terms:
            group, name = term.grouping, self.names[index]
            covariance = Covariance(
                group.effects,
                self.priors.sds[index],
                self.priors.correlations[index].parameters["eta"],
                group.blocks,
                group.ties,
                group.transform if group.is_centred else None,
            )
            preconditioner = None
            if shaper := parts.shaper:
                preconditioner = EffectsPreconditioner(
                    shaper, shaper.structure.random_terms[index], np.eye(len(group.effects))
                )
            of_levels = weights if term.group == structure.order[-1] else 1.0
            effects = add_effects(name, group.levels, covariance, preconditioner, of_levels)
            effects = self._at_rows(
                parts, name, "new_effects", effects, np.zeros(len(group.effects))
            )
            for effect, covariate in enumerate(self._covariates(parts, name, term)):
                predictors[term.predictor] += effects[:, effect] * covariate
        return predictors

    def _covariates(self, parts: Parts, name: str, term: RandomTerm) -> list[Any]:
        structure, data = self.structure, parts.data.get(encoded(name, "covariates"))
        given: list[Any] = [1.0] * len(structure.groups[term.group].effects)
        for effect in np.flatnonzero(term.grouping.observed).tolist():
            given[term.effects.start + effect] = data[:, effect]  # type: ignore[index]
        spans = [smooth.span for smooth in structure.smooths]
        return structure.predictor_map.covariates(
            term.group, given, lambda span: parts.curves[spans.index(span)]
        )[term.effects]

    def _at_rows(self, parts: Parts, name: str, role: str, by_level: Any, typical: Any) -> Any:
        """Levels that the fit has not seen follow its own. One typical level stands for them."""
        typical = np.asarray(typical, dtype=float)[None]
        sizes = enumerate(typical.shape)
        dims = [dimension(encoded(name, role), f"axis{k}", range(size), k > 0) for k, size in sizes]
        spare = pm.Data(encoded(name, role), typical, dims=dims)
        return pt.concatenate([by_level, spare])[parts.data[encoded(name, "index")]]


class _StudentEffects(NormalEffects):
    """Such a model has one predictor, so each random term is a whole factor."""

    def _weights(self, name: str, place: Place | None, dims: str) -> Any:
        shape = pm.modelcontext(None)[safe(self.design.parameter_names[-1])] / 2
        return array("Gamma", name, place, dims, alpha=shape, beta=shape)

    def finish(self, parts: Parts, sum_out: bool) -> None:
        largest = self.structure.order[-1]
        name, levels = self.names[largest], self.structure.groups[largest].levels
        place = positive_at(np.ones(len(levels))) if parts.shaper else None
        weights = self._weights(part(name, "weight"), place, level_dimension(name, levels))
        predictors = self._with_effects(parts, weights)
        parts.observation.observe(predictors, self._at_rows(parts, name, "new_weight", weights, 1))

    def new_levels(self, index: int, levels: list[str]) -> dict[str, Any]:
        name, replaced = self.names[index], super().new_levels(index, levels)
        if index == self.structure.order[-1]:
            weights = self._weights(
                part(name, "new_weight"), None, dimension(name, "new_level", levels)
            )
            replaced[encoded(name, "new_effects")] /= pt.sqrt(weights)[:, None]
            replaced[encoded(name, "new_weight")] = weights.copy()
        return replaced


class _PointEffects(NormalEffects):
    def finish(self, parts: Parts, sum_out: bool) -> None:
        (name,), (group,), (term,) = self.names, self.structure.groups, self.structure.random_terms
        by_level = level_dimension(name, group.levels)
        locations, masses = self._points(name, group, parts.shaper)
        covariates = self._covariates(parts, name, term)

        def shifted(effects: Any) -> list[Any]:
            """By rows, or by one row for all."""
            by = sum(effects[:, k] * covariate for k, covariate in enumerate(covariates))
            return [
                predictor + by if k == term.predictor else predictor
                for k, predictor in enumerate(parts.predictors)
            ]

        if not sum_out:
            start = self._fitted(parts.shaper) if parts.shaper else None
            place = Place(None, start.memberships.argmax(axis=1)) if start else None
            classes = placed("Categorical", part(name, "class"), place, by_level, p=masses)
            dims = by_level, dimension(name, "effect", group.effects)
            shown = pt.dot(locations[classes], group.transform.T)
            shown = pm.Deterministic(part(name, "effects"), shown, dims=dims)
            effects, typical = _as_fitted(group, shown), np.zeros(len(group.effects))
            parts.observation.observe(
                shifted(self._at_rows(parts, name, "new_effects", effects, typical))
            )
            return
        logs, codes = [], self.design.rows.codes[0][self.design.leading]
        for point in range(group.spec.mass_points):
            spread = (
                pt.zeros_like(parts.data[encoded(name, "index")], float)[:, None] + locations[point]
            )
            by_row = parts.observation.log_density(shifted(spread))
            totals = pt.inc_subtensor(pt.zeros(len(group.levels))[codes], by_row)
            logs.append(totals + pt.log(masses[point]))
        pm.Potential("mixture", pt.logsumexp(pt.stack(logs), axis=0).sum())

    @staticmethod
    def _fitted(shaper: Shaper) -> MassPoints:
        assert isinstance(shaper.gaussian.population, MassPoints)
        return shaper.gaussian.population

    def _points(self, name: str, group: Grouping, shaper: Shaper | None) -> tuple[Any, Any]:
        """The locations with mean zero, as the fitters see them, and their masses."""
        start = starting_points(self.design, self._fitted(shaper)) if shaper else None
        count = group.spec.mass_points
        by_point = dimension(name, "point", range(1, count + 1))
        place = simplex_at(start.masses) if start else None
        masses = placed("Dirichlet", part(name, "mass"), place, by_point, a=np.full(count, 2.0))
        by_gap = dimension(name, "step", range(count - 1))
        name_coordinates(masses, by_gap)  # a simplex has one coordinate less than entries
        if len(group.effects) == 1:
            prior = self.priors.sds[0][0]
            place = positive_at(np.diff(start.locations[:, 0])) if start else None
            gaps = array(prior.name, part(name, "gap"), place, by_gap, **prior.parameters)
            heights = pt.concatenate([np.zeros(1), pt.cumsum(gaps)])
            shown = heights - pt.sum(masses * heights)
            dims: tuple[str, ...] = (by_point,)
        else:
            # Orthonormal contrasts of independent normal points, any two of which have that gap.
            by_effect, contrasts = dimension(name, "effect", group.effects), linalg.helmert(count)
            sds = np.array([prior.parameters["sigma"] for prior in self.priors.sds[0]]) / 2**0.5
            place = Place(None, contrasts @ start.locations) if start else None
            sds = np.tile(sds, (count - 1, 1))
            drawn = array("Normal", part(name, "contrast"), place, (by_gap, by_effect), sigma=sds)
            heights = pt.dot(contrasts.T, drawn)
            shown = pt.dot(heights - pt.dot(masses, heights), group.transform.T)
            dims = by_point, by_effect
        return _as_fitted(group, pm.Deterministic(part(name, "location"), shown, dims=dims)), masses

    def new_levels(self, index: int, levels: list[str]) -> dict[str, Any]:
        name, model = self.names[index], pm.modelcontext(None)
        by_level = dimension(name, "new_level", levels)
        classes = pm.Categorical(part(name, "new_class"), model[part(name, "mass")], dims=by_level)
        locations = _as_fitted(self.structure.groups[0], model[part(name, "location")])
        return {encoded(name, "new_effects"): locations[classes]}


def _as_fitted(group: Grouping, shown: Any) -> Any:
    """From effects as the tables show them. A lone intercept's may lack its axis."""
    return pt.dot(shown.reshape((-1, len(group.effects))), np.linalg.inv(group.transform).T)


_EFFECTS = {Population: NormalEffects, StudentClusters: _StudentEffects, MassPoints: _PointEffects}


def effects_in_pymc(design: Design, priors: Priors) -> NormalEffects:
    return _EFFECTS[design.population](design, priors)
