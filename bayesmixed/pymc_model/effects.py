"""The normal effects of a grouping factor's levels, as PyMC variables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmixed.common import Array
from bayesmixed.interop.free_variables import partial_chances
from bayesmixed.interop.imports import import_quietly
from bayesmixed.interop.names import pair_labels, part
from bayesmixed.latent.grouping import correlated_pairs
from bayesmixed.priors.distribution import Prior, beta_shape
from bayesmixed.pymc_model.places import chance_at, sd_at
from bayesmixed.pymc_model.shaping import EffectsPreconditioner, cholesky_with_inverse
from bayesmixed.pymc_model.variables import array, dimension, pm, pt, vector


class Covariance(NamedTuple):
    """The prior of one level's effects."""

    labels: Sequence[str]
    sds: list[Prior]
    eta: float  # of the LKJ prior
    blocks: Array  # effects with the same number are correlated
    ties: list[int]  # for each effect, the first one with the same variance
    transform: Array | None  # from the effects to those that are reported

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return correlated_pairs(self.blocks)

    @property
    def leaders(self) -> list[int]:
        return list(dict.fromkeys(self.ties))

    @property
    def is_direct(self) -> bool:
        """Whether the sds that are drawn are those that are reported."""
        return self.transform is None and self.ties == self.leaders

    @property
    def is_reversible(self) -> bool:
        """Whether what is reported says what the effects are. A user's transform may not."""
        return self.transform is None or bool(np.linalg.det(self.transform))


def level_dimension(name: str, levels: Sequence[Any]) -> str:
    """Its length is left open, so that `add_effects` can say what is wrong with too few levels."""
    return dimension(name, "level", levels, is_fixed=False)


def add_effects(
    name: str,
    levels: Sequence[Any],
    covariance: Covariance,
    preconditioner: EffectsPreconditioner | None,
    weights: Any = 1.0,
) -> Any:
    """Levels by effects, before the transform. A level's weight divides its variances.

    They are reached through the variables that are reported, so that ``pm.do`` acts on those.
    """
    size, transform = len(covariance.labels), covariance.transform
    by_effect = dimension(name, "effect", covariance.labels)
    by_level = level_dimension(name, levels)
    sds = _sds(name, covariance, by_effect, preconditioner)
    correlation_root = _correlation_root(name, covariance, preconditioner)
    drawn = sds[:, None] * correlation_root
    place = preconditioner and preconditioner.shaper.effects(
        preconditioner.term, pt.dot(preconditioner.to_fit, drawn), weights
    )
    noise = array("Normal", part(name, "z"), place, (by_level, by_effect))
    noise = _of_all_levels(name, noise, len(levels)) * pt.as_tensor(weights)[..., None] ** -0.5
    if preconditioner:
        in_fit = pt.dot(pt.dot(preconditioner.to_fit, drawn), noise.T)
        preconditioner.shaper.settle(
            preconditioner.shaper.places_of(preconditioner.term).ravel(), in_fit.ravel()
        )

    root = _through_reports(name, covariance, by_effect, sds, correlation_root)
    by_axis = dimension(name, "axis", range(size))
    shown = root if transform is None else pt.dot(transform, root)
    shown = pm.Deterministic(part(name, "root"), shown, dims=(by_effect, by_axis))
    effects = pm.Deterministic(
        part(name, "effects"), pt.dot(noise, shown.T), dims=(by_level, by_effect)
    )
    if transform is None:
        return effects
    if not covariance.is_reversible:
        return pt.dot(noise, root.T)
    return pt.dot(effects, np.linalg.inv(transform).T)


def _of_all_levels(name: str, noise: Any, count: int) -> Any:
    """Where a fit cannot store all effects, its `idata` has one level's, which end up here."""
    message = (
        f"The draws lack the effects of {name}, which were too many to store. Use the fit's own "
        "predict_draws() or loo(), or take fewer draws."
    )
    check = import_quietly("pytensor.raise_op").CheckAndRaise(ValueError, message)
    # The levels are counted, since PyTensor would take their number from the model's dimension.
    is_positive = noise[:, 0] > 0
    return check(noise, pt.eq(pt.sum(is_positive | ~is_positive), count))


