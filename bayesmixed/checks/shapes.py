"""Can the terms bend as the data do?"""

import numpy as np
import pandas as pd

from bayesmixed.checks import scores
from bayesmixed.checks.records import FALSE_ALARM, Evidence, Finding, Outcome, finding
from bayesmixed.design.design import Design
from bayesmixed.formula.editing import with_size, with_term
from bayesmixed.formula.functions import MULTI_COLUMN
from bayesmixed.formula.records import Expression, term_text
from bayesmixed.likelihood.smoothing.patterns import sized_smooths
from bayesmixed.results.diagnostics.doubts import SmallBasis, small_bases
from bayesmixed.results.inference import Inference
from bayesmixed.terms.evaluate import Evaluator

_FEWEST_VALUES, _USUAL_BASIS = 5, 20
_NOTABLE = 0.005  # the fraction of the residuals' variance from which a bend matters


def basis(evidence: Evidence, inference: Inference) -> Outcome | None:
    """The search for fast patterns that every fit makes, which has no one p-value."""
    design = evidence.design
    if not sized_smooths(design.structure):
        return None
    small = small_bases(inference, design)
    fraction = max((case.share for case in small), default=0.0)
    names = [name for case in small for name in case.smooth.spec.covariates[0].columns]
    along = next((evidence.frame[name] for name in names if name in evidence.names), None)
    return Outcome(fraction, np.nan, tuple(_larger(design, case) for case in small), along)


def _larger(design: Design, small: SmallBasis) -> Finding:
    owners = {smooth.label: index for smooth, index in sized_smooths(design.structure)}
    predictor = design.structure.predictors[owners[small.smooth.label]]
    label = small.smooth.term.removeprefix(predictor.prefix)
    if not (text := small.sizes and with_size(predictor.formula, label, small.k)):
        return Finding("basis", small.message)
    parameter = None if design.family.is_nominal else predictor.parameter
    return finding(design, "basis", small.fault, {parameter: text})


def linearity(evidence: Evidence) -> Outcome | None:
    """The residuals against curves in each covariate that enters as a straight line alone."""
    design, weights = evidence.design, evidence.weights
    evaluator = Evaluator(evidence.frame, dict(design.structure.learnt))
    lines = {line: evaluator.numbers(line) for line in _lines(evidence, evaluator)}
    lines = {line: x for line, x in lines.items() if len(np.unique(x)) >= _FEWEST_VALUES}
    if not lines:
        return None
    values, outcomes = scores.standardised(evidence.residuals, weights), []
    for line, x in lines.items():
        known = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])
        by_draw = scores.column_scores(values, scores.curves_along(x, 4), known, weights)
        fraction, p = scores.explained(by_draw, weights), scores.p_value(by_draw) * len(lines)
        findings: tuple[Finding, ...] = ()
        if p < FALSE_ALARM and fraction > _NOTABLE:
            fault = f"The effect of {line.label} is no straight line: the residuals bend along it."
            term, distinct = term_text(line), len(np.unique(x))
            curve = f"s({term}{f', k={distinct}' * (distinct < _USUAL_BASIS)})"
            text = with_term(design.structure.formula.text, curve, replacing=term)
            findings = (finding(design, "linearity", fault, {None: text}),)
        outcomes.append(Outcome(fraction, min(p, 1), findings, pd.Series(x, name=line.label)))
    outcomes.sort(key=lambda outcome: outcome.p_value)
    return outcomes[0]._replace(findings=tuple(f for outcome in outcomes for f in outcome.findings))


def _lines(evidence: Evidence, evaluator: Evaluator) -> list[Expression]:
    predictors = evidence.design.structure.predictors
    # A categorical model's terms are in its categories' predictors, so the first is taken.
    formula = predictors[evidence.design.family.is_nominal].formula
    alone = [term[0] for term in formula.terms if len(term) == 1]
    others = alone + [covariate for smooth in formula.smooths for covariate in smooth.covariates]
    return [
        covariate
        for covariate in alone
        if set(covariate.columns) <= set(evidence.names)
        and not (evaluator.is_factor(covariate) or covariate.calls(*MULTI_COLUMN, "cs"))
        and sum(other.columns == covariate.columns for other in others) == 1
    ]
