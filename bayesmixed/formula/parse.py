"""From formula text to a `Formula` record."""

import ast
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from bayesmixed.common import FormulaError, check_choice, check_count, suggestion, warn
from bayesmixed.formula.algebra import Term, expand, split_outside_brackets
from bayesmixed.formula.aliases import DOT, Aliases
from bayesmixed.formula.expressions import Reader
from bayesmixed.formula.kinds import SMOOTH_KINDS
from bayesmixed.formula.random_smooths import read_random_smooth, related_effects
from bayesmixed.formula.records import (
    FACTORS,
    NO_COLUMNS,
    Columns,
    EffectsSpec,
    Expression,
    Formula,
    GroupSpec,
    Product,
    SerialSpec,
    SmoothSpec,
    product_label,
    term_text,
)
from bayesmixed.formula.response import measured, read_left_side
from bayesmixed.formula.serial import has_visit_sigmas, is_serial, read_serial
from bayesmixed.formula.smooths import read_smooth, smooth_label
from bayesmixed.formula.syntax import function_name

MAX_MASS_POINTS = 20
_NOT_INHERITED = ("offset", "cs")  # by the "." of a parameter's formula, nor is a serial term


def parse_formula(text: str, columns: Columns = NO_COLUMNS, mean: Formula | None = None) -> Formula:
    """After the `mean`, the left side is a parameter, whose name a covariate may have too."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ s(x)', not {text!r}.")
    reader = Reader(Aliases(text), columns)
    sides = reader.aliases.text.split("~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(f"A formula reads 'response ~ terms', with one '~'; got {text!r}.")
    if sides != split_outside_brackets(reader.aliases.text, "~"):
        raise FormulaError(f"The '~' in {text!r} must stand outside all brackets.")

    response = read_left_side(sides[0], reader)
    dot = functools.partial(_dot, reader, response, mean)
    terms: list[Product] = []
    smooths: dict[str, SmoothSpec] = {}
    groups: dict[frozenset[Expression], GroupSpec] = {}
    offsets: dict[str, Expression] = {}
    serial: list[SerialSpec] = []
    for term in _expand(_with_brackets(sides[1]), reader, offsets, dot):
        if len(term) == 1 and term[0].startswith("("):
            for group in _read_bar(term[0][1:-1], reader, offsets):
                if isinstance(group, SmoothSpec):
                    _add(smooths, group)
                else:
                    _merge(groups, group)
        elif (call := _special(term, reader, "s", "fs")) and (
            effects := read_random_smooth(call, reader)
        ):
            _merge(groups, effects)
        elif len(term) == 1 and is_serial(term[0]):
            serial.append(read_serial(term[0], reader))
        elif call := _special(term, reader, *SMOOTH_KINDS):
            _add(smooths, read_smooth(call, reader))
        else:
            terms.append(_product(term, reader))

    if len(serial) > 1:
        raise FormulaError(
            f"A model has one serial process. Keep {serial[0].label} or {serial[1].label}."
        )
    for group in groups.values():
        _check_scaling(group, smooths)
    if mean is None and (measured(response),) in terms:
        warn(f"The response {response.label} stands among the terms too; dropped it from them.")
        terms.remove((measured(response),))
    return Formula(
        text,
        response,
        (*terms,),
        (*smooths.values(),),
        (*groups.values(),),
        (*offsets.values(),),
        *serial,
    )


def _with_brackets(terms: str) -> str:
    """``y ~ 1 | g`` can mean one thing only. Before any other bare bar, lme4 would silently make
    all terms random, and pscl would start the formula of the zeros."""
    effects, *grouping = split_outside_brackets(terms, "|")
    return f"({terms})" if grouping and effects.strip() == "1" else terms


def _dot(reader: Reader, response: Expression, mean: Formula | None) -> str:
    """What "." stands for: all columns but the response's or, as in glmmTMB, the mean's terms."""
    aliases = reader.aliases
    if mean is None:
        others = [name for name in reader.columns.names if name not in response.columns]
        return " + ".join(map(aliases.column, others)) or "1"
    terms = aliases.aliased(mean.text).split("~")[1]
    if terms.strip() != DOT:
        warn(
            f"In the formula of {response.label}, '.' stands for the mean's terms, as in glmmTMB, "
            "and not for all columns. Write the terms out to be sure."
        )
    all_columns = functools.partial(_dot, reader, mean.response, None)
    products = expand(_with_brackets(terms), mean.text, all_columns).products
    inherited = [
        ":".join(term)
        for term in products
        if term
        and not any(part.partition("(")[0] in _NOT_INHERITED or is_serial(part) for part in term)
    ]
    return " + ".join(["0"] * (() not in products) + inherited) or "1"


def _add(smooths: dict[str, SmoothSpec], smooth: SmoothSpec) -> None:
    if smooths.setdefault(smooth.label, smooth) is not smooth:
        raise FormulaError(f"{smooth.label} stands twice in the formula. Keep one.")


def _merge(groups: dict[frozenset[Expression], GroupSpec], group: GroupSpec) -> None:
    known = groups.get(key := frozenset(group.factors))
    if known and known.mass_points + group.mass_points:
        raise FormulaError(f"With mass points, {group.name} takes one bracket only.")
    groups[key] = replace(known, bars=known.bars + group.bars) if known else group


def _expand(
    text: str, reader: Reader, offsets: dict[str, Expression], dot: Callable[[], str] | None = None
) -> list[Term]:
    """The products but for the offsets, which join `offsets`.

    As in R, an offset is no term: it counts once, wherever it stands and whatever its sign.
    """
    products, mentioned, subtracted = expand(text, reader.shown(text), dot)
    for name in (reader.aliases.values.get(part) for part in subtracted if DOT in text):
        if name is not None and name not in reader.columns.names:
            raise FormulaError(
                f"The data have no column {name!r} to take from '.'. "
                f"{suggestion(name, reader.columns.names)}"
            )
    for part in mentioned:
        if call := _special((part,), reader, "offset"):
            if len(call.args) != 1 or call.keywords:
                raise FormulaError(f"{reader.label(call)} must hold exactly one expression.")
            offsets[part] = reader.variable(call.args[0])
            if part in subtracted:
                warn(
                    f"{reader.label(call)} is added despite its minus sign, as in R. To subtract "
                    "it, put the sign inside the call. To be rid of it, delete it."
                )
            if any(part in term and len(term) > 1 for term in products):
                warn(
                    f"{reader.label(call)} has no coefficient, so it is added once and its "
                    "interactions are dropped, as in R. Write it as a term of its own."
                )
        elif part.startswith("(") and part in subtracted and (part,) not in products:
            warn(
                f"The random effect {reader.shown(part)} has a minus sign, so it is left out, "
                "although lme4 would fit it. Delete it, or write a plus sign."
            )
    return [term for term in products if offsets.keys().isdisjoint(term)]


def _grouping_products(text: str, reader: Reader) -> list[Term]:
    return [term for term in expand(text, reader.shown(text)).products if term]


def _special(term: Term, reader: Reader, *names: str) -> ast.Call | None:
    """The term as a call, if it is a lone call to one of the named functions."""
    if len(term) != 1 or term[0].partition("(")[0] not in names:
        return None
    node = reader.syntax(term[0])
    return node if isinstance(node, ast.Call) and function_name(node) in names else None


def _product(term: Term, reader: Reader) -> Product:
    for part in term:
        if part.partition("(")[0] in ("", "offset", *SMOOTH_KINDS) or is_serial(part):
            raise FormulaError(
                f"{reader.aliases.restore(part)} cannot stand inside an interaction or a bar "
                "like this. Add it to the formula as a term of its own."
                + " For a curve in each group, write g + s(x, by=g)."
                * part.startswith("s(")
            )
    return tuple(reader.variable(reader.syntax(part)) for part in term)


def _read_bar(
    text: str, reader: Reader, offsets: dict[str, Expression]
) -> list[GroupSpec] | list[SmoothSpec]:
    shown = f"({reader.aliases.restore(text)})"
    left, *middle, right = split_outside_brackets(text, "|")
    if middle not in ([], [""]):
        raise FormulaError(f"{shown} has several bars. Write one bracket for each group.")

    terms, scaled = [], []
    if "offset(" in left:
        warn(
            f"The offset in {shown} is added to the whole predictor, as in lme4, and does not "
            "vary by group. Write it outside the bracket."
        )
    for term in _expand(left, reader, offsets):
        if call := _special(term, reader, *SMOOTH_KINDS):
            scaled.append(smooth_label(call, reader))
            if any(keyword.arg != "by" for keyword in call.keywords):
                raise FormulaError(
                    f"In {shown}, write {scaled[-1]} without options: it scales the formula's "
                    "own smooth, which carries them."
                )
        else:
            terms.append(_product(term, reader))
    if any(factor.calls("cs") for term in terms for factor in term):
        raise FormulaError(f"cs() cannot stand in {shown}. Add it as a term of its own.")
    options: dict[str, Any] = {}
    known = None  # the name of a covariance among the levels
    products = _grouping_products(right, reader)
    if len(products) == 1 and products[0][0].startswith("gr(") and len(products[0]) == 1:
        grouping, *given = split_outside_brackets(products[0][0][3:-1], ",")
        products = _grouping_products(grouping, reader)
        node = reader.syntax(f"gr({','.join(given)})")
        if not isinstance(node, ast.Call) or node.args:
            raise FormulaError(f"In {shown}, give the options of gr() by name.")
        for keyword in node.keywords[:]:
            if keyword.arg == "cov" and getattr(keyword.value, "id", "").startswith("_c"):
                known = reader.variable(keyword.value).value
                node.keywords.remove(keyword)
        options = reader.options(node, "gr()", ("cov", "dist", "points"))
    factors = [_product(term, reader) for term in products]
    if not factors or not (terms or scaled):
        raise FormulaError(f"{shown} needs effects before the bar and a grouping column after it.")
    if known is not None:
        if scaled or options or len(factors) > 1 or len(factors[0]) > 1:
            raise FormulaError(
                f"In {shown}, a known covariance takes one grouping column, normal effects and no "
                "scaled curve."
            )
        return related_effects(terms, factors[0][0], known, bool(middle), shown)
    covariance = options.get("cov", "diagonal" if middle else "unstructured")
    choices = ["identity", "diagonal"] + ["unstructured"] * (not middle)
    check_choice(f"covariance in {shown}:", covariance, choices, FormulaError)
    bar = EffectsSpec(tuple(terms), tuple(scaled), covariance)
    points = _mass_points(options, bar, shown)
    return [GroupSpec(product_label(product), product, (bar,), points) for product in factors]


def _mass_points(options: dict[str, Any], bar: EffectsSpec, shown: str) -> int:
    distribution = options.get("dist", "normal")
    check_choice(f"distribution in {shown}:", distribution, ("normal", "mass"), FormulaError)
    if distribution == "normal":
        if "points" in options:
            raise FormulaError(
                f"In {shown}, points needs dist='mass'. For quadrature: ml(points=)."
            )
        return 0
    points = options.get("points", 3)
    check_count(f"In {shown}, points", points, 2, FormulaError)
    if points > MAX_MASS_POINTS:
        raise FormulaError(f"In {shown}, take at most {MAX_MASS_POINTS} points.")
    if () not in bar.terms or bar.scaled or (len(bar.terms) > 1 and not bar.correlated):
        raise FormulaError(
            f"In {shown}: a mass point carries an intercept and any slopes together. Keep the "
            "intercept, and write a single bar, without cov= or a scaled curve."
        )
    return points


def _check_scaling(group: GroupSpec, smooths: dict[str, SmoothSpec]) -> None:
    for label in (label for bar in group.bars for label in bar.scaled):
        if label not in smooths:
            hint = f" {suggestion(label, smooths)}" if smooths else ""
            raise FormulaError(
                f"{group.name} scales {label}, which is not a term of the formula. "
                f"Add '+ {label}'.{hint}"
            )


def parse_formulas(texts: str | Sequence[str], columns: Columns) -> tuple[Formula, ...]:
    """In the later ones, the parameter's name stands for the response."""
    texts = list(texts) if isinstance(texts, list | tuple) else [texts]  # type: ignore[list-item]
    if not texts:
        raise FormulaError("The list of formulas is empty. Start it with 'response ~ terms'.")
    mean = parse_formula(texts[0], columns)
    spellings = {frozenset(group.factors): group for group in mean.groups}
    read = functools.partial(_of_parameter, columns=columns, mean=mean, spellings=spellings)
    others = [read(text) for text in texts[1:]]
    if mean.serial and mean.serial.time and has_visit_sigmas(mean.serial):
        others = _with_visit_sigmas(others, mean.serial.time, columns, read)
    return mean, *others


