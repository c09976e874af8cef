"""A formula as it was parsed, so that later changes to the parser cannot change a saved fit."""

from typing import Any

from bayesmixed.formula.bases import BASES
from bayesmixed.formula.functions import SIGNATURES
from bayesmixed.formula.kinds import SMOOTH_KINDS, WITHOUT_DEFAULT
from bayesmixed.formula.records import (
    CRITERIA,
    EffectsSpec,
    Expression,
    Formula,
    GroupSpec,
    SerialSpec,
    SmoothSpec,
)
from bayesmixed.formula.response import MARKS
from bayesmixed.formula.serial import MAX_ORDER, SERIAL_ARGUMENTS, SERIAL_KINDS
from bayesmixed.formula.smooths import margins_of
from bayesmixed.storage.plain import Plain, Record, require
from bayesmixed.storage.schema import Codec, Part, Schema

_OF_CURVES = ("k", "degree", "order", "knots", "bs", "period")
_OF_TENSORS = (*_OF_CURVES, "d", "fx", "mc")
_OF_P_SPLINE_SURFACES = ("k", "degree", "order", "knots", "neighbours")
_OPTIONS = {
    "s": _OF_CURVES,
    "fs": _OF_CURVES,
    "te": _OF_TENSORS,
    "ti": _OF_TENSORS,
}


def expression_record(expression: Expression) -> Plain:
    label = expression.label
    if expression.kind == "column":
        return {"kind": "column", "label": label, "name": expression.value}
    if expression.kind == "constant":
        return {"kind": "constant", "label": label, "value": expression.value}
    arguments = list(map(expression_record, expression.arguments))
    return {"kind": "call", "label": label, "function": expression.value, "arguments": arguments}


def expression_from(record: Record) -> Expression:
    kind, label = record.choice("kind", ("column", "constant", "call")), record.text("label")
    if kind == "column":
        return Expression(label=label, kind="column", value=record.text("name"))
    if kind == "constant":
        value = record.value("value", bool, int, float, str, type(None))
        return Expression(label=label, kind="constant", value=value)
    function = record.choice("function", [*SIGNATURES, "c", *MARKS])
    arguments = tuple(map(expression_from, record.records("arguments", MARKS.get(function))))
    if signature := SIGNATURES.get(function):
        suits = len(signature.variables) <= len(arguments) <= len(signature.names)
        require(suits, "a call has its function's arguments")
    return Expression(label=label, kind="call", value=function, arguments=arguments)


def _options_from(record: Record) -> dict[str, Any]:
    return {
        name: record.values(name, bool, int, float, str)
        if type(record.unchecked(name)) is list
        else record.value(name, bool, int, float, str, type(None))
        for name in record
    }


def _check_smooth(spec: SmoothSpec) -> None:
    require(spec.kind in SMOOTH_KINDS, "a term's function is known")
    kind, options = SMOOTH_KINDS[spec.kind], spec.options.keys()
    names = (
        _OF_P_SPLINE_SURFACES if "neighbours" in options else _OPTIONS.get(spec.kind, kind.options)
    )
    require({*names} <= options <= {*names, *WITHOUT_DEFAULT}, "a term has its kind's options")
    require(set(spec.chosen) <= options, "'chosen' names some of the options")
    require(not spec.smoothing or spec.smoothing.rule in ("df", "sp", *CRITERIA), "a rule is known")
    margins = margins_of(spec)
    require(margins[-1].places.stop == len(spec.covariates), "the margins hold the covariates")
    require(len(spec.covariates) + (spec.kind == "fs") in kind.covariates, "it has its covariates")
    for margin in margins:
        orders = [margin.options.get(name, 0) for name in ("degree", "order", "d")]
        require(all(type(order) is int and order >= 0 for order in orders), "orders are counts")
        require(margin.options["bs"] in BASES, "a basis is a known one")


def _check_group(spec: GroupSpec) -> None:
    require(spec.factors, "something defines a grouping factor's levels")
    require(spec.mass_points >= 0, "mass points are counted")
    covariances = {bar.covariance for bar in spec.bars}
    require(covariances <= {"unstructured", "diagonal", "identity"}, "a covariance is known")


def _check_serial(spec: SerialSpec) -> None:
    require(spec.kind in SERIAL_KINDS, "a term's function is known")
    arguments = SERIAL_ARGUMENTS.get(spec.kind, ())
    ma_orders = range(1, MAX_ORDER + 1) if "q" in arguments else [0]
    orders = range("q" not in arguments, MAX_ORDER + 1) if "p" in arguments else [1]
    require(
        spec.order in orders and spec.ma_order in ma_orders, "a serial term has a possible order"
    )


_PRODUCT = Codec(
    lambda factors: {"factors": list(map(expression_record, factors))},
    lambda record: tuple(map(expression_from, record.records("factors"))),
)
_PARTS: dict[Any, Part] = {
    Expression: Codec(expression_record, expression_from),
    dict[str, Any]: Codec(dict, _options_from),
}
_PARTS[SmoothSpec] = Schema(
    SmoothSpec,
    {"kind": "function"},
    omit=["open"],
    optional=["smoothing", "chosen"],
    parts=_PARTS,
    check=_check_smooth,
)
_PARTS[EffectsSpec] = Schema(
    EffectsSpec, {"scaled": "scaled_smooths"}, parts=_PARTS, items={"terms": _PRODUCT}
)
_PARTS[GroupSpec] = Schema(GroupSpec, parts=_PARTS, check=_check_group)
_PARTS[SerialSpec] = Schema(
    SerialSpec,
    {"kind": "function", "factors": "series"},
    optional=["ma_order"],
    parts=_PARTS,
    check=_check_serial,
)
FORMULA = Schema(
    Formula,
    {"terms": "parametric_terms", "smooths": "smooth_terms", "groups": "group_terms"},
    optional=["serial"],
    parts=_PARTS,
    items={"terms": _PRODUCT},
)
