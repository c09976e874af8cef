"""Imports follow the architecture's direction."""

import re

from support import ROOT

ORDER = [
    *(
        "common",
        "compiled",
        "progress",
        "formula",
        "terms",
        "families",
        "populations",
        "design",
        "system",
    ),
    *("likelihood", "boosting", "priors", "interop", "pymc_model", "sampling"),
    *("storage", "results", "evaluation", "plots", "fits", "model", "comparison"),
    *("cross_validation", "blocks", "simulate", "__init__"),
]


def test_no_folder_imports_a_later_one():
    for path in (ROOT / "bayesmixed").rglob("*.py"):
        layer = path.relative_to(ROOT / "bayesmixed").parts[0].removesuffix(".py")
        text = path.read_text()
        for imported in re.findall(r"from bayesmixed(?:\.| import )(\w+)", text):
            assert ORDER.index(imported) <= ORDER.index(layer), f"{path.name} imports {imported}"
        assert layer in ("pymc_model", "interop") or not re.search(
            r"import.{1,12}\b(pymc|pytensor)\b", text
        ), path.name