def _with_visit_sigmas(
    formulas: list[Formula], visit: Expression, columns: Columns, read: Callable[[str], Formula]
) -> list[Formula]:
    """With the visit as a factor in the formula of σ, which is added if there is none."""
    is_labelled = visit.kind == "column" and visit.value in columns.names
    term = term_text(visit)
    if not (visit.calls(*FACTORS) or (is_labelled and columns.holds_labels(visit.value))):
        term = f"C({term})"
    added = read(f"sigma ~ 0 + {term}")
    if not (given := [formula for formula in formulas if formula.response == added.response]):
        return [*formulas, added]
    spellings = [term for term in given[0].parametric_factors() if term.columns == visit.columns]
    if added.terms[0][0] in spellings or any(term.calls(*FACTORS) for term in spellings):
        return formulas
    return [read(f"{each.text} + {term}") if each is given[0] else each for each in formulas]


def _of_parameter(
    text: str, columns: Columns, mean: Formula, spellings: dict[frozenset[Expression], GroupSpec]
) -> Formula:
    if isinstance(text, str) and text.lstrip().startswith("~"):
        raise FormulaError(
            f"Name the parameter that {text!r} is for, as in 'sigma {text.strip()}'."
        )
    formula, response = parse_formula(text, columns, mean), mean.response
    if formula.response.kind != "column":
        raise FormulaError(
            f"In {text!r}, write the parameter's name alone before the '~'. Its predictor is of "
            "its logarithm, or of a probability's logit, already."
        )
    if formula.serial:
        raise FormulaError(f"{formula.serial.label} belongs in the first formula, not in {text!r}.")
    if set(measured(response).columns) <= {*formula.covariate_columns(), *formula.group_columns()}:
        raise FormulaError(
            f"{text!r} uses the response {response.label}, whose distribution cannot depend on "
            "its own value. Use the covariates that predict it instead."
        )
    # a:b and b:a are one grouping factor, which keeps its first spelling.
    groups = []
    for group in formula.groups:
        first = spellings.setdefault(frozenset(group.factors), group)
        groups.append(replace(group, name=first.name, factors=first.factors))
    return replace(formula, groups=tuple(groups))
