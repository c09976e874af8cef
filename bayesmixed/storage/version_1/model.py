"""Version 1's structure and family, as the record `model`."""

from typing import Any

Plain = dict[str, Any]

_STAGE = "`stage`"  # the hidden factor that held an ordinal row's stage


def model(structure: Any, family: list[Any]) -> Plain:
    name, link, categories = family
    predictor = {
        "parameter": None,
        "formula": _formula(structure.formula),
        "parametric": {
            "coding": _coding(structure.fixed.parametric),
            "transform": structure.fixed.transform,
            "is_intercept": structure.fixed.constant,
        },
        "smooths": list(map(_smooth, structure.smooths)),
        "whole_smooths": list(map(_smooth, structure.whole_smooths)),
        "grouping_factors": list(map(_grouping_factor, structure.groups)),
    }
    return {
        "family": {"name": name, "link": link, "categories": categories},
        "predictors": [predictor],
        "precision": None,
        "select": structure.select,
        "learnt": _learnt(structure.learnt),
    }


def _learnt(old: dict[str, Any]) -> Plain:
    quantities, clocks, moments, polynomials = [], [], [], []
    for key, value in old.items():
        prefix, _, name = key.partition(":")
        if prefix == "kind":
            quantities.append({"column": name, "holds": value})
        elif prefix == "zone":
            clocks.append({"column": name, "zone": value or None})
        elif prefix == "moments":
            mean, deviation = value.tolist()
            moments.append({"expression": name, "mean": mean, "deviation": deviation})
        elif prefix != "origin":
            polynomials.append({"expression": key, "coefficients": value})
    return {
        "quantities": quantities,
        "time_origin": old.get("origin:"),
        "clocks": clocks,
        "moments": moments,
        "polynomials": polynomials,
    }


def _formula(old: Any) -> Plain:
    return {
        "text": old.text,
        "response": _expression(old.response),
        "parametric_terms": list(map(_product, old.terms)),
        "smooth_terms": list(map(_smooth_term, old.smooths)),
        "group_terms": list(map(_group_term, old.groups)),
        "offsets": list(map(_expression, old.offsets)),
    }


def _expression(old: Any) -> Plain:
    common = {"kind": old.kind, "label": old.label}
    if old.kind == "call":
        return common | {"function": old.value, "arguments": list(map(_expression, old.arguments))}
    return common | {"name" if old.kind == "column" else "value": old.value}


def _product(factors: list[Any]) -> Plain:
    return {"factors": list(map(_expression, factors))}


def _smooth_term(old: Any) -> Plain:
    return {
        "label": old.label,
        "function": old.kind,
        "covariates": list(map(_expression, old.covariates)),
        "by": None if old.by is None else _expression(old.by),
        "options": old.options,
    }


def _group_term(old: Any) -> Plain:
    bars = [
        {
            "terms": list(map(_product, bar.terms)),
            "scaled_smooths": bar.scaled,
            "covariance": bar.covariance,
            "curve": None if bar.curve is None else _smooth_term(bar.curve),
        }
        for bar in old.bars
    ]
    return {
        "name": old.name,
        "factors": list(map(_expression, old.factors)),
        "bars": bars,
        "mass_points": old.mass_points,
    }


def _coding(old: Any) -> Plain:
    factors = [
        {"expression": label, "levels": levels}
        for label, levels in old.levels.items()
        if label != _STAGE
    ]
    return {
        "columns": list(map(_coded_column, old.columns)),
        "factors": factors,
        "stages": len(old.levels[_STAGE]) - 1 if _STAGE in old.levels else 0,
    }


def _coded_column(old: Any) -> Plain:
    parts, stage = [], None
    for expression, position in old.parts:
        if expression.label == _STAGE:
            stage = position
        else:
            parts.append({"expression": _expression(expression), "position": position})
    return {"label": old.label, "term": old.term, "parts": parts, "stage": stage, "sign": old.sign}


def _smooth(old: Any) -> Plain:
    known_at = getattr(old, "known_at", [])  # added after the first release
    return {
        "term": old.spec.label,
        "basis": _basis(old.basis),
        "levels": old.levels,
        "by_levels": old.by_levels,
        "by_position": old.by_index,
        "known_at": [{"values": values} for values in known_at],
    }


def _basis(old: Any) -> Plain:
    return {
        "kind": "columns",
        "functions": _functions(old.raw),
        "transform": old.transform,
        "trend_columns": old.free,
        "penalties": old.strengths,
        "random_walk": None if old.walk is None else _random_walk(old.walk),
    }


def _random_walk(old: Any) -> Plain:
    return {
        "order": old.order,
        "step_size": old.step_size,
        "detrending": old.detrending,
        "from_steps": old.from_steps,
    }


def _functions(old: Any) -> Plain:
    if old.type == "BSplines":
        return {"kind": "b_splines", "knots": old.knots, "degree": old.degree, "cyclic": old.cyclic}
    if old.type == "Radial":
        return {"kind": "radial", "knots": old.knots, "contrasts": old.contrasts}
    if old.type == "Indicators":
        return {"kind": "indicators", "count": old.size}
    margins = [
        {"functions": _functions(margin), "reduction": reduction}
        for margin, reduction in zip(old.margins, old.reductions, strict=True)
    ]
    return {"kind": "tensor", "margins": margins}


def _grouping_factor(old: Any) -> Plain:
    covariates = [
        {"kind": "curve", "smooth": _smooth(bar)}
        if bar.type == "Smooth"
        else {"kind": "parametric", "coding": _coding(bar)}
        for bar in old.bars
    ]
    numbers = old.blocks.tolist(), old.scales.tolist(), old.spreads.tolist()
    effects = [
        {
            "label": label,
            "variance": variance,
            "block": block,
            "scaled_smooth": None if scale == -1 else scale,
            "spread": spread,
        }
        for label, variance, block, scale, spread in zip(
            old.effects, old.deviations, *numbers, strict=True
        )
    ]
    return {
        "levels": old.levels,
        "covariates": covariates,
        "effects": effects,
        "transform": old.transform,
    }
