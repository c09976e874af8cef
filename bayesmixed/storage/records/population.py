"""The distribution of the largest grouping factor's effects."""

from typing import NamedTuple

from bayesmixed.common import Array
from bayesmixed.design.design import Design
from bayesmixed.likelihood.record import Mixture
from bayesmixed.storage.plain import Plain, Record


class Population(NamedTuple):
    cluster_weights: Array | None = None
    mixture: Mixture | None = None
    degenerate: bool = False


def population_record(population: Population) -> Plain:
    if (mixture := population.mixture) is not None:
        return {
            "kind": "mass_points",
            "locations": mixture.locations,
            "masses": mixture.masses,
            "memberships": mixture.memberships,
            "degenerate": population.degenerate,
        }
    if population.cluster_weights is not None:
        return {"kind": "student", "weights": population.cluster_weights}
    return {"kind": "normal"}


def population_kind(design: Design) -> str:
    """The only kind that suits the model."""
    if design.structure.mass_points:
        return "mass_points"
    return "student" if design.family.clusters == "student" else "normal"


def population_from(record: Record, design: Design, draws: tuple[int, ...]) -> Population:
    """`draws` is the shape of the leading axes: empty for an estimate."""
    structure, kind = design.structure, record.choice("kind", [population_kind(design)])
    if kind == "normal":
        return Population()
    clusters, points = len(structure.groups[structure.order[-1]].levels), structure.mass_points
    if kind == "student":
        return Population(
            cluster_weights=record.floats("weights", (*draws, clusters), finite=False)
        )
    mixture = Mixture(
        locations=record.floats("locations", (*draws, points), finite=False),
        masses=record.floats("masses", (*draws, points), finite=False),
        memberships=record.floats("memberships", (clusters, points), finite=False),
    )
    return Population(mixture=mixture, degenerate=record.flag("degenerate"))
