"""A formula as it was parsed, so that later changes to the parser cannot change a saved fit."""

from typing import Any

from bayesmixed.formula.bases import BASES
from bayesmixed.formula.functions import SIGNATURES
from bayesmixed.formula.kinds import SMOOTH_KINDS, WITHOUT_DEFAULT
from bayesmixed.formula.records import (
    EffectsSpec,
    Expression,
    Formula,
    GroupSpec,
    Product,
    SerialSpec,
    Smoothing,
    SmoothSpec,
)
from bayesmixed.formula.response import MARKS
from bayesmixed.formula.serial import MAX_ORDER, SERIAL_ARGUMENTS
from bayesmixed.formula.smooths import margins_of
from bayesmixed.storage.plain import Plain, Record, require

_OF_CURVES = ("k", "degree", "order", "knots", "bs", "period")
_OF_TENSORS = (*_OF_CURVES, "d", "fx", "mc")
_OF_P_SPLINE_SURFACES = ("k", "degree", "order", "knots", "neighbours")
_OPTIONS = {
    "s": _OF_CURVES,
    "fs": _OF_CURVES,
    "te": _OF_TENSORS,
    "ti": _OF_TENSORS,
}


def formula_record(formula: Formula) -> Plain:
    return {
        "text": formula.text,
        "response": expression_record(formula.response),
        "parametric_terms": [_product_record(term) for term in formula.terms],
        "smooth_terms": [_smooth_term_record(term) for term in formula.smooths],
        "group_terms": [_group_term_record(term) for term in formula.groups],
        "offsets": [expression_record(offset) for offset in formula.offsets],
    } | ({"serial": _serial_record(formula.serial)} if formula.serial else {})


def formula_from(record: Record) -> Formula:
    return Formula(
        text=record.text("text"),
        response=expression_from(record.record("response")),
        terms=tuple(map(_product_from, record.records("parametric_terms"))),
        smooths=tuple(map(_smooth_term_from, record.records("smooth_terms"))),
        groups=tuple(map(_group_term_from, record.records("group_terms"))),
        offsets=tuple(map(expression_from, record.records("offsets"))),
        serial=_serial_from(record.record("serial")) if record.has("serial") else None,
    )


def _serial_record(spec: SerialSpec) -> Plain:
    return {
        "label": spec.label,
        "function": spec.kind,
        "time": None if spec.time is None else expression_record(spec.time),
        "series": [expression_record(factor) for factor in spec.factors],
        "order": spec.order,
    }


def _serial_from(record: Record) -> SerialSpec:
    function = record.choice("function", SERIAL_ARGUMENTS)
    return SerialSpec(
        label=record.text("label"),
        kind=function,
        time=None if record.is_null("time") else expression_from(record.record("time")),
        factors=tuple(map(expression_from, record.records("series"))),
        order=record.whole("order", 1, MAX_ORDER + 1 if "p" in SERIAL_ARGUMENTS[function] else 2),
    )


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


def _product_record(product: Product) -> Plain:
    return {"factors": [expression_record(factor) for factor in product]}


def _product_from(record: Record) -> Product:
    return tuple(map(expression_from, record.records("factors")))


def _smooth_term_record(spec: SmoothSpec) -> Plain:
    return (
        {
            "label": spec.label,
            "function": spec.kind,
            "covariates": [expression_record(covariate) for covariate in spec.covariates],
            "by": None if spec.by is None else expression_record(spec.by),
            "options": spec.options,
        }
        | ({"smoothing": spec.smoothing._asdict()} if spec.smoothing else {})
        | ({"chosen": spec.chosen} if spec.chosen else {})
    )


def _smoothing_from(record: Record) -> Smoothing:
    return Smoothing(record.choice("rule", ("df", "sp", "cv")), record.number("value"))


def _smooth_term_from(record: Record) -> SmoothSpec:
    function, options = record.choice("function", SMOOTH_KINDS), record.record("options")
    kind = SMOOTH_KINDS[function]
    names = (
        _OF_P_SPLINE_SURFACES if options.has("neighbours") else _OPTIONS.get(function, kind.options)
    )
    spec = SmoothSpec(
        label=record.text("label"),
        kind=function,
        covariates=tuple(map(expression_from, record.records("covariates"))),
        options={
            name: _option_from(options, name)
            for name in (*names, *filter(options.has, WITHOUT_DEFAULT))
        },
        by=None if record.is_null("by") else expression_from(record.record("by")),
        smoothing=_smoothing_from(record.record("smoothing")) if record.has("smoothing") else None,
        chosen=record.values("chosen", str) if record.has("chosen") else (),
    )
    require(set(spec.chosen) <= spec.options.keys(), "'chosen' names some of the options")
    margins = margins_of(spec)
    require(margins[-1].places.stop == len(spec.covariates), "the margins hold the covariates")
    require(len(spec.covariates) + (function == "fs") in kind.covariates, "it has its covariates")
    for own in (margin.options for margin in margins):
        orders = [own[name] for name in ("degree", "order", "d") if name in own]
        require(all(type(order) is int and order >= 0 for order in orders), "orders are counts")
        require(own["bs"] in BASES, "a basis is a known one")
    return spec


def _option_from(options: Record, name: str) -> Any:
    if type(options.unchecked(name)) is list:
        return options.values(name, bool, int, float, str)
    return options.value(name, bool, int, float, str, type(None))


def _group_term_record(spec: GroupSpec) -> Plain:
    return {
        "name": spec.name,
        "factors": [expression_record(factor) for factor in spec.factors],
        "bars": [_bar_record(bar) for bar in spec.bars],
        "mass_points": spec.mass_points,
    }


def _group_term_from(record: Record) -> GroupSpec:
    factors = tuple(map(expression_from, record.records("factors")))
    require(factors, "something defines a grouping factor's levels")
    return GroupSpec(
        name=record.text("name"),
        factors=factors,
        bars=tuple(map(_bar_from, record.records("bars"))),
        mass_points=record.whole("mass_points"),
    )


def _bar_record(bar: EffectsSpec) -> Plain:
    return {
        "terms": [_product_record(term) for term in bar.terms],
        "scaled_smooths": bar.scaled,
        "covariance": bar.covariance,
        "curve": None if bar.curve is None else _smooth_term_record(bar.curve),
    }


def _bar_from(record: Record) -> EffectsSpec:
    return EffectsSpec(
        terms=tuple(map(_product_from, record.records("terms"))),
        scaled=record.values("scaled_smooths", str),
        covariance=record.choice("covariance", ("unstructured", "diagonal", "identity")),
        curve=None if record.is_null("curve") else _smooth_term_from(record.record("curve")),
    )
