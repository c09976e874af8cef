"""Imports follow the architecture's direction, and each kind of thing keeps to its folder."""

import ast
import re

import pytest

from bayesmixed.families.table import FAMILIES
from bayesmixed.latent.table import BLOCKS
from bayesmixed.predictors.table import PREDICTOR_MAPS
from bayesmixed.residuals.table import CORRELATIONS
from tests.support.common import ROOT

ORDER = [
    *("common", "_numba", "compiled", "threads", "progress", "executors", "numerics"),
    *("formula", "data", "terms", "families", "populations", "residuals", "latent"),
    *("predictors", "design", "algebra"),
    *("likelihood", "boosting", "priors", "interop", "pymc_model", "sampling"),
    *(
        "storage",
        "results",
        "answers",
        "checks",
        "evaluation",
        "trials",
        "partitioned",
        "plots",
        "fits",
    ),
    "model",
    *(
        "comparison",
        "cross_validation",
        "ranking",
        "pooling",
        "planning",
        "blocks",
        "simulate",
        "__init__",
        "precompile",
    ),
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


# The folders of the kinds, and the grammar, which names them.
HOMES = ("formula", "latent", "residuals", "predictors", "partitioned")
# The other files that may name a kind. Each maps a term of the grammar or a class to what it needs.
TABLES = {
    "design/fitting/bars.py",  # from a bracket to its effects
    "design/series.py",  # from a serial term to correlated residuals or a latent block
    "results/prediction/series.py",  # the forecaster of either use of a series
    "sampling/shaped/series.py",  # and its kernel
}
NAMES = {"mrf", "rw", "gr", *CORRELATIONS}
CLASSES = {
    *(kind.__name__ for kind in (*BLOCKS.values(), *CORRELATIONS.values(), *PREDICTOR_MAPS)),
    *("Series", "LatentSeries", "Correlated", "Metadata", "DaskPartitions"),
}
FLAGS = {"serial", "scaled", "scalings", "is_field", "is_series", "is_dask", "is_partitioned"}


def questions_about_kinds(source):
    """The lines that test for a field, a series, a scaled curve or Dask, or use one's class."""
    tree = ast.parse(source)
    nodes = list(ast.walk(tree))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    # A type says what a function is given, and asks nothing.
    types = [getattr(node, key, None) for node in nodes for key in ("annotation", "returns")]
    types += [n.args[0] for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "cast"]
    in_types = {part for node in filter(None, types) for part in ast.walk(node)}
    lines = set()
    for node in set(nodes) - in_types:
        match node:
            case ast.Name(id=name) if name in CLASSES:
                lines.add(node.lineno)
            case ast.Attribute(attr=name) if name in FLAGS and node not in called:
                lines.add(node.lineno)
            case ast.Compare() | ast.MatchValue() | ast.Subscript():
                if NAMES & {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}:
                    lines.add(node.lineno)
            case ast.Import() | ast.ImportFrom():
                if re.search(r"\b(dask|distributed|partitioned(?!\.table))\b", ast.unparse(node)):
                    lines.add(node.lineno)
    return sorted(lines)


@pytest.mark.parametrize(
    "source",
    [
        "smooth.spec.kind == 'mrf'",
        "kind in ('ar', 'ou')",
        "match kind:\n case 'unstr': pass",
        "isinstance(smooth, MarkovField)",
        "type(design.residuals) is LatentSeries",
        "isinstance(structure.predictor_map, ClusterScaling)",
        "formula.serial is None",
        "any(bar.scaled for bar in bars)",
        "isinstance(design, Metadata)",
        "import dask.dataframe",
        "from bayesmixed.partitioned.rows.reading import is_dask_frame",
    ],
)
def test_a_question_about_a_kind_is_noticed(source):
    assert len(questions_about_kinds(source)) == 1


def test_no_code_outside_their_folders_and_tables_asks_for_a_kind_of_term_or_data():
    asking = {}
    for path in (ROOT / "bayesmixed").rglob("*.py"):
        name = path.relative_to(ROOT / "bayesmixed")
        if name.parts[0] not in HOMES and (lines := questions_about_kinds(path.read_text())):
            asking[name.as_posix()] = lines
    assert asking.keys() == TABLES, asking
