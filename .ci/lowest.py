"""Print pip constraints that hold each dependency at the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent / "pyproject.toml"

for requirement in tomllib.loads(PROJECT.read_text())["project"]["dependencies"]:
    versions, separator, marker = requirement.partition(";")
    bound = re.match(r"([\w.-]+)\s*>=\s*([\w.]+)", versions)
    if bound is None:
        raise SystemExit(f"Give {requirement!r} a lower bound, written first: name>=version.")
    print(f"{bound[1]}=={bound[2]}{separator}{marker}")

# The tests use dateutil's time zones, which the lowest pandas cannot read in dateutil 4.
print("python-dateutil<3")
