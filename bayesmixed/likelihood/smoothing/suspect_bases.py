"""The terms whose basis the data may change, and those for which a fit suggests that."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesmixed.common import Array, distinct_rows
from bayesmixed.design.design import Design
from bayesmixed.design.fitting.bars import MAX_EFFECTS
from bayesmixed.design.other_terms import Term, specs_of
from bayesmixed.design.structure import Structure
from bayesmixed.formula.bases import MAX_BASIS
from bayesmixed.formula.records import SmoothSpec
from bayesmixed.formula.smooths import margins_of
from bayesmixed.latent.smooth import Smooth
from bayesmixed.latent.theta import Theta
from bayesmixed.likelihood.expansion.peak import has_many_rows
from bayesmixed.likelihood.expansion.sums import Values, all_settled
from bayesmixed.likelihood.objectives.protocol import Objective
from bayesmixed.likelihood.search.coordinates import Coordinates
from bayesmixed.likelihood.smoothing.patterns import (
    WARNING,
    Pattern,
    Residuals,
    Threshold,
    basis_sizes,
    find_pattern,
    over_residuals,
    pattern_within,
    residuals_along,
    sized_smooths,
)
from bayesmixed.likelihood.smoothing.resmoothing import curve_gains, surface_gain
from bayesmixed.terms.knots import is_uneven, uneven_layouts

_FALSE_ALARM = 0.02  # that costs a model some needless fits
_PLAIN = WARNING._replace(share=0.0)  # among many rows, a faint pattern is still a bias
_SURFACE_GROWTH = 1.5  # along each covariate, in one step
_LOOSE = 100  # a τ, over the least that the data could detect, that leaves 20 B-splines nearly free
_MAX_COLUMNS = 2000  # of all the curves of one term
_MAX_NONLINEAR = 60  # of a curve whose coefficients a search must find one by one
_MAX_CELLS = 3 * 10**8  # those columns times the rows


class Leeway(NamedTuple):
    """What a term's covariates allow."""

    distinct: list[Array]  # each margin's values
    layouts: dict[int, list[str]]  # of knots, for the margins whose values are uneven
    most: int  # basis functions
    # The same, short of a pattern beyond doubt: with fewer rows for each function, a basis would
    # gain by following single outliers, or noise that neighbours share.
    ample: int
    is_nonlinear: bool  # the predictor is so in its coefficients, which makes each trial dear


class Suspect(NamedTuple):
    term: Term
    trials: list[list[int]]  # of k, by margin
    is_plain: bool  # whether the fit leaves a pattern beyond doubt


def least_gain(spec: SmoothSpec, is_larger: bool, is_moved: bool) -> float:
    """In the log-likelihood, for which a basis gives way to one with more knots or other knots.

    Where a basis suffices, more knots gain next to nothing, but moved ones may gain by chance. A
    large basis spreads a gain over many degrees of freedom, where it does little for the bands.
    """
    for_moving = 0.5 if "knots" in spec.chosen else 2.0
    return max(1, size_of(spec) / 50) * is_larger + for_moving * is_moved


def size_of(spec: SmoothSpec) -> int:
    return math.prod(margin.options["k"] for margin in margins_of(spec))


def _term(structure: Structure, smooth: Smooth, owner: int) -> Term:
    predictor = structure.predictors[owner]
    return predictor.formula.text, smooth.term.removeprefix(predictor.prefix)


