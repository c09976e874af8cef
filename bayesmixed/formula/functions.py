"""The functions that a formula may call, with R's names for their arguments."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmixed.formula.records import Expression

NULL = Expression("NULL", "constant", None)
SEVERAL = "..."  # any number of unnamed arguments, which are kept as one call to c()


class Signature(NamedTuple):
    """`variables` have a value in each row, and are required. The others are settings."""

    variables: tuple[str, ...]
    settings: tuple[str, ...] = ()
    by_name: tuple[str, ...] = ()  # settings that cannot be given by position

    @property
    def names(self) -> tuple[str, ...]:
        return self.variables + self.settings + self.by_name


_X = ("x",)
_ELEMENTWISE = {
    name: getattr(np, name)
    for name in (
        *("abs", "sqrt", "square", "exp", "expm1", "log", "log2", "log10", "log1p"),
        *("sin", "cos", "tan", "tanh", "floor", "ceil", "sign"),
        *("asin", "acos", "atan", "sinh", "cosh", "asinh", "atanh", "trunc"),
    )
} | {"qlogis": special.logit, "plogis": special.expit}
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGICAL = (*COMPARISONS, "logical_and", "logical_or", "logical_not", "is_in")
ROUNDING = ("cut", "floor", "ceil", "trunc", "round", "sign", "as.integer", "floor_divide")
# Operators go by the names of their NumPy functions.
_OPERATORS = {
    name: getattr(np, name)
    for name in (
        *("add", "subtract", "multiply", "divide", "power", "remainder", "floor_divide"),
        *("negative", "positive", "logical_and", "logical_or", "logical_not", *COMPARISONS),
    )
}
NUMPY_FUNCTIONS = _ELEMENTWISE | _OPERATORS | {"minimum": np.minimum, "maximum": np.maximum}

SUMMARIES = ("mean", "median", "sd", "min", "max", "range", "quantile")
VECTORS = ("c", "seq", "from_to", *SUMMARIES)
MULTI_COLUMN = ("poly", "ns", "bs", "dummy")  # they give several columns
FUNCTIONS = {
    **dict.fromkeys((*_ELEMENTWISE, "I", "center", "cs"), Signature(_X)),
    **dict.fromkeys(("as.numeric", "as.integer", "as.character", "droplevels"), Signature(_X)),
    **dict.fromkeys(("minimum", "maximum"), Signature(("x", "y"))),
    "cbind": Signature(("successes", "failures")),
    "log": Signature(_X, ("base",)),
    "round": Signature(_X, ("digits",)),
    "scale": Signature(_X, ("center", "scale")),
    "ifelse": Signature(("test", "yes", "no")),
    "poly": Signature(_X, ("degree",), ("raw",)),
    "ns": Signature(_X, ("df", "knots", "intercept", "Boundary.knots")),
    "bs": Signature(_X, ("df", "knots", "degree", "intercept", "Boundary.knots")),
    "dummy": Signature(("f",), ("levelsToKeep",)),
    "C": Signature(("object",), ("contr",)),
    "factor": Signature(_X, ("levels", "labels"), ("ordered",)),
    "ordered": Signature(_X, ("levels", "labels")),
    "relevel": Signature(_X, ("ref",)),
    "cut": Signature(
        _X, ("breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result")
    ),
    "interaction": Signature((SEVERAL,), (), ("drop", "sep", "lex.order")),
    **dict.fromkeys(SUMMARIES, Signature(_X, (), ("na.rm",))),
    "quantile": Signature(_X, ("probs",), ("na.rm",)),
    "seq": Signature((), ("from", "to", "by"), ("length.out",)),
}
SYNONYMS = {
    "pmin": "minimum",
    "pmax": "maximum",
    "ceiling": "ceil",
    "as.double": "as.numeric",
    "as.ordered": "ordered",
}
# Other packages' terms, and how they are written here.
ELSEWHERE = {
    "strata": "give each stratum g its own baseline hazard: g + s(log(time), by=g).",
    "frailty": "write (1 | group). Its frailties are lognormal, where coxph's default is gamma.",
    "cluster": "write (1 | group), which models the dependence that robust errors only allow for.",
    "t2": "write te(), or s(x) + s(z) + ti(x, z).",
    "pspline": "write s(x).",
    "tt": "let the term depend on the time's own column, as in x:log(time) or s(time, by=x).",
    **dict.fromkeys(("ar1", "corAR1"), "write ar(time, group)."),
    **dict.fromkeys(("ma", "arma"), "write ar(time, group, p=2). There are no moving averages."),
}
# What only an operator or the package itself can spell.
_UNNAMED = {
    "is_in": Signature(_X, ("table",)),
    "from_to": Signature((), ("from", "to")),
    "contrasts": Signature(_X),
    **{name: Signature(("x", "y")[: function.nin]) for name, function in _OPERATORS.items()},
}
SIGNATURES = FUNCTIONS | _UNNAMED


def argument(call: Expression, name: str) -> Expression | None:
    """A call keeps its arguments in its signature's order, with NULL for those not given."""
    given = dict(zip(SIGNATURES[call.value].names, call.arguments, strict=False)).get(name, NULL)
    return None if given.kind == "constant" and given.value is None else given
