"""Which distribution a model gives its largest grouping factor."""

from collections.abc import Iterable

from bayesmixed.common import FormulaError
from bayesmixed.families.protocol import Family
from bayesmixed.formula.records import GroupSpec
from bayesmixed.populations.mass_points import MassPoints
from bayesmixed.populations.normal import Population
from bayesmixed.populations.student import StudentClusters

_BY_FAMILIES: dict[str, type[Population]] = {"normal": Population, "student": StudentClusters}


def find_population(family: Family, groups: Iterable[GroupSpec]) -> type[Population]:
    population = _BY_FAMILIES[family.clusters]
    if not any(group.mass_points for group in groups):
        return population
    if not population.is_normal:
        raise FormulaError(
            f"{family.name} needs clusters with normal effects, such as (1 | group)."
        )
    return MassPoints
