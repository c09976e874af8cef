"""A formula's text with a term added or changed, and all else as its author wrote it."""

import re
from collections.abc import Callable
from dataclasses import replace

from bayesmixed.common import FormulaError, squeezed
from bayesmixed.formula.algebra import split_outside_brackets
from bayesmixed.formula.aliases import DOT, Aliases
from bayesmixed.formula.kinds import SMOOTH_KINDS
from bayesmixed.formula.parse import parse_formula
from bayesmixed.formula.records import Formula, Product, SmoothSpec, term_text
from bayesmixed.formula.serial import SERIAL_ARGUMENTS, WITH_A_BAR

# A call that makes no parametric term, or a bracket with a bar.
_SPECIAL = "|".join([*SMOOTH_KINDS, *SERIAL_ARGUMENTS, "offset"])
_NOT_PARAMETRIC = rf"(\w+::)?({_SPECIAL})\s*\(|({'|'.join(WITH_A_BAR)})?\s*\(.*\|"


def with_term(text: str, term: str, replacing: str | None = None) -> str:
    """With the term in place of another, if that stands alone, or else at the end."""
    changed = _with_terms(text, lambda old: term if squeezed(old) == squeezed(replacing) else old)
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
    curves = [spec for spec in formula.smooths if spec.label == label and spec.kind == "s"]
    return text if all(isinstance(spec.options.get("knots", ""), str) for spec in curves) else None


def with_order(formula: Formula, order: int) -> str:
    """Of its ``ar()``."""
    return _with_terms(
        formula.text,
        lambda term: _with_option(term, "p", order) if re.match(r"ar\s*\(", term) else term,
    )


def with_only(formula: Formula, terms: list[Product], smooths: list[SmoothSpec]) -> Formula:
    """With these of its parametric terms and smooths, and with all else."""
    left, right = _split(formula.text, "~")
    dropped = {spec.label for spec in formula.smooths if spec not in smooths}
    summands = [":".join(map(term_text, term)) for term in terms if term]
    for summand in (_split(part, "-")[0].strip() for part in _split(right, "+")):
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
    return [spec.label for spec in alone.all_smooths()]


def _with_option(call: str, name: str, value: object) -> str:
    head, _, rest = call.partition("(")
    inside, _, tail = rest.rpartition(")")
    kept = [option.strip() for option in _split(inside, ",") if option.strip()]
    kept = [option for option in kept if not re.match(rf"{name}\s*=", option)]
    if name == "p":  # which may have been given by its position
        kept = [option for place, option in enumerate(kept) if place < 2 or "=" in option]
    return f"{head}({', '.join([*kept, f'{name}={value}'])}){tail}"


def _with_terms(text: str, change: Callable[[str], str]) -> str:
    """With a function applied to each summand of the right side."""
    left, right = _split(text, "~")
    summands = []
    for summand in _split(right, "+"):
        term = _split(summand, "-")[0].strip()
        summands.append(summand.replace(term, change(term), 1) if term else summand)
    return f"{left}~{'+'.join(summands)}"


def _split(text: str, separator: str) -> list[str]:
    """Outside brackets and quotes."""
    masked = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", lambda quoted: "_" * len(quoted[0]), text)
    parts, start = [], 0
    for part in split_outside_brackets(masked, separator):
        parts.append(text[start : start + len(part)])
        start += len(part) + 1
    return parts