def find_leeways(design: Design) -> dict[Term, Leeway]:
    structure, leeways = design.structure, {}
    evaluator = design.evaluator()
    free = [(curve.smooth, curve.term.predictor) for curve in structure.free_curves]
    for smooth, owner in sized_smooths(structure) + free:
        if not (spec := smooth.spec).open or (term := _term(structure, smooth, owner)) in leeways:
            continue
        x, distinct, layouts = smooth.inputs(evaluator), [], {}
        for index, (places, _, options) in enumerate(margins_of(spec)):
            values = x[:, places]
            is_curve = values.shape[1] == 1
            distinct.append(np.unique(values) if is_curve else values[distinct_rows(values)[0]])
            if "knots" in spec.open and is_curve and len(distinct[-1]) > 3:
                names = uneven_layouts(options, distinct[-1])
                if names and (options["knots"] != "equal" or is_uneven(distinct[-1])):
                    layouts[index] = ["equal", *names]
        columns = min(_MAX_COLUMNS, _MAX_CELLS // design.row_count)
        if spec.kind == "fs":
            columns = MAX_EFFECTS - 4  # the rest are for the factor's other effects
        if is_nonlinear := smooth.span in structure.predictor_map.nonlinear_spans:
            columns = _MAX_NONLINEAR
        if "k" in spec.open or layouts:
            most = min(columns // max(len(smooth.by_levels), 1), MAX_BASIS)
            ample = min(most, int(design.count / 3))
            leeways[term] = Leeway(distinct, layouts, most, ample, is_nonlinear)
    return leeways


def find_suspects(
    objective: Objective,
    coordinates: Coordinates,
    theta: Theta,
    leeways: dict[Term, Leeway],
    is_fitted: bool = False,
) -> list[Suspect]:
    """If the variances are fitted ones, their fit is searched for patterns too."""
    design, structure = objective.design, objective.design.structure
    smooths = [pair for pair in sized_smooths(structure) if _term(structure, *pair) in leeways]
    loose = np.maximum(theta.penalty, _LOOSE * coordinates.units_at(theta.family)[0])
    coefficients = _all_coefficients(objective, theta.replace(penalty=loose))
    signs = list(_signs(design, smooths, coefficients, theta.family, leeways))
    plain: dict[Term, Pattern] = {}
    if is_fitted:
        if has_many_rows(design):  # where the penalties hide no pattern from the loose fit
            smooths = [pair for pair in smooths if _term(structure, *pair) in dict(signs)]
            fitted = coefficients
        else:
            fitted = _all_coefficients(objective, theta)
        for smooth, owner, residuals in residuals_along(design, smooths, fitted, theta.family):
            term = _term(structure, smooth, owner)
            threshold = WARNING if leeways[term].is_nonlinear else _PLAIN
            if pattern := find_pattern(smooth, residuals, threshold):
                plain[term] = pattern
    sizes: dict[Term, list[int]] = {}
    for term, pattern in sorted([*plain.items(), *signs], key=lambda sign: -sign[1].share):
        # Such a curve is worth the trials only if the fit would otherwise warn.
        if term in plain or not (is_fitted and leeways[term].is_nonlinear):
            sizes[term] = max(sizes.get(term, []), pattern.sizes)
    # Plain curves come first, since the other terms of their covariates show their patterns too.
    specs = specs_of(structure)
    order = sorted(
        sizes, key=lambda t: (len(specs[t].covariates), specs[t].kind == "fs", bool(specs[t].by))
    )
    return [Suspect(term, _trials(specs[term], sizes[term]), term in plain) for term in order]


def _all_coefficients(objective: Objective, theta: Theta) -> Array:
    mode, structure = objective.mode(theta), objective.design.structure
    if mode.score is None:
        return mode.coefficients
    point = Values.of(structure, mode.coefficients[: structure.uneliminated_size], theta)
    return np.append(point.uneliminated, all_settled(objective.design, point)[1])


def _trials(spec: SmoothSpec, asked: list[int]) -> list[list[int]]:
    """A surface is dear, and a pattern over it blurs what each margin needs. So it tries a step in
    all directions too, and a long one only along the margin that asks most."""
    if len(spec.covariates) == 1:
        return [asked]
    present = [margin.options["k"] for margin in margins_of(spec)]
    most = int(np.argmax(np.divide(asked, present)))
    present[most] = min(asked[most], 5 * present[most])
    return [_grown(spec), present]


def _grown(spec: SmoothSpec) -> list[int]:
    """A surface's next sizes."""
    margins = [margin.options for margin in margins_of(spec)]
    return [math.ceil(margin["k"] * _SURFACE_GROWTH ** margin["d"]) for margin in margins]


def _near_rivals(smooth: Smooth, leeway: Leeway) -> list[tuple[int, str]]:
    """A curve's other layouts, and the same with twice its size."""
    (size,), present = basis_sizes(smooth), smooth.spec.options["knots"]
    growth = 2 if "k" in smooth.spec.open else 1
    larger = min(growth * size, len(leeway.distinct[0]), leeway.ample)
    rivals = itertools.product(sorted({size, max(size, larger)}), leeway.layouts.get(0, [present]))
    return [rival for rival in rivals if rival != (size, present)]


def _signs(
    design: Design,
    smooths: list[tuple[Smooth, int]],
    coefficients: Array,
    parameters: Array,
    leeways: dict[Term, Leeway],
) -> Iterator[tuple[Term, Pattern]]:
    """From a fit that is hardly penalised."""
    structure, threshold = design.structure, Threshold(_FALSE_ALARM / max(len(smooths), 1), 0, 1)
    gains: dict[Term, Array] = {}  # summed over the levels of a `by`
    curves: dict[Term, Smooth] = {}

    def examine(
        along: tuple[Smooth, int, Residuals],
    ) -> tuple[Term, Smooth, Pattern | None, Array | None]:
        """With any pattern, or else a curve's gains from its rivals."""
        smooth, owner, residuals = along
        leeway, spec = leeways[term := _term(structure, smooth, owner)], smooth.spec
        pattern, gain = find_pattern(smooth, residuals, threshold), None
        if pattern:
            return term, smooth, pattern, None
        if len(spec.covariates) == 1 and spec.kind == "s":
            rivals = _near_rivals(smooth, leeway)
            gain = curve_gains(smooth, coefficients, residuals, leeway.distinct[0], rivals)
        elif len(spec.covariates) == 2 and math.prod(_grown(spec)) <= leeway.ample:
            least = least_gain(spec, is_larger=True, is_moved=False)
            if surface_gain(smooth, coefficients, residuals, _SURFACE_GROWTH) > least:
                pattern = Pattern(0, _grown(spec))
        return term, smooth, pattern, gain

    for term, smooth, found, gain in over_residuals(
        examine, design, smooths, coefficients, parameters
    ):
        if found:
            yield term, found
        elif gain is not None:
            curves[term], gains[term] = smooth, gains[term] + gain if term in gains else gain
    for term, smooth in curves.items():
        (present,), spec = basis_sizes(smooth), smooth.spec
        rivals = _near_rivals(smooth, leeways[term])
        sizes = [
            size
            for (size, layout), gain in zip(rivals, gains[term], strict=True)
            if gain > least_gain(spec, size > present, layout != spec.options["knots"])
        ]
        if sizes:
            yield term, Pattern(0, [max(sizes)])
    for random_term, smooth, _ in structure.free_curves:
        if "k" in smooth.spec.open:
            along = residuals_along(
                design, [(smooth, random_term.predictor)], coefficients, parameters
            )
            rows, codes = next(along, None), design.rows.codes[random_term.group]
            if rows and (pattern := pattern_within(smooth, rows[2], codes, threshold)):
                yield _term(structure, smooth, random_term.predictor), pattern
