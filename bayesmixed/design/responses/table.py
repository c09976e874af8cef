"""Which kind of response a family has."""

from bayesmixed.design.responses.hazard import Hazard
from bayesmixed.design.responses.protocol import ResponseKind
from bayesmixed.design.responses.thresholds import Stages
from bayesmixed.design.responses.trials import Trials
from bayesmixed.families.protocol import Family


def response_kind(family: Family) -> ResponseKind:
    is_binomial = family.support == "binary" and not family.declared
    kinds = {Hazard: family.is_hazard, Stages: family.is_ordinal, Trials: is_binomial}
    return next((kind for kind, suits in kinds.items() if suits), ResponseKind)(family)
