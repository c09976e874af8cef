"""The table of penalised terms, and the reading of their options."""

import ast
import itertools
import math
from numbers import Real
from typing import Any, NamedTuple

from bayesmixed.common import FormulaError, check_choice, check_count, warn
from bayesmixed.formula.bases import (
    BASES,
    DEFAULT_SIZE,
    MAX_BASIS,
    Options,
    as_tuple,
    basis_options,
    check_basis,
    check_orders,
)
from bayesmixed.formula.expressions import Reader
from bayesmixed.formula.kinds import SMOOTH_KINDS
from bayesmixed.formula.monotone import asks_for_monotone, monotone_options
from bayesmixed.formula.records import CRITERIA, Expression, Smoothing, SmoothSpec
from bayesmixed.formula.syntax import function_name, without_option

SMOOTHING_OPTIONS = ("df", "sp")
_P_SPLINES = ("ps", "cp")
_OF_MGCV_ALONE = {
    "id": "Each curve has its own variance here. For curves that share one, write fs(x, g).",
    "pc": "A curve sums to zero over the rows. The predictions are the same without it.",
    "xt": "It is read for bs='fs' only.",
    "np": "The margins have the parameters of mgcv's default.",
}
_MARGIN_BASES = ("ps", "os", "bs", "cc", "cp", "cr", "cs", "tp", "ts")
# The options of which a tensor product keeps one value for each margin.
_BY_MARGIN = ("k", "d", "bs", "degree", "order", "knots", "fx", "mc")


def read_smoothing(kind: str, label: str, given: Options, options: Options) -> Smoothing | None:
    """From the options as they were `given`, and with their defaults."""
    asked = [name for name in SMOOTHING_OPTIONS if name in given]
    if not asked:
        return None
    (name, *others), value = asked, given[asked[0]]
    if others:
        raise FormulaError(f"In {label}, df and sp both set the smoothness. Keep one.")
    if kind == "fs" or "penalties" in options:
        raise FormulaError(f"{label} has several variances, which the data set. Remove {name}.")
    if options.get("fx") is True or (kind in ("te", "ti") and all(options.get("fx", [False]))):
        raise FormulaError(f"{label} has no penalty for {name} to set. Remove it, or remove fx.")
    if isinstance(value, str) and value.lower() in CRITERIA:
        return Smoothing(value.lower())
    if name == "sp":
        _check_scale(kind, label, given, options)
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise FormulaError(
            f"In {label}, {name} must be a positive number, 'cv', 'gcv' or 'aic', not {value!r}. "
            "Leave it out for the data to choose, or write fx=TRUE for no penalty."
        )
    return Smoothing(name, float(value))


def _check_scale(kind: str, label: str, given: Options, options: Options) -> None:
    """The same sp means quite another curve on another basis."""
    if kind != "s" or given.get("bs", options["bs"]) not in _P_SPLINES:
        raise FormulaError(
            f"In {label}, sp would not have mgcv's scale, which it has only for bs='ps' and "
            "bs='cp'. Give the effective degrees of freedom instead, as in df=5."
        )
    if not given.keys() & {"bs", "degree", "order", "knots"}:
        warn(
            f"In {label}, sp is that of a P-spline, and not of mgcv's default thin plate. Write "
            "bs='ps' to confirm that, or give df."
        )


def read_smooth(node: ast.Call, reader: Reader, defaults: Options | None = None) -> SmoothSpec:
    name, label = function_name(node), smooth_label(node, reader)
    kind = SMOOTH_KINDS[name]
    if len(node.args) not in kind.covariates:
        counts = " to ".join(map(str, dict.fromkeys([kind.covariates[0], kind.covariates[-1]])))
        raise FormulaError(
            f"In {reader.label(node)}, {name}() takes {counts} covariate(s). "
            f"Give options by name, from: {', '.join(kind.options)}."
        )
    covariates, by, given = read_arguments(node, reader, (*kind.options, *SMOOTHING_OPTIONS))
    of_basis = {option: value for option, value in given.items() if option not in SMOOTHING_OPTIONS}
    if of_basis.get("k") == DEFAULT_SIZE:
        del of_basis["k"]
    options = checked_options(
        name, label, (defaults or {}) | of_basis, len(covariates) - (name == "fs")
    )
    smoothing = read_smoothing(name, label, given, options)
    # What a set smoothness means depends on the basis, and sp= is for equally spaced knots.
    fixed = () if smoothing is None else ("k", "knots") if smoothing.rule == "sp" else ("k",)
    left_open = tuple(name for name in open_options(of_basis, options) if name not in fixed)
    return SmoothSpec(label, name, covariates, options, by, smoothing, left_open)


