"""The size and the knots of the smooths whose formula leaves them open.

Most first bases suffice, so the first step is cheap: one fit at fixed, weak penalties, whose
residuals hold only what the bases cannot follow. A term is suspect if they keep a pattern along
it, or if they favour another layout of its knots. Only then is the model fitted by REML, on its
bases and on each rival, and the likelihood decides. That repeats until no term is suspect.

No fitter's result enters, so all fitters of a model have the same bases.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import singledispatch

import numpy as np

from bayesmixed.common import DataError, redirected
from bayesmixed.design.design import Design
from bayesmixed.design.other_terms import Term, rebased, specs_of
from bayesmixed.families.gaussian import FREE_NOISE
from bayesmixed.families.table import find_family
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.likelihood.expansion.objective import ExpandedLikelihood
from bayesmixed.likelihood.expansion.peak import Peak, has_many_rows, peak_like, peak_of
from bayesmixed.likelihood.objectives.initial import faint_prior
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.search.maximise import Search, climb, make_objective, maximise
from bayesmixed.likelihood.search.pilot import with_pilot
from bayesmixed.likelihood.search.singularities import without_singularities
from bayesmixed.likelihood.search.starts import ONE_AT_A_TIME, STARTS
from bayesmixed.likelihood.smoothing.suspect_bases import (
    Leeway,
    Suspect,
    find_leeways,
    find_suspects,
    least_gain,
    size_of,
)
from bayesmixed.terms.knots import with_choice
from bayesmixed.threads import blas_threads

_NEEDED = 3.0  # what a pattern beyond doubt adds to a larger basis's log-likelihood
# A larger basis than this slows every fit, so it must gain 1 for so many more columns.
_LARGE, _COLUMNS_A_GAIN = 120, 50
_MAX_CHANGES = 6  # of one term
_FAILURES = (np.linalg.LinAlgError, DataError)


def with_chosen_bases(design: Design) -> Design:
    """The design itself if nothing changes."""
    specs = specs_of(design.structure)
    if any(spec.open for spec in specs.values()):
        design, specs = chosen_specs(design)
    return rebased(design, specs)


@singledispatch
def chosen_specs(design: Design) -> tuple[Design, dict[Term, SmoothSpec]]:
    """With a design that may have those bases already."""
    return (chosen := _chosen(design)), specs_of(chosen.structure)


def _chosen(design: Design) -> Design:
    leeways, quiet = find_leeways(design), redirected(lambda *_: None)
    with blas_threads(design.structure.uneliminated_size), np.errstate(all="ignore"), quiet:
        if not leeways or _suffices(design, leeways) or (search := rough_search(design)) is None:
            return design
        tries = dict.fromkeys(leeways, _MAX_CHANGES)
        while suspects := [s for s in _suspects_at(search, leeways) if tries[s.term]]:
            for suspect in suspects:
                if better := _better(design, search, suspect, leeways[suspect.term]):
                    tries[suspect.term] -= 1
                    design, search = better
                    break  # the others' patterns may have been this term's
                tries[suspect.term] = 0
            else:
                break
    return design


def _suffices(design: Design, leeways: dict[Term, Leeway]) -> bool:
    """As far as a fit at fixed variances can tell."""
    if has_many_rows(design):  # every fitter needs their peak anyway
        return False
    try:
        objective = _objective(replace(design, equations="rough"), has_pilot=False)
        coordinates = Coordinates(objective.design)
        theta = coordinates.theta(coordinates.start())
        if design.family.has_noise:  # large effects would leave the residuals mostly theirs
            theta = theta.replace(roots=4 * theta.roots)
        return not find_suspects(objective, coordinates, theta, leeways)
    except _FAILURES:
        return False


def _better(
    design: Design, search: Search, suspect: Suspect, leeway: Leeway
) -> tuple[Design, Search] | None:
    """The best rival, if it gains enough."""
    spec, best, least = specs_of(design.structure)[suspect.term], None, search.minimum.value
    for rival in _rivals(spec, suspect, leeway):
        try:
            other = rebased(design, {suspect.term: rival})
        except _FAILURES:
            continue
        is_larger, is_moved = (rival.options[name] != spec.options[name] for name in ("k", "knots"))
        # A pattern beyond doubt needs the larger basis, even if the likelihood would smooth much
        # of it away: the bands then allow for it.
        price = least_gain(spec, is_larger, is_moved) - _NEEDED * (is_larger and suspect.is_plain)
        price += max(size_of(rival) - max(size_of(spec), _LARGE), 0) / _COLUMNS_A_GAIN
        if (fit := rough_search(other, design)) is not None and fit.minimum.value + price < least:
            best, least = (other, fit), fit.minimum.value + price
    return best


def _rivals(spec: SmoothSpec, suspect: Suspect, leeway: Leeway) -> Iterator[SmoothSpec]:
    sized, most = [spec], leeway.most if suspect.is_plain else leeway.ample
    for sizes in suspect.trials if "k" in spec.open else ():
        affordable = _affordable(spec, sizes, leeway, most)
        sized.append(with_choice(spec, "k", dict(enumerate(affordable))))
    layouts = dict.fromkeys(name for names in leeway.layouts.values() for name in names)
    rivals = [spec]
    for base, name in itertools.product(sized, [None, *layouts]):
        by_margin = {index: name for index, names in leeway.layouts.items() if name in names}
        rival = with_choice(base, "knots", by_margin)
        if all(rival.options != other.options for other in rivals):
            rivals.append(rival)
            yield rival


def _affordable(spec: SmoothSpec, asked: list[int], leeway: Leeway, most: int) -> list[int]:
    """As far as the values and the limits allow."""
    present = [margin.options["k"] for margin in margins_of(spec)]
    sizes = np.maximum(present, np.minimum(asked, list(map(len, leeway.distinct))))
    while math.prod(sizes.tolist()) > most and (sizes > present).any():
        sizes[np.argmax(sizes / present)] -= 1
    return list(sizes.tolist())


def _objective(design: Design, has_pilot: bool) -> Objective:
    """A restricted likelihood that every model has, even where its own fitters need another."""
    if design.family.is_quasi:
        design = replace(design, family=find_family("negbinomial", design.family.link))
    elif design.family.clusters != "normal":
        design = replace(design, family=FREE_NOISE)
    prior = faint_prior(design)
    design = with_pilot(design, prior) if has_pilot else design
    return without_singularities(make_objective(design, True, prior))


def _expanded_search(design: Design, peak: Peak) -> Search:
    objective = ExpandedLikelihood(design, peak.expansion, faint_prior(design))
    return climb(objective, Coordinates(design), peak.theta, rough=True)


def rough_search(design: Design, rival: Design | None = None) -> Search | None:
    """For that likelihood's maximum, to compare with a rival's; None if it fails."""
    try:
        if has_many_rows(rival or design):
            search = _expanded_search(
                design, peak_like(design, rival) if rival else peak_of(design)
            )
        else:
            # Restarts of all curves at once take hundreds of steps where the rows can be fitted.
            is_saturated = design.structure.width > design.count
            objective = _objective(design, has_pilot=True)
            search = maximise(
                objective, False, None, True, ONE_AT_A_TIME if is_saturated else STARTS
            )
    except _FAILURES:
        return None
    return search if np.isfinite(search.minimum.value) else None


def _suspects_at(search: Search, leeways: dict[Term, Leeway]) -> list[Suspect]:
    try:
        objective = search.objective.afresh()
        return find_suspects(objective, search.coordinates, search.theta, leeways, True)
    except _FAILURES:
        return []
