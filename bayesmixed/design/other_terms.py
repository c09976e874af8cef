"""The same rows under other terms: other bases for some smooths, or fewer terms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesmixed.common import redirected
from bayesmixed.design.build import fit_predictor
from bayesmixed.design.design import Design
from bayesmixed.design.predictor import Predictor
from bayesmixed.design.structure import Structure
from bayesmixed.formula.aliases import as_written
from bayesmixed.formula.editing import with_only
from bayesmixed.formula.records import Formula, Product, SmoothSpec, product_label, with_smooths
from bayesmixed.latent.smooth import Smooth

# A formula's text and a smooth's label. Categories that share a formula thus share its bases.
Term = tuple[str, str]


def specs_of(structure: Structure) -> dict[Term, SmoothSpec]:
    """As they were fitted, free curves included."""
    specs = {}
    for predictor in structure.predictors:
        free = [bar for group in predictor.groups for bar in group.bars if isinstance(bar, Smooth)]
        for smooth in (*predictor.smooths, *free):
            specs[predictor.formula.text, smooth.term] = smooth.spec
    return specs


def _with_specs(formula: Formula, specs: Mapping[Term, SmoothSpec]) -> Formula:
    return with_smooths(formula, lambda spec: specs.get((formula.text, spec.label), spec))


def with_bases_of(structure: Structure, formulas: Sequence[Formula]) -> tuple[Formula, ...]:
    """The formulas as they were parsed, with the structure's k and layouts as if given."""
    fitted = specs_of(structure)

    def settled(formula: Formula) -> Formula:
        def change(spec: SmoothSpec) -> SmoothSpec:
            same = fitted.get((formula.text, spec.label), spec)
            return replace(spec, options=same.options, open=(), chosen=same.chosen)

        return with_smooths(formula, change)

    return tuple(map(settled, formulas))


def rebased(design: Design, specs: Mapping[Term, SmoothSpec]) -> Design:
    """With these specs in its formulas, and in its terms where they have others."""
    structure, fitted = design.structure, specs_of(design.structure)
    stale = {term for term, spec in specs.items() if spec != fitted[term]}
    predictors = [replace(p, formula=_with_specs(p.formula, specs)) for p in structure.predictors]
    if not stale:
        if [predictor.formula for predictor in predictors] == structure.formulas:
            return design
        return design.respelled(structure.with_predictors(predictors))
    evaluator = design.evaluator(is_fitting=True)
    trials = np.resize(design.response.trials, len(evaluator.frame))  # or else all are 1
    for index, old in enumerate(predictors):
        known = [s for s in old.whole_smooths if (old.formula.text, s.term) not in stale]
        given = old.formula, old.parameter, design.family, evaluator, trials, structure.select
        with redirected(lambda *_: None):  # the first bases have given these warnings
            new = fit_predictor(*given, supplied={}, known=known)
        # The evaluator's frame need not have all of a factor's levels.
        groups = (a if a.spec == b.spec else b for a, b in zip(old.groups, new.groups, strict=True))
        predictors[index] = replace(new, groups=tuple(groups))
    return design.with_structure(structure.with_predictors(predictors))


def with_terms(design: Design, labels: Collection[str]) -> Design:
    """With the terms of these labels, and the main effects and lower interactions within them.
    Intercepts, offsets, random effects and series always stay."""
    structure, response, predictors = design.structure, design.response, []
    evaluator = design.evaluator(is_fitting=True)
    with redirected(lambda *_: None):  # the whole model has given these warnings
        for predictor in structure.predictors:
            formula = _reduced(predictor, labels)
            if design.family.is_nominal:  # the categories no longer share the first formula's terms
                formula = _of_category(formula, predictor.parameter)
            given = formula, predictor.parameter, design.family, evaluator, response.trials
            refitted = fit_predictor(
                *given, select=False, supplied={}, known=predictor.whole_smooths
            )
            # A fit that an earlier release saved keeps its effects' covariance.
            groups = (
                replace(new, sds=old.sds, blocks=old.blocks)
                for old, new in zip(predictor.groups, refitted.groups, strict=True)
            )
            predictors.append(replace(refitted, groups=tuple(groups)))
    reduced = Structure.of(
        predictors, evaluator.learnt, False, structure.precision, structure.has_probability_weights
    )
    return design.with_structure(reduced).with_uncentred(
        [term.name for term in structure.random_terms if not term.grouping.is_centred]
    )


def _of_category(formula: Formula, name: str | None) -> Formula:
    left, _, right = formula.text.partition("~")
    return replace(formula, text=f"{left}~ 1" if name is None else f"{as_written(name)} ~{right}")


def _reduced(predictor: Predictor, labels: Collection[str]) -> Formula:
    formula, fixed = predictor.formula, predictor.fixed
    smooths = [smooth for smooth in formula.smooths if predictor.prefix + smooth.label in labels]
    constant = {
        column.term
        for column, is_so in zip(fixed.parametric.columns, fixed.constant, strict=True)
        if is_so
    }
    chosen = [
        term
        for term in formula.terms
        if predictor.prefix + product_label(term) in labels or product_label(term) in constant
    ]
    factors = [set(smooth.by.columns) for smooth in smooths if smooth.by]

    def is_within(term: Product) -> bool:
        is_main_effect = len(term) == 1 and set(term[0].columns) in factors
        return not term or is_main_effect or any(set(term) <= set(kept) for kept in chosen)

    terms = list(filter(is_within, formula.terms))
    # A surface leaves its margins' own curves to them, where the formula has those.
    smooths = [
        smooth
        for smooth in formula.smooths
        if any(
            smooth.by == kept.by and set(smooth.covariates) < set(kept.covariates)
            for kept in smooths
        )
        or smooth in smooths
    ]
    is_empty = not (any(terms) or constant or smooths or formula.groups or formula.offsets)
    return formula if is_empty and predictor.parameter else with_only(formula, terms, smooths)
