"""A program written against the release keeps working: its names, arguments and labels all stay.

released/interface.json describes the release, commit 34784df. It was written under Python 3.11 by

    PYTHONPATH=<a copy of that commit> python tests/test_released_interface.py <path>

Never write it from later code, or edit it to pass. After a change to what is described, write it
from the release again. The describing code uses public names only, so that it runs on both.
"""

import json
import sys
from pathlib import Path

import descriptions as describe
import pandas as pd
import pytest
import xarray
from compatibility import breaches
from released_models import fit_of
from released_sections import COMPILING_PYMC, QUICK, SECTIONS
from support import quietly

import bayesmixed as bm

RECORD = Path(__file__).parent / "released" / "interface.json"


def described(section):
    with quietly():
        return SECTIONS[section]()


def write(path):
    """Sorted, with a line for each subject."""

    def text(value):
        return json.dumps(value, ensure_ascii=False, sort_keys=True)

    sections = []
    for section in sorted(SECTIONS):
        subjects = sorted(described(section).items())
        lines = ",\n".join(f"    {text(subject)}: {text(value)}" for subject, value in subjects)
        sections.append(f"  {text(section)}: {{\n{lines}\n  }}")
    path.write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")


@pytest.fixture(scope="module")
def released():
    return json.loads(RECORD.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "section", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in COMPILING_PYMC)]
)
def test_the_release_is_still_offered(released, section):
    found = breaches(released[section], described(section))
    assert not found, "\n".join(found)


def test_every_recorded_section_is_checked(released):
    assert released.keys() == SECTIONS.keys()
    assert all(released.values())


def test_either_container_of_arviz_is_described_alike():
    with quietly():
        idata = fit_of("poisson", "sample").idata
    groups = describe.idata(idata)["groups"]["names"]
    tree = xarray.DataTree.from_dict({group: idata[group] for group in groups})
    assert describe.idata(tree) == describe.idata(idata)


def test_a_removed_name_is_a_breach(released):
    current = dict(released["names"])
    del current["posterior fit.loo"]
    assert breaches(released["names"], current) == ["posterior fit.loo is gone"]
    assert not breaches(current, released["names"])


def test_a_lost_base_class_is_a_breach(released):
    name = "bayesmixed.DataError"
    current = released["names"] | {name: describe.offered(type("DataError", (Exception,), {}))}
    (breach,) = breaches(released["names"], current)
    assert breach.startswith(name)


LATER_SIGNATURES = {
    "the same": (lambda x, k=1, j=2, *, ax=None: 0, True),
    "a default last": (lambda x, k=1, j=2, new=0, *, ax=None: 0, True),
    "a keyword with a default": (lambda x, k=1, j=2, *, new=0, ax=None: 0, True),
    "further options": (lambda x, k=1, j=2, *, ax=None, **options: 0, True),
    "reordered": (lambda x, j=2, k=1, *, ax=None: 0, False),
    "a changed default": (lambda x, k=3, j=2, *, ax=None: 0, False),
    "a lost default": (lambda x, k, j=2, *, ax=None: 0, False),
    "renamed": (lambda data, k=1, j=2, *, ax=None: 0, False),
    "removed": (lambda x, k=1, j=2: 0, False),
    "inserted": (lambda x, new=0, k=1, j=2, *, ax=None: 0, False),
    "now keyword only": (lambda x, k=1, *, j=2, ax=None: 0, False),
    "now positional only": (lambda x, /, k=1, j=2, *, ax=None: 0, False),
    "a required keyword": (lambda x, k=1, j=2, *, ax=None, new: 0, False),
}


@pytest.mark.parametrize("change", LATER_SIGNATURES)
def test_arguments_may_only_be_added(change):
    later, is_compatible = LATER_SIGNATURES[change]
    old, new = ({"f": describe.signature(f)} for f in (LATER_SIGNATURES["the same"][0], later))
    assert (not breaches(old, new)) == is_compatible


def test_a_renamed_label_is_a_breach():
    table = pd.DataFrame({"estimate": 0.0, "se": 1.0}, pd.Index([1, 2], name="level"))

    def breaches_by(later):
        return breaches({"coef": describe.table(table)}, {"coef": describe.table(later)})

    assert not breaches_by(table.assign(new=0))
    assert breaches_by(table.rename(columns={"se": "sd"})) == [
        "coef, columns: was ['estimate', 'se'], is ['estimate', 'sd']"
    ]
    assert breaches_by(table[["se", "estimate"]])
    assert breaches_by(table.rename(index=str))
    assert breaches_by(table.rename_axis("group"))
    assert breaches_by(table.estimate)


if __name__ == "__main__":
    print(f"Describing {bm.__file__}")
    write(Path(sys.argv[1]))
