"""The families, by their names here and in other packages."""

import ast

from bayesmixed.common import FormulaError, check_choice
from bayesmixed.families.beta import Beta
from bayesmixed.families.beta_binomial import BetaBinomial
from bayesmixed.families.binomial import Bernoulli, Binomial
from bayesmixed.families.categorical import Categorical
from bayesmixed.families.censored import Censored
from bayesmixed.families.cluster_t import ClusterT
from bayesmixed.families.cox import Cox
from bayesmixed.families.cumulative import Cumulative, EquidistantCumulative
from bayesmixed.families.gamma import Gamma
from bayesmixed.families.gaussian import Gaussian
from bayesmixed.families.hurdle import (
    HurdleGamma,
    HurdleLogNormal,
    HurdleNegativeBinomial,
    HurdlePoisson,
)
from bayesmixed.families.lognormal import LogNormal
from bayesmixed.families.negbinomial import NegativeBinomial
from bayesmixed.families.poisson import Poisson
from bayesmixed.families.protocol import Family
from bayesmixed.families.quasipoisson import QuasiPoisson
from bayesmixed.families.sequential import EquidistantSequential, Sequential
from bayesmixed.families.specific_cumulative import SpecificCumulative
from bayesmixed.families.student import Student
from bayesmixed.families.variants import KnownNoise, varied
from bayesmixed.families.weibull import Weibull
from bayesmixed.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from bayesmixed.formula.records import Expression
from bayesmixed.formula.response import CENSORING

_TABLE: list[type[Family]] = [
    Gaussian,
    Student,
    ClusterT,
    Bernoulli,
    Binomial,
    BetaBinomial,
    Poisson,
    QuasiPoisson,
    NegativeBinomial,
    ZeroInflatedPoisson,
    ZeroInflatedNegativeBinomial,
    HurdlePoisson,
    HurdleNegativeBinomial,
    HurdleGamma,
    HurdleLogNormal,
    Gamma,
    LogNormal,
    Weibull,
    Beta,
    Cumulative,
    EquidistantCumulative,
    SpecificCumulative,
    Sequential,
    EquidistantSequential,
    Categorical,
    Cox,
]
FAMILIES = {family.name: family for family in _TABLE}

# Those of R, mgcv, glmmTMB, brms and Bambi.
_OTHER_NAMES = {
    "Gamma": "gamma",
    **dict.fromkeys(("nbinom2", "nb", "negativebinomial"), "negbinomial"),
    **dict.fromkeys(("scat", "t_family", "t"), "student"),
    **dict.fromkeys(("Beta", "beta_family", "betar"), "beta"),
    "betabinomial": "beta_binomial",
    "zero_inflated_negativebinomial": "zero_inflated_negbinomial",
    "hurdle_negativebinomial": "hurdle_negbinomial",
    "sratio": "sequential",
    **dict.fromkeys(("multinom", "multinomial"), "categorical"),
    "cox.ph": "cox",
}
_OTHER_LINKS = {"Gamma": "inverse"}


def find_family(text: str, link: str | None = None) -> Family:
    """By its name, or by R's call such as ``Gamma(link=log)``."""
    written, options = _read_call(text)
    name = _OTHER_NAMES.get(written, written)
    check_choice("family", name, [known for known in FAMILIES if "(" not in known])
    is_ordinal = FAMILIES[name].support == "ordinal"
    for option in options:
        check_choice(f"option of {written}():", option, ["link", *["threshold"] * is_ordinal])
    threshold = options.get("threshold", "flexible")
    if (variant := f"{name}(threshold={threshold!r})") not in FAMILIES:
        check_choice("kind of threshold", threshold, ("flexible", "equidistant"))
    family = FAMILIES.get(variant, FAMILIES[name])
    if link is not None and options.setdefault("link", link) != link:
        raise ValueError(f"The family {text!r} and link={link!r} disagree. Give the link once.")
    link = options.get("link", _OTHER_LINKS.get(written, family.links[0]))
    check_choice(f"link for the {name} family:", link, family.links)
    return family(link)


def family_by_default(response: Expression) -> str:
    if response.calls("Surv"):
        # Their coefficients have opposite signs, so no default could suit all readers.
        raise FormulaError(
            f"{response.label} is a time to an event, so name its family: 'cox' for log hazard "
            "ratios, as in coxph, or 'weibull', 'lognormal' or 'gaussian' for effects on the time, "
            "as in survreg."
        )
    return "gaussian"


def _read_call(text: str) -> tuple[str, dict[str, str]]:
    """The name and the options, which are words with or without quotes. Nothing is evaluated."""
    name, bracket, rest = text.partition("(")
    if not bracket:
        return text, {}
    try:
        call = ast.parse(f"family({rest[:200]}", mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        call = None
    options: list[tuple[str, str]] = []
    if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and len(rest) <= 200:
        given = [("link", node) for node in call.args] + [(k.arg, k.value) for k in call.keywords]
        options = [(str(key), ast.unparse(node).strip("'")) for key, node in given]
        if len(dict(options)) == len(options):
            return name.strip(), dict(options)
    raise ValueError(f"Cannot read the family {text!r}. Write a name, or 'Gamma(link=log)'.")


def for_response(family: Family, response: Expression) -> Family:
    """The family with the response's censoring or standard errors."""
    if response.calls("se"):
        if family.mean_link != family.link or family.support != "real" or not family.tail:
            raise FormulaError(
                f"The {family.name} family has no σ for se() to give. Use 'gaussian' or 'student'."
            )
        return varied(KnownNoise, family)
    if not response.calls(*CENSORING) or family.is_censored:
        return family
    if not family.tail:
        able = [name for name, other in FAMILIES.items() if other.tail]
        raise FormulaError(
            f"The {family.name} family cannot be censored. Use cox, {', '.join(able)}."
        )
    return varied(Censored, family)


def written(family: Family) -> str:
    """As the argument of `Model`, with the link unless that is the default."""
    if family.link == family.links[0]:
        return family.name
    name, _, options = family.name.removesuffix(")").partition("(")
    return f"{name}({options}{', ' * bool(options)}link={family.link})"