def open_options(given: Options, options: Options) -> tuple[str, ...]:
    """Those that the data may choose. Without a penalty, the basis is itself the model."""
    if "knots" not in options or any(as_tuple(options.get("fx"))):
        return ()
    has_size = set(as_tuple(given.get("k", DEFAULT_SIZE))) != {DEFAULT_SIZE}
    has_size |= not isinstance(given.get("knots", ""), str)
    return ("k",) * (not has_size) + ("knots",) * ("knots" not in given)


def read_arguments(
    node: ast.Call, reader: Reader, known: tuple[str, ...]
) -> tuple[tuple[Expression, ...], Expression | None, Options]:
    """The covariates, the `by`, and the other options as they were given."""
    label = smooth_label(node, reader)
    for option in {str(keyword.arg) for keyword in node.keywords} & _OF_MGCV_ALONE.keys():
        raise FormulaError(f"{label} cannot take mgcv's {option}=. {_OF_MGCV_ALONE[option]}")
    node, by_nodes = without_option(node, "by")
    by = list(map(reader.variable, by_nodes))
    if len(by) > 1:
        raise FormulaError(f"{label} gives by twice. Keep one.")
    given = reader.options(node, label, [*known, "by"])
    covariates = tuple(reader.variable(argument) for argument in node.args)
    if len(set(covariates)) < len(covariates):
        raise FormulaError(f"{label} needs different covariates.")
    return covariates, by[0] if by else None, given


def smooth_label(node: ast.Call, reader: Reader) -> str:
    parts = [reader.label(argument) for argument in node.args]
    parts += [f"by={reader.label(by)}" for by in without_option(node, "by")[1]]
    return f"{function_name(node)}({', '.join(parts)})"


def checked_options(name: str, label: str, given: Options, covariates: int) -> Options:
    """Fill in a term's defaults and refuse impossible options."""
    for option in given:
        check_choice(f"option of {label}:", option, SMOOTH_KINDS[name].options, FormulaError)
    if (defaults := SMOOTH_KINDS[name].defaults) is not None:
        if "order" in defaults:
            check_orders(label, defaults | given)
        return defaults | given
    if name in ("te", "ti"):
        options = _tensor_options(name, label, given, covariates)
    elif name == "s" and asks_for_monotone(given):
        options = monotone_options(label, given, covariates)
    else:
        basis = "ps" if _asks_for_p_splines(given, covariates == 1) else "tp"
        options = basis_options(label, {"bs": basis} | given, covariates, 8 * (name == "fs"))
        if name == "fs" and "penalties" in options:
            raise FormulaError(f"{label} has one variance for its wiggle, so it cannot adapt.")
    if math.prod(options["k"] if name in ("te", "ti") else [options["k"]]) > MAX_BASIS:
        raise FormulaError(
            f"In {label}, k or its product is above the limit of {MAX_BASIS}. The penalty sets "
            "the smoothness, so a few dozen are nearly always enough."
        )
    return options


def _asks_for_p_splines(given: Options, is_plain: bool) -> bool:
    """A term that only mgcv would spell so gets mgcv's default basis."""
    if given.keys() & {"degree", "order", "knots", "neighbours"}:
        return True
    sizes = as_tuple(given.get("k", ()))
    is_small = any(isinstance(size, int) and DEFAULT_SIZE < size < 4 for size in sizes)
    return is_plain and not (is_small or given.get("fx") or given.keys() & {"m", "d"})


