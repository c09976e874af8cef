"""Reading ``ar()``, ``ou()`` and ``unstr()``, whose arguments have brms's names."""

import re

from bayesmixed.common import FormulaError, check_choice, check_count
from bayesmixed.formula.algebra import split_outside_brackets
from bayesmixed.formula.expressions import Reader
from bayesmixed.formula.records import SerialSpec

SERIAL_ARGUMENTS = {"ar": ("time", "gr", "p", "cov"), "ou": ("time", "gr"), "unstr": ("time", "gr")}
MAX_ORDER = 12
_WITHOUT_TIME = ("ar",)  # these can go by the order of the rows


def read_serial(term: str, reader: Reader) -> SerialSpec:
    kind, _, inside = term.strip().removesuffix(")").partition("(")
    arguments = (_tidied(text, reader) for text in split_outside_brackets(inside, ","))
    label = f"{kind}({', '.join(arguments)})"
    given = _arguments(inside, SERIAL_ARGUMENTS[kind], label, reader)
    if kind not in _WITHOUT_TIME and "time" not in given:
        raise FormulaError(f"{label} needs the rows' times, as in {kind}(time, id).")
    order = reader.literal(reader.syntax(given.get("p", "1")))
    check_count(f"In {label}, p", order, 1, FormulaError)
    if order > MAX_ORDER:
        raise FormulaError(f"In {label}, p is above the limit of {MAX_ORDER}.")
    if reader.literal(reader.syntax(given.get("cov", "True"))) is not True:
        raise FormulaError(f"{label} is always stationary, as with cov=TRUE. Drop the option.")
    time = reader.variable(reader.syntax(given["time"])) if "time" in given else None
    # A series within another is the combination of the two, however that is spelt.
    factors = split_outside_brackets(given["gr"], ":/") if "gr" in given else []
    return SerialSpec(
        label, kind, time, tuple(reader.variable(reader.syntax(text)) for text in factors), order
    )


def _tidied(text: str, reader: Reader) -> str:
    return reader.aliases.restore(re.sub(r"\s*([=:/])\s*", r"\1", " ".join(text.split())))


def _arguments(inside: str, names: tuple[str, ...], label: str, reader: Reader) -> dict[str, str]:
    named, unnamed = {}, []
    for text in split_outside_brackets(inside, ",") if inside.strip() else ():
        if match := re.match(r"\s*([\w.]+)\s*=(?!=)", text):
            check_choice(f"option of {label}:", match[1], names, FormulaError)
            if match[1] in named:
                raise FormulaError(f"{label} gives {match[1]} twice. Keep one.")
            named[match[1]] = text[match.end() :]
        else:
            unnamed.append(text)
    free = [name for name in names if name not in named]
    if len(unnamed) > len(free):
        raise FormulaError(f"{label} has too many arguments. It takes {', '.join(names)}.")
    given = named | dict(zip(free, unnamed, strict=False))
    return {name: text for name, text in given.items() if _tidied(text, reader) != "NA"}
