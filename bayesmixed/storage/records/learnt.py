"""What the formulas' expressions learnt from the fitted rows, and apply to new ones."""

from typing import Any

import numpy as np

from bayesmixed.storage.plain import Plain, Record, require


def learnt_record(learnt: dict[str, Any]) -> Plain:
    quantities, clocks, moments, polynomials, frozen = [], [], [], [], []
    for key, value in learnt.items():
        prefix, _, name = key.partition(":")
        if prefix == "kind":
            quantities.append({"column": name, "holds": value})
        elif prefix == "zone":
            clocks.append({"column": name, "zone": value or None})
        elif prefix == "moments":
            moments.append({"expression": name, "mean": value[0], "deviation": value[1]})
        elif prefix == "values":
            frozen.append({"expression": name, "values": value})
        elif "poly" in key.partition("(")[0]:
            polynomials.append({"expression": key, "coefficients": value})
        elif prefix != "origin":
            raise TypeError(f"Cannot save what was learnt as {key!r}.")
    return {
        "quantities": quantities,
        "time_origin": learnt.get("origin:"),
        "clocks": clocks,
        "moments": moments,
        "polynomials": polynomials,
        "frozen": frozen,
    }


def learnt_from(record: Record) -> dict[str, Any]:
    learnt: dict[str, Any] = {}
    for quantity in record.records("quantities"):
        holds = quantity.choice("holds", ("number", "date", "duration"))
        learnt[f"kind:{quantity.text('column')}"] = holds
    if record.is_null("time_origin"):
        require("date" not in learnt.values(), "dates have an origin")
    else:
        learnt["origin:"] = record.text("time_origin")
    for clock in record.records("clocks"):
        zone = clock.optional_text("zone") or ""
        require(not zone.startswith("dateutil/"), "a zone names no file for pandas to open")
        learnt[f"zone:{clock.text('column')}"] = zone
    for moments in record.records("moments"):
        both = np.array([moments.number("mean"), moments.number("deviation", finite=False)])
        learnt[f"moments:{moments.text('expression')}"] = both
    for polynomial in record.records("polynomials"):
        coefficients = polynomial.floats("coefficients", (None, None))
        require(len(coefficients) == coefficients.shape[1], "a polynomial's matrix is square")
        learnt[polynomial.text("expression")] = coefficients
    for call in record.records("frozen") if record.has("frozen") else ():
        learnt[f"values:{call.text('expression')}"] = call.values("values", bool, int, float, str)
    return learnt