def _tensor_options(name: str, label: str, given: Options, covariates: int) -> Options:
    dimensions = as_tuple(given.get("d", (1,) * covariates))
    for count in dimensions:
        check_count(f"In {label}, d", count, 1, FormulaError)
    if sum(dimensions) != covariates:
        raise FormulaError(f"In {label}, d must add up to the number of covariates.")
    if not isinstance(given.get("knots", ""), str):
        raise FormulaError(f"In {label}, knots must be 'equal', 'quantile' or 'graded'.")
    is_pair = (name, covariates) == ("te", 2)
    has_p_splines = _asks_for_p_splines(given, is_pair)
    # A plain surface has two margins of P-splines, with one degree and one order.
    is_plain = is_pair and has_p_splines and not given.keys() & {"bs", "m", "d", "period"}
    is_plain &= not given.get("fx") and not any(
        isinstance(given.get(option), tuple) for option in ("degree", "order")
    )
    if given.get("neighbours", 4) not in ((4, 8) if is_plain else (4,)):
        raise FormulaError(
            f"In {label}, neighbours must be 4 or, for two covariates and without bs or m, 8."
        )

    if isinstance(sizes := given.get("k"), tuple) and len(dimensions) < len(sizes) == covariates:
        # Published calls do this, and their results are those of the defaults.
        warn(
            f"In {label}, k has a value for each covariate and not for each margin, so, as in "
            f"mgcv, it gives way to the defaults {[5**count for count in dimensions]}. Give one "
            "value for each margin."
        )
        given = {option: value for option, value in given.items() if option != "k"}

    margins = []
    for margin, count in zip(_split(label, given, len(dimensions)), dimensions, strict=True):
        margin.setdefault("bs", "tp" if count > 1 else "ps" if has_p_splines else "cr")
        check_basis(label, margin["bs"])
        check_choice(f"basis of a margin of {label}:", margin["bs"], _MARGIN_BASES, FormulaError)
        if "period" in given and "period" not in BASES[margin["bs"]].lacks:
            margin["period"] = given["period"]
        if (is_centred := margin.pop("mc", name == "ti")) not in (0, 1):
            raise FormulaError(f"In {label}, mc must be TRUE or FALSE for each margin.")
        options = basis_options(label, margin, count, 7 if is_plain else 5**count)
        if "trend" in options:
            raise FormulaError(f"In {label}, a margin keeps its trend. Give m as one number each.")
        margins.append({"fx": False} | options | {"d": count, "mc": bool(is_centred)})
    if "period" in given and not any(margin["period"] for margin in margins):
        raise FormulaError(f"In {label}, period needs a cyclic margin, as in bs=c('cc', 'cr').")
    periods = [margin["period"] for margin in margins if margin["period"]]
    if len(periods) > 1 and isinstance(periods[0], tuple) and periods[0][0] > 0:
        start, end = periods[0]
        warn(
            f"In {label}, period is the start and end of one cycle, so each cyclic margin repeats "
            f"after {end - start:g}. For different periods, divide each covariate by its own and "
            "write period=1."
        )
    options = {option: tuple(margin[option] for margin in margins) for option in _BY_MARGIN}
    if is_plain:
        shared = {option: margins[0][option] for option in ("degree", "order", "knots")}
        return {"k": options["k"], **shared, "neighbours": given.get("neighbours", 4)}
    return options | {"period": given.get("period")}


def _split(label: str, given: Options, count: int) -> list[Options]:
    """Each margin's options. One value holds for all."""
    margins: list[Options] = [{} for _ in range(count)]
    for option in given.keys() - {"d", "period", "neighbours"}:
        values = as_tuple(given[option])
        if len(values) not in (1, count):
            raise FormulaError(
                f"In {label}, {option} must be one value, or one for each of the {count} margins."
            )
        for margin, value in zip(margins, itertools.cycle(values), strict=False):
            margin[option] = value
    return margins


class MarginSpec(NamedTuple):
    places: slice  # among the term's covariates
    label: str  # of those covariates
    options: dict[str, Any]


def margins_of(spec: SmoothSpec) -> list[MarginSpec]:
    """A tensor product's margins. Any other term is its own one margin."""
    options, margins, start = spec.options, [], 0
    is_tensor = spec.kind in ("te", "ti")
    for index in range(len(options["k"]) if is_tensor else 1):
        margin: Options = {"bs": "ps", "d": 1 if is_tensor else len(spec.covariates)} | {
            option: value[index]
            if is_tensor and option in _BY_MARGIN and isinstance(value, tuple)
            else value
            for option, value in options.items()
        }
        places, start = slice(start, start + margin["d"]), start + margin["d"]
        label = ", ".join(covariate.label for covariate in spec.covariates[places])
        margins.append(MarginSpec(places, label, margin))
    return margins
