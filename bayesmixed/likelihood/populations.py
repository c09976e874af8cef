"""For each distribution of effects: how it is fitted, and where a sampler starts."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from bayesmixed.algebra.factor import NormalPrior
from bayesmixed.design.design import Design
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.em.student_clusters import fit_student_clusters, open_student_clusters
from bayesmixed.likelihood.gather import gather
from bayesmixed.likelihood.objectives.protocol import Opening
from bayesmixed.likelihood.pql.fit import fit_pql
from bayesmixed.likelihood.quadrature.mass_points import fit_mass_points, open_mass_points
from bayesmixed.likelihood.record import Estimate
from bayesmixed.likelihood.search.maximise import make_objective
from bayesmixed.likelihood.search.singularities import maximise_around_singularities
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import Population
from bayesmixed.populations.student import StudentClusters


class Fitters(NamedTuple):
    fit: Callable[[Design, str], Estimate]  # by a method
    open: Callable[[Design, NormalPrior, Theta | None], Opening]  # perhaps at given variances


def _fit_normal(design: Design, method: str) -> Estimate:
    if method == "pql" and not design.is_normal:
        return fit_pql(design)
    restricted = method != "ml"
    search, doubts = maximise_around_singularities(design, restricted)
    return replace(gather(design, search, restricted), doubts=doubts)


def _open_normal(design: Design, prior: NormalPrior, theta: Theta | None) -> Opening:
    return Opening(make_objective(design, True, prior), theta)


FITTERS: dict[type[Population], Fitters] = {
    Population: Fitters(_fit_normal, _open_normal),
    StudentClusters: Fitters(fit_student_clusters, open_student_clusters),
    MassPoints: Fitters(fit_mass_points, open_mass_points),
}
