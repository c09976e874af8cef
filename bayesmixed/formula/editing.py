"""A formula's text with a term added or changed, and all else as its author wrote it."""

import re
from collections.abc import Callable
from dataclasses import replace

from bayesmixed.common import FormulaError, squeezed
from bayesmixed.formula.algebra import split_outside_brackets
from bayesmixed.formula.aliases import DOT, Aliases, as_written
from bayesmixed.formula.kinds import SMOOTH_KINDS
from bayesmixed.formula.parse import parse_formula
from bayesmixed.formula.records import Expression, Formula, Product, SmoothSpec
from bayesmixed.formula.serial import SERIAL_ARGUMENTS

# A call that makes no parametric term, or a bracket with a bar.
_NOT_PARAMETRIC = rf"(\w+::)?({'|'.join([*SMOOTH_KINDS, *SERIAL_ARGUMENTS, 'offset'])})\s*\(|\(.*\|"


def term_text(expression: Expression) -> str:
    return as_written(expression.value) if expression.kind == "column" else expression.label


def with_term(text: str, term: str, replacing: str | None = None) -> str:
    """With the term in place of another, if that stands alone, or else at the end."""
    changed = _with_terms(text, lambda own: term if squeezed(own) == squeezed(replacing) else own)
    return changed if changed != text else f"{text.rstrip()} + {term}"


def with_size(formula: Formula, label: str, k: int | list[int]) -> str | None:
    """With another k for the smooth of this label; None if its knots are given."""

    def resized(term: str) -> str:
        return _with_option(term, "k", k) if label in _smooth_labels(term) else term

    text = _with_terms(formula.text, resized)
    if text == formula.text:  # a hazard's baseline is there without being written
        if _smooth_labels(label) != [label] or DOT in Aliases(text).text:
            return None
        text = with_term(text, _with_option(label, "k", k))
    curves = [own for own in formula.smooths if own.label == label and own.kind == "s"]
    return text if all(isinstance(own.options.get("knots", ""), str) for own in curves) else None


def with_order(formula: Formula, order: int) -> str:
    """Of its ``ar()``."""
    return _with_terms(
        formula.text,
        lambda own: _with_option(own, "p", order) if re.match(r"ar\s*\(", own) else own,
    )


def with_only(formula: Formula, terms: list[Product], smooths: list[SmoothSpec]) -> Formula:
    """With these of its parametric terms and smooths, and with all else."""
    left, right = _split(formula.text, "~")
    dropped = {own.label for own in formula.smooths if own not in smooths}
    summands = [":".join(map(term_text, own)) for own in terms if own]
    for summand in (_split(own, "-")[0].strip() for own in _split(right, "+")):
        if re.match(_NOT_PARAMETRIC, summand) and not dropped & set(_smooth_labels(summand)):
            summands.append(summand)
    summands = ["0"] * (() not in terms) + summands
    text = f"{left}~ {' + '.join(summands) or '1'}"
    return replace(formula, text=text, terms=tuple(terms), smooths=tuple(smooths))


def _smooth_labels(term: str) -> list[str]:
    try:
        alone = parse_formula(f"response ~ {term}")
    except FormulaError:  # such as a bracket that scales a curve, which cannot stand alone
        return []
    curves = [bar.curve for group in alone.groups for bar in group.bars if bar.curve]
    return [own.label for own in (*alone.smooths, *curves)]


def _with_option(call: str, name: str, value: object) -> str:
    head, _, rest = call.partition("(")
    inside, _, tail = rest.rpartition(")")
    kept = [own.strip() for own in _split(inside, ",") if own.strip()]
    kept = [own for own in kept if not re.match(rf"{name}\s*=", own)]
    if name == "p":  # which may have been given by its position
        kept = [own for place, own in enumerate(kept) if place < 2 or "=" in own]
    return f"{head}({', '.join([*kept, f'{name}={value}'])}){tail}"


def _with_terms(text: str, change: Callable[[str], str]) -> str:
    """With a function applied to each summand of the right side."""
    left, right = _split(text, "~")
    summands = []
    for own in _split(right, "+"):
        term = _split(own, "-")[0].strip()
        summands.append(own.replace(term, change(term), 1) if term else own)
    return f"{left}~{'+'.join(summands)}"


def _split(text: str, separator: str) -> list[str]:
    """Outside brackets and quotes."""
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda quoted: "_" * len(quoted[0]), text)
    pieces, start = [], 0
    for own in split_outside_brackets(masked, separator):
        pieces.append(text[start : start + len(own)])
        start += len(own) + 1
    return pieces
