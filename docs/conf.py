"""Sphinx's settings for the manual. CONTRIBUTING.md has the command that builds it.

Its sources are the whole repository, so that links are the same there and on the site.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import bayesmixed

project, release = "bayesmixed", bayesmixed.__version__
copyright = "2026, the bayesmixed developers"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx_copybutton"]

root_doc = "docs/index"
include_patterns = [
    "docs/**.md",
    "docs/**.rst",
    "notebooks/*.ipynb",
    "CONTRIBUTING.md",
    "CHANGELOG.md",
]
exclude_patterns = [".*", "**/.*", "site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # .ci/examples.py runs them

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
add_module_names = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "bayesmixed"
html_static_path, html_css_files = ["style"], ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
copybutton_exclude = ".gp, .go"


def as_mathml(display):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def visit(writer, node):
        formula = convert(node.astext(), display=display)
        if unknown := re.findall(r"\\[a-zA-Z]+", formula):
            raise ValueError(f"{node.source} has the unknown command {unknown[0]}.")
        # The converter takes \sim for a letter, which gets no space around it.
        writer.body.append(formula.replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>"))
        raise nodes.SkipNode

    return visit, None


def add_navigation(app, name, source):
    """Each section of the front page becomes one of the sidebar, with the pages that it lists."""
    if name != root_doc:
        return
    for title, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
        pages = re.findall(r"^[-|] \[.*?\]\((.*?)\.\w+\)", text, re.MULTILINE)
        source[0] += "\n".join(
            ["", "```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"]
        )


def add_entrance(app, error):
    page = '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html">\n'
    (Path(app.outdir) / "index.html").write_text(page)


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_entrance)
