"""The bases of a curve or of a surface's margin, and the options that each takes."""

import itertools
import math
from numbers import Real
from typing import Any, NamedTuple

from bayesmixed.common import FormulaError, check_choice, check_count, warn

DEFAULT_SIZE = -1  # the k with which mgcv asks for the default
MAX_BASIS = 1000
MAX_ORDER = 6
MAX_PENALTIES = 20
Options = dict[str, Any]


class Basis(NamedTuple):
    size: int  # the default k; for thin plates, of one covariate
    lacks: tuple[str, ...]  # the options that mean nothing for it
    stored_as: str = ""  # where it is another basis with other defaults


BASES = {
    "ps": Basis(20, ("period",)),
    "os": Basis(20, ("period",)),
    "trunc": Basis(20, ("period", "order", "m")),
    "radial": Basis(20, ("period", "order", "degree", "m")),
    "cc": Basis(20, ("knots",)),
    "tp": Basis(10, ("period", "degree", "knots")),
    "ts": Basis(10, ("period", "degree", "knots")),
    "cr": Basis(10, ("period", "degree")),
    "cs": Basis(10, ("period", "degree")),
    "cp": Basis(10, ("knots",), "cc"),
    "bs": Basis(10, ("period",), "os"),
    "ad": Basis(40, ("period", "knots", "degree", "order")),
}
THIN_PLATES, NATURAL, SHRUNK = ("tp", "ts"), ("cr", "cs"), ("ts", "cs")
_ELSEWHERE = {
    "re": "Write s(g, bs='re') or (1 | g) as a term of its own.",
    "fs": "Write s(x, g, bs='fs') or fs(x, g) as a term of its own.",
    "mrf": "Write mrf(region, graph='name').",
    "sz": "For each level's deviation from s(x), write s(x, g, bs='fs') or s(x, by=ordered(g)).",
    **dict.fromkeys(("gp", "ds", "sos", "so"), "The nearest here is a thin plate, bs='tp'."),
}
LAYOUTS = ("equal", "quantile", "graded")  # of knots
SPLINE_DEFAULTS = {"degree": 3, "order": 2, "knots": "equal", "period": None}


def check_basis(label: str, basis: Any) -> None:
    if isinstance(basis, str) and basis in _ELSEWHERE:
        raise FormulaError(f"{label} cannot have bs={basis!r}. {_ELSEWHERE[basis]}")
    check_choice(f"basis of {label}:", basis, BASES, FormulaError)


def check_orders(label: str, options: Options) -> None:
    for option in {"degree", "order"} & options.keys():
        check_count(f"In {label}, {option}", options[option], 0, FormulaError)
        if options[option] > MAX_ORDER:
            raise FormulaError(f"In {label}, {option} is above the limit of {MAX_ORDER}.")


def basis_options(label: str, given: Options, covariates: int, size: int | None = None) -> Options:
    """All options of the basis `given["bs"]`, checked. `size` replaces its default k.

    mgcv's m becomes the degree and the order, or else `penalties` or `trend`.
    """
    check_basis(label, basis := given["bs"])
    if given.get("k") == DEFAULT_SIZE:
        given = {option: value for option, value in given.items() if option != "k"}
    for option in given.keys() & BASES[basis].lacks:
        raise FormulaError(f"In {label}, {option} does not apply to bs={basis!r}. Remove it.")
    if covariates > 1 and basis not in THIN_PLATES:
        raise FormulaError(
            f"In {label}, bs={basis!r} is for one covariate. Use bs='tp', or te() with a margin "
            "for each."
        )
    options: Options = SPLINE_DEFAULTS | _basis_defaults(basis, covariates) | given
    if "m" in given:
        if given.keys() & {"degree", "order"}:
            raise FormulaError(
                f"In {label}, m sets the degree and the order. Keep one or the other."
            )
        options |= _from_m(label, basis, options.pop("m"))
    check_orders(label, options)
    options["bs"] = BASES[basis].stored_as or basis
    _check_penalty(label, options, covariates)
    if options.pop("fx", False) is not False:
        if given["fx"] is not True or basis in (*SHRUNK, "ad"):
            raise FormulaError(
                f"In {label}, fx must be FALSE, or TRUE for a basis that can be fixed."
            )
        # Without a penalty the size is the model, so the default must be mgcv's.
        options["fx"], size = True, size or 10 * (basis not in THIN_PLATES)
    least = _least_size(options, covariates)
    if basis in THIN_PLATES:
        size = size or least - 1 + (8, 27, 100)[min(covariates, 3) - 1]
    options = {"k": size or BASES[basis].size} | options
    _check_knots(label, options, given)
    check_count(f"In {label}, with that degree and order, k", options["k"], least, FormulaError)
    if options.get("penalties", 0) > min(options["k"] - 3, MAX_PENALTIES):
        raise FormulaError(f"In {label}, m must be below k - 2, and at most {MAX_PENALTIES}.")
    return options


