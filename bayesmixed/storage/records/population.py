"""The distribution of the largest grouping factor's effects."""

from bayesmixed.design.design import Design
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import NORMAL, Population
from bayesmixed.populations.student import StudentClusters
from bayesmixed.storage.plain import Record, require
from bayesmixed.storage.schema import Cases, Schema

_KINDS = {"normal": Population, "student": StudentClusters, "mass_points": MassPoints}
_CASES = Cases({kind: Schema(cls, finite=False) for kind, cls in _KINDS.items()})
population_record = _CASES.write


def population_from(record: Record, design: Design, draws: tuple[int, ...]) -> Population:
    """`draws` is the shape of the leading axes: empty for an estimate."""
    require(_KINDS.get(record.text("kind")) is design.population, "the population is the model's")
    if design.population.is_normal:
        return NORMAL
    group = design.structure.groups[design.structure.order[-1]]
    clusters, points = len(group.levels), group.spec.mass_points
    if points:
        require(len(group.effects) == 1, "mass points carry the only random effect")
        require(not (draws and record.flag("degenerate")), "only an estimate can be degenerate")
    shapes = {
        "weights": (*draws, clusters),
        "locations": (*draws, points),
        "masses": (*draws, points),
        "memberships": (clusters, points),
    }
    return _CASES.read(record, shapes)
