"""Where the samplers start: the likelihood fit, moved off the boundary."""

from typing import NamedTuple

import numpy as np

from bayesmixed.bayes.hyper import Hyper, make_hyper, pack
from bayesmixed.bayes.priors import Priors
from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.coordinates import detectable
from bayesmixed.likelihood.estimate import make_objective, maximise
from bayesmixed.likelihood.objective import Objective
from bayesmixed.system.variances import Variances, group_root


class Start(NamedTuple):
    objective: Objective
    hyper: Hyper
    theta: Array


def find_start(
    design: Design, priors: Priors, variances: Variances | None, progress: bool = False
) -> Start:
    """Start at the given variances, or at REML's.

    This REML keeps the coefficients' priors, so it exists even where the flat-prior one does not.
    """
    objective = make_objective(design, True, priors.as_normal(design.structure.unpenalised))
    if variances is None:
        coordinates, minimum = maximise(design, objective, progress)
        variances = coordinates.variances(minimum.x)
    hyper = make_hyper(design.structure, priors)
    return Start(objective, hyper, pack(design.structure, hyper, _floored(design, variances)))


def _floored(design: Design, variances: Variances) -> Variances:
    """Raise deviations to what the data could just detect, and keep correlations below one."""
    noise = variances.family[0]
    smooth_units, effect_units = detectable(design)
    roots = np.zeros(variances.roots.shape)
    for index, group in enumerate(design.structure.groups):
        root = group_root(design.structure, variances.roots, index)
        floor = noise * effect_units[index, : len(root)] * len(group.levels) ** -0.25
        own = np.sum(root**2, axis=1)
        covariance = 0.97 * root @ root.T + np.diag(np.maximum(0.03 * own, floor**2 - own))
        roots[index, : len(root), : len(root)] = np.linalg.cholesky(covariance)
    return Variances(
        variances.family, np.maximum(variances.smooth, noise * smooth_units / 2), roots
    )


def transfer_variances(source: Design, variances: Variances, target: Design) -> Variances:
    """Another fit's variances, for a design that may centre its effects differently."""

    def outline(design: Design) -> tuple[object, ...]:
        groups = [(g.name, g.effects, g.pairs) for g in design.structure.groups]
        return design.family, [smooth.label for smooth in design.structure.smooths], groups

    if outline(source) != outline(target):
        raise ValueError(
            f"start is a fit of {source.structure.formula.text!r}, whose family, smooths or random "
            "effects differ from this model's. Pass a fit of the same model."
        )
    roots = variances.roots.copy()
    for index, (old, new) in enumerate(
        zip(source.structure.groups, target.structure.groups, strict=True)
    ):
        root = group_root(target.structure, roots, index)
        root[:] = np.linalg.solve(new.transform, old.transform @ root)
    return variances._replace(roots=roots)
