"""The names of variables and dimensions, the same in the PyMC model and in every `idata`."""

import itertools
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from bayesmixed.design.design import Design
from bayesmixed.design.structure import Structure
from bayesmixed.interop.labels import writable
from bayesmixed.latent.protocol import Hyperparameter

_FEW_SMOOTHS = 8


def safe(name: str) -> str:
    """In ArviZ's containers a slash would start a subgroup."""
    return writable(name).replace("/", "÷")


def part(owner: str, role: str) -> str:
    """Such as ``Subject_sd``."""
    return safe(f"{owner}_{role}")


def axis_name(owner: str, role: str) -> str:
    """Such as ``Subject_level``. nutpie splits a dimension's name at commas, so those become
    semicolons. A semicolon is doubled, so that different names stay different."""
    return part(owner, role).replace(";", ";;").replace(",", ";")


def position_axis(size: int) -> str:
    """For entries without labels. All variables of one length share it, since ArviZ cannot
    summarise a dataset of more than about 30 dimensions."""
    return f"position_{size}"


def basis_axis(owner: str, size: int, smooths: int) -> str:
    """Of a smooth's coefficients, in a model with so many smooths."""
    return axis_name(owner, "basis") if smooths <= _FEW_SMOOTHS else position_axis(size)


def unused(name: str, taken: Container[str]) -> str:
    """The name or, if that is taken, the first free one of ``name_2``, ``name_3`` and so on."""
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name}_{count}"
    return candidate


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a number added to each that repeats an earlier one."""
    seen: dict[str, None] = {}
    for name in names:
        seen[unused(name, seen)] = None
    return list(seen)


class Owners(NamedTuple):
    """What each variable's name starts with."""

    random_terms: list[str]  # of the grouping factors
    terms: dict[str, str]  # by the label of a block in the matrix

    def of(self, hyperparameter: Hyperparameter) -> str:
        """Its whole name, such as ``s(x)_sd``."""
        return part(self.terms[hyperparameter.label], hyperparameter.role)


def owners_of(structure: Structure) -> Owners:
    """Under selection, both terms of ``year + (1 | year)`` would claim ``year_sd``."""
    groups = [term.name for term in structure.random_terms]
    smooths = [smooth.label for smooth in structure.smooths]
    terms = list(dict.fromkeys(smooths + [entry.label for entry in structure.hyperparameters]))
    names = distinct(map(safe, [*groups, *terms]))
    return Owners(names[: len(groups)], dict(zip(terms, names[len(groups) :], strict=True)))


def pair_labels(effects: Sequence[str], pairs: list[tuple[int, int]]) -> list[str]:
    return [f"{effects[j]}, {effects[i]}" for i, j in pairs]


def entry_labels(name: str, labels: Sequence[Iterable[object]]) -> list[str]:
    """Such as ``beta[x]``, for each entry of a variable whose axes have these labels."""
    places = itertools.product(*labels)
    return [f"{name}[{', '.join(map(str, place))}]" if place else name for place in places]


def response_name(design: Design) -> str:
    label = design.structure.formula.response.label
    prefixes = [predictor.prefix for predictor in design.structure.predictors]
    ours = [prefix + name for prefix in prefixes for name in ("beta", "coefficient")]
    ours += ["threshold", "cut", *design.parameter_names]
    reserved = ("row", "chain", "draw", "__sample__", ".")
    return part(label, "observed") if label in (*ours, *reserved) or safe(label) != label else label


def encoded(*words: str) -> str:
    """Of a ``pm.Data``. The prefix keeps it clear of the variables that users add."""
    return safe("_".join(["encoded", *words]))


class RowNames(NamedTuple):
    """The PyMC model's variables that have a value for each row, and its total log-likelihood."""

    predictors: list[str]
    parameters: list[str]  # those that have predictors, on their own scales
    curves: list[str]
    loglik: str

    @property
    def all(self) -> list[str]:
        return [*self.predictors, *self.parameters, *self.curves, self.loglik]


def row_names(design: Design) -> RowNames:
    """The response keeps its name, if it has one of these."""
    structure, taken = design.structure, [response_name(design)]

    def named(name: str) -> str:
        taken.append(unused(safe(name), taken))
        return taken[-1]

    return RowNames(
        [named(predictor.prefix + "predictor") for predictor in structure.predictors],
        [] if design.family.is_nominal else list(map(named, design.family.modelled)),
        [named(owners_of(structure).terms[smooth.label]) for smooth in structure.smooths],
        named("response_loglik"),
    )