def _sds(
    name: str, covariance: Covariance, by_effect: str, preconditioner: EffectsPreconditioner | None
) -> Any:
    leaders, is_direct = covariance.leaders, covariance.is_direct
    labels = [covariance.labels[leader] for leader in leaders]
    drawn = vector(
        part(name, "sd" if is_direct else "sd_raw"),
        [covariance.sds[leader] for leader in leaders],
        labels,
        by_effect if is_direct else dimension(name, "variance", labels),
        preconditioner
        and sd_at(
            np.linalg.norm(preconditioner.root, axis=1)[leaders], preconditioner.units[leaders]
        ),
    )
    return drawn if is_direct else drawn[np.array([leaders.index(tie) for tie in covariance.ties])]


def _correlation_root(
    name: str, covariance: Covariance, preconditioner: EffectsPreconditioner | None
) -> Any:
    """From the canonical partial correlations, which are independent under an LKJ prior."""
    size, pairs = len(covariance.labels), covariance.pairs
    if not pairs:
        return pt.as_tensor(np.eye(size))
    by_pair = dimension(name, "pair", pair_labels(covariance.labels, pairs))
    shapes = np.array([beta_shape(covariance.eta, covariance.blocks, j) for _, j in pairs])
    place = preconditioner and chance_at(partial_chances(preconditioner.root, pairs))
    chances = array("Beta", part(name, "partial"), place, by_pair, alpha=shapes, beta=shapes)
    partials, rows = 2 * chances - 1, []
    for i in range(size):
        row, remaining = [pt.as_tensor(np.float64(0))] * size, pt.as_tensor(np.float64(1))
        for index, (later, j) in enumerate(pairs):
            if later == i:
                row[j] = remaining * partials[index]
                remaining = remaining * pt.sqrt(1 - partials[index] ** 2)
        row[i] = remaining
        rows.append(pt.stack(row))
    return pt.stack(rows)


def _through_reports(
    name: str, covariance: Covariance, by_effect: str, sds: Any, correlation_root: Any
) -> Any:
    """Add the sds and correlations that tables show, and return the root that they give."""
    size, pairs, transform = len(covariance.labels), covariance.pairs, covariance.transform
    root = sds[:, None] * correlation_root
    if transform is not None:
        shown = pt.dot(transform, root)
        sds = pt.sqrt(pt.sum(shown**2, axis=1))
        correlation_root = shown / sds[:, None]
    named = sds
    if not covariance.is_direct:
        named = pm.Deterministic(part(name, "sd"), sds, dims=by_effect)
    if transform is None and not pairs:
        return named[:, None] * np.eye(size)

    correlations = pt.dot(correlation_root, correlation_root.T)
    later, earlier = np.array(pairs, dtype=int).reshape(-1, 2).T
    derived = reported = correlations[later, earlier]
    if pairs:
        by_pair = dimension(name, "pair", pair_labels(covariance.labels, pairs))
        reported = pm.Deterministic(part(name, "corr"), derived, dims=by_pair)
    if not covariance.is_reversible:
        return root
    undone = np.eye(size) if transform is None else np.linalg.inv(transform)

    def rebuilt(own_sds: Any, own_correlations: Any) -> Any:
        matrix = pt.set_subtensor(correlations[later, earlier], own_correlations)
        matrix = pt.set_subtensor(matrix[earlier, later], own_correlations)
        scaled = undone * own_sds
        matrix = pt.dot(pt.dot(scaled, matrix), scaled.T)
        return cholesky_with_inverse(matrix[:, :, None], size)[0][:, :, 0]

    # Rebuilding loses most digits where a correlation is nearly ±1. So only the change is taken
    # from it, which is exactly zero unless pm.do has replaced what is reported.
    return root + (rebuilt(named, reported) - rebuilt(sds, derived))