def _basis_defaults(basis: str, covariates: int) -> Options:
    if basis in THIN_PLATES:
        return {"order": (covariates + 1) // 2 + 1}
    return {"knots": "quantile"} if basis in NATURAL else {"penalties": 5} if basis == "ad" else {}


def _from_m(label: str, basis: str, m: Any) -> Options:
    values = as_tuple(m)
    for value in values:
        check_count(f"In {label}, m", value, 0, FormulaError)
    match basis, values:
        case "ps" | "cp", [_] | [_, _]:
            return {"degree": values[0] + 1, "order": values[-1]}
        case "os" | "bs", [degree]:
            return {"degree": degree, "order": max(degree - 1, 0)}
        case "os" | "bs", [degree, order]:
            return {"degree": degree, "order": order}
        case "tp", [order, 0]:
            return {"order": order, "trend": False}
        case "tp" | "ts", [order]:
            return {"order": order}
        case "ad", [penalties] if penalties:
            return {"penalties": penalties}
        case "cr" | "cs" | "cc", [order]:
            if order != 2:
                warn(
                    f"In {label}, m={order} is the order of the penalty of bs={basis!r}, where "
                    f"mgcv ignores m. Remove it for mgcv's model, or write order={order}."
                )
            return {"order": order}
    raise FormulaError(f"In {label}, m={m!r} does not suit bs={basis!r}. Give one number, from 1.")


def _check_penalty(label: str, options: Options, covariates: int) -> None:
    basis, order = options["bs"], options["order"]
    if basis == "os" and order > options["degree"]:
        raise FormulaError(f"In {label}, the penalised derivative (order) must not exceed degree.")
    if basis in NATURAL and order not in (1, 2):
        raise FormulaError(f"In {label}, the penalised derivative of bs={basis!r} must be 1 or 2.")
    if basis in THIN_PLATES and 2 * order <= covariates:
        raise FormulaError(
            f"In {label}, a thin plate of {covariates} covariate(s) needs m of at least "
            f"{covariates // 2 + 1}."
        )


def _least_size(options: Options, covariates: int) -> int:
    basis, order = options["bs"], options["order"]
    if basis in THIN_PLATES:
        return math.comb(order + covariates - 1, covariates) + 1
    return 3 if basis in NATURAL else max(options["degree"] + (basis == "trunc"), order, 1) + 1


def _check_knots(label: str, options: Options, given: Options) -> None:
    knots, period = options["knots"], options["period"]
    if isinstance(knots, str):
        check_choice(f"knots of {label}:", knots, LAYOUTS, FormulaError)
        if knots == "graded" and options["bs"] != "ps":
            raise FormulaError(f"In {label}, graded knots are for bs='ps'. Write knots='quantile'.")
    elif "k" in given or not _increasing(knots):
        raise FormulaError(
            f"In {label}, knots must be 'equal', 'quantile', 'graded' or, for one covariate and in "
            "place of k, an increasing list of the inner knots."
        )
    else:
        at_knots = options["bs"] in ("radial", *NATURAL)
        options["k"] = len(knots) + (2 if at_knots else options["degree"] + 1)
    if period is not None and not (
        _increasing((0, period)) or (_increasing(period) and len(period) == 2)
    ):
        raise FormulaError(f"In {label}, period must be a positive length, or [start, end].")


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _increasing(values: Any) -> bool:
    if not (isinstance(values, tuple) and values and all(isinstance(v, Real) for v in values)):
        return False
    return all(a < b for a, b in itertools.pairwise(values))
