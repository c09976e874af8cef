"""Imports follow the architecture's direction, and families keep to their folder."""

import ast
import re

import pytest

from bayesmixed.families.table import FAMILIES
from tests.support.common import ROOT

ORDER = [
    *("common", "_numba", "compiled", "threads", "progress", "numerics"),
    *(
        "formula",
        "data",
        "terms",
        "families",
        "populations",
        "residuals",
        "latent",
        "predictors",
        "design",
        "algebra",
    ),
    *("likelihood", "boosting", "priors", "interop", "pymc_model", "sampling"),
    *(
        "storage",
        "results",
        "answers",
        "checks",
        "evaluation",
        "partitioned",
        "plots",
        "fits",
        "model",
    ),
    *("comparison", "cross_validation", "blocks", "simulate", "__init__", "precompile"),
]


def test_no_folder_imports_a_later_one():
    for path in (ROOT / "bayesmixed").rglob("*.py"):
        layer = path.relative_to(ROOT / "bayesmixed").parts[0].removesuffix(".py")
        text = re.sub(r">>> .*", "", path.read_text())  # examples import as a user does
        for imported in re.findall(r"from bayesmixed(?:\.| import )(\w+)", text):
            assert ORDER.index(imported) <= ORDER.index(layer), f"{path.name} imports {imported}"
        assert layer in ("pymc_model", "interop") or not re.search(
            r"import.{1,12}\b(pymc|pytensor)\b", text
        ), path.name


def questions_about_families(source):
    """The lines that compare a family's name, or use a particular family's class or file."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare | ast.Match | ast.Subscript):
            subject = node.slice if isinstance(node, ast.Subscript) else node
            text = ast.unparse(subject)
            names = {part.value for part in ast.walk(subject) if isinstance(part, ast.Constant)}
            if re.search(r"family\.(name|code)\b", text) or (
                "family" in text and names & {*FAMILIES}
            ):
                found.append(node.lineno)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("bayesmixed.families"):
            classes = {family.__name__ for family in FAMILIES.values()}
            if {alias.name for alias in node.names} & (classes | {*FAMILIES}):
                found.append(node.lineno)
    return found


@pytest.mark.parametrize(
    "source",
    [
        "design.family.name == other",
        "family in ('gamma', 'poisson')",
        "TABLE[family.name]",
        "match family:\n case 'student': pass",
        "from bayesmixed.families.gaussian import Gaussian",
        "from bayesmixed.families import gamma",
    ],
)
def test_a_question_about_a_family_is_noticed(source):
    assert questions_about_families(source) == [1]


def test_no_code_outside_their_folder_asks_which_family_it_has():
    for path in (ROOT / "bayesmixed").rglob("*.py"):
        if path.parent.name != "families":
            assert not questions_about_families(path.read_text()), path
