"""The names of variables and dimensions, the same in the PyMC model and in every `idata`."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayesmixed.design.design import Design


def safe(name: str) -> str:
    """In ArviZ's containers a slash would start a subgroup."""
    return name.replace("/", "÷")


def part(owner: str, role: str) -> str:
    """Such as ``Subject_sd``."""
    return safe(f"{owner}_{role}")


def pair_labels(effects: Sequence[str], pairs: list[tuple[int, int]]) -> list[str]:
    return [f"{effects[j]}, {effects[i]}" for i, j in pairs]


def level_labels(levels: Sequence[Any]) -> list[Any]:
    """Coordinates must share one type."""
    return list(levels) if len(set(map(type, levels))) == 1 else [str(level) for level in levels]


def response_name(design: Design) -> str:
    label = design.structure.formula.response.label
    taken = (
        "beta",
        "coefficient",
        "threshold",
        "cut",
        "row",
        "chain",
        "draw",
        *design.family.parameters,
    )
    return part(label, "observed") if label in taken or "/" in label else label


def row_labels(design: Design) -> pd.Index:
    """The caller's index where it can serve as a coordinate, and else the rows' positions."""
    index = design.frame.index
    if index.nlevels > 1 or not index.is_unique:
        index = pd.RangeIndex(len(index))
    return index[design.usable].rename(None)
