"""The functions that make penalised terms, with the arguments that each takes."""

from typing import NamedTuple

from bayesmixed.formula.bases import SPLINE_DEFAULTS, Options

MAX_COVARIATES = 4
# The options that a term has only where they apply.
WITHOUT_DEFAULT = ("fx", "penalties", "trend", "monotone")


class SmoothKind(NamedTuple):
    options: tuple[str, ...]
    covariates: range = range(1, 2)
    defaults: Options | None = None  # of all options, unless they depend on a spline's basis
    # What the covariates are: "numbers", "labels" in no order, or "clusters". A term over clusters
    # is a random effect, which a prediction can leave out or average over.
    over: str = "numbers"

    @classmethod
    def plain(cls, covariates: int = 1, over: str = "numbers", **defaults: object) -> "SmoothKind":
        return cls(tuple(defaults), range(covariates, covariates + 1), defaults, over)


_CURVE = ("k", "bs", "m", *SPLINE_DEFAULTS)
_SEVERAL = range(1, MAX_COVARIATES + 1)
SMOOTH_KINDS = {
    "s": SmoothKind((*_CURVE, "fx", "monotone"), _SEVERAL),
    "te": SmoothKind((*_CURVE, "fx", "d", "neighbours"), _SEVERAL),
    "ti": SmoothKind((*_CURVE, "fx", "d", "mc"), _SEVERAL),
    "fs": SmoothKind(_CURVE, range(2, 3)),
    "rw": SmoothKind.plain(order=1),
    "mrf": SmoothKind.plain(over="labels", graph=None),
    "gr": SmoothKind.plain(over="clusters", cov=None),
}
