"""Which family to turn to when one does not suit the data."""

from bayesmixed.families.protocol import Family
from bayesmixed.families.table import FAMILIES

# By what the data need, and then by the family that fails to give it.
_RELATIVES = {
    "more dispersion": {
        "poisson": "negbinomial",
        "binomial": "beta_binomial",
        "zero_inflated_poisson": "zero_inflated_negbinomial",
        "hurdle_poisson": "hurdle_negbinomial",
    },
    "less dispersion": {"poisson": "quasipoisson", "negbinomial": "quasipoisson"},
    "more zeros": {"poisson": "zero_inflated_poisson", "negbinomial": "zero_inflated_negbinomial"},
    "fewer zeros": {"poisson": "hurdle_poisson", "negbinomial": "hurdle_negbinomial"},
    "a longer right tail": {
        **dict.fromkeys(("gaussian", "student", "gamma", "weibull"), "lognormal"),
        "hurdle_gamma": "hurdle_lognormal",
    },
    "a shorter right tail": {
        "lognormal": "gamma",
        "gamma": "weibull",
        "hurdle_lognormal": "hurdle_gamma",
    },
    "heavier tails": {"gaussian": "student"},
    "a formula for the spread": {"cluster_t": "student", "quasipoisson": "negbinomial"},
}
_SPREADS = ("sigma", "alpha", "phi", "scale")


def relative(family: Family, need: str) -> Family | None:
    """One that takes the same response and formulas, with the same link if it has that."""
    if (name := _RELATIVES[need].get(family.name)) is None:
        return None
    other = FAMILIES[name]
    cure = other(family.link if family.link in other.links else other.links[0])
    if family.is_censored and not other.tail:
        return None
    free = {parameter.name for parameter in cure.declared if not parameter.obstacle}
    return cure.with_predictors(family.modelled) if free >= set(family.modelled) else None


def spread_parameter(family: Family) -> str | None:
    """The one whose formula lets the rows' spread vary."""
    if family.is_nominal:  # its parameters are named by the data
        return None
    return next((p.name for p in family.declared if p.name in _SPREADS and not p.obstacle), None)


def is_limit_of(family: Family, other: Family) -> bool:
    """Whether it is the other with one parameter at the end of its range."""
    needs = "more dispersion", "more zeros", "heavier tails"
    return any(_RELATIVES[need].get(family.name) == other.name for need in needs)


def is_case_of(family: Family, other: Family) -> bool:
    """Whether it is the other or a limit of that, and has the same link."""
    return (family.name == other.name or is_limit_of(family, other)) and family.link == other.link
