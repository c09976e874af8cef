"""Labels that ``maketables`` sets as they are, in each of its formats.

It asks a fit for labels before it knows the format, and passes them to LaTeX unescaped. But it
keeps a table of symbols, which it translates for each format as its last step. So an invisible mark
goes before each special character, and the pair becomes such a symbol. Text without that mark, such
as the caller's own LaTeX, is left alone.
"""

import re
import sys
from collections.abc import Iterable

_MARK = "\N{WORD JOINER}"
_IN_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_SYMBOLS = {_MARK + character: {"tex": text} for character, text in _IN_LATEX.items()}
# MathJax looks for its delimiters only within an element.
_SYMBOLS[_MARK + "$"] |= {"html": "<span>$</span>", "typst": r"\$"}
_SYMBOLS[_MARK + "\\"] |= {"html": "<span>\\</span>"}
_SYMBOLS[_MARK] = dict.fromkeys(("tex", "typst", "html", "docx", "plain"), "")  # last: the rest
_SPECIAL = re.compile(f"(?<!{_MARK})(?=[{re.escape(''.join(_IN_LATEX))}])")


def marked(label: str) -> str:
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return label
    symbols.update(_SYMBOLS)
    return _SPECIAL.sub(_MARK, label)


def unmarked(label: str) -> str:
    return label.replace(_MARK, "")


def with_marked_levels(coefficient: str) -> str:
    """The variables keep their names, by which the caller selects and renames them."""
    return re.sub(r"\[.*?\](?=:|$)", lambda level: marked(level[0]), coefficient)


def variable_labels(coefficients: Iterable[str]) -> dict[str, str]:
    """For every part of a coefficient's name that could be looked up as a variable."""
    names = set()
    for label in coefficients:
        starts = [0, *(match.end() for match in re.finditer(r":|\bC\(", label))]
        ends = [len(label), *(match.start() for match in re.finditer(r"[:\[,)]", label))]
        names |= {label[start:end] for start in starts for end in ends}
    return {name: marked(name) for name in names if marked(name) != name}
