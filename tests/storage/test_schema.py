"""Records that are written and checked by their type annotations."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pytest

from bayesmixed.common import Array
from bayesmixed.storage.manifest import pack, unpack
from bayesmixed.storage.plain import Record
from bayesmixed.storage.schema import Cases, Schema


class Circle(NamedTuple):
    radius: float


@dataclass(frozen=True)
class Polygon:
    corners: Array


@dataclass(frozen=True)
class Drawing:
    title: str | None
    pen: Literal["ink", "chalk"]
    figures: tuple[Circle | Polygon, ...]
    levels: tuple[Any, ...]
    widths: dict[str, tuple[int, float]]
    copies: int = 1


SCHEMA = Schema(Drawing, keys={"pen": "tool"}, optional=["copies"])
FIGURES = Circle(2), Polygon(np.arange(100.0))
DRAWING = Drawing(None, "ink", FIGURES, (1, "1", True, (2.5, "a")), {"kind": (np.int64(3), 0.5)})


def saved(schema, value):
    return unpack(*pack(schema.write(value)))


def read(schema, plain, *shapes):
    record = Record(plain)
    value = schema.read(record, *shapes)
    record.check_all_read()
    return value


def test_the_record_and_its_reading():
    plain = saved(SCHEMA, DRAWING)
    assert list(plain) == ["title", "tool", "figures", "levels", "widths"]
    assert plain["figures"][0] == {"kind": "Circle", "radius": 2.0}
    assert plain["widths"] == [["kind", [3, 0.5]]]
    drawing = read(SCHEMA, plain)
    assert replace(drawing, figures=()) == replace(DRAWING, figures=())
    assert list(map(type, drawing.levels)) == [int, str, bool, tuple]
    np.testing.assert_array_equal(drawing.figures[1].corners, np.arange(100.0))
    assert read(SCHEMA, saved(SCHEMA, replace(DRAWING, copies=2))).copies == 2


@pytest.mark.parametrize(
    "damage",
    [
        {"title": 1},
        {"tool": "brush"},
        {"tool": None},
        {"figures": [{"kind": "Drawing"}]},
        {"figures": [{"kind": "Circle"}]},
        {"figures": [{"kind": "Circle", "radius": np.nan}]},
        {"figures": [{"kind": "Circle", "radius": 1.0, "centre": 0.0}]},
        {"figures": [{"kind": "Polygon", "corners": [1.0]}]},
        {"levels": "ab"},
        {"levels": [{}]},
        {"widths": [["a", [1]]]},
        {"copies": True},
    ],
    ids=str,
)
def test_damage_is_refused(damage):
    with pytest.raises(ValueError):
        read(SCHEMA, saved(SCHEMA, DRAWING) | damage)


def test_shapes_are_checked():
    cases = Cases({"circle": Circle, "polygon": Polygon})
    plain = saved(cases, FIGURES[1])
    assert read(cases, plain, {"corners": (100,)}).corners[-1] == 99
    with pytest.raises(ValueError, match="shape"):
        read(cases, plain, {"corners": (99,)})


def test_what_could_not_be_read_is_not_written():
    with pytest.raises(TypeError, match="not in its table"):
        Cases({"circle": Circle}).write(FIGURES[1])
    with pytest.raises(ValueError, match="of the type"):
        SCHEMA.write(replace(DRAWING, levels=(object(),)))
