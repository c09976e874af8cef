"""The distribution of the largest grouping factor's effects."""

from bayesmixed.design.design import Design
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.populations.student import StudentClusters
from bayesmixed.storage.plain import Plain, Record, require

_KINDS = {Population: "normal", StudentClusters: "student", MassPoints: "mass_points"}


def population_record(population: Population) -> Plain:
    record: Plain = {"kind": _KINDS[type(population)]}
    if isinstance(population, StudentClusters):
        record["weights"] = population.weights
    if isinstance(population, MassPoints):
        record["locations"], record["masses"] = population.locations, population.masses
        record["memberships"], record["degenerate"] = population.memberships, population.degenerate
    return record


def population_from(record: Record, design: Design, draws: tuple[int, ...]) -> Population:
    """`draws` is the shape of the leading axes: empty for an estimate."""
    structure, kind = design.structure, record.choice("kind", [_KINDS[design.population]])
    if kind == "normal":
        return NORMAL
    group = structure.groups[structure.order[-1]]
    clusters, points = len(group.levels), group.spec.mass_points
    if kind == "student":
        return StudentClusters(weights=record.floats("weights", (*draws, clusters), finite=False))
    require(len(group.effects) == 1, "mass points carry the only random effect")
    require(not (draws and record.flag("degenerate")), "only an estimate's points are degenerate")
    return MassPoints(
        locations=record.floats("locations", (*draws, points), finite=False),
        masses=record.floats("masses", (*draws, points), finite=False),
        memberships=record.floats("memberships", (clusters, points), finite=False),
        degenerate=record.flag("degenerate"),
    )
