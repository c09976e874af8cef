"""The families, by name."""

from bayesmixed.common import check_choice
from bayesmixed.families.bernoulli import Bernoulli
from bayesmixed.families.binomial import Binomial
from bayesmixed.families.cluster_t import ClusterT
from bayesmixed.families.cumulative import Cumulative
from bayesmixed.families.gamma import Gamma
from bayesmixed.families.gaussian import Gaussian
from bayesmixed.families.lognormal import LogNormal
from bayesmixed.families.negbinomial import NegativeBinomial
from bayesmixed.families.poisson import Poisson
from bayesmixed.families.protocol import Family
from bayesmixed.families.quasipoisson import QuasiPoisson
from bayesmixed.families.sequential import Sequential
from bayesmixed.families.student import Student

_TABLE: list[type[Family]] = [
    Gaussian,
    Student,
    ClusterT,
    Bernoulli,
    Binomial,
    Poisson,
    QuasiPoisson,
    NegativeBinomial,
    Gamma,
    LogNormal,
    Cumulative,
    Sequential,
]
FAMILIES = {family.name: family for family in _TABLE}


def find_family(name: str, link: str | None = None) -> Family:
    check_choice("family", name, FAMILIES)
    family = FAMILIES[name]
    link = family.links[0] if link is None else link
    check_choice(f"link for the {name} family:", link, family.links)
    return family(link)
