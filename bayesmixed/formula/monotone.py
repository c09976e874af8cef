"""Reading ``s(x, monotone="increasing")``, and scam's spellings of it."""

from bayesmixed.common import FormulaError, check_choice
from bayesmixed.formula.bases import Options, basis_options

DIRECTIONS = {"increasing": 1, "decreasing": -1}
_OF_SCAM = {"mpi": "increasing", "mpd": "decreasing"}


def asks_for_monotone(given: Options) -> bool:
    return "monotone" in given or given.get("bs") in _OF_SCAM


def monotone_options(label: str, given: Options, covariates: int) -> Options:
    """Those of a P-spline, and the direction."""
    given = dict(given)
    if (basis := given.pop("bs", "ps")) in _OF_SCAM:
        if given.setdefault("monotone", _OF_SCAM[basis]) != _OF_SCAM[basis]:
            raise FormulaError(f"In {label}, bs={basis!r} sets the direction. Remove monotone=.")
        basis = "ps"
    check_choice(f"direction of {label}:", given["monotone"], DIRECTIONS, FormulaError)
    if basis != "ps" or covariates > 1 or given.get("fx"):
        raise FormulaError(
            f"{label} can be monotone only as a penalised P-spline of one covariate. Remove bs= "
            "and fx=, or the constraint."
        )
    options = basis_options(label, given | {"bs": "ps"}, covariates)
    if not options["order"]:
        raise FormulaError(f"{label} is monotone, so its penalty needs an order of at least 1.")
    return options
