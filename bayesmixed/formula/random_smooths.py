"""Both random effect and smooth: ``fs()``, ``gr(cov=)``, and mgcv's ``bs="re"`` and ``"fs"``."""

import ast
from dataclasses import replace

from bayesmixed.common import FormulaError, check_count, warn
from bayesmixed.formula.bases import DEFAULT_SIZE, Options
from bayesmixed.formula.expressions import Reader
from bayesmixed.formula.records import (
    FACTORS,
    EffectsSpec,
    Expression,
    GroupSpec,
    Product,
    SmoothSpec,
    product_label,
)
from bayesmixed.formula.smooths import read_arguments, read_smooth, smooth_label
from bayesmixed.formula.syntax import function_name, without_option


def read_random_smooth(node: ast.Call, reader: Reader) -> GroupSpec | None:
    """None for a call to s() that is no random effect."""
    if function_name(node) == "fs":
        return _free_curves(node, reader)
    bases = [reader.literal(value) for value in without_option(node, "bs")[1]]
    if bases == ["fs"]:
        return _factor_smooth(node, reader)
    return _independent_effects(node, reader) if bases == ["re"] else None


def _is_factor(expression: Expression, reader: Reader) -> bool:
    if expression.kind == "column":
        return reader.columns.holds_labels(expression.value)
    return expression.calls(*FACTORS, "cut")


def _free_curves(node: ast.Call, reader: Reader, defaults: Options | None = None) -> GroupSpec:
    curve = read_smooth(node, reader, defaults)
    covariate, factor = curve.covariates
    bar = EffectsSpec((), (), "diagonal", replace(curve, covariates=(covariate,)))
    return GroupSpec(factor.label, (factor,), (bar,))


def _factor_smooth(node: ast.Call, reader: Reader) -> GroupSpec:
    """As fs(), with mgcv's defaults. The factor may come first, and xt= names the basis."""
    label, basis = smooth_label(node, reader), "tp"
    if len(node.args) != 2:
        raise FormulaError(f"With bs='fs', {label} takes one covariate and one factor.")
    node, extras = without_option(without_option(node, "bs")[0], "xt")
    for extra in extras:
        match extra:
            case ast.Call(ast.Name("list"), [], [ast.keyword("bs", value)]) | value:
                basis = reader.literal(value)
    first, second = (_is_factor(reader.variable(part), reader) for part in node.args)
    arguments = node.args[::-1] if first and not second else node.args
    call = ast.Call(ast.Name("fs", ast.Load()), arguments, node.keywords)
    sizes = {} if any(keyword.arg == "knots" for keyword in node.keywords) else {"k": 10}
    return _free_curves(call, reader, {"bs": basis, **sizes})


def _independent_effects(node: ast.Call, reader: Reader) -> GroupSpec:
    """The factors among the covariates form the groups, and the numbers a slope."""
    label = smooth_label(node, reader)
    covariates, by, given = read_arguments(node, reader, ("bs", "k", "m"))
    for option in given.keys() - {"bs"}:
        # Published calls give these, although there is always one effect for each level.
        check_count(f"In {label}, {option}", given[option], DEFAULT_SIZE, FormulaError)
    factors = tuple(covariate for covariate in covariates if _is_factor(covariate, reader))
    if not factors:
        if len(covariates) != 1:
            raise FormulaError(
                f"With bs='re', {label} needs a factor. Put the grouping column inside factor(), "
                "or write (0 + x | g)."
            )
        factors, name = covariates, covariates[0].label
        warn(
            f"In {label}, the numbers of {name} count as labels, each with its own effect; mgcv "
            f"would fit one slope. Write (1 | {name}) to be sure."
        )
    if by and by.calls("ordered"):
        raise FormulaError(f"With bs='re', {label} takes no ordered by. Write (0 + dummy(f) || g).")
    term = (*([by] if by else []), *(slope for slope in covariates if slope not in factors))
    bar = EffectsSpec((term,), (), "diagonal" if term else "unstructured")
    return GroupSpec(product_label(factors), factors, (bar,))


def related_effects(
    terms: list[Product], factor: Expression, known: str, are_independent: bool, shown: str
) -> list[SmoothSpec]:
    """One term for the intercept, and one for each slope."""
    if len(terms) > 1 and not are_independent:
        raise FormulaError(f"With a known covariance, the effects of {shown} need '||'.")
    specs = []
    for term in terms:
        if len(term) > 1:
            raise FormulaError(f"In {shown}, write {product_label(term)} as a product, in I().")
        by = term[0] if term else None
        label = f"gr({factor.label}, by={by.label})" if by else f"gr({factor.label})"
        specs.append(SmoothSpec(label, "gr", (factor,), {"cov": known}, by))
    return specs
