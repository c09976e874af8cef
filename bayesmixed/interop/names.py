"""The names of variables and dimensions, the same in the PyMC model and in every `idata`."""

from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.interop.labels import writable


def safe(name: str) -> str:
    """In ArviZ's containers a slash would start a subgroup."""
    return writable(name).replace("/", "÷")


def part(owner: str, role: str) -> str:
    """Such as ``Subject_sd``."""
    return safe(f"{owner}_{role}")


def unused(name: str, taken: Container[str]) -> str:
    """The name or, if that is taken, the first free one of ``name_2``, ``name_3`` and so on."""
    found, count = name, 1
    while found in taken:
        count += 1
        found = f"{name}_{count}"
    return found


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number added to each that repeats an earlier one."""
    found: dict[str, None] = {}
    for name in names:
        found[unused(name, found)] = None
    return list(found)


class Owners(NamedTuple):
    """What each variable's name starts with."""

    shares: list[str]  # of the grouping factors
    terms: dict[str, str]  # by the label of a smooth or of a shrinkage


def owners_of(structure: Structure) -> Owners:
    """Under selection, both terms of ``year + (1 | year)`` would claim ``year_sd``."""
    groups = [share.name for share in structure.shares]
    smooths = [smooth.label for smooth in structure.smooths]
    terms = list(dict.fromkeys(smooths + [shrinkage.label for shrinkage in structure.shrinkages]))
    names = distinct(map(safe, [*groups, *terms]))
    return Owners(names[: len(groups)], dict(zip(terms, names[len(groups) :], strict=True)))


def pair_labels(effects: Sequence[str], pairs: list[tuple[int, int]]) -> list[str]:
    return [f"{effects[j]}, {effects[i]}" for i, j in pairs]


def response_name(design: Design) -> str:
    label = design.structure.formula.response.label
    prefixes = [own.prefix for own in design.structure.predictors]
    ours = [prefix + name for prefix in prefixes for name in ("beta", "coefficient")]
    ours += ["threshold", "cut", *design.family.parameters]
    reserved = ("row", "chain", "draw", "__sample__", ".")
    return part(label, "observed") if label in (*ours, *reserved) or safe(label) != label else label
