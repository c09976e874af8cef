"""The families and the links that each takes."""

from dataclasses import dataclass
from typing import NamedTuple

from bayesmixed.common import Array, check_choice
from bayesmixed.families.density import row_terms


class RowTerms(NamedTuple):
    log_density: Array
    score: Array
    weight: Array
    parameter_gradient: Array


@dataclass(frozen=True)
class Family:
    name: str
    link: str
    parameters: tuple[str, ...]

    def terms(self, y: Array, predictor: Array, parameters: Array) -> RowTerms:
        return RowTerms(*row_terms(y, predictor, parameters))


_FAMILIES = {"gaussian": (("identity",), ("sigma",))}


def find_family(name: str, link: str | None) -> Family:
    check_choice("family", name, _FAMILIES)
    links, parameters = _FAMILIES[name]
    link = links[0] if link is None else link
    check_choice(f"link for the {name} family:", link, links)
    return Family(name, link, parameters)
