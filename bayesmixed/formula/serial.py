"""Reading the terms that correlate a series' rows.

brms's spellings take commas, as in ``unstr(visit, id)``, and give correlations alone. mmrm's take a
bar, as in ``us(visit | id)``, and some of them give each visit its own σ too.
"""

import re

from bayesmixed.common import FormulaError, check_choice, check_count
from bayesmixed.formula.algebra import split_outside_brackets
from bayesmixed.formula.expressions import Reader
from bayesmixed.formula.records import SerialSpec

SERIAL_ARGUMENTS = {
    "ar": ("time", "gr", "p", "cov"),
    "ma": ("time", "gr", "q", "cov"),
    "arma": ("time", "gr", "p", "q", "cov"),
    **dict.fromkeys(("ou", "unstr", "cosy"), ("time", "gr")),
}
# Each spelling's kind of correlation, by whether the visits share one σ.
_WITH_ONE_SIGMA = {"cs": "cosy", "toep": "toep", "ar1": "ar1"}
_WITH_SIGMAS = {"us": "unstr", "csh": "cosy", "toeph": "toep", "ar1h": "ar1"}
WITH_A_BAR = _WITH_ONE_SIGMA | _WITH_SIGMAS
SERIAL_KINDS = {*SERIAL_ARGUMENTS, *WITH_A_BAR.values()} - {"ma"}
MAX_ORDER = 12
_WITHOUT_TIME = ("ar", "ma", "arma", "cosy")  # these can go by the order of the rows


def is_serial(term: str) -> bool:
    """Without a bar, cs() is an ordinal model's effect for each category."""
    name, _, inside = term.partition("(")
    if name == "cs":
        return len(split_outside_brackets(inside, "|")) > 1
    return name in SERIAL_ARGUMENTS or name in WITH_A_BAR


def has_visit_sigmas(spec: SerialSpec) -> bool:
    return spec.label.partition("(")[0] in _WITH_SIGMAS


def read_serial(term: str, reader: Reader) -> SerialSpec:
    name, _, inside = term.strip().removesuffix(")").partition("(")
    if name in WITH_A_BAR:
        return _read_with_a_bar(name, inside, reader)
    arguments = (_tidied(text, reader) for text in split_outside_brackets(inside, ","))
    label = f"{name}({', '.join(arguments)})"
    given = _arguments(inside, SERIAL_ARGUMENTS[name], label, reader)
    if any(len(split_outside_brackets(text, "|")) > 1 for text in given.values()):
        raise FormulaError(f"{name}() takes a comma, and no bar: {name}(time, id).")
    if name not in _WITHOUT_TIME and "time" not in given:
        raise FormulaError(f"{label} needs the rows' times, as in {name}(time, id).")
    orders = {"p": int(name != "ma"), "q": 0}
    for key in orders.keys() & SERIAL_ARGUMENTS[name]:
        orders[key] = reader.literal(reader.syntax(given.get(key, "1")))
        check_count(f"In {label}, {key}", orders[key], int(name != "arma"), FormulaError)
        if orders[key] > MAX_ORDER:
            raise FormulaError(f"In {label}, {key} is above the limit of {MAX_ORDER}.")
    if not any(orders.values()):
        raise FormulaError(f"{label} has no correlation. Raise p or q, or drop the term.")
    if reader.literal(reader.syntax(given.get("cov", "True"))) is not True:
        raise FormulaError(f"{label} is always stationary, as with cov=TRUE. Drop the option.")
    time = reader.variable(reader.syntax(given["time"])) if "time" in given else None
    # A series within another is the combination of the two, however that is spelt.
    texts = split_outside_brackets(given["gr"], ":/") if "gr" in given else []
    factors = tuple(reader.variable(reader.syntax(text)) for text in texts)
    kind = "arma" if orders["q"] else "ar" if name == "arma" else name
    return SerialSpec(label, kind, time, factors, orders["p"], orders["q"])


def _read_with_a_bar(name: str, inside: str, reader: Reader) -> SerialSpec:
    sides = split_outside_brackets(inside, "|")
    label = f"{name}({' | '.join(_tidied(side, reader) for side in sides)})"
    if (
        len(sides) != 2
        or len(split_outside_brackets(inside, ",")) > 1
        or not all(map(str.strip, sides))
    ):
        raise FormulaError(f"{label} takes the visit, a bar and the series: {name}(visit | id).")
    visit, series = sides
    if len(split_outside_brackets(visit, "+-")) > 1 or visit.strip().isdigit():
        raise FormulaError(
            f"{label} reads like glmmTMB's random effects, which are written (effects | group) "
            f"here. For residuals, name the visit alone, as in mmrm: {name}(visit | id)."
        )
    if len(split_outside_brackets(series, "/")) > 1:
        raise FormulaError(
            f"In mmrm, {label} gives each group its own covariance, but here all series share "
            "their correlations. For a σ in each group and visit, add 'sigma ~ group * visit'. If "
            "both columns name the series, join them with a colon."
        )
    factors = [reader.variable(reader.syntax(text)) for text in split_outside_brackets(series, ":")]
    return SerialSpec(
        label, WITH_A_BAR[name], reader.variable(reader.syntax(visit)), (*factors,), 1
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
