"""Does the size of the residuals change with a covariate, with the mean, or between clusters?"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmixed.checks import scores
from bayesmixed.checks.distribution import advice_on_skew
from bayesmixed.checks.records import FALSE_ALARM, Evidence, Finding, Outcome, finding
from bayesmixed.common import Array
from bayesmixed.data.labels import holds_labels
from bayesmixed.families.protocol import Family
from bayesmixed.families.relatives import relative, spread_parameter
from bayesmixed.formula.aliases import as_written
from bayesmixed.formula.editing import with_term
from bayesmixed.formula.parse import parse_formula
from bayesmixed.formula.records import Formula, term_text

_NOTABLE = 0.07  # the variation in the residuals' log sd from which it matters
_MOST_LEVELS, _FEWEST_VALUES, _BASIS = 30, 5, 10


class _Suspect(NamedTuple):
    values: pd.Series  # named as a message has it
    terms: dict[str, str]  # that let the spread follow it, each with the simpler one it replaces
    columns: Array | None  # None for many levels


def spread(evidence: Evidence) -> Outcome | None:
    """Suspects are taken one by one, each given those before it, as long as one stands out."""
    design, weights = evidence.design, evidence.weights
    other = relative(design.family, "a formula for the spread")
    if not spread_parameter(other or design.family) or not (suspects := _suspects(evidence)):
        return None
    sizes = np.abs(evidence.residuals)
    values, unit = scores.standardised(sizes, weights), sizes.std() / sizes.mean()
    known, faults, outcomes = np.ones((len(weights), 1)), [], []
    left = dict(enumerate(suspects))
    while left:
        by_key = {key: _scores(suspect, values, known, weights) for key, suspect in left.items()}
        p_values = {key: scores.p_value(z) * len(suspects) for key, z in by_key.items()}
        changes = {key: unit * scores.explained(z, weights) ** 0.5 for key, z in by_key.items()}
        standing = [key for key in left if p_values[key] < FALSE_ALARM and changes[key] > _NOTABLE]
        # A covariate is the simpler cure, and its pattern shows in the mean or the clusters too.
        key = min(standing or left, key=lambda k: (standing and _is_broad(left[k]), p_values[k]))
        outcomes.append(Outcome(changes[key], min(p_values[key], 1), (), left[key].values))
        if not standing:
            break
        faults.append(worst := left.pop(key))
        if worst.columns is None:
            break
        known = np.hstack([known, worst.columns])
        values = scores.standardised(scores.without(values.T, known, weights).T, weights)
    if not faults:
        return outcomes[0]
    return outcomes[0]._replace(findings=(_cure(evidence, faults, other, outcomes[0].size),))


def _is_broad(suspect: _Suspect) -> bool:
    return suspect.columns is None or len(suspect.terms) > 1


def _scores(suspect: _Suspect, values: Array, known: Array, weights: Array) -> Array:
    if suspect.columns is None:
        return scores.level_scores(values, pd.factorize(suspect.values)[0], weights)
    return scores.column_scores(values, suspect.columns, known, weights)


def _suspects(evidence: Evidence) -> list[_Suspect]:
    design, structure = evidence.design, evidence.design.structure
    suspects = [_of_covariate(evidence, name) for name in evidence.names]
    suspects = [suspect for suspect in suspects if suspect.values.nunique() > 1]
    in_mean = structure.formula.covariate_columns()
    terms = {k: v for s in suspects if s.values.name in in_mean for k, v in s.terms.items()}
    if len(terms) > 1:
        fitted = pd.Series(evidence.fitted, name="the fitted predictor")
        suspects.append(_Suspect(fitted, terms, scores.curves_along(fitted, 2)))
    for index, group in enumerate(structure.groups if design.population.is_normal else ()):
        codes = evidence.levels_of(index)
        if len(codes) >= 3 * len(group.levels):
            term = f"(1 | {':'.join(map(term_text, group.spec.factors))})"
            levels = pd.Categorical.from_codes(codes, [str(level) for level in group.levels])
            suspects.append(_Suspect(pd.Series(levels, name=group.name), {term: term}, None))
    return suspects


def _of_covariate(evidence: Evidence, name: str) -> _Suspect:
    values, term = evidence.frame[name], as_written(name)
    codes, distinct = pd.factorize(values)
    if not (evidence.covariates.has_levels(name) or len(distinct) < _FEWEST_VALUES):
        curve = f"s({term}, k={min(len(distinct), _BASIS)})"
        return _Suspect(values, {curve: term}, scores.curves_along(values, 3))
    if len(distinct) > _MOST_LEVELS:
        return _Suspect(values.astype("category"), {f"(1 | {term})": term}, None)
    factor = term if holds_labels(values) or len(distinct) == 2 else f"C({term})"
    return _Suspect(values.astype("category"), {factor: term}, np.eye(len(distinct))[codes, 1:])


def _cure(evidence: Evidence, faults: list[_Suspect], other: Family | None, size: float) -> Finding:
    design = evidence.design
    parameter = spread_parameter(other or design.family)
    names = " and with ".join(str(suspect.values.name) for suspect in faults)
    fault = (
        f"The spread is unequal: the residuals' deviation changes with {names}, typically by "
        f"{size:.0%}. So some intervals are too narrow, and others too wide."
    ) + advice_on_skew(evidence)
    terms = {term: simpler for suspect in faults for term, simpler in suspect.terms.items()}
    formulas = {p.parameter: p.formula for p in design.structure.predictors}
    if parameter not in formulas:
        text = f"{parameter} ~ {' + '.join(terms)}"
        return finding(design, "spread", fault, {parameter: text}, other)
    text = before = formulas[parameter].text
    for term, simpler in terms.items():
        if not _has_term(formulas[parameter], term):
            text = with_term(text, term, replacing=simpler)
    if text == before:
        fault += f" The formula of {parameter} has those terms already, so doubt the family."
    return finding(design, "spread", fault, {parameter: text} if text != before else {})


def _has_term(present: Formula, term: str) -> bool:
    """Or one that holds it: a curve of another size, or a bracket with more effects."""
    wanted = parse_formula(f"parameter ~ {term}")
    if wanted.groups:
        return wanted.groups[0].name in [group.name for group in present.groups]
    if wanted.smooths:
        return wanted.smooths[0].covariates in [spec.covariates for spec in present.smooths]
    return wanted.terms[-1] in present.terms
